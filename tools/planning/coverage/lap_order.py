"""Adds a robot's laps to its tour, in an order that leaves the fewest tracks behind."""

from collections.abc import Sequence
from functools import partial
from math import ceil

import numpy as np
from scipy.spatial import KDTree

from tools.planning.coverage.free_space import FreeSpace
from tools.planning.coverage.lap_shares import LapPart
from tools.planning.coverage.tour import OVERRUNS_RADII, LineJunction, Tour, entries_of, entry_at
from tools.planning.plane import rows
from tools.planning.turns.limits import PlanLimits
from tools.planning.turns.trajectory import STEP_M, Trajectory

ENTRY_SPACING_RADII = 1.0
LEAD_IN_SETTLINGS = 1.5  # beside the boundary a trailer must be well in line


def add_laps(
    tour: Tour, parts: Sequence[LapPart], space: FreeSpace, outward: bool, gate: complex | None
) -> int:
    """Add the laps that can be reached, and return how many.

    `outward`, each is worked after those inside it and holes come first, so that the last lap
    leaves no tracks behind it. Otherwise the order is the opposite. The outermost lap begins and
    ends near the `gate`.
    """
    todo = {number: _entries(part, number, space.limits) for number, part in enumerate(parts)}
    waits_for, added = _precedence(parts, space.width, outward), 0
    while todo:
        ready = [number for number in todo if not waits_for[number] & todo.keys()]
        entries = [entry for number in ready for entry in todo[number]]
        outermost = len(todo) == 1 if outward else not tour.pieces
        near = _nearest(entries, gate, space.limits) if outermost and gate is not None else []
        owner = tour.add(near) if near else None
        owner = tour.add(entries) if owner is None else owner
        for number in ready if owner is None else [owner]:
            del todo[number]
        added += owner is not None
    return added


def _entries(part: LapPart, owner: int, limits: PlanLimits) -> list[LineJunction]:
    lap, settling = part.lap, LEAD_IN_SETTLINGS * limits.settling
    lead_in, run_on = ceil(settling / STEP_M), ceil(max(OVERRUNS_RADII) * limits.radius / STEP_M)
    if part.steps < lap.size:
        line = lap.driven(part.first, part.steps, lead_in + run_on, run_on)
        return entries_of(line, limits, settling, owner)

    def driven(index: int) -> Trajectory:
        return lap.driven(index + lead_in, lap.size, lead_in, run_on)

    places = range(0, lap.size, ceil(ENTRY_SPACING_RADII * limits.radius / STEP_M))
    return [
        LineJunction(*entry_at(lap.ring, index, limits), partial(driven, index), owner=owner)
        for index in places
    ]


def _nearest(
    entries: Sequence[LineJunction], gate: complex, limits: PlanLimits
) -> list[LineJunction]:
    entries = [entry for entry in entries if not entry.loss]
    distances = [abs(entry.end.pose.point - gate) for entry in entries]
    order = np.argsort(distances)
    reach = min(distances, default=0.0) + limits.radius
    return [entries[number] for number in order if distances[number] <= reach]


def _precedence(parts: Sequence[LapPart], width: float, outward: bool) -> list[set[int]]:
    """Return for each lap those that must be worked before it."""
    trees = [KDTree(rows(part.lap.ring.point[::10])) for part in parts]
    before: list[set[int]] = [set() for _ in parts]
    for one, (inner, *_) in enumerate(parts):
        for other, (outer, *_) in enumerate(parts):
            first = inner.round_hole and not outer.round_hole
            if inner.round_hole == outer.round_hole and inner.level == outer.level + 1:
                first = trees[one].count_neighbors(trees[other], 1.5 * width + 10 * STEP_M) > 0
            if first:
                before[other if outward else one].add(one if outward else other)
    return before
