"""How many blades a width takes, and where each of them runs."""

from collections.abc import Sequence
from itertools import accumulate, count

import numpy as np

from agent.geometry.arrays import Array
from agent.schema.vehicles import SweepSlot, VehicleSpec, min_gap_m
from profiles.errors import UserError

ROUNDING_M = 0.04  # of a width, for which no further plough is taken
ABREAST_M = 1.0  # between the outlines of two that run in one row
MAX_TEAM_SIZE = 16


def effective_width(build: VehicleSpec, overlap_m: float) -> float:
    """Return what a blade clears even when it is half the overlap out of its place."""
    return build.blade_width_m - overlap_m


def team_size(width_m: float, builds: Sequence[VehicleSpec], overlap_m: float) -> int:
    """How many of these, taken in order, span the width; all of them if they do not."""
    spans = list(accumulate(effective_width(each, overlap_m) for each in builds[:MAX_TEAM_SIZE]))
    return next((n for n, span in enumerate(spans, 1) if span >= width_m - ROUNDING_M), len(spans))


def blade_offsets(width_m: float, builds: Sequence[VehicleSpec], overlap_m: float) -> Array:
    """Return how far each blade runs to the left of the team's middle, from left to right.

    Width that the team has to spare goes into more overlap, not onto the verge.
    """
    widths = np.array([effective_width(each, overlap_m) for each in builds])
    steps = (widths[:-1] + widths[1:]) / 2
    between_m = min(max(width_m - (widths[0] + widths[-1]) / 2, 0.0), steps.sum())
    offsets = -np.append(0.0, np.cumsum(steps * between_m / max(steps.sum(), ROUNDING_M)))
    return np.asarray(offsets + between_m / 2 + (widths[-1] - widths[0]) / 4)


def compact_rows(offsets: Array, builds: Sequence[VehicleSpec]) -> tuple[float, ...]:
    """Return how far each runs behind the first, in as few rows as keep the machines apart.

    `offsets` is [place, member]: the rows hold at each of these places.
    """
    members = list(range(len(builds)))
    outermost = sorted(members, key=lambda index: min(index, members[-1] - index))
    return min((_rows(offsets, builds, order, {}) for order in (outermost, members)), key=max)


def outward_rows(offsets: Array, builds: Sequence[VehicleSpec]) -> tuple[float, ...]:
    """Return rows in which each blade follows its neighbour nearer to the road's middle.

    So it takes up that one's windrow. Here `offsets` are from the middle of the road.
    """
    order = np.argsort(np.abs(offsets[0]).round(2), kind="stable").tolist()
    follows = {index: index + (1 if index < order[0] else -1) for index in order[1:]}
    return _rows(offsets, builds, sorted(order, key=lambda each: abs(each - order[0])), follows)


def _rows(
    offsets: Array, builds: Sequence[VehicleSpec], order: Sequence[int], follows: dict[int, int]
) -> tuple[float, ...]:
    gap_m = max(min_gap_m(one, other) for one in builds for other in builds)
    apart, rows = np.abs(offsets[:, :, None] - offsets[:, None]).min(axis=0), dict[int, int]()
    for index in order:
        reach_m = builds[index].half_width_m + ABREAST_M
        near = (each for each in rows if apart[index, each] < builds[each].half_width_m + reach_m)
        taken = {rows[each] for each in near}
        first = rows[follows[index]] + 1 if index in follows else 0
        rows[index] = next(row for row in count(first) if row not in taken)
    return tuple(gap_m * rows[index] for index in range(len(builds)))


def lags_of(slots: Sequence[SweepSlot], builds: Sequence[VehicleSpec]) -> Array:
    """Return how far each blade is behind that of the team's virtual leader."""
    aheads = np.array([each.blade_ahead_m for each in builds])
    return np.asarray([slot.behind_m for slot in slots] + aheads.mean() - aheads)


def check_fleet(builds: dict[str, VehicleSpec], overlap_m: float) -> None:
    """Refuse a plough that could clear nothing."""
    for name, build in builds.items():
        if not build.blade_width_m:
            raise UserError(f"{name} has no blade. State one under [blade] in its profile.")
        if effective_width(build, overlap_m) < overlap_m:
            raise UserError(
                f"an overlap of {overlap_m:g} m is more than half of {name}'s "
                f"{build.blade_width_m:g} m blade"
            )
