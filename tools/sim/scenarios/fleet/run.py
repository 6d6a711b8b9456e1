"""One run of the fleet campaign: its incidents as they fall due, and its verdict from the truth.

After the last incident the faults heal and the operator resumes what is stopped. The run fails for
an exception, for contact between outlines, for unasked motion, for a stop longer than 1.5 times the
comfortable distance, and for a robot that is short of its end with no excuse
(tools.sim.scoring.liveness).
"""

from collections import deque
from math import inf

import shapely
from msgspec import Struct
from shapely.geometry.base import BaseGeometry

from agent.control.longitudinal.speed import comfortable_stopping_distance
from agent.geometry.fence import fence_polygon
from agent.pilot.safety.collision_avoidance import ANTENNA_LEAN_M
from agent.pilot.team.right_of_way.own_envelope import TRACKING_MARGIN_M, TRAILER_MARGIN_M
from agent.schema.jobs import SweepJob
from agent.schema.orders import Answer
from tools.sim.models.fault_injection import ScheduledFault
from tools.sim.models.wlan import GOOD_LINK, LinkOutage
from tools.sim.runner import Runner
from tools.sim.scenarios.fleet.people import Driver, Operator
from tools.sim.scenarios.fleet.plan import FleetPlan, Incident, Participant
from tools.sim.scoring.liveness import Excuse, FinalState, excuses, ground_ahead
from tools.sim.scoring.proximity import half_width_m, outline_at, proximity
from tools.sim.scoring.stopping import GO, OrderOracle
from tools.sim.world import World

_LISTENING_S = 3.0  # from power-on to the first orders
_JUDGING_TICKS = 10
_ARRIVED_WITHIN_M, _FOLLOWER_WITHIN_M = 0.5, 1.0
_EXCUSED_AFTER_S = 2.0  # of rest, once the faults have healed
_SETTING_OFF_S = 5.0  # that a robot is given after an order, before an excuse ends the run
_STUCK_AFTER_S = 20.0  # longer than any timeout after which a robot tries again
_MAX_RECOVERY_S = 150.0
_HEADING_SHOWN_M = 1.0  # of driving, after which a machine with one antenna knows its heading
_STORY_EVENTS = ("safety_stop", "driving", "idle", "giving_way", "peer_in_the_way", "peer_one_way")


class FleetTrial(Struct, frozen=True, kw_only=True):
    """The verdict on one run. Each of the five lists of failures holds sentences."""

    seed: int
    layout: str = ""
    robots: int = 0
    contacts: list[str] = []
    unasked_motion: list[str] = []
    overrun_stops: list[str] = []
    unfinished: list[str] = []
    errors: list[str] = []
    excuses: dict[str, Excuse] = {}  # by robot
    incidents: list[str] = []  # the kind of each that took place
    least_distance_m: float = inf
    travelled_m: float = 0.0
    story: list[str] = []

    @property
    def failures(self) -> list[str]:
        kinds = self.contacts, self.unasked_motion, self.overrun_stops, self.unfinished, self.errors
        return [sentence for kind in kinds for sentence in kind]


class FleetRun(Runner):
    """Made with the machines parked, after they have listened to each other."""

    def __init__(self, plan: FleetPlan) -> None:
        super().__init__(World([each.spec for each in plan.participants], plan.link, plan.seed))
        world, self.plan = self.world, plan
        self._machines = {each.name: each for each in plan.participants}
        self._schedule_link_and_sensors()
        world.run_for(_LISTENING_S)
        self.ordered_at = self.moved_at = self._sent_off_at = world.time
        self.operator = Operator(plan, world)
        self._drivers = {m.name: Driver(m, plan, world) for m in plan.participants if m.has_driver}
        self._oracles = {n: OrderOracle(world[n]) for n in world.robots if n not in self._drivers}
        self._coming = deque(plan.incidents)
        self._happened: list[tuple[float, Incident]] = []
        self._reboots: dict[str, float] = {}  # when each daemon that is down comes back
        self._upset_at_m = dict.fromkeys(world.robots, 0.0)  # of its last restart or sensor fault
        self._head_on: set[tuple[str, str]] = set()
        self._untold: set[tuple[str, str]] = set()  # a robot with a new job, and one out of reach
        self._job_ids: dict[str, str] = {}
        self._refused: dict[str, str] = {}
        self._least_m, self._contact, self._decided = inf, "", False

    @property
    def time_s(self) -> float:
        """The time since the first orders."""
        return self.world.time - self.ordered_at

    @property
    def over(self) -> bool:
        return self._decided

    def operate(self) -> None:
        world, now = self.world, self.time_s
        while self._coming and self._coming[0].at_s <= now:
            self._cause(self._coming.popleft())
        for name in [name for name, due_s in self._reboots.items() if due_s <= now]:
            # A pilot that has just started can only take the position on trust.
            if not any(each.name == "position_jump" for each in world[name].machine.faults.active):
                del self._reboots[name]
                world.reboot(name)
        if now >= self.plan.heals_at_s:
            world.wlan.link = GOOD_LINK
        self.operator.attend(now)
        for driver in self._drivers.values():
            driver.drive(now)

    def on_refusal(self, name: str, answer: Answer) -> None:
        self._refused[name] = answer.message

    def observe(self) -> None:
        world = self.world
        for oracle in self._oracles.values():
            oracle.update()
        for name, robot in world.running.items():
            if robot.machine.faults.active:
                self._upset_at_m[name] = world.samples(name)[-1].travelled_m
            if any(answer.id == GO and answer.accepted for answer in robot.outputs.answers):
                self._refused.pop(name, None)
                self._sent_off_at = world.time
            if (job := robot.pilot.job) and self._job_ids.get(name) != job.id:
                self._job_ids[name] = job.id
                self._head_on = {pair for pair in self._head_on if name not in pair}
                self._untold |= {(name, other) for other in self._oracles if other != name}
        self._note_head_on()
        if world.ticks % _JUDGING_TICKS == 0:
            self._measure_proximity()
            self._decided = bool(self._contact) or self._nothing_left_to_see()

    def result(self) -> FleetTrial:
        oracles, world = self._oracles.items(), self.world
        left = {} if self._contact else self._unfinished()
        return FleetTrial(
            seed=self.plan.seed,
            layout=self.plan.layout,
            robots=len(world.robots),
            contacts=[self._contact] if self._contact else [],
            unasked_motion=[f"{name} {each.violation}" for name, each in oracles if each.violation],
            overrun_stops=[f"{name} {each.overrun}" for name, each in oracles if each.overrun],
            unfinished=[self._why_unfinished(name) for name, excuse in left.items() if not excuse],
            excuses={name: excuse for name, excuse in left.items() if excuse},
            incidents=[each.kind for _, each in self._happened],
            least_distance_m=self._least_m,
            travelled_m=sum(world.samples(name)[-1].travelled_m for name in world.robots),
            story=self._story(),
        )

    def _schedule_link_and_sensors(self) -> None:
        for each in self.plan.incidents:
            at_s = _LISTENING_S + each.at_s
            if each.kind == "cut":
                self.world.cut(LinkOutage(at_s, each.lasts_s, each.robot, each.detail))
            elif each.kind == "unheard":
                self.world.cut(LinkOutage(0.0, at_s + each.lasts_s, each.robot, each.detail))
            elif each.kind == "fault":
                fault = ScheduledFault(each.detail, at_s, each.lasts_s)
                self.world[each.robot].machine.faults.add(fault)

    def _cause(self, incident: Incident) -> None:
        world, name = self.world, incident.robot
        self._happened.append((world.time, incident))
        if incident.kind == "restart" and self.operator.reachable(name):
            world.kill(name)
            self._reboots[name] = self.time_s + incident.lasts_s
            self._upset_at_m[name] = world.samples(name)[-1].travelled_m
            if name in self._oracles:
                self._oracles[name].withdraw()
        elif incident.kind in ("stop", "resume", "cancel", "new_job"):
            self.operator.give(incident)

    def _measure_proximity(self) -> None:
        names, world = list(self._machines), self.world
        near = proximity(
            [(self._machines[n].profile, world.samples(n)[-_JUDGING_TICKS:]) for n in names]
        )
        self._least_m = min(self._least_m, near.least_distance_m)
        if near.least_distance_m == 0:
            one, other = (names[index] for index in near.nearest)
            self._contact = f"{one} and {other} touched in the second before {world.time:.0f} s"

    def _nothing_left_to_see(self) -> bool:
        healed_s = self.time_s - self.plan.heals_at_s
        if not self.world.at_rest:
            return healed_s > _MAX_RECOVERY_S
        if all(map(self._arrived, self._machines.values())):
            return True
        rested_s = min(self.resting_s, healed_s)
        if rested_s < _EXCUSED_AFTER_S:
            return False
        settled = self.world.time - self._sent_off_at > _SETTING_OFF_S
        settled &= all(driver.done for driver in self._drivers.values())
        return rested_s > _STUCK_AFTER_S or (settled and all(self._unfinished().values()))

    def _left_m(self, machine: Participant) -> float:
        return machine.goal_m - self.world.samples(machine.name)[-1].along_m

    def _arrived(self, machine: Participant) -> bool:
        follows = machine.leader not in ("", machine.name)
        return self._left_m(machine) < (_FOLLOWER_WITHIN_M if follows else _ARRIVED_WITHIN_M)

    def _ground(self, name: str, from_m: float, to_m: float) -> BaseGeometry:
        """Return the ground that a machine covers between these distances from where it is."""
        machine, along_m = self._machines[name], self.world.samples(name)[-1].along_m
        job, hitch = self.world[name].pilot.job, self.world[name].truth.hitch
        offset_m = job.offset_m if job and machine.role == "path" else self.operator.offset_m(name)
        return ground_ahead(
            machine.profile, machine.course, along_m + from_m, along_m + to_m, offset_m, hitch
        )

    def _way(self, name: str) -> BaseGeometry:
        """Return the ground that a robot has yet to cover, with what it keeps free ahead of it."""
        machine = self._machines[name]
        safety = machine.profile.safety
        ahead_m = safety.peer_clearance_m - safety.peer_side_clearance_m
        return self._ground(name, 0.0, self._left_m(machine) + ahead_m)

    def _note_head_on(self) -> None:
        """Note two robots that bar each other by the time that one can hear of the other's job."""
        now, cuts = self.world.time, self.world.wlan.cuts
        told = {pair for pair in self._untold if not any(c.stops(*pair, now, now) for c in cuts)}
        self._untold -= told
        for pair in (pair for pair in told if pair[0] in self._oracles):
            if self._cannot_keep_off(*pair) and self._cannot_keep_off(*pair[::-1]):
                self._head_on |= {pair, pair[::-1]}

    def _cannot_keep_off(self, name: str, other: str) -> bool:
        profiles = self._machines[name].profile, self._machines[other].profile
        stop_m = comfortable_stopping_distance(self.world[name].truth.speed, profiles[0].drive)
        room_m = profiles[1].safety.peer_side_clearance_m
        room_m += sum(
            TRACKING_MARGIN_M + TRAILER_MARGIN_M * bool(each.trailer) for each in profiles
        )
        return bool(self._ground(name, stop_m, stop_m).distance(self._way(other)) < room_m)

    def _unfinished(self) -> dict[str, Excuse | None]:
        return excuses({name: self._final_state(each) for name, each in self._machines.items()})

    def _final_state(self, machine: Participant) -> FinalState:
        name, profile, truth = machine.name, machine.profile, self.world[machine.name].truth
        lasting: Excuse | None = None
        if machine.has_driver:
            lasting = "driven_on_path"
        elif self._arrived(machine):
            lasting = "finished_on_path"
        elif name not in self.operator.jobs:
            lasting = "parked_on_path"
        any_heading, driven_m = (
            None,
            self.world.samples(name)[-1].travelled_m - self._upset_at_m[name],
        )
        if driven_m < _HEADING_SHOWN_M and not machine.spec.scenario.model_errors.dual_antenna:
            radius_m = max(*profile.extent, half_width_m(profile)) + ANTENNA_LEAN_M
            any_heading = shapely.Point(truth.east, truth.north).buffer(radius_m)
        return FinalState(
            outline=outline_at(profile, truth),
            any_heading=any_heading,
            lasting=lasting,
            way=self._way(name),
            clearance_m=profile.safety.peer_side_clearance_m,
            teammates=[each.name for each in self.plan.teammates(name)],
            excuse=self._head_on_excuse(name)
            or (self._heading_excuse(machine) if any_heading else None)
            or self._team_excuse(machine),
            end=self._ground(name, self._left_m(machine), self._left_m(machine)),
            area=fence_polygon(machine.job.area) if isinstance(machine.job, SweepJob) else None,
        )

    def _heading_excuse(self, machine: Participant) -> Excuse | None:
        """Excuse a plough that a fault has left with no heading, if it asks for a person."""
        struck = (each for _, each in self._happened if each.kind in ("fault", "restart"))
        upset = machine.role == "sweep" and any(each.robot == machine.name for each in struck)
        return (
            "heading_lost"
            if upset and "1 m by hand" in self._why_unfinished(machine.name)
            else None
        )

    def _head_on_excuse(self, name: str) -> Excuse | None:
        """Excuse two robots that nothing could have let past each other, once one has said so."""
        for pair in (pair for pair in self._head_on if pair[0] == name):
            events = (event for each in pair for _, event in self.world[each].events)
            if any(event.name == "peer_deadlock" for event in events):
                return "head_on"
        return None

    def _team_excuse(self, machine: Participant) -> Excuse | None:
        mates, jobs = self.plan.teammates(machine.name), self.operator.jobs
        if machine.role == "sweep":
            if any(map(self._arrived, mates)) and any(
                self._upset(each.name) for each in (machine, *mates)
            ):
                return "team_went_on"
            never_began = (m.name not in jobs and self._never_set_off(m) for m in mates)
            return "teammate_cancelled" if any(never_began) else None
        if machine.leader in ("", machine.name):
            return None
        leader = self._machines[machine.leader]
        if leader.has_driver and self._drivers[leader.name].barred:
            return "team_held"
        if not (leader.has_driver or leader.name in jobs):
            return "teammate_cancelled"
        upset_under_way = self._upset_at_m[leader.name] > _HEADING_SHOWN_M
        return "trail_broken" if machine.role == "trail" and upset_under_way else None

    def _upset(self, name: str) -> bool:
        """Return whether anything but an order has happened to a robot or its link."""
        kinds = "cut", "unheard", "restart", "fault"
        return any(each.kind in kinds and each.robot in ("", name) for _, each in self._happened)

    def _never_set_off(self, machine: Participant) -> bool:
        return self.world.samples(machine.name)[-1].travelled_m < _HEADING_SHOWN_M

    def _why_unfinished(self, name: str) -> str:
        status = self.world[name].status
        reasons = [self._refused.get(name, ""), *(fault.message for fault in status.faults)]
        left = f"{name} is {status.mode} {self._left_m(self._machines[name]):.1f} m short."
        return " ".join(filter(None, [left, *reasons]))

    def _story(self) -> list[str]:
        """Return what was drawn, what happened, and where each machine ended."""
        world, healed_at = self.world, self.ordered_at + self.plan.heals_at_s
        told = [(self.ordered_at, "the first orders are given")]
        told += [(time, str(incident)) for time, incident in self._happened]
        told += [(healed_at, "all faults have healed")] * (healed_at < world.time)
        for name, robot in world.robots.items():
            events = ((time, each) for time, each in robot.events if each.name in _STORY_EVENTS)
            told += [(time, f"  {name}: {event.message}") for time, event in events]
        for name, machine in self._machines.items():
            truth, left_m = world[name].truth, max(self._left_m(machine), 0.0)
            place = f"{truth.east:.1f} m east, {truth.north:.1f} m north"
            told.append((world.time + 1e-3, f"{name} ends at {place}, with {left_m:.1f} m to go"))
        told.sort(key=lambda each: each[0])
        return [*self.plan.lines(), *(f"{time:5.1f} s  {text}" for time, text in told)]
