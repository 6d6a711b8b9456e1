"""Running extremes and differences along the last axis, for many lines at once."""

from math import prod

import numpy as np

from agent.terrain.map.elevation_map import Floats


def running_minimum(values: Floats, before: int, after: int) -> Floats:
    """Return the least of each value, `before` values before it and `after` values after it."""
    *lines, count = values.shape
    width, covered = before + after + 1, 1
    # The lines are laid end to end with gaps between them, since one long line is much faster.
    size = prod(lines) * (count + width - 1)
    least = np.full(size + width - 1, np.inf, dtype=values.dtype)
    least[:size].reshape(*lines, -1)[..., before : before + count] = values
    while covered < width:
        shift = min(covered, width - covered)
        least, covered = np.minimum(least[:-shift], least[shift:]), covered + shift
    return least.reshape(*lines, -1)[..., :count]


def steps_along(values: Floats) -> Floats:
    """Return `np.diff`, at a fraction of its cost on short lines."""
    return values[..., 1:] - values[..., :-1]


def second_difference(values: Floats, half: int) -> Floats:
    """Return it over `half` samples either side; zero where the line is too short for that."""
    found = np.zeros(values.shape, values.dtype)
    if values.shape[-1] > 2 * half:
        middle = values[..., half:-half]
        found[..., half:-half] = values[..., 2 * half :] - 2 * middle + values[..., : -2 * half]
    return found


def at_samples(between: Floats) -> Floats:
    """Return, at the samples themselves, values that hold between samples."""
    padded = np.concatenate([between[..., :1], between, between[..., -1:]], axis=-1)
    return (padded[..., 1:] + padded[..., :-1]) / 2
