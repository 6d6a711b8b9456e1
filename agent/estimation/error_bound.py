"""Bounds on the error of the position, from its covariance and from what is known to be in it."""

from cmath import rect
from math import hypot, sqrt

import numpy as np
from msgspec import Struct

from agent.geometry.arrays import Array

Point = tuple[float, float]  # east, north

BOUND_SIGMAS = 3.0  # a round Gaussian error is inside this circle 99 % of the time
# Along one axis that takes 2.6. Sideways the filter overstates its error, since its process noise
# is set for a quick response: `fieldflock sim outages` holds this figure against the truth.
CROSS_TRACK_SIGMAS = 2.3


class ErrorBound(Struct, frozen=True):
    """How far the true position may be from the estimate, in metres."""

    cross_track_m: float = 0.0  # to either side of the machine's heading
    radius_m: float = 0.0  # in any direction

    @classmethod
    def of(
        cls,
        covariance: Array,
        bias: complex,
        yaw: float,
        around_m: float = 0.0,
        along_m: float = 0.0,
    ) -> "ErrorBound":
        """Return the bound on a Gaussian error about a known `bias`, east + j north.

        `around_m` and `along_m` are the sigmas of further errors: in any direction, and ahead.
        """
        (east, mixed), (_, north) = covariance.tolist()
        ahead = rect(along_m, yaw)
        east, north = east + around_m**2 + ahead.real**2, north + around_m**2 + ahead.imag**2
        mixed += ahead.real * ahead.imag
        left = 1j * rect(1.0, yaw)
        across = east * left.real**2 + 2 * mixed * left.real * left.imag + north * left.imag**2
        largest = (east + north) / 2 + hypot((east - north) / 2, mixed)
        return cls(
            CROSS_TRACK_SIGMAS * sqrt(max(across, 0.0)) + abs((bias / left).real),
            BOUND_SIGMAS * sqrt(max(largest, 0.0)) + abs(bias),
        )

    def widest(self, other: "ErrorBound") -> "ErrorBound":
        across, radius = self.cross_track_m, self.radius_m
        return ErrorBound(max(across, other.cross_track_m), max(radius, other.radius_m))


def squared_sigmas(miss: complex, covariance: Array) -> float:
    """Return the square of the Mahalanobis distance."""
    vector = np.array([miss.real, miss.imag])
    return float(vector @ np.linalg.solve(covariance, vector))


def covariance_along(error: complex) -> Array:
    """Return the covariance of an error that has this size and direction as its sigma."""
    vector = np.array([error.real, error.imag])
    return np.outer(vector, vector)
