"""The array type of the maths, and the clamp that all of it uses."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
