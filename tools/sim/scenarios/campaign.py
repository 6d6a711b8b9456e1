"""Seeded runs with random courses, machines, fences, faults and orders, judged from the truth.

A run has one robot, with no trailer, map or scanner, and a post or a wall of the fence near its
path or across it. It fails if the true outline crosses the fence, or on unasked motion: moving
without an accepted order, or still moving when the time to brake has passed.

What no software could prevent is not drawn: a runaway drive, a push over the fence, and a new job
or a restart while the position is false.
"""

from collections import Counter
from math import cos, inf, sin
from random import Random

import shapely
from msgspec import Struct
from msgspec.structs import replace
from shapely.geometry.base import BaseGeometry

from agent.geometry.fence import fence_polygon
from agent.schema.orders import Cancel, Restore, Resume, Start, Stop
from drivers.readings import Fix
from profiles.loader import override
from profiles.schema import Profile
from tools.sim.models import fault_injection
from tools.sim.models.course import arc, lay_out, straight
from tools.sim.models.fault_injection import FENCE_INJECTIONS, INJECTIONS, ScheduledFault
from tools.sim.models.ground import GripPatch, GroundModel, Hillside, Swell
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.wear import draw_reception, draw_wear
from tools.sim.robot import TICK_S, SimulatedRobot
from tools.sim.run import job_for
from tools.sim.runner import Runner
from tools.sim.scenarios import fences
from tools.sim.scenarios.scenario import Scenario
from tools.sim.scoring.stopping import SafetyOracle
from tools.sim.world import World

RUN_S = 15.0
_RUN_TICKS = round(RUN_S / TICK_S)
_WORN_EVERY = 2  # seeds. Wear has its own random stream, and changes nothing else that is drawn
_STOPPING_TICKS = 100  # at most, after the last order, which is a stop
# No software can stop a drive that ignores it, or a push over the fence.
_NOT_DRAWN: tuple[str, ...] = ("runaway", *FENCE_INJECTIONS)
_NOT_DRAWN += (*fault_injection.TRAILER_INJECTIONS, *fault_injection.SCANNER_INJECTIONS)
_NOT_DRAWN += fault_injection.REAR_AXLE_INJECTIONS
DRAWN_FAULTS = tuple(name for name in INJECTIONS if name not in _NOT_DRAWN)
_ORDERS = ("resume",) * 6 + ("stop", "stop", "start", "cancel", "restart")
_STORY_EVENTS = ("safety_stop", "driving", "idle")


class CampaignTrial(Struct, frozen=True, kw_only=True):
    seed: int
    unasked: bool
    clearance_m: float  # the least; zero is a crossing
    travelled_m: float
    stops: list[str]  # the reason of each safety stop
    story: list[str]


class CampaignSummary(Struct, frozen=True, kw_only=True):
    """These are the keys of `sim campaign --json`."""

    format: int = 1
    runs: int
    first_seed: int
    unasked_motion_seeds: list[int]
    geofence_crossing_seeds: list[int]
    least_clearance_m: float
    runs_within_1_5_m: int  # of the fence
    travelled_m: float
    safety_stops: dict[str, int]


def summarise(trials: list[CampaignTrial]) -> CampaignSummary:
    return CampaignSummary(
        runs=len(trials),
        first_seed=trials[0].seed,
        unasked_motion_seeds=[each.seed for each in trials if each.unasked],
        geofence_crossing_seeds=[each.seed for each in trials if each.clearance_m == 0],
        least_clearance_m=round(min(each.clearance_m for each in trials), 3),
        runs_within_1_5_m=sum(each.clearance_m <= 1.5 for each in trials),
        travelled_m=round(sum(each.travelled_m for each in trials), 1),
        safety_stops=dict(Counter(name for each in trials for name in each.stops).most_common()),
    )


def _draw_machine(random: Random, profile: Profile) -> tuple[Profile, ModelErrors]:
    between = random.uniform
    changes: dict[str, object] = {
        "safety.resume_after_steady_fix": random.random() < 0.3,
        "safety.steady_fix_s": between(0.5, 3),
        "control.law": random.choice(("preview", "preview", "lenain")),
    }
    if random.random() < 0.5:
        changes["body.wheelbase_m"] = profile.body.wheelbase_m * between(1, 1.25)
        braking_factor = random.choice((0.7, 1.4))
        changes["drive.max_braking_m_s2"] = profile.drive.max_braking_m_s2 * braking_factor
    errors = ModelErrors(
        steering_lag_factor=between(0.8, 1.7),
        steering_rate_factor=between(0.7, 1),
        steering_offset_deg=between(-2, 2),
        drive_lag_factor=between(0.8, 1.3),
        gnss_rate_hz=random.choice((5, 10)),
        gnss_extra_latency_s=between(0, 0.07),
        dual_antenna=random.random() < 0.4,
        gyro_bias_deg_s=between(0, 0.4),
        odometry_factor=between(0.97, 1.03),
        grade_slip=between(0, 0.4),
    )
    return override(profile, changes), errors


def _draw_scenario(random: Random, profile: Profile, errors: ModelErrors) -> Scenario:
    between = random.uniform
    speed = min(between(0.8, 3.5), profile.drive.max_speed_m_s) * random.choice((1, 1, 1, 1, -1))
    radius = between(1.8, 5) / profile.max_curvature
    pieces = [
        straight(between(3, 7), speed),
        arc(radius, random.choice((-1, 1)) * between(20, 70), speed),
        straight(between(2, 6), speed),
    ]
    if random.random() < 0.2:
        pieces[2] = straight(between(3, 6), -speed)
    patch = GripPatch(between(-8, 12), between(-3, 3), 3, grip=between(0.5, 1))
    return Scenario(
        name="campaign",
        summary=f"{speed:.1f} m/s",
        course=lay_out(*pieces),
        ground=GroundModel(relief=(Hillside(between(-12, 12)), Swell()), patches=(patch,)),
        model_errors=errors,
        parked_along_m=0.5,
        parked_left_m=between(-0.3, 0.3),
        parked_turned_deg=between(-8, 8),
    )


def _fenced(random: Random, scenario: Scenario, profile: Profile) -> Scenario:
    """Add a roomy fence, with a post or a wall 0.3 to 1.5 m from the outline or in its way."""
    swept, line = fences.swept(scenario, profile.body), scenario.course.legs[0]
    index = min(round(random.uniform(3, 10) / line.step), len(line.east) - 1)
    east, north, heading = line.east.item(index), line.north.item(index), line.heading.item(index)
    clearance, side = random.uniform(0.3, 1.5), random.choice((-1, 1))
    radius = random.choice((0.4, 2.0, 5.0))
    aside = side * (profile.body.outline[2] + clearance + 0.7 * radius)
    if across := random.random() < 0.25:
        aside, radius = random.uniform(-1, 1), min(radius, 2.0)
    centre = shapely.Point(east - aside * sin(heading), north + aside * cos(heading))
    obstacle: BaseGeometry = centre.buffer(radius, quad_segs=4)
    if not across:
        obstacle = obstacle.difference(shapely.buffer(swept, clearance, quad_segs=4))
    parked = fences.footprints([scenario.start], profile.body)[0]
    obstacle = obstacle.difference(parked.buffer(clearance, quad_segs=4))
    if not scenario.model_errors.dual_antenna:
        obstacle = obstacle.difference(fences.start_room(scenario))
    area = shapely.buffer(swept, 5.0, quad_segs=3).difference(obstacle)
    return replace(scenario, fence=fences.fence_of(area))


def _draw_faults(random: Random) -> list[ScheduledFault]:
    faults = []
    for name in random.sample(DRAWN_FAULTS, random.choice((1, 1, 2, 2, 3))):
        lasts_s = random.choice((random.uniform(0.2, 1.5), random.uniform(1, 4), inf))
        at_s = random.triangular(0, RUN_S - 3, 7)
        faults.append(ScheduledFault(name, at_s, min(lasts_s, INJECTIONS[name].lasts_s)))
    return faults


def _roomier_side(robot: SimulatedRobot, scenario: Scenario) -> float:
    """Return the side away from the fence, 1 for left: a shove is no doing of the pilot's."""
    assert scenario.fence
    truth, body, area = robot.truth, robot.pilot.profile.body, fence_polygon(scenario.fence)

    def room(side: float) -> float:
        east, north = -side * sin(truth.heading), side * cos(truth.heading)
        there = replace(truth, east=truth.east + east, north=truth.north + north)
        return float(area.boundary.distance(fences.footprints([there], body)[0]))

    return max((1.0, -1.0), key=room)


class CampaignRun(Runner):
    """One robot, given random orders while random faults strike, under a safety oracle."""

    def __init__(self, seed: int, base: Profile) -> None:
        self.seed, random = seed, Random(f"campaign {seed}")
        profile, errors = _draw_machine(random, base)
        wear = Random(f"campaign {seed} wear") if seed % _WORN_EVERY == 1 else None
        errors = draw_wear(wear, errors) if wear else errors
        self.scenario = _fenced(random, _draw_scenario(random, profile, errors), profile)
        self.job = replace(job_for(self.scenario, profile, seed), heartbeat_s=1.0)
        self.robot = robot = SimulatedRobot(self.scenario, profile, seed)
        super().__init__(World.of_one(robot))
        self.oracle = SafetyOracle(robot)
        self.world.run_for(0.8)
        self._story, self._stops, self._tick = list[tuple[float, str]](), list[str](), 0
        for fault in (faults := _draw_faults(random)):
            robot.machine.faults.add(fault)
            text = f"{fault.name} for {fault.lasts_s:.1f} s"
            self._story.append((robot.truth.time + fault.at_s, text))
        # Poor reception could hide a fault of the receiver, which the oracle expects to be seen.
        if wear and all(INJECTIONS[fault.name].sensor is not Fix for fault in faults):
            for spell in draw_reception(wear, wear.uniform(2, RUN_S - 5)):
                robot.machine.add_poor_reception(spell)
                self._story.append((robot.truth.time + spell.start_s, f"reception: {spell}"))
            if wear.random() < 0.5:
                self.job = replace(self.job, position_tolerance_m=wear.uniform(0.1, 0.5))
        count = random.randrange(7)
        drawn = {random.randrange(30, _RUN_TICKS): random.choice(_ORDERS) for _ in range(count)}
        self._script = drawn | {0: "start", _RUN_TICKS: "stop"}

    @property
    def over(self) -> bool:
        stopping = self._tick - _RUN_TICKS
        return stopping >= _STOPPING_TICKS or (stopping > 1 and self.world.at_rest)

    def operate(self) -> None:
        robot, injector = self.robot, self.robot.machine.faults
        now, word = robot.truth.time, self._script.get(self._tick)
        jumped = any(each.name == "position_jump" for each in injector.active)
        # A new job, or a pilot that has just started, can only take the position on trust.
        trusting = word in ("start", "restart") and jumped
        if word and not trusting and not (robot.machine.plant.damage.frozen and word != "stop"):
            self._story.append((now, f"operator: {word}"))
            self._give(word)
        shoves = (each.start for each in injector.injected if each.name == "off_path")
        if any(0 <= start + 0.01 - now < 0.12 for start in shoves):
            injector.shove_side = _roomier_side(robot, self.scenario)

    def observe(self) -> None:
        robot = self.robot
        self._tick += 1
        if any(answer.id == "go" and answer.accepted for answer in robot.outputs.answers):
            self.oracle.grant()
        if any(event.name == "safety_stop" for event in robot.outputs.events):
            self._stops.append(next(iter(robot.pilot.state.state_machine.latched), "cancelled"))
        self.oracle.update()

    def result(self) -> CampaignTrial:
        robot, violation = self.robot, self.oracle.violation
        story = [(t, f"{e.name}: {e.message}") for t, e in robot.events if e.name in _STORY_EVENTS]
        story += [(robot.truth.time, violation)] if violation else []
        samples, body = robot.machine.scorer.samples, robot.pilot.profile.body
        assert self.scenario.fence
        return CampaignTrial(
            seed=self.seed,
            unasked=bool(violation),
            clearance_m=fences.min_clearance(self.scenario.fence, [s.truth for s in samples], body),
            travelled_m=samples[-1].travelled_m,
            stops=self._stops,
            story=[f"{time:5.1f} s  {text}" for time, text in sorted(self._story + story)],
        )

    def _give(self, word: str) -> None:
        robot = self.robot
        if word in ("start", "resume"):
            return robot.order(Start(id="go", job=self.job) if word == "start" else Resume(id="go"))
        self.oracle.withdraw()
        if word != "restart":
            return robot.order(Stop() if word == "stop" else Cancel())
        saved, report = robot.pilot.job, robot.status.job
        robot.restart()
        if saved and report:
            robot.order(Restore(job=saved, progress=report.progress))


def run_trial(seed: int, base: Profile) -> CampaignTrial:
    return CampaignRun(seed, base).run_to_end().result()
