"""Keeps what a raster makes of the path ahead, which is the same from tick to tick.

A stretch begins and ends at fixed marks along the leg. So what is kept is only what would be worked
out again, and a replay that begins without it gives the same.
"""

from math import ceil, floor
from typing import NamedTuple
from weakref import WeakKeyDictionary

from agent.geometry.curve import Curve
from agent.geometry.reference_path import LateralOffset
from agent.terrain.map.elevation_map import ElevationMap
from agent.terrain.traversability.candidates import CandidatePaths, sample_paths
from agent.terrain.traversability.selection import GroundVerdict, judge_ground
from agent.terrain.traversability.wheel_contact import POSE_SPACING_M
from profiles.schema import Profile

MARK_SPACING_M = 3.0
SPARE_M = 3 * POSE_SPACING_M  # by which rounding may take a tick's poses beyond its reach


class SteadyPath(NamedTuple):
    """A path whose poses depend on nothing else: not on a trailer's angle, nor a tracking error."""

    curve: Curve
    line: LateralOffset
    offset: LateralOffset
    end_m: float  # along the leg, beyond which nothing is surveyed
    profile: Profile


class _Stretch(NamedTuple):
    key: tuple[SteadyPath, float, float]  # with its start and its length
    first_m: float  # of its first pose
    verdict: GroundVerdict


_kept: WeakKeyDictionary[ElevationMap, _Stretch] = WeakKeyDictionary()


def verdict_along(
    ground: ElevationMap, path: SteadyPath, ahead: CandidatePaths, distance: float, reach: float
) -> GroundVerdict:
    """Return `judge_ground` for the poses `ahead`, which span at most `reach` from `distance`."""
    start_m = MARK_SPACING_M * floor(distance / MARK_SPACING_M)
    length_m = MARK_SPACING_M * (ceil(reach / MARK_SPACING_M) + 1)
    length_m = min(length_m, path.end_m - start_m) + SPARE_M
    key, stretch = (path, start_m, length_m), _kept.get(ground)
    if stretch is None or stretch.key != key:
        whole = sample_paths(path.curve, path.line, path.offset, [], start_m, length_m, 0.0)
        verdict = judge_ground(ground, whole.poses, path.profile)
        stretch = _kept[ground] = _Stretch(key, whole.distance.item(0), verdict)
    first = round((ahead.distance.item(0) - stretch.first_m) / POSE_SPACING_M)
    columns = slice(first, first + len(ahead.distance))
    return GroundVerdict._make(each[:, columns].copy() for each in stretch.verdict)
