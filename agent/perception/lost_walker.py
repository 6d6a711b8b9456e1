"""Where someone who walked out of view may be by now.

Their last velocity is the least certain of all, since only an edge of them was still seen, and they
may change it. So a spread of velocities is followed, each until its place is seen empty.
"""

from typing import Self

import numpy as np
from msgspec import Struct

from agent.geometry.arrays import Array
from agent.perception.free_space import VirtualScan
from agent.perception.obstacles import WALKING_M_S, Hypotheses

SLOWEST_SHARE = 0.4  # of the measured pace
FASTER_M_S = 0.4  # than that, and at least a brisk walk
SIDEWAYS_M_S = 0.6  # either way: 27° at 1.2 m/s
STEPS = 5  # along and across
PLACE_ERROR_M = 0.3  # round a place, all of which must be seen empty
KEEPING_UP_M_S = 0.8  # along the machine's way: slowing down may bring such a walker alongside
_PROBES = PLACE_ERROR_M * np.array([[0], [1], [1j], [-1], [-1j]])


class LostWalker(Struct):
    """In the odometry frame."""

    seen_at: float
    east: float
    north: float
    velocities: Array  # [east and north, hypothesis] of those that no scan has ruled out

    @classmethod
    def last_seen(cls, time: float, place: complex, velocity: complex) -> Self:
        pace = abs(velocity)
        along = np.linspace(SLOWEST_SHARE * pace, max(pace + FASTER_M_S, WALKING_M_S), STEPS)
        across = np.linspace(-SIDEWAYS_M_S, SIDEWAYS_M_S, STEPS)
        spread = (along[:, None] + 1j * across).ravel() * velocity / pace
        return cls(time, place.real, place.imag, np.array([spread.real, spread.imag]))

    def hypotheses(self, time: float) -> Hypotheses:
        velocities = self.velocities[0] + 1j * self.velocities[1]
        walked = velocities * (time - self.seen_at)
        return Hypotheses(complex(self.east, self.north) + walked, velocities)

    def mean_velocity(self, time: float, found: complex) -> complex:
        """Return that of their way out of view, if they are found at this place."""
        return (found - complex(self.east, self.north)) / (time - self.seen_at)

    def keep_those_along(self, course: complex) -> None:
        """Drop the hypotheses that do not walk in this direction, which is of length one."""
        along = course.real * self.velocities[0] + course.imag * self.velocities[1]
        self.velocities = self.velocities.compress(along >= KEEPING_UP_M_S, axis=1)

    def rule_out(self, view: VirtualScan, height_m: float) -> None:
        """Drop the hypotheses by which this scan would have shown them."""
        probes = self.hypotheses(view.time).places + _PROBES
        empty = view.is_empty(probes.ravel(), height_m).reshape(probes.shape).all(axis=0)
        self.velocities = self.velocities.compress(~empty, axis=1)
