"""The measurement step that the Kalman filters share."""

import numpy as np

from agent.geometry.arrays import Array


def correct(
    covariance: Array, jacobian: Array, innovation: Array, variances: Array
) -> tuple[Array, Array]:
    """The change of the state and the new covariance, for independent measurements."""
    shared = jacobian @ covariance
    spread = shared @ jacobian.T
    spread.flat[:: len(spread) + 1] += variances
    gain = (shared / spread if len(spread) == 1 else np.linalg.solve(spread, shared)).T
    updated = covariance - gain @ shared
    return gain @ innovation, (updated + updated.T) / 2
