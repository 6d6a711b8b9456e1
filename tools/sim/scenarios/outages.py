"""Seeded outages of the receiver, in which the pilot's error bound is held against the truth.

Each seed draws a sound, used or heavy machine, a speed, straights or bends, a slope, perhaps a
slippery patch or an implement's pull, a receiver and a tolerance. The outage is float, float whose
velocity wanders too, silence, a false fix, or float and then a false fix.
"""

from cmath import rect
from math import exp, log, tau
from random import Random
from statistics import median
from typing import Literal, get_args

from msgspec import Struct
from msgspec.structs import replace

from agent.geometry.geodesy import to_plane
from profiles.loader import load_profile
from tools.sim.models.course import arc, lay_out, straight
from tools.sim.models.ground import GripPatch, GroundModel, Hillside, SidePull, Swell
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.reception import PoorReception
from tools.sim.models.wear import with_wear
from tools.sim.run import SoloRun
from tools.sim.scenarios.scenario import Scenario

Kind = Literal["float", "wandering_velocity", "silence", "false_fix", "float_then_false_fix"]

HONEST_SHARE = 0.99  # of the time, for which the truth must be within the bound
DURATIONS_S = (1.0, 40.0)
FALSE_FIX_M = (0.15, 1.5)
AFTERMATH_S = 3.0  # for which the return to true fixes is scored too
_MACHINES = (
    *(("aroco", ""),) * 3,
    *(("aroco", "used"),) * 2,
    ("aroco", "cheap-imu"),
    ("carrier", "hydraulic"),
)
_TOLERANCES_M = (0.2, 0.5, 2.0, 2.0)  # mostly wide, so that long outages are driven through
_JUMPS = {"false_fix", "position_jump"}
_NOTICES = {*_JUMPS, "fix_unchecked"}


class Outage(Struct, frozen=True, kw_only=True):
    seed: int
    kind: Kind
    lasts_s: float
    after_m: float  # along the course
    profile: str
    wear: str
    speed_m_s: float
    slope_deg: float
    tolerance_m: float


class OutageResult(Struct, frozen=True, kw_only=True):
    outage: Outage
    ticks: int
    ticks_outside: int  # with the truth beyond either bound
    worst_cross_track_m: float  # of the estimate from the truth
    cross_track_ratio: float  # of the bound to the true error, when the bound was widest
    radius_ratio: float
    stopped_for: str
    false_fix_unnoticed: bool
    false_alarm: bool  # a true fix was taken for a jump


class OutageSummary(Struct, frozen=True, kw_only=True):
    """These are the keys of `sim outages --json`."""

    format: int = 1
    runs: int
    simulated_s: float
    within_bound_share: float  # of that time
    outside_bound_seeds: list[int]  # at any tick
    median_cross_track_ratio: float
    median_radius_ratio: float
    stops: dict[str, int]
    beyond_tolerance_seeds: list[int]
    unnoticed_false_fix_seeds: list[int]
    false_alarm_seeds: list[int]

    @classmethod
    def of(cls, results: list[OutageResult], tick_s: float) -> "OutageSummary":
        ticks = sum(each.ticks for each in results)
        stops = [each.stopped_for for each in results if each.stopped_for]
        beyond = (each for each in results if each.worst_cross_track_m > each.outage.tolerance_m)
        return cls(
            runs=len(results),
            simulated_s=round(ticks * tick_s, 1),
            within_bound_share=1 - sum(each.ticks_outside for each in results) / max(ticks, 1),
            outside_bound_seeds=[each.outage.seed for each in results if each.ticks_outside],
            median_cross_track_ratio=round(median(each.cross_track_ratio for each in results), 1),
            median_radius_ratio=round(median(each.radius_ratio for each in results), 1),
            stops={name: stops.count(name) for name in sorted(set(stops))},
            beyond_tolerance_seeds=[each.outage.seed for each in beyond],
            unnoticed_false_fix_seeds=[r.outage.seed for r in results if r.false_fix_unnoticed],
            false_alarm_seeds=[each.outage.seed for each in results if each.false_alarm],
        )


def draw_outage(seed: int) -> tuple[Outage, Scenario, list[PoorReception]]:
    """Return what a seed draws. The times of the spells count from the outage's beginning."""
    random = Random(f"outage {seed}")
    profile, wear = random.choice(_MACHINES)
    outage = Outage(
        seed=seed,
        kind=random.choice(get_args(Kind)),
        lasts_s=round(_log_uniform(random, *DURATIONS_S), 1),
        after_m=round(random.uniform(12, 25), 1),
        profile=profile,
        wear=wear,
        speed_m_s=round(random.uniform(1.0, 3.0), 1),
        slope_deg=round(random.choice((0, 1)) * random.uniform(-12, 12), 1),
        tolerance_m=random.choice(_TOLERANCES_M),
    )
    return outage, _scenario(outage, random), _spells(outage, random)


def _log_uniform(random: Random, low: float, high: float) -> float:
    return exp(random.uniform(log(low), log(high)))


def _scenario(outage: Outage, random: Random) -> Scenario:
    speed, bends = outage.speed_m_s, random.random() < 0.65
    pieces, length_m = [straight(10, speed)], 10.0
    while length_m < outage.after_m + speed * (outage.lasts_s + AFTERMATH_S) + 10:
        radius_m, turn_deg, line_m = (
            random.uniform(8, 40),
            random.uniform(15, 90),
            random.uniform(5, 20),
        )
        if bends:
            pieces.append(arc(radius_m, random.choice((-1, 1)) * turn_deg, speed))
            length_m += radius_m * turn_deg * tau / 360
        pieces.append(straight(line_m, speed))
        length_m += line_m
    course = lay_out(*pieces)
    place = course.beside(outage.after_m + random.uniform(0, speed * outage.lasts_s), 0.0, 0.0)
    patch = GripPatch(place.east, place.north, 5)
    pull = SidePull(place.east, place.north, 8, random.uniform(-0.35, 0.35))
    ground = GroundModel(
        relief=(Hillside(outage.slope_deg), Swell()),
        patches=(patch,) * (random.random() < 0.3),
        pulls=(pull,) * (random.random() < 0.2),
    )
    errors = ModelErrors(
        gnss_rate_hz=random.choice((10, 10, 5)),
        gnss_velocity=random.choice(("doppler", "rmc", "rmc", "none")),
        dual_antenna=random.random() < 0.2,
    )
    return Scenario(
        name="outage",
        course=course,
        ground=ground,
        model_errors=with_wear(errors, outage.wear.split()),
        profile=outage.profile,
        tolerance_m=outage.tolerance_m,
    )


def _spells(outage: Outage, random: Random) -> list[PoorReception]:
    def vector(size: float) -> tuple[float, float]:
        turned = rect(size, random.uniform(0, tau))
        return turned.real, turned.imag

    floating = PoorReception(
        "float",
        end_s=outage.lasts_s,
        step_m=vector(random.uniform(0, 0.3)),
        drift_m_s=vector(random.uniform(0, 0.05)),
        wander_m=random.uniform(0.05, 0.5),
        velocity_noise_m_s=random.uniform(0, 0.1),
        velocity_wanders=outage.kind == "wandering_velocity",
    )
    false_fix = PoorReception(
        "false_fix",
        end_s=outage.lasts_s,
        step_m=vector(_log_uniform(random, *FALSE_FIX_M)),
        drift_m_s=vector(random.uniform(0, 0.002)),
    )
    match outage.kind:
        case "silence":
            return [PoorReception(random.choice(("gap", "no_fix")), end_s=outage.lasts_s)]
        case "false_fix":
            return [false_fix]
        case "float_then_false_fix":
            return [replace(floating, end_s=random.uniform(0.3, 0.8) * outage.lasts_s), false_fix]
    return [floating]


class _OutageRun(SoloRun):
    def errors(self) -> tuple[float, float, float, float]:
        """Return the true cross-track error and its bound, then the whole error and its bound."""
        pose, truth = self.robot.status.pose, self.robot.truth
        assert pose is not None
        east, north = to_plane(self.scenario.course.origin, pose.lat, pose.lon)
        error = complex(east - truth.east, north - truth.north) * rect(1.0, -truth.heading)
        return (
            abs(error.imag),
            pose.cross_track_bound_m or 0.0,
            abs(error),
            pose.error_bound_m or 0.0,
        )


def run_outage(seed: int) -> OutageResult:
    """Drive into a seed's outage, and on until true fixes are back or the machine has stopped."""
    outage, scenario, spells = draw_outage(seed)
    run = _OutageRun(scenario, load_profile(outage.profile), seed, None)
    robot, samples = run.robot, run.robot.machine.scorer.samples
    run.run_until(lambda: samples[-1].along_m > outage.after_m)
    alarmed = any(event.name in _JUMPS for _, event in robot.events)
    for spell in spells:
        robot.machine.add_poor_reception(spell)
    began, rows, widest = robot.truth.time, [run.errors()], run.errors()
    while not run.over and (elapsed := robot.truth.time - began) < outage.lasts_s + AFTERMATH_S:
        run.tick()
        rows.append(run.errors())
        if elapsed < outage.lasts_s and rows[-1][1] >= widest[1]:
            widest = rows[-1]
    raised = {event.name for _, event in robot.events}
    false_fix = spells[-1].kind == "false_fix"
    met_s = min(robot.truth.time - began, outage.lasts_s) - spells[0].end_s * (len(spells) > 1)
    stops = [fault.name for fault in robot.status.faults if fault.effect == "stop"]
    return OutageResult(
        outage=outage,
        ticks=len(rows),
        ticks_outside=sum(row[0] > row[1] or row[2] > row[3] for row in rows),
        worst_cross_track_m=max(row[0] for row in rows),
        cross_track_ratio=widest[1] / widest[0],
        radius_ratio=widest[3] / widest[2],
        stopped_for=next(iter(stops), "") if robot.status.stop_reason else "",
        # One that is over within three fixes is left out like any outlier.
        false_fix_unnoticed=false_fix and met_s > 1 and not raised & _NOTICES,
        false_alarm=alarmed or (not false_fix and bool(raised & _JUMPS)),
    )
