"""The array type of the maths, and the small helpers that all of it uses: wrap, clamp, sums."""

from math import remainder, tau

import numpy as np
from numpy.typing import NDArray


def wrap(angle: float) -> float:
    """Return the same direction, within -pi to pi."""
    return remainder(angle, tau)


Array = NDArray[np.float64]


def clamp(value: float, low: float, high: float) -> float:
    """Return `min(max(value, low), high)`, at a third of its cost. A NaN stays one."""
    value = low if value < low else value
    return high if value > high else value


def diff(values: Array) -> Array:
    """Return `np.diff` down the first axis, at a quarter of its cost on a tick's short arrays."""
    return values[1:] - values[:-1]


def largest(values: Array) -> float:
    """Return `values.max()`, at a quarter of its cost on a tick's short arrays."""
    return float(values.item(values.argmax()))


def smallest(values: Array) -> float:
    return float(values.item(values.argmin()))


def cumulative(steps: Array) -> Array:
    """Return the running sum from zero along the last axis, so one longer than `steps`."""
    total = np.zeros((*steps.shape[:-1], steps.shape[-1] + 1))
    np.add.accumulate(steps, axis=-1, out=total[..., 1:])
    return total
