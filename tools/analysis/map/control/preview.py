"""Makes jobs of the files in the working folder, as `follow` and `plan field` do."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from scipy.optimize import linear_sum_assignment

from agent.geometry.geodesy import to_plane
from agent.geometry.kinematics import Kinematics
from agent.geometry.setting_off import swing_warning
from agent.pilot.safety.job_validation import check_job
from agent.runtime.job_preview import draw_job
from agent.schema.jobs import FollowJob, TrailJob
from agent.schema.link import Drawing
from agent.schema.route import Origin
from agent.schema.status import PoseReport
from profiles.errors import UserError, plain
from profiles.schema import Profile
from tools.analysis.map.control.estimates import job_duration_s, worked_percent
from tools.analysis.map.control.messages import FileChoice, PreviewSettings
from tools.analysis.map.machine_shape import MachineShape
from tools.analysis.plan_output import write_field_plan
from tools.analysis.report.plans import HECTARE, FieldReport
from tools.formats.boundary import fence_of, read_boundary
from tools.formats.contents import EXCLUSION, FileContents
from tools.formats.jobs import path_job
from tools.formats.paths import agopengps
from tools.formats.reading import TASK_DATA, read_contents
from tools.planning.coverage import options as ranges
from tools.planning.coverage.options import CoverageOptions, check_range

MAX_CHOICES = 200
MAX_PERCENT = 99.9  # some edge is always left
UNKNOWN_DISTANCE_M = 1e9  # of a robot without a position


class PreviewRobot(NamedTuple):
    label: str
    name: str
    profile: Profile
    pose: PoseReport | None


class PreviewedJob(NamedTuple):
    robot: str  # its label
    job: FollowJob
    drawing: Drawing
    text: str
    duration_s: float
    problem: str  # why the robot would refuse it


class FilePreview(Struct, kw_only=True):
    """It is filled step by step, so that what was found before an error can be shown."""

    kind: Literal["", "path", "plan", "field"] = ""
    choices: list[FileChoice] = []
    choice: str = ""
    needs_origin: bool = False
    summary: list[str] = []
    warnings: list[str] = []
    error: str = ""
    outline: Drawing | None = None
    jobs: list[PreviewedJob] = []


def preview_files(
    names: Sequence[str], settings: PreviewSettings, robots: Sequence[PreviewRobot]
) -> FilePreview:
    """Preview a path, a field to plan for these robots, or a file for each of them."""
    result = FilePreview()
    try:
        top_m_s = min(robot.profile.drive.max_speed_m_s for robot in robots)
        check_range("The speed", settings.speed_m_s, ranges.MIN_SPEED_M_S, top_m_s, "m/s")
        check_range("The width", settings.width_m, *ranges.WIDTHS_M, "m")
        files = _sources(names)
        if len(files) == 1:
            files = [_chosen(files[0], settings, result)]
        if result.kind == "field":
            _plan(files[0], settings, robots, result)
        else:
            _follow(files, settings, robots, result)
    except UserError as error:
        result.error, result.jobs = " ".join(str(error).split("\n")), []
    return result


def _sources(names: Sequence[str]) -> list[Path]:
    """Return what to read: the parts of a shapefile or of a field's folder count as one."""
    if toml := next((name for name in names if name.lower().endswith(".toml")), ""):
        raise UserError(f"{toml} is no path. A formation is started with `fieldflock formation`.")
    if task := next((name for name in names if name.lower() == TASK_DATA), ""):
        return [Path(task)]
    if len(names) > 1 and any(name.lower() in agopengps.FILES for name in names):
        return [Path(".")]  # noqa: PTH201
    files = [Path(name) for name in sorted(names)]
    stems = {file.stem.lower() for file in files if file.suffix.lower() == ".shp"}
    return [f for f in files if f.suffix.lower() == ".shp" or f.stem.lower() not in stems]


def _chosen(file: Path, settings: PreviewSettings, result: FilePreview) -> Path:
    """List the ways to use a file, and return FILE#CHOICE@ORIGIN for the one that is meant."""
    contents = read_contents(file)
    result.choices = list(_choices(contents))
    if len(contents.entries) > MAX_CHOICES:
        result.warnings.append(
            f"Only the first {MAX_CHOICES} of {len(contents.entries)} entries are offered. "
            "`fieldflock path convert` writes any one to a file of its own."
        )
    candidates = contents.paths or contents.fields
    result.choice = settings.choice
    if not result.choice and len(candidates) == 1:
        number = contents.entries.index(candidates[0]) + 1
        result.choice = f"{'path' if contents.paths else 'field'}#{number}"
    if result.choice not in {choice.value for choice in result.choices}:
        result.choice = ""
        raise UserError(f"{file} holds more than one thing. Choose which to use.")
    use, _, entry = result.choice.partition("#")
    result.kind = "field" if use == "field" else "path"
    lines = contents.entries[int(entry) - 1].lines
    result.needs_origin = not all(line.georeferenced for line in lines)
    if result.needs_origin and not settings.origin.strip():
        raise UserError(f"{file} is in metres. Give the latitude and longitude of its 0, 0.")
    several = len(contents.fields if use == "field" else contents.paths) != 1
    named = several or (use == "field" and int(entry) <= len(contents.paths))
    origin = f"@{settings.origin}" * result.needs_origin
    return Path(f"{file}{f'#{entry}' * named}{origin}")


def _choices(contents: FileContents) -> Iterator[FileChoice]:
    for number, entry in enumerate(contents.entries[:MAX_CHOICES], 1):
        label = plain(f"#{number} {entry.label}")
        if not entry.is_boundary:
            yield FileChoice(f"path#{number}", f"Drive {label}")
        # A line may be a boundary that somebody has driven round.
        if entry.kind != EXCLUSION and (entry.is_boundary or not contents.boundaries):
            yield FileChoice(f"field#{number}", f"Plan a field inside {label}")


def _follow(
    files: list[Path],
    settings: PreviewSettings,
    robots: Sequence[PreviewRobot],
    result: FilePreview,
) -> None:
    result.kind = "path"
    if len(files) != len(robots):
        count = "one robot" if len(files) == 1 else f"{len(files)} robots"
        raise UserError(f"Each path or plan is for one robot. Choose {count}, not {len(robots)}.")
    if len(files) > 1:
        firsts = [read_contents(file).path().read()[0] for file in files]
        robots = _nearest([(line.lat.item(0), line.lon.item(0)) for line in firsts], robots)
    for file, robot in zip(files, robots, strict=True):
        job = path_job(file, robot.profile, warn=result.warnings.append)
        job = replace(job, max_speed_m_s=settings.speed_m_s)
        if job.fence and job.work:
            result.kind = "plan"
            width_m = settings.width_m or _shape(robot.profile).working_width
            percent = min(worked_percent(job, job.fence, robot.profile, width_m), MAX_PERCENT)
            result.summary.append(
                f"{job.name} works {percent:.1f} % of the field, at a width of {width_m:g} m."
            )
        elif not job.fence:
            result.warnings.append(f"{job.name} has no geofence.")
        result.jobs.append(_checked(job, robot, settings, result))
    _add_total(result)


def _plan(
    file: Path, settings: PreviewSettings, robots: Sequence[PreviewRobot], result: FilePreview
) -> None:
    boundary = read_boundary(file, result.warnings.append)
    origin = Origin(*boundary.outer[0].tolist())
    fence = fence_of(boundary, file, origin)
    result.outline = draw_job(TrailJob(id="", name="", origin=origin, fence=fence))
    if settings.width_m is None:
        hectares = boundary.area(origin).area / HECTARE
        result.summary.append(f"A field of {hectares:.2f} ha. Give a width, and plan it.")
        return
    check_range("A field's team", len(robots), 1, ranges.MAX_ROBOTS, "robots")
    profile = min((robot.profile for robot in robots), key=lambda each: each.max_curvature)
    cruise_m_s = min(robot.profile.control.cruise_speed_m_s for robot in robots)
    options = CoverageOptions(
        width=settings.width_m,
        speed=settings.speed_m_s or cruise_m_s,
        whole=settings.whole,
        robots=len(robots),
    )
    with TemporaryDirectory() as folder:
        output = Path(folder, "plan.geojson")
        report = write_field_plan(
            file, None, profile, options, output, None, result.warnings.append
        ).report
        starts = [(part.start_lat, part.start_lon) for part in report.robots]
        for part, robot in zip(report.robots, _nearest(starts, robots), strict=True):
            for each in part.jobs:
                job = path_job(Path(each.file), robot.profile)
                job = replace(job, name=f"{Path(each.file).stem} of {file.name}")
                result.jobs.append(_checked(job, robot, settings, result, each.duration_s))
    result.outline = None
    result.summary.append(f"{report.title}.")
    result.warnings += _plan_warnings(report)
    _add_total(result)


def _plan_warnings(report: FieldReport) -> Iterator[str]:
    if not report.whole:
        yield f"{report.unworked_headland_ha:.2f} ha of headland is left. Whole field works it too."
    elif report.left_out:
        yield f"It has no room to work some places, of up to {report.left_out[0].area_m2:.0f} m²."
    if report.needs_heading:
        yield "The start has no room to find the heading: drive the robot 1 m by hand first."
    if len(report.robots) > 1:
        yield "The robots give way to each other only if each has the others as its --peer."
    if report.outline_width_m < report.width_m:
        yield (
            f"The geofence and other robots allow for a width of {report.outline_width_m:g} m. "
            "If the implement is wider, set implement.width_m in the profile."
        )
    if any(len(part.jobs) > 1 for part in report.robots):
        yield "The plan takes several jobs. Start each when the one before it has finished."


def _checked(
    job: FollowJob,
    robot: PreviewRobot,
    settings: PreviewSettings,
    result: FilePreview,
    duration_s: float | None = None,
) -> PreviewedJob:
    """Return a job with the verdict of the robot's own checks."""
    profile, drawing, problem = robot.profile, draw_job(job), ""
    try:
        if profile.drive.by_person and job.fence:
            if not settings.no_fence:
                raise UserError(
                    f"{profile.name} cannot brake for a geofence. Choose to drive without it, and "
                    "watch the boundary yourself."
                )
            job = replace(job, fence=None)
        check_job(job, profile)
    except UserError as error:
        problem = str(error)
    if swing := swing_warning(job.route, range(len(job.route.legs)), 0.0, Kinematics.of(profile)):
        result.warnings.append(swing)
    duration_s = duration_s or job_duration_s(job, profile)
    text = f"{robot.name}: {job.name}, {_extent(job.length, duration_s)}"
    return PreviewedJob(robot.label, job, drawing, text, duration_s, problem)


def _add_total(result: FilePreview) -> None:
    jobs = result.jobs
    if len(jobs) > 1:
        longest_s = max(sum(j.duration_s for j in jobs if j.robot == each.robot) for each in jobs)
        extent = _extent(sum(each.job.length for each in jobs), longest_s)
        result.summary.append(f"In all {extent}, without waits.")


def _nearest(
    starts: Sequence[tuple[float, float]], robots: Sequence[PreviewRobot]
) -> list[PreviewRobot]:
    """Return a robot for each start, such that their distances to them add up to the least."""
    places = np.array([(r.pose.lat, r.pose.lon) if r.pose else (np.nan,) * 2 for r in robots])
    distances = np.array([np.hypot(*to_plane(Origin(*start), *places.T)) for start in starts])
    distances[~np.isfinite(distances)] = UNKNOWN_DISTANCE_M
    return [robots[number] for number in linear_sum_assignment(distances)[1]]


def _shape(profile: Profile) -> MachineShape:
    return MachineShape(profile.body, profile.trailer, profile.blade, profile.implement)


def _extent(length_m: float, seconds: float) -> str:
    length = f"{length_m:.0f} m" if length_m < 1000 else f"{length_m / 1000:.2f} km"
    hours, minutes = divmod(round(seconds / 60), 60)
    time = f"{seconds:.0f} s" if seconds < 90 else f"{f'{hours} h ' * bool(hours)}{minutes} min"
    return f"{length}, about {time}"
