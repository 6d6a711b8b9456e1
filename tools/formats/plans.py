"""Turns a path file or a plan into the parts of a job."""

from pathlib import Path
from typing import NamedTuple

from agent.geometry.arrays import Array
from agent.geometry.fitting import fit_path
from agent.geometry.hitched import Point, checked_point
from agent.geometry.route import Fence, Route
from profiles.errors import UserError
from profiles.schema import Profile
from tools.formats.boundaries import Boundary, boundary_of, fence_of
from tools.formats.contents import Contents
from tools.formats.coordinates import work_runs
from tools.formats.paths import Warn, path_of
from tools.formats.reading import read_contents


class JobParts(NamedTuple):
    route: Route
    work: tuple[tuple[float, float], ...]  # metres along the route, in order
    fence: Fence | None
    point: Point


def job_parts(
    file: Path, profile: Profile, point: str | None = None, warn: Warn | None = None
) -> JobParts:
    """`point` says which axle a plain path is for; a plan says so itself."""
    contents = read_contents(file)
    waypoints = path_of(contents, warn)
    if point and waypoints.point and point != waypoints.point:
        raise UserError(
            f"{file} was planned with --point {waypoints.point}, and cannot be driven with "
            f"--point {point}. Leave the option out, or plan it again."
        )
    try:
        chosen = checked_point(point or waypoints.point or "axle", profile)
        route, along = fit_path(waypoints, profile, chosen)
    except UserError as error:
        named = str(error).startswith((str(file), waypoints.source))
        raise UserError(str(error) if named else f"{file}: {error}") from None
    work = () if waypoints.work is None else _sections(waypoints.work, along)
    fence = fence_of(plan_boundary(contents), file, route.origin) if waypoints.fenced else None
    return JobParts(route, work, fence, chosen)


def plan_boundary(contents: Contents) -> Boundary:
    if (count := len(contents.boundaries)) != 1:
        raise UserError(
            f"{contents.source.file} is a plan with a fence, but holds {count or 'no'} GeoJSON "
            "Polygons instead of one."
        )
    return boundary_of(contents.boundaries[0].read())


def _sections(work: Array, along: Array) -> tuple[tuple[float, float], ...]:
    """From the first to the last point of each run of marked ones."""
    ends = along[work_runs(work)].tolist()
    return tuple((start, end) for start, end in ends if end > start)
