"""The job of sweeping in a team: it ties crew, host, follower and guards to the pilot."""

from math import hypot, inf

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from agent.control import speed
from agent.control.tracking import Tracking, steering_for, track
from agent.estimation.period import PERIOD
from agent.geometry.curve import Curve, make_leg
from agent.geometry.fence import depth_inside
from agent.geometry.lane import Lane
from agent.geometry.offset import Offset
from agent.pilot.faults import Findings, report
from agent.pilot.orders import Progress, SweepJob
from agent.pilot.situation import Situation
from agent.pilot.status import JobReport
from agent.pilot.sweep import hazards
from agent.pilot.sweep.axis import axis_of
from agent.pilot.sweep.crew import Crew, Teammate
from agent.pilot.sweep.fitness import misfit
from agent.pilot.sweep.follower import AT_REST, Follower, pace_of
from agent.pilot.sweep.hazards import Hazards
from agent.pilot.sweep.host import Host, View
from agent.pilot.sweep.stages import Activity, Sweep, SweepReport
from agent.pilot.sweep.tally import Tally
from agent.pilot.sweep.words import Lead, Placed, Word
from agent.pilot.team.separation import nearest_obstruction
from agent.pilot.tracker import LONGEST_CREEP
from agent.pilot.watch import Watch
from agent.planning.horizon.plans import Outline, Request, Solution
from drivers.readings import Command

STALLED_AFTER, GIVES_UP_AFTER = 15.0, 120.0  # s without progress
CATCH_UP = 1.4  # of the job's speed, at which a member may go on the outside of a bend
LEAST_COMMAND = 0.02  # m/s while it rolls: at zero the limiter raises the blade
_NO_PLAN = Curve(make_leg(1, 1.0, np.array([[0.0, 0, 0, 0, 0], [1.0, 0, 0, 0, 0]])))


class Sweeping(Struct, kw_only=True, tag=True):
    job: SweepJob
    watch: Watch
    crew: Crew
    hazards: Hazards
    tally: Tally
    stage: int
    host: Host = field(default_factory=Host)
    follower: Follower = field(default_factory=Follower)
    finished: bool = False
    on_axis: bool = False  # it was sweeping, so it faces along the road
    crept: float = 0.0
    found: Findings = {}  # by the team's logic at this tick
    held: Findings = {}  # by the guards at the last
    halted: bool = False  # a teammate is not heard
    moved_at: float = 0.0
    stalled_s: float = 0.0
    stall: str = ""

    @classmethod
    def start(cls, job: SweepJob, progress: Progress, name: str, watch: Watch) -> "Sweeping":
        names, now = [member.name for member in job.members], watch.heard_at
        fresh = progress == Progress(0, 0.0)
        known = Hazards(now if fresh else None)
        # Older than anything that a teammate may know of the same obstacles.
        known.placed = {obstacle.id: (obstacle, now - 1e6) for obstacle in progress.obstacles}
        return cls(
            job=job,
            watch=watch,
            crew=Crew(names.index(name) if name in names else 0),
            hazards=known,
            tally=Tally(progress.swept),
            stage=progress.leg,
            on_axis=progress.distance_m > 0,
        )

    @property
    def pose(self) -> None:
        """It never guesses its heading."""

    def set_off(self, at: Situation, resuming: bool) -> str:
        """Gets ready to drive on from where the machine stands, or gives the reason why not."""
        estimate, (_, nose, half_width) = at.estimate, at.profile.extent
        if refusal := misfit(self.job, at.name, at.profile):
            return refusal
        depth = depth_inside(self.job.area, estimate.east, estimate.north)
        if not depth > 0:
            return "The robot is outside the job's area. Bring it onto the road."
        needed = hypot(nose, half_width) + LONGEST_CREEP
        begun = self.stage > 0 or self.crew.lead is not None
        if begun and not (estimate.oriented or self.on_axis or depth > needed):
            return f"Finding the heading takes {needed:.1f} m all round: drive 1 m by hand first."
        for name, detail in self.watch.check_fence(self.job, at, 1, LONGEST_CREEP).items():
            return report(name, detail).message
        self.crew.excuse(self.job, at)
        if self.crew.lead:
            self.crew.lead = replace(self.crew.lead, tries=0)
        self.follower.let_go()
        self.host.step_down()
        self.host.retry_at, self.crept, self.moved_at, self.held = -inf, 0.0, at.now, {}
        return ""

    def receive(self, solutions: tuple[Solution, ...]) -> None:
        for solution in solutions:
            self.host.errand.receive(solution)
            self.follower.errand.receive(solution)

    def take_requests(self) -> tuple[Request, ...]:
        errands = self.follower.errand, self.host.errand
        requests = tuple(errand.request for errand in errands if errand.request)
        for errand in errands:
            errand.request = None
        return requests

    def match(self, at: Situation) -> Tracking | None:
        self._think(at)
        if not at.estimate.oriented:
            return track(_NO_PLAN, Offset(0.0), (0.0, 0.0, 0.0), 0.0)
        return self.follower.wheel.match(at)

    def check(self, tracking: Tracking | None, at: Situation) -> Findings:
        wheel = self.follower.wheel
        found = self.watch.check_fence(self.job, at, wheel.direction, LONGEST_CREEP - self.crept)
        if not at.estimate.oriented:
            self.crept += abs(at.expected_speed) * PERIOD
            found |= {"heading_not_found": ""} if self.crept > LONGEST_CREEP else {}
        elif tracking:
            found |= wheel.check(tracking, at)
        return found | self.found | self.held

    def check_halted(self, at: Situation) -> Findings:
        """Once it has been stopped, only being outside the fence is news."""
        if at.mode == "stopped":
            self._think(at)
        found = self.watch.check_fence(self.job, at, self.follower.wheel.direction, 0.0)
        return found if "outside_geofence" in found else {}

    def guide(self, tracking: Tracking, at: Situation) -> Command:
        if not at.estimate.oriented:
            return self._creep(at)
        wheel, job = self.follower.wheel, self.job
        if wheel.rests(self.follower.wanted, at):
            self.held = {}
            return Command(0.0, wheel.steering, True)
        lane = wheel.lane(tracking, at)
        caps = np.minimum(
            self.watch.caps(job, at, wheel.direction, lane, None), CATCH_UP * pace_of(job)
        )
        limits = speed.speed_limits(lane, caps, at.profile)
        room = 0.0 if self.halted else self._room(lane, at)
        pace, steering = wheel.drive(tracking, lane, limits, self.follower.wanted, room, at)
        lowered = self.tally.lowered and at.mode == "driving"
        if lowered and at.estimate.speed > AT_REST:
            pace = max(pace, LEAST_COMMAND)
        self.tally.worked = lowered and pace > 0 and not at.halting
        return Command(pace, steering, True, self.tally.worked)

    def word(self, now: float) -> Word:
        return self._word(self.hazards.tell(now))

    def station(self, at: Situation) -> None:
        """It is in no formation of the other kind."""

    def team_report(self) -> None:
        """Its team is told of in `sweep_report`."""

    def report(self) -> JobReport:
        job, stage, along = self.job, self.stage, max(self._along(), 0.0)
        done = sum(each.length for each in job.stages[:stage] if isinstance(each, Sweep))
        progress = Progress(
            stage, along if self.on_axis else 0.0, self.tally.swept, self.hazards.lasting
        )
        wheel = self.follower.wheel
        return JobReport(
            id=job.id,
            name=job.name,
            finished=self.finished,
            progress=progress,
            driven_m=done + along,
            length_m=job.length,
            lateral_error_m=self.tally.error if self.on_axis else wheel.direction * wheel.lateral,
            offset_m=job.slots(min(stage, len(job.stages) - 1))[self.crew.me].left_m,
            target_speed_m_s=wheel.direction * wheel.pacer.reference,
            heartbeat_s=job.heartbeat_s,
        )

    def sweep_report(self) -> SweepReport:
        lead, members = self.crew.lead, self.job.members
        errands = self.host.errand, self.follower.errand
        return SweepReport(
            stage=self.stage,
            stages=len(self.job.stages),
            activity=self._activity(),
            along_m=self._along(),
            host=members[self.crew.host].name if lead else "",
            crew=tuple(members[index].name for index in lead.crew) if lead else (),
            swept=self.tally.swept,
            stalled_s=round(self.stalled_s, 1),
            stall=self.stall,
            solves=sum(errand.solves for errand in errands),
            failed_solves=sum(errand.failures for errand in errands),
            obstacles=tuple(obstacle.id for obstacle in self.hazards.present),
        )

    def _think(self, at: Situation) -> None:
        job, crew, follower = self.job, self.crew, self.follower
        team = crew.muster(job, self._word(), at)
        self.hazards.hear(job, team, at.now)
        self.found = crew.follow(team, len(job.stages), at)
        if crew.lead is None and (founders := crew.founders(team)):
            words = [word for index in founders if (word := team[index].word)]
            stage, reached = max((word.stage, word.reached_m) for word in words)
            axis = axis_of(job, stage)
            crew.take_over(
                Lead(axis.first if axis else stage, tuple(founders), resume_m=reached), team, at
            )
        discs = self.hazards.discs(job, at.now)
        if crew.lead and crew.hosting:
            team[crew.me] = team[crew.me]._replace(word=self._word())
            crew.lead = self.host.step(crew.lead, View(job, crew, team, discs, at))
            crew.lead_at = at.now
        else:
            self.host.step_down()
        self.halted = bool(crew.silent(team))
        lead = crew.lead if at.estimate.oriented else None
        self.tally.update(job, lead, crew.me, follower.direction > 0, at)
        self.tally.worked = False
        if at.mode != "stopped" and not at.halting:
            follower.update(job, lead, min(at.now - crew.lead_at, 1.0), team, crew.me, discs, at)
        self._note_stage(team, at)
        self.found |= self._troubles(team, at)

    def _note_stage(self, team: list[Teammate], at: Situation) -> None:
        lead, last = self.crew.lead, len(self.job.stages)
        if lead and self.crew.me in lead.crew:
            axis = axis_of(self.job, lead.stage)
            self.on_axis, stage = lead.sweeping, lead.stage
            if axis and self.tally.first >= 0:
                stage = axis.stage_at(self.tally.along)
            self.stage = max(self.stage, stage)
            if any(mate.word and mate.word.stage == last for mate in team):
                self.stage = last
        self.finished = self.stage == last and abs(at.estimate.speed) < AT_REST

    def _troubles(self, team: list[Teammate], at: Situation) -> Findings:
        lead, me, found = self.crew.lead, self.crew.me, {}
        working = [team[index] for index in lead.crew] if lead and me in lead.crew else [team[me]]
        if lead and me not in lead.crew:
            found["left_behind"] = "it has no way past" if me in lead.stranded else "too far away"
        elif awaited := self.crew.awaited(team, at):
            found["waiting_for_team"] = awaited
        if lead and lead.trouble:
            found["no_way"] = lead.trouble
        if failure := self.follower.errand.trouble(at.now) or self.host.errand.trouble(at.now):
            found["solve_failed"] = failure
        if at.mode != "driving" or any(abs(mate.speed) > 0.1 for mate in working):
            self.moved_at = at.now
        self.stalled_s, self.stall = 0.0, ""
        if at.now - self.moved_at > STALLED_AFTER:
            held = [
                f"{mate.name}: {mate.word.held}" for mate in working if mate.word and mate.word.held
            ]
            reasons = [*found.values(), *held]
            self.stalled_s = at.now - self.moved_at
            self.stall = "; ".join(reasons[:3]) or "no member knows why"
            gives_up = self.stalled_s > GIVES_UP_AFTER and "waiting_for_team" not in found
            found["sweep_given_up" if gives_up else "team_stalled"] = self.stall
        if lead and me in lead.crew and len(lead.crew) < len(team):
            found["teammate_left"] = ", ".join(
                m.name for i, m in enumerate(team) if i not in lead.crew
            )
        return found

    def _word(self, placed: tuple[Placed, ...] = ()) -> Word:
        crew, follower = self.crew, self.follower
        going = follower.due and not follower.arrived and not follower.blocked
        held = next((report(*each).message for each in self.held.items()), "").partition(". ")[0]
        held = held or "its way is blocked" * follower.blocked
        return Word(
            job=self.job.id,
            stage=self.stage,
            reached_m=0.0 if crew.lead else self.tally.reached(self.job, self.stage, crew.me),
            term=crew.term,
            host=crew.host,
            lead=crew.lead if crew.hosting else None,
            serial=follower.serial,
            along_m=follower.along,
            arrived=follower.arrived,
            plan=follower.wheel.shared if going else None,
            yielding=follower.yielding,
            clearing=follower.clearing,
            held=("it gives way to something that crosses" if follower.yielding else held)[:200],
            placed=placed,
        )

    def _room(self, lane: Lane, at: Situation) -> float:
        """To the nearest peer or obstacle. These guards do not rest on any plan being good."""
        follower, direction = self.follower, self.follower.wheel.direction
        outline = Outline.of(self.job.members[self.crew.me].build, direction)
        discs = self.hazards.discs(self.job, at.now)
        room, name = hazards.room_before(discs, outline, lane, abs(at.estimate.speed))
        fault = "obstacle_in_the_way"
        if follower.last_plan and not follower.blocked:  # what is beyond its end does not matter
            count = max(int(np.searchsorted(lane.travel, max(lane.to_go, 0.0) + 0.3)), 2)
            columns = {key: getattr(lane, key)[:count] for key in lane._fields if key != "to_go"}
            lane = lane._replace(**columns)
        peer = nearest_obstruction(lane, direction, self.job.origin, at.contacts, at.profile)
        if peer.room < room:
            fault, (room, name) = "peer_in_the_way", peer
        stands = abs(at.estimate.speed) < 0.1 and follower.wanted > 0
        self.held = {fault: name} if room < 0.6 and stands else {}
        return room

    def _creep(self, at: Situation) -> Command:
        """Straight on, to find the heading, unless that could touch something."""
        _, nose, half_width = at.profile.extent
        here, reach = complex(at.estimate.east, at.estimate.north), nose + LONGEST_CREEP
        self.held = {}
        for name, disc in self.hazards.discs(self.job, at.now).items():
            if hazards.within([disc], here, reach, 2.0):
                self.held = {
                    "obstacle_in_the_way": f"{name}; drive 1 m by hand to show the heading"
                }
        for name, block in hazards.robot_blocks(self.job, at, ()).items():
            if abs(complex(block.east, block.north) - here) < reach + half_width:
                self.held = {"peer_in_the_way": f"{name}; drive 1 m by hand to show the heading"}
        pace = min(at.profile.control.creep_speed_m_s, at.cap)
        going = at.mode == "driving" and not self.held
        return Command(pace * going, steering_for(0.0, 1, at.estimate, at.profile), True)

    def _along(self) -> float:
        axis = axis_of(self.job, self.stage)
        if axis is None or self.tally.first != axis.first:
            return 0.0
        return min(self.tally.along, axis.length) - axis.start_of(self.stage)

    def _activity(self) -> Activity:
        lead = self.crew.lead
        if self.stage == len(self.job.stages):
            return "finished"
        if lead is None:
            return "gathering"
        if self.crew.me not in lead.crew:
            return "left"
        return "sweeping" if lead.sweeping else "moving" if lead.runs else "planning"
