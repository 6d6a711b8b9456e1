"""The measurement update that all of the Kalman filters share."""

from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array


class Observation(NamedTuple):
    """Independent measurements, linearised about the state."""

    rows: Array
    errors: list[float]
    variances: list[float]


def propagate(covariance: Array, transition: Array, noise: list[float]) -> Array:
    """Return the covariance after a step in which each state gains this variance."""
    moved: Array = transition.dot(covariance).dot(transition.T)
    _add_to_diagonal(moved, noise)
    return moved


def kalman_update(
    covariance: Array, jacobian: Array, innovation: list[float], variances: list[float]
) -> tuple[Array, Array]:
    """Return the state's correction and the new covariance, for independent measurements."""
    cross = jacobian.dot(covariance)
    gain = _solve(cross.dot(jacobian.T), variances, cross).T
    return gain.dot(innovation), symmetric(covariance - gain.dot(cross))


def measure_state(covariance: Array, index: int, variance: float) -> list[float]:
    """Update the covariance in place for a measurement of one state, and return the gains."""
    cross = covariance[index : index + 1]
    gain = cross / (cross.item(index) + variance)
    covariance -= gain.T.dot(cross)
    gains: list[float] = gain.tolist()[0]
    return gains


def symmetric(covariance: Array) -> Array:
    """Return a covariance without the skew that rounding has given it."""
    return (covariance + covariance.T.copy()) * 0.5  # a sum of unlike layouts is slower


def _solve(spread: Array, variances: list[float], cross: Array) -> Array:
    """Divide by the innovation's covariance. LAPACK is slow to start on a small one."""
    if len(variances) != 2:
        _add_to_diagonal(spread, variances)
        return np.asarray(cross / spread if len(variances) == 1 else np.linalg.solve(spread, cross))
    (first, mixed), (_, second) = spread.tolist()
    first, second = first + variances[0], second + variances[1]
    scale = 1 / (first * second - mixed * mixed)
    inverse = np.array([[second * scale, -mixed * scale], [-mixed * scale, first * scale]])
    solved: Array = inverse.dot(cross)
    return solved


def _add_to_diagonal(product: Array, values: list[float]) -> None:
    diagonal = product.ravel()[:: len(values) + 1]  # a view, since a product is contiguous
    diagonal += values
