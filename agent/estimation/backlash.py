"""Backlash: the output stands until the input has crossed the play, and is then dragged along."""

import numpy as np

from agent.geometry.arrays import clamp

# The widths that are tried, from one flank to the other. Less than the second is as good as none.
PLAYS_RAD = np.array([0.0, 6, 10, 14, 18, 23, 29, 36, 44, 53, 64, 76, 90]) / 1000
MAX_PLAY_RAD = float(PLAYS_RAD[-1])


def follow(output: float, driver: float, play: float) -> float:
    """Return where the output is, once its driver has moved to this angle."""
    return clamp(output, driver - play / 2, driver + play / 2)
