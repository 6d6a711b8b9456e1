"""What the ground makes of one line of poses, however long and however it is sampled."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.terrain.admissible import Reason, Reasons, admissible, braked, steadied
from agent.terrain.stance import SPACING, Poses, stand
from profiles.schema import Profile

__all__ = ["Reason", "Survey", "survey"]

PIECE, OVERLAP = 400, 50  # poses that are put on the ground at once, and shared with a neighbour


Heights = Callable[[Array, Array], Array]


class _Map:
    def __init__(self, heights: Heights, cell: float) -> None:
        self._heights, self.cell = heights, cell

    def heights(self, east: Array, north: Array) -> Array:
        return self._heights(east, north)


class Survey(NamedTuple):
    """A value for each pose. It holds the worst that lies nearer to it than to any other."""

    roll: Array  # positive with the left side up; NaN on unknown ground
    pitch: Array  # positive with the nose down
    speed: Array  # admissible, at most the machine's top speed; zero at an obstacle
    reason: Reasons  # a Reason for each zero, and Reason.NONE elsewhere
    braked: Array  # `speed`, with room to slow down for what follows


def survey(
    heights: Heights,
    cell: float,
    east: Array,
    north: Array,
    yaw: Array,
    curvature: Array,
    travel: Array,
    profile: Profile,
) -> Survey:
    """Poses of the rear axle along one leg, in the order driven; `travel` rises.

    `yaw` is the body's, so in reverse it faces away from the next pose. `curvature` is its change
    with each metre driven.
    """
    yaw = np.unwrap(yaw)
    forward = np.diff(east) * np.cos(yaw[1:]) + np.diff(north) * np.sin(yaw[1:])
    direction = 1 if forward.sum() >= 0 else -1
    length = float(travel[-1] - travel[0])
    fine = travel[0] + np.linspace(0.0, length, max(ceil(length / SPACING - 1e-6), 2) + 1)
    line = np.array([np.interp(fine, travel, each) for each in (east, north, yaw, curvature)])
    found = np.empty((4, len(fine)))
    for first in range(0, len(fine), PIECE):
        start = max(first - OVERLAP, 0)
        piece = slice(start, first + PIECE + OVERLAP)
        x, y, heading, bend = line[:, None, piece]
        poses = Poses(x, y, heading, bend, fine[None, piece], direction)
        stance = stand(_Map(heights, cell), poses, profile)
        speeds, why = admissible(stance, poses, profile)
        speeds = steadied(np.where(why > 0, profile.drive.max_speed_m_s, speeds), profile)
        rows = np.array([stance.roll[0], stance.pitch[0], speeds[0], why[0]])
        found[:, first : first + PIECE] = rows[:, first - start :][:, :PIECE]

    nearest = np.interp(travel, fine, np.arange(len(fine))).round().astype(np.intp)
    owner = np.interp(fine, travel, np.arange(len(travel))).round().astype(np.intp)
    roll, pitch, speed, _ = found[:, nearest]
    np.minimum.at(speed, owner, found[2])
    reason = found[3, nearest].astype(np.uint8)
    zeros = np.flatnonzero(found[3])[::-1]  # of several, the first met is given
    reason[owner[zeros]] = found[3, zeros]
    speed[reason > 0] = 0.0
    return Survey(roll, pitch, speed, reason, braked(speed, travel, profile))
