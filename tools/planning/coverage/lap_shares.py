"""Shares the laps among robots: all drive about as far, and little of that is idle."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from tools.planning.coverage.laps import Lap
from tools.planning.turns.limits import PlanLimits
from tools.planning.turns.trajectory import STEP_M

MIN_SHARE_RADII = 10.0  # a lap is not divided for a shorter part
JOINING_RADII = 3.0  # along a lap, in which a machine gets onto it from beside it
TURNING_BACK_RADII = 8.0  # the driving that it costs to go against a lap and turn round
THINNING = 10  # of a lap's points, where the nearest is looked for


class LapPart(NamedTuple):
    """Steps of a lap that one robot works. If that is all of them, it may begin anywhere."""

    lap: Lap
    first: int
    steps: int


class _Sharing(NamedTuple):
    idle_steps: int  # that all robots drive to reach their parts
    parts: list[list[LapPart]]


def share_laps(
    laps: Sequence[Lap],
    norths: Sequence[float],
    loads: Sequence[float],
    places: Sequence[complex | None],
    limits: PlanLimits,
) -> list[list[LapPart]]:
    """Return each robot's laps.

    `norths` are the middles of the robots' bands, `loads` the metres of their passes, and `places`
    where they come from, if that is known. A hole's laps go to the nearest band. The others are
    cut where one robot's share is full, and so that each part begins near its robot.
    """
    holes: list[list[LapPart]] = [[] for _ in loads]
    places = list(places)
    for lap in (lap for lap in laps if lap.round_hole):
        middle = complex(lap.ring.point.mean())
        nearest = int(np.abs(np.array(norths) - middle.imag).argmin())
        holes[nearest].append(LapPart(lap, 0, lap.size))
        places[nearest] = None if places[nearest] is None else middle
    if not (outer := [lap for lap in reversed(laps) if not lap.round_hole]):
        return holes
    driven = np.array(loads) / STEP_M + [sum(part.steps for part in each) for each in holes]
    total = sum(lap.size for lap in outer)
    spare = np.maximum((driven.sum() + total) / len(loads) - driven, 1.0)
    quotas = spare * total / spare.sum()
    tried = (_share(outer, order, quotas, places, limits) for order in _orders(outer[0], places))
    best = min(tried, key=lambda sharing: sharing.idle_steps)
    return [own + parts for own, parts in zip(holes, best.parts, strict=True)]


def _orders(lap: Lap, places: Sequence[complex | None]) -> Iterator[list[int]]:
    """Yield the robots as they stand round the lap, from each one on and either way round."""
    robots = sorted(range(len(places)), key=lambda robot: _nearest(lap, places[robot]))
    for order in (robots, robots[::-1]):
        for first in range(len(order)):
            yield order[first:] + order[:first]


def _share(
    laps: Sequence[Lap],
    order: list[int],
    quotas: Array,
    places: Sequence[complex | None],
    limits: PlanLimits,
) -> _Sharing:
    """Fill the robots' quotas of steps in this order, from the innermost lap out."""
    shares: list[list[LapPart]] = [[] for _ in order]
    ends, places = np.cumsum(quotas[order]), list(places)
    least, done, idle_steps = MIN_SHARE_RADII * limits.radius / STEP_M, 0, 0
    for lap in laps:
        cuts = [0]
        for cut in (ends - done).round().astype(int).tolist():
            cuts += [cut] if cuts[-1] + least <= cut <= lap.size - least else []
        lengths = [
            (order[int(np.searchsorted(ends, done + (first + after) / 2))], after - first)
            for first, after in zip(cuts, [*cuts[1:], lap.size], strict=True)
        ]
        idle, parts = _placed(lap, lengths, places, limits)
        for robot, part in parts:
            shares[robot].append(part)
            if part.steps < lap.size and places[robot] is not None:
                places[robot] = complex(lap.ring.point[(part.first + part.steps) % lap.size])
        done, idle_steps = done + lap.size, idle_steps + idle
    return _Sharing(idle_steps, shares)


def _placed(
    lap: Lap, lengths: list[tuple[int, int]], places: Sequence[complex | None], limits: PlanLimits
) -> tuple[int, list[tuple[int, LapPart]]]:
    """Lay parts, as robot and steps, round a lap. Return the idle steps, and each robot's part."""
    if len(lengths) == 1:
        return 0, [(lengths[0][0], LapPart(lap, 0, lap.size))]
    joining = round((JOINING_RADII * limits.radius + limits.settling) / STEP_M)
    lengths = sorted(lengths, key=lambda each: _nearest(lap, places[each[0]]))
    robots, steps = np.array(lengths).T
    known = np.array([places[robot] is not None for robot in robots])
    wanted = np.array([_nearest(lap, places[robot]) for robot in robots]) + joining * known
    firsts = np.cumsum(steps) - steps
    # Each row has one of the parts begin just where its robot joins the lap.
    firsts = (firsts + (wanted - firsts)[:, None]) % lap.size
    onward = (firsts - wanted) % lap.size
    back = lap.size - onward + round(TURNING_BACK_RADII * limits.radius / STEP_M)
    idle = (np.minimum(onward, back) * known).sum(axis=1)
    rows = zip(lengths, firsts[idle.argmin()].tolist(), strict=True)
    return int(idle.min()), [(robot, LapPart(lap, first, size)) for (robot, size), first in rows]


def _nearest(lap: Lap, place: complex | None) -> int:
    if place is None:
        return 0
    return THINNING * int(np.abs(lap.ring.point[::THINNING] - place).argmin())
