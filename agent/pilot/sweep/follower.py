"""A member's part in the virtual leader's run: its reference, its own plan, and its speed."""

from math import inf, sqrt

import numpy as np
from msgspec import Struct, field

from agent.control.speed import stopping_distance
from agent.pilot.orders import SweepJob
from agent.pilot.situation import Situation
from agent.pilot.sweep import hazards
from agent.pilot.sweep.crew import Teammate
from agent.pilot.sweep.errand import Errand
from agent.pilot.sweep.wheel import Wheel
from agent.pilot.sweep.words import Lead
from agent.planning.horizon.arcs import arcs_of, pose_of
from agent.planning.horizon.plans import STEPS, Block, Chase, Limits, Mate, Outline, Part, Run

SWEEPING_STEP, MOVING_STEP = 1.2, 0.7  # m of the reference
LEAST_STEP_S = 0.35
WIDEST_DETOUR, WIDEST_MOVING_DETOUR = 8.0, 1.0  # m; beyond that the team plans a new way
SOLVE_EVERY, SOLVE_EVERY_ALERT = 1.0, 0.5  # s; the second while anything but teammates is near
PATIENCE = 3.0  # s for an answer
CURVATURE_SHARE = 0.9
GAIN = 0.8  # m/s for each metre that it is behind its slot
DUE_WITHIN = 1.5  # m of the leader's way before its slot sets off
ARRIVED_WITHIN = 0.4  # m
AT_REST = 0.06  # m/s
_CROSSING_SAMPLES = np.arange(0.0, 26.0, 0.4)


def pace_of(job: SweepJob) -> float:
    return min(job.speed_m_s, job.max_speed_m_s or inf)


def part_of(lead: Lead | None, member: int) -> Part | None:
    if lead is None or not lead.runs or member not in lead.crew:
        return None
    return next((part for part in lead.runs[0].parts if part.member == member), None)


class Follower(Struct):
    errand: Errand = field(default_factory=lambda: Errand("follower"))
    wheel: Wheel = field(default_factory=Wheel)
    serial: int = 0  # of the run that it is on
    direction: int = 1
    along: float = 0.0  # on that run's track
    due: bool = False  # its slot has set off
    arrived: bool = False
    blocked: bool = False  # its plan ends before something
    timed: bool = False
    last_plan: bool = False  # its plan reaches the end of its part
    asked_at: float = -inf
    seen: int = 0  # obstacles near it when it last asked
    yielding: bool = False
    clearing: bool = False
    wanted: float = 0.0  # speed

    def let_go(self) -> None:
        self.errand.drop()
        self.wheel.forget()
        self.serial, self.asked_at = 0, -inf

    def update(
        self,
        job: SweepJob,
        lead: Lead | None,
        age: float,
        team: list[Teammate],
        me: int,
        discs: dict[str, Block],
        at: Situation,
    ) -> None:
        """`age` is that of the lead."""
        part = part_of(lead, me)
        self.wanted, self.yielding, self.clearing = 0.0, False, False
        if lead is None or part is None or lead.serial != self.serial:
            self.errand.drop()
            self.due = self.arrived = self.blocked = False
            if abs(at.estimate.speed) > AT_REST:
                return  # it brakes along the plan that it has
            self.let_go()
            if lead is None or part is None:
                return
            self.serial, self.direction, self.along = (
                lead.serial,
                lead.runs[0].direction,
                part.from_m,
            )
        run, slot = lead.runs[0], lead.at_m + lead.speed * age - part.behind_m
        arcs, here = arcs_of(run.track), complex(at.estimate.east, at.estimate.north)
        if not self.due:
            if slot + DUE_WITHIN < part.from_m or arcs.end < part.from_m:
                return
            self.due, self.along = True, part.place(lead.at_m)
        self.along = arcs.match(here, self.along)[0]
        if (answer := self.errand.take(at.now)) and answer.track:
            self.wheel.take_up(answer.track, self.direction, self.timed, at)
            self.blocked = answer.blocked
        near_end = part.to_m - self.along < ARRIVED_WITHIN
        self.arrived |= near_end and self.wheel.to_go < 0.2 and abs(at.estimate.speed) < AT_REST
        if self.arrived:
            return
        mates = _mates(job, lead, team, me)
        robots = hazards.robot_blocks(job, at, mates)
        # Of two robots whose ways cross, the one whose name comes later gives way.
        first = [*discs.values(), *(block for name, block in robots.items() if name < at.name)]
        wait = self._give_way(job, run, part, me, first, at)
        stretch = 1 - part.left_m * arcs.at(self.along)[2]
        wanted = stretch * (lead.speed + GAIN * (slot - self.along))
        self.wanted = wanted if wanted > 0.15 and slot > part.from_m else 0.0
        self.wanted = min(self.wanted, sqrt(1.4 * wait) if wait > 0.2 else 0.0)
        near = hazards.within([*discs.values(), *robots.values()], here, 30.0, 10.0)
        others = len(hazards.within(discs.values(), here, 30.0, 10.0)) + len(lead.crew)
        interval = SOLVE_EVERY_ALERT if others > len(lead.crew) or self.blocked else SOLVE_EVERY
        if not self.errand.busy and (
            at.now - self.asked_at > interval - 0.05 or others != self.seen
        ):
            self.seen = others
            self._ask(job, lead, part, wait, near, list(mates.values()), at)

    def _give_way(
        self, job: SweepJob, run: Run, part: Part, me: int, blocks: list[Block], at: Situation
    ) -> float:
        """The first member waits unless the last can get over too."""
        moving = [block for block in blocks if block.east_m_s or block.north_m_s]
        moving = hazards.within(moving, complex(at.estimate.east, at.estimate.north), 40.0, 40.0)
        if not moving:
            return inf
        travel = _CROSSING_SAMPLES[: max(int((part.to_m - self.along) / 0.4), 0) + 2]
        arcs, drive, speed = arcs_of(run.track), at.profile.drive, abs(at.estimate.speed)
        pace = min(pace_of(job), float(arcs.speeds[arcs.rows(self.along + travel)].min()))
        behind = [each.behind_m - part.behind_m for each in run.parts]
        spare = (4.0 if min(behind) >= 0 else 2.0) + 3.0 * max(1 - speed / pace, 0.0)
        wait, self.clearing = hazards.give_way(
            moving,
            Outline.of(job.members[me].build, run.direction),
            travel,
            arcs.lane(part, self.along + travel),
            (travel + max(behind)) / pace + spare,
            stopping_distance(speed, drive),
        )
        self.yielding = wait < 3.0
        return wait

    def _ask(
        self,
        job: SweepJob,
        lead: Lead,
        part: Part,
        wait: float,
        blocks: list[Block],
        mates: list[Mate],
        at: Situation,
    ) -> None:
        """As though the team were under way. How fast it really goes is decided at each tick."""
        run, build = lead.runs[0], job.members[part.member].build
        arcs = arcs_of(run.track)
        pace = min(pace_of(job), float(arcs.speeds[arcs.rows(np.array([self.along]))][0]))
        step = max(SWEEPING_STEP if lead.sweeping else MOVING_STEP, LEAST_STEP_S * pace)
        start = self.wheel.start(run.direction, at)
        first = arcs.match(complex(*start.pose[:2]), self.along + start.ahead_m)[0]
        last = max(min(part.to_m, arcs.end, self.along + wait), first)
        distances = np.minimum(first + step * np.arange(STEPS + 1), last)
        bend = CURVATURE_SHARE * at.profile.max_curvature
        top = build.max_speed_m_s if run.direction > 0 else build.max_reverse_speed_m_s
        request = Chase(
            id=self.errand.id_at(at.now),
            direction=run.direction,
            start=start.pose,
            curvature=start.curvature,
            first_m=start.ahead_m,
            reference=tuple(map(pose_of, *arcs.lane(part, distances))),
            step_s=step / pace,
            delay_s=start.ahead_m / pace,
            outline=Outline.of(build, run.direction),
            limits=Limits(-bend, bend, top),
            widest_detour_m=WIDEST_DETOUR if lead.sweeping else WIDEST_MOVING_DETOUR,
            blocks=tuple(blocks),
            mates=tuple(mates),
            earlier=self.wheel.shared,
        )
        self.errand.ask(request, at.now, PATIENCE)
        self.asked_at, self.last_plan = at.now, bool(distances[-1] >= part.to_m)
        self.timed = bool(job.ground) or any(block.east_m_s or block.north_m_s for block in blocks)


def _mates(job: SweepJob, lead: Lead, team: list[Teammate], me: int) -> dict[str, Mate]:
    """Those that are under way in this run. The rest are obstacles where they stand."""
    found = {}
    for index in lead.crew:
        mate, word = team[index], team[index].word
        if (
            index != me
            and mate.standing != "out"
            and word
            and word.plan
            and word.serial == lead.serial
        ):
            outline = Outline.of(job.members[index].build, lead.runs[0].direction)
            found[mate.name] = Mate(word.plan, abs(mate.speed) * mate.age, outline)
    return found
