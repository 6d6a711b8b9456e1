"""Turns a path file or a plan into the parts of a job."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.geometry.fitting import fit_path
from agent.geometry.hitched import Point, checked_point
from agent.geometry.route import Fence, Route
from profiles.errors import UserError
from profiles.schema import Profile
from tools.formats.boundaries import read_fence
from tools.formats.paths import read_waypoints


class JobParts(NamedTuple):
    route: Route
    work: tuple[tuple[float, float], ...]  # metres along the route, in order
    fence: Fence | None
    point: Point


def job_parts(file: Path, profile: Profile, point: str | None = None) -> JobParts:
    """`point` says which axle a plain path is for; a plan says so itself."""
    waypoints = read_waypoints(file)
    if point and waypoints.point and point != waypoints.point:
        raise UserError(
            f"{file} was planned with --point {waypoints.point}, and cannot be driven with "
            f"--point {point}. Leave the option out, or plan it again."
        )
    try:
        chosen = checked_point(point or waypoints.point or "axle", profile)
        route, along = fit_path(waypoints, profile, chosen)
    except UserError as error:
        named = str(error).startswith(str(file))
        raise UserError(str(error) if named else f"{file}: {error}") from None
    work = () if waypoints.work is None else _sections(waypoints.work, along)
    fence = read_fence(file, route.origin) if waypoints.fenced else None
    return JobParts(route, work, fence, chosen)


def _sections(work: Array, along: Array) -> tuple[tuple[float, float], ...]:
    """From the first to the last point of each run of marked ones."""
    edges = np.flatnonzero(np.diff(work > 0, prepend=False, append=False))
    ends = zip(along[edges[::2]].tolist(), along[edges[1::2] - 1].tolist(), strict=True)
    return tuple((start, end) for start, end in ends if end > start)
