"""Seeded networks of roads, each small enough to simulate, and the figures of a series of them."""

from cmath import rect
from collections.abc import Callable, Sequence
from itertools import pairwise
from math import ceil, radians, tau
from random import Random
from statistics import median
from typing import NamedTuple, Self

import numpy as np
import shapely
from msgspec import Struct

from tools.planning.allocation.geometry import RoadLine, Shape
from tools.planning.allocation.network import Road, RoadNetwork
from tools.planning.plane import rows
from tools.sim.models.course import FIELD
from tools.sim.scenarios.roads import RoadsResult

Line = list[complex]  # a layout's first starts at zero, eastwards

LENGTHS_M = (100.0, 250.0)  # of all the roads together
_LANE_M = 1.6  # that one plough clears
_ARC_STEP_DEG = 10.0


def _side(random: Random) -> int:
    return random.choice((-1, 1))


def _branch(random: Random, start: complex, degrees: float, lengths: tuple[float, float]) -> Line:
    return [start, start + rect(random.uniform(*lengths), radians(degrees))]


def _tee(random: Random) -> list[Line]:
    length, angle = random.uniform(65, 100), _side(random) * random.uniform(60, 120)
    return [[0, length], _branch(random, length * random.uniform(0.35, 0.7), angle, (35, 60))]


def _crossing(random: Random) -> list[Line]:
    length, across = random.uniform(60, 90), rect(1.0, radians(random.uniform(60, 120)))
    middle = length * random.uniform(0.4, 0.65)
    return [[0, length], [middle + side * random.uniform(20, 40) * across for side in (-1, 1)]]


def _grid(random: Random) -> list[Line]:
    west, block = random.uniform(12, 20), random.uniform(30, 45)
    east, north = west + block, 1j * _side(random) * random.uniform(24, 36)
    beyond = random.choice((0.0, 12.0))
    streets: list[Line] = [[0, east + beyond], [west + north, east + north + beyond]]
    return [*streets, [west, west + north], [east, east + north]]


def _bends(random: Random) -> list[Line]:
    line: Line = [0, random.uniform(40, 60)]
    heading = 0.0
    for side in random.choice(((1, -1), (-1, 1), (1, 1))):
        heading += side * random.uniform(25, 90)
        line.append(_branch(random, line[-1], heading, (30, 50))[1])
    return [line]


def _curves(random: Random) -> list[Line]:
    line: Line = [0, random.uniform(25, 40)]
    heading, side = 0.0, _side(random)
    for sign in (side, -side):
        radius, steps = random.uniform(12, 35), random.randint(5, 10)
        for _ in range(steps):
            chord = radius * radians(_ARC_STEP_DEG)
            line.append(line[-1] + rect(chord, radians(heading + sign * _ARC_STEP_DEG / 2)))
            heading += sign * _ARC_STEP_DEG
        line.append(_branch(random, line[-1], heading, (27, 40))[1])
    return [line]


def _chain(random: Random) -> list[Line]:
    ends: Line = [0, random.uniform(35, 50)]
    for _ in range(random.randint(2, 3)):
        heading = random.choice((0.0, random.uniform(-20, 20)))
        ends.append(_branch(random, ends[-1], heading, (33, 45))[1])
    return [[*pair] for pair in pairwise(ends)]


def _dead_ends(random: Random) -> list[Line]:
    length = random.uniform(70, 95)
    starts = (length * (share + random.uniform(-0.04, 0.04)) for share in (0.25, 0.52, 0.8))
    return [[0, length], *(_branch(random, each, 90 * _side(random), (12, 30)) for each in starts)]


def _fork(random: Random) -> list[Line]:
    stem = random.uniform(40, 60)
    arms = (_branch(random, stem, side * random.uniform(20, 55), (30, 55)) for side in (-1, 1))
    return [[0, stem], *arms]


LAYOUTS: dict[str, Callable[[Random], list[Line]]] = {
    "tee": _tee,
    "crossing": _crossing,
    "grid": _grid,
    "bends": _bends,
    "curves": _curves,
    "chain": _chain,
    "dead ends": _dead_ends,
    "fork": _fork,
}


class SeededNetwork(NamedTuple):
    layout: str
    network: RoadNetwork
    ploughs: int

    @property
    def summary(self) -> str:
        roads, length = (
            self.network.roads.values(),
            sum(a.length for a in self.network.axes.values()),
        )
        widths = "/".join(f"{road.width_m:g}" for road in roads)
        apron = "an apron" if self.network.aprons else "no apron"
        run_off = f"{min(road.run_off_m for road in roads):g} m of run-off"
        return f"{self.layout}, {length:.0f} m by {widths} m, {apron}, {run_off}"


def seeded_network(seed: int) -> SeededNetwork:
    """Return a network for machines like the profile `plough`. Seeds take the layouts in turn."""
    random, layout = Random(f"{seed} network"), [*LAYOUTS][seed % len(LAYOUTS)]
    lines, ploughs = LAYOUTS[layout](random), random.randint(2, 5)
    turn, verge = rect(1.0, random.uniform(0, tau)), random.choice((1.5, 1.5, 2.0, 3.0))
    run_off = random.choice((verge, 8.0, 12.0))
    roads = []
    for number, (line, width) in enumerate(zip(lines, _widths(random, ploughs), strict=False), 1):
        axis = RoadLine(np.array(line, complex) * turn).coordinates
        roads.append(Road(f"road {number}", width, 0.0, axis, verge, run_off))
    aprons = [_apron(random, ploughs, turn)] if random.random() < 0.6 else []
    return SeededNetwork(layout, RoadNetwork(FIELD, roads, aprons), ploughs)


def _widths(random: Random, ploughs: int) -> list[float]:
    """Return the main road's, which one time in four is wider than the fleet, and narrower ones."""
    span = ploughs * _LANE_M
    main = random.uniform(*((1.1 * span, 1.6 * span) if random.random() < 0.25 else (2.5, span)))
    others = (random.choice((_LANE_M, *[random.uniform(2.2, main)] * 3)) for _ in range(3))
    return [round(each, 1) for each in (main, *others)]


def _apron(random: Random, ploughs: int, turn: complex) -> Shape:
    length, half = 6 * ceil(ploughs / 2) + random.uniform(10, 20), random.uniform(7, 10)
    corners = np.array([0.1 - 1j * half, 0.1 + 1j * half, -length + 1j * half, -length - 1j * half])
    return shapely.Polygon(rows(corners * turn))


class NetworkRun(Struct, frozen=True):
    network: str  # in words
    result: RoadsResult


class NetworksSeries(Struct, frozen=True, kw_only=True):
    """The keys of `sim networks --json`: the worst figures of any run, and all the collisions."""

    format: int = 1
    scenario: str = "networks"
    completed: bool
    completed_runs: int
    collisions: int
    coverage_percent: float
    median_time_ratio: float | None  # of the runs that were completed; None if none was
    worst_time_ratio: float | None
    solve_p99_ms: float
    as_expected: bool
    least_gap_m: float
    runs: tuple[NetworkRun, ...]

    @classmethod
    def of(cls, runs: Sequence[NetworkRun]) -> Self:
        results = [each.result for each in runs]
        ratios = [each.time_ratio for each in results if each.completed]
        return cls(
            completed=all(each.completed for each in results),
            completed_runs=len(ratios),
            collisions=sum(each.collisions for each in results),
            coverage_percent=min(each.coverage_percent for each in results),
            median_time_ratio=round(median(ratios), 1) if ratios else None,
            worst_time_ratio=max(ratios, default=None),
            solve_p99_ms=max(each.solve_p99_ms for each in results),
            as_expected=all(each.as_expected for each in results),
            least_gap_m=min(each.least_gap_m for each in results),
            runs=tuple(runs),
        )
