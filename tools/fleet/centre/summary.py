"""How far the work has got, and a forecast of the rest. Neither moves anything."""

from copy import deepcopy
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from agent.geometry.geodesy import to_wgs84
from agent.schema.jobs import Progress
from agent.schema.status import JobReport, Status
from agent.schema.sweep import SweepReport, Swept
from tools.fleet.centre.dispatcher import Dispatcher
from tools.fleet.centre.ledger import Assignment
from tools.fleet.centre.messages import PolledStatus
from tools.planning.allocation.echelon import team_size
from tools.planning.allocation.geometry import RoadLine, overlap
from tools.planning.allocation.network import SkippedRoad
from tools.planning.allocation.records import Leftover

MAX_TASKS = 2000  # in a forecast
_LISTED = 20


class RoadSummary(Struct, frozen=True, kw_only=True):
    name: str
    priority: float
    width_m: float
    length_m: float
    ploughs: int  # that span it
    joins: tuple[str, ...]
    closed: bool
    swept_percent: float


class RobotSummary(Struct, frozen=True):
    name: str
    state: Literal["working", "ready", "unfit", "silent", "out"]
    detail: str


class SeenObstacle(Struct, frozen=True):
    name: str
    lat: float
    lon: float
    radius_m: float  # with the room that the ploughs leave it


class CentreSummary(Struct, frozen=True, kw_only=True):
    """The keys of `centre --json`."""

    format: int = 1
    completed: bool  # nothing is left but pieces too small for a journey
    swept_percent: float  # by the robots' own reports
    roads: tuple[RoadSummary, ...]
    robots: tuple[RobotSummary, ...]
    left: tuple[Leftover, ...]  # only once nothing more can be done
    seen: tuple[SeenObstacle, ...] = ()  # by the ploughs' scanners, and not yet seen gone
    skipped: tuple[SkippedRoad, ...] = ()  # not joined to where any plough stands
    notes: tuple[str, ...] = ()  # on how the roads were read
    credit: str = ""  # for the map's data


def swept_percent(centre: Dispatcher) -> float:
    surface = centre.network.surface
    return round(100 * (centre.swept() & surface).area / surface.area, 2)


def summary_of(centre: Dispatcher) -> CentreSummary:
    network, swept = centre.network, centre.swept()
    builds = sorted(centre.vehicles.values(), key=lambda build: -build.blade_width_m)
    roads = []
    for name, road in network.roads.items():
        joins = {other for each in network.junctions if name in each.roads for other in each.roads}
        surface = network.surfaces[name]
        summary = RoadSummary(
            name=name,
            priority=road.priority,
            width_m=road.width_m,
            length_m=round(network.axes[name].length, 1),
            ploughs=team_size(road.width_m, builds, centre.settings.overlap_m),
            joins=tuple(sorted(joins - {name})),
            closed=name in centre.ledger.closed,
            swept_percent=round(100 * (swept & surface).area / surface.area, 2),
        )
        roads.append(summary)
    left = tuple(centre.leftovers()) if centre.finished else ()
    return CentreSummary(
        completed=centre.finished and all(each.cause == "small" for each in left),
        swept_percent=swept_percent(centre),
        roads=tuple(roads),
        robots=tuple(_robot(centre, name) for name in centre.vehicles),
        left=left,
        seen=tuple(
            SeenObstacle(name, *to_wgs84(network.origin, each.east, each.north), each.radius_m)
            for name, each in centre.ledger.obstacles.items()
            if each.seen
        ),
        skipped=network.skipped,
        notes=network.notes.lines,
        credit=network.notes.credit,
    )


def _robot(centre: Dispatcher, name: str) -> RobotSummary:
    if out := centre.ledger.robots[name].out:
        return RobotSummary(name, "out", out)
    if silence := centre.fleet.silent_s(name):
        return RobotSummary(name, "silent", f"for {silence:.0f} s")
    for task in centre.ledger.tasks:
        if name in task.shares:
            return RobotSummary(name, "working", task.title)
    if why := centre.fleet.unavailable_reason(name):
        return RobotSummary(name, "unfit", why)
    plough, surfaces = centre.ledger.robots[name].plough(name), centre.network.surfaces.items()
    under = next((road for road, each in surfaces if plough and overlap(each, plough.outline)), "")
    return RobotSummary(name, "ready", under and f"it stands on {under}")


def summary_lines(summary: CentreSummary) -> list[str]:
    lines = [f"{summary.swept_percent:.1f} % of the roads is swept, by the robots' reports."]
    wide = max(len(road.name) for road in summary.roads)
    for road in summary.roads:
        lines.append(
            f"  {road.name:<{wide}}  {road.swept_percent:5.1f} %  priority {road.priority:g}, "
            f"{road.length_m:.0f} by {road.width_m:g} m, {road.ploughs} to a team"
            f"{', closed' * road.closed}"
        )
    for robot in summary.robots:
        lines.append(f"  {robot.name}: {robot.state}{f' ({robot.detail})' * bool(robot.detail)}")
    for each in summary.seen[:_LISTED]:
        lines.append(f"  {each.name}: stands at ({each.lat:.6f}, {each.lon:.6f})")
    if len(summary.seen) > _LISTED:
        lines.append(f"  and {len(summary.seen) - _LISTED} more obstacles that the ploughs saw")
    return lines + _closing_lines(summary)


def _closing_lines(summary: CentreSummary) -> list[str]:
    credit = [summary.credit] * bool(summary.credit)
    return [*leftover_lines(summary.left), *skipped_lines(summary.skipped), *credit]


def leftover_lines(left: tuple[Leftover, ...]) -> list[str]:
    large = sorted((each for each in left if each.cause != "small"), key=lambda each: -each.area_m2)
    lines = [
        f"Not swept: {each.area_m2:.1f} m² of {each.road}, from {each.from_m:g} to {each.to_m:g} m "
        f"({each.lat:.6f}, {each.lon:.6f}): {each.message.rstrip('.')}."
        for each in large[:_LISTED]
    ]
    if rest := large[_LISTED:] + [each for each in left if each.cause == "small"]:
        area = sum(each.area_m2 for each in rest)
        pieces = f"{len(rest)} smaller piece{'s' * (len(rest) > 1)}"
        lines.append(f"Not swept: {area:.1f} m² in {pieces}.")
    return lines


def skipped_lines(skipped: tuple[SkippedRoad, ...]) -> list[str]:
    nearest = sorted(skipped, key=lambda each: each.gap_m)
    lines = [
        f"Out of reach, and skipped: {each.area_m2:.0f} m² of {each.road} "
        f"({each.lat:.6f}, {each.lon:.6f}): {each.message}."
        for each in nearest[:_LISTED]
    ]
    if rest := nearest[_LISTED:]:
        area = sum(each.area_m2 for each in rest)
        lines.append(f"Out of reach, and skipped: {area:.0f} m² more, of {len(rest)} of the roads.")
    return lines


class ForecastStep(Struct, frozen=True):
    start_s: float  # by a guess
    robots: tuple[str, ...]
    road: str  # empty in an errand
    description: str


class Forecast(Struct, frozen=True, kw_only=True):
    """The keys of `centre --plan-only --json`."""

    format: int = 1
    steps: tuple[ForecastStep, ...]
    duration_s: float
    outcome: CentreSummary


def forecast(centre: Dispatcher, reports: dict[str, PolledStatus]) -> Forecast:
    """Play the dispatcher to its end as if every task went as planned. This uses it up."""
    ledger, now, steps = centre.ledger, 0.0, list[ForecastStep]()
    ends: dict[str, float] = {}
    centre.step(now, reports)
    # From here on the ledger has the places, and the robots only say how their jobs stand.
    statuses = {name: replace(each.status, pose=None) for name, each in reports.items()}
    reports = {name: replace(each, status=statuses[name]) for name, each in reports.items()}
    worked_s = 0.0
    while not centre.finished and len(steps) < MAX_TASKS:
        for task in ledger.tasks:
            if task.job_id not in ends:
                ends[task.job_id] = now + task.duration_s
                steps.append(ForecastStep(round(now), (*task.shares,), task.road, task.title))
        now = min((ends[task.job_id] for task in ledger.tasks), default=now + 5.0)
        for task in deepcopy(ledger.tasks):
            done = ends[task.job_id] <= now
            worked_s = now
            for name, share in task.shares.items():
                entry = ledger.robots[name]
                if name not in reports or entry.out:
                    entry.seen_standing, entry.out = True, entry.out or "it does not answer"
                    reports.pop(name, None)
                    continue
                status = _expected_status(reports[name].status, task, name, done)
                reports[name] = replace(reports[name], status=status)
                if done:
                    entry.place, entry.heading = share.end[:2], share.end[2]
        centre.step(now, reports)
    return Forecast(steps=tuple(steps), duration_s=round(worked_s), outcome=summary_of(centre))


def forecast_lines(plan: Forecast) -> list[str]:
    lines = ["If all goes well (the times are rough):"]
    lines += [f"{step.start_s:6.0f} s  {step.description}" for step in plan.steps]
    lines.append(f"{plan.duration_s:6.0f} s  {plan.outcome.swept_percent:.1f} % is swept")
    unfit = [each for each in plan.outcome.robots if each.state != "ready"]
    lines += [f"Without {each.name}: {each.detail}" for each in unfit]
    return lines + _closing_lines(plan.outcome)


def _expected_status(status: Status, task: Assignment, name: str, done: bool) -> Status:
    length = RoadLine.through(task.strip.axis).length if task.strip else 0.0
    stages = len(task.stage_starts)
    job = JobReport(
        id=task.job_id,
        name=task.road,
        finished=done,
        progress=Progress(0, 0.0),
        driven_m=0.0,
        length_m=length,
        lateral_error_m=0.0,
        offset_m=0.0,
        target_speed_m_s=0.0,
    )
    sweep = SweepReport(
        stage=stages * done,
        stages=stages,
        activity="finished" if done else "sweeping",
        along_m=0.0,
        host="",
        crew=(*task.shares,),
        swept=(Swept(0, *(task.shares[name].planned or (0.0, length))),) * done,
        stalled_s=0.0,
        stall="",
        solves=0,
        failed_solves=0,
        obstacles=(),
    )
    mode = "idle" if done else "driving"
    return replace(status, mode=mode, ready=done, not_ready=(), job=job, sweep=sweep)
