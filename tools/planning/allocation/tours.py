"""Chains the roads that meet end to end into tours, along which a team sweeps without a stop."""

from collections.abc import Sequence
from itertools import combinations, pairwise, product
from math import radians
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from tools.planning.allocation.geometry import RoadLine
from tools.planning.allocation.network import MEETS_WITHIN_M, RoadNetwork

MAX_TURN_RAD = radians(100)  # from one road of a tour into the next
MAX_TOUR_M = 300.0  # a team holds all of its tour, and so bars every road that crosses it
SHARP_RAD = radians(50)  # a corner that a team may as well sweep straight into
_MIN_LEG_M, _INSIDE_M = 8.0, 0.01

_End = tuple[str, int]  # a road, and 0 for its first point or -1 for its last


class RoadTour(NamedTuple):
    """Roads of one priority, in the order in which a line runs along them."""

    roads: tuple[str, ...]
    line: RoadLine
    ends_m: Array  # of each road, along the line
    widths_m: Array

    def reversed(self) -> "RoadTour":
        starts_m = np.append(0.0, self.ends_m[:-1])
        ends_m = self.line.length - starts_m[::-1]
        return RoadTour(self.roads[::-1], self.line.reversed(), ends_m, self.widths_m[::-1])

    def legs(self) -> list["RoadTour"]:
        """Return its parts between sharp corners; none if it has no such corner."""
        line = self.line
        sharp = np.abs(np.angle(line.directions[1:] / line.directions[:-1])) > SHARP_RAD
        cuts_m, legs = [0.0, *line.distances[1:-1][sharp].tolist(), line.length], []
        for from_m, to_m in pairwise(cuts_m) if sharp.any() else ():
            first, last = np.searchsorted(self.ends_m[:-1], (from_m + _INSIDE_M, to_m - _INSIDE_M))
            if to_m - from_m > _MIN_LEG_M:
                part = slice(first, last + 1)
                ends_m = self.ends_m[part].clip(max=to_m) - from_m
                legs.append(
                    RoadTour(self.roads[part], line.cut(from_m, to_m), ends_m, self.widths_m[part])
                )
        return legs

    def width_at(self, along_m: Array | float) -> Array:
        return np.asarray(self.widths_m[np.searchsorted(self.ends_m[:-1], along_m)])

    def roads_between(self, from_m: float, to_m: float) -> tuple[str, ...]:
        first, last = np.searchsorted(self.ends_m[:-1], (from_m, to_m))
        return self.roads[first : max(last, first) + 1]


def tours_of(network: RoadNetwork) -> list[RoadTour]:
    """Return tours that hold every road once. At a junction the straightest pair is chained."""
    chains: dict[str, list[_End]] = {name: [(name, 0)] for name in network.roads}
    used: set[_End] = set()
    for _, one, other in sorted(_meetings(network)):
        first, second = chains[one[0]], chains[other[0]]
        length_m = sum(network.axes[name].length for name, _ in first + second)
        if first is second or used & {one, other} or length_m > MAX_TOUR_M:
            continue
        used |= {one, other}
        first = _reversed(first) if first[0] == one else first
        second = second if second[0] == other else _reversed(second)
        chains |= dict.fromkeys((name for name, _ in first + second), first + second)
    distinct = {chain[0][0]: chain for chain in chains.values()}
    return [_tour(network, chain) for chain in distinct.values()]


def _meetings(network: RoadNetwork) -> list[tuple[float, _End, _End]]:
    """Return the pairs of ends that may be chained, each after the angle of the turn."""
    ends = {
        (name, end): (axis.points[end], axis.directions[end] * (1 if end else -1))
        for (name, axis), end in product(network.axes.items(), (0, -1))
    }
    found = []
    for (one, (here, leaving)), (other, (there, opposite)) in combinations(ends.items(), 2):
        if abs(here - there) < MEETS_WITHIN_M:
            turn = abs(float(np.angle(-opposite / leaving)))
            alike = network.roads[one[0]].priority == network.roads[other[0]].priority
            found += [(turn, one, other)] * (alike and turn < MAX_TURN_RAD)
    return found


def _reversed(chain: Sequence[_End]) -> list[_End]:
    return [(name, -1 - entry) for name, entry in reversed(chain)]


def _tour(network: RoadNetwork, chain: Sequence[_End]) -> RoadTour:
    """`chain` has the end at which each road is entered."""
    parts = [network.axes[name].points[:: -1 if entry else 1] for name, entry in chain]
    points = np.concatenate([parts[0][:1], *(part[1:] for part in parts)])
    distances = np.append(0.0, np.cumsum(np.abs(np.diff(points))))
    ends_m = distances[np.cumsum([len(part) - 1 for part in parts])]
    names = tuple(name for name, _ in chain)
    widths_m = np.array([network.roads[name].width_m for name in names])
    return RoadTour(names, RoadLine(points), ends_m, widths_m)
