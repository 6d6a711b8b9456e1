"""Scores sweeping robots by the simulator's truth: their footprints, and their blades' tracks.

Any scenario can use it: call a `SweepScorer`'s `update` from its runner's `observe`.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import shapely
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray
from shapely.geometry.base import BaseGeometry

from agent.geometry.arrays import Array
from agent.geometry.fence import transform_shapes
from profiles.schema import Profile
from tools.sim.robot import TICK_S, SolveTiming
from tools.sim.scoring.tracking import TruthSample
from tools.sim.world import World

_LAID_EVERY = 3  # ticks between the lines of a blade that make up its track


class DiscObstacle(NamedTuple):
    """An obstacle as it truly is."""

    name: str
    radius_m: float
    place: Callable[[float], tuple[float, float] | None]  # at a time of the world; None: not there


class Collision(Struct, frozen=True):
    """The beginning of one unbroken contact."""

    time_s: float
    robot: str
    struck: str  # a robot, an obstacle, or "edge"


class SweepScore(Struct, frozen=True, kw_only=True):
    collisions: int
    contacts: tuple[Collision, ...]
    least_gap_m: float  # between any outline and another, an obstacle or an edge
    coverage_percent: float
    solves: int
    failed_solves: int
    solve_p99_ms: float  # CPU time of the receding horizons
    solve_max_ms: float
    way_max_ms: float  # CPU time of a whole plan of moving mode


class SweepTrace(NamedTuple):
    """The ground truth of one robot, at each tick."""

    profile: Profile
    poses: Array  # east, north and heading of the rear axle
    speeds: Array
    lowered: NDArray[np.bool_]  # from this tick to the next

    @classmethod
    def of(cls, profile: Profile, samples: Sequence[TruthSample], lowered: ArrayLike) -> Self:
        poses = np.array([(s.truth.east, s.truth.north, s.truth.heading) for s in samples])
        return cls(profile, poses, np.array([s.truth.speed for s in samples]), np.array(lowered))

    def outlines(self) -> NDArray[np.object_]:
        tail, nose, side = self.profile.extent
        corners = np.array([[[-tail, -side], [nose, -side], [nose, side], [-tail, side]]])
        return np.asarray(shapely.polygons(transform_shapes(corners, self.poses)))

    def between(self, first: int, last: int) -> "SweepTrace":
        ticks = slice(first, last + 1)
        return SweepTrace(self.profile, self.poses[ticks], self.speeds[ticks], self.lowered[ticks])

    def swept(self) -> BaseGeometry:
        """Return the ground that the lowered blade passed over, going forward."""
        blade, strips = self.profile.blade, list[BaseGeometry]()
        if blade is None:
            return shapely.Polygon()
        ends = np.array([[[blade.ahead_m, -blade.width_m / 2], [blade.ahead_m, blade.width_m / 2]]])
        lines = transform_shapes(ends, self.poses)
        working = self.lowered[:-1] & (self.speeds[:-1] + self.speeds[1:] > 0)
        edges = np.flatnonzero(np.diff(working, prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            laid = lines[np.append(np.arange(first, last, _LAID_EVERY), last)]
            pairs = np.concatenate([laid[:-1], laid[1:]], axis=1)
            strips.extend(np.asarray(shapely.convex_hull(shapely.multipoints(pairs))))
        return shapely.union_all(strips)


class SweepScorer:
    def __init__(self, world: World) -> None:
        self.world = world
        self._first = world.ticks
        self._lowered: dict[str, list[bool]] = {name: [False] for name in world.robots}
        self._gone: dict[str, int] = {}  # from which tick

    def remove(self, name: str) -> None:
        """Take a robot off the site, so that nothing can strike it from now on."""
        self._gone[name] = len(self._lowered[name])

    def update(self) -> None:
        for name, robot in self.world.robots.items():
            running = name not in self.world.switched_off
            self._lowered[name].append(running and robot.outputs.command.implement)

    def times(self) -> Array:
        samples = self.world.samples(next(iter(self._lowered)))
        return np.array([each.truth.time for each in samples[self._first : self.world.ticks + 1]])

    def traces(self) -> dict[str, SweepTrace]:
        found = {}
        for name, lowered in self._lowered.items():
            samples = self.world.samples(name)[self._first :][: len(lowered)]
            found[name] = SweepTrace.of(self.world[name].machine.plant.profile, samples, lowered)
        return found

    def swept(self) -> BaseGeometry:
        return shapely.union_all([trace.swept() for trace in self.traces().values()])

    def solves(self) -> list[SolveTiming]:
        return [each for robot in self.world.robots.values() for each in robot.planner.solves]

    def coverage_percent(self, roads: BaseGeometry) -> float:
        return round(100 * self.swept().intersection(roads).area / roads.area, 2)

    def time_of_coverage(self, roads: BaseGeometry, percent: float) -> float | None:
        """Return how long after the start this much was swept, by bisection; None if never."""
        traces, may_remain_m2 = self.traces().values(), roads.area * (1 - percent / 100)
        early, late, remains = 0, self.world.ticks - self._first + 1, roads
        never = late
        while late - early > 1:
            middle = (early + late) // 2
            swept = shapely.union_all([each.between(early, middle).swept() for each in traces])
            if (rest := remains.difference(swept)).area <= may_remain_m2:
                late = middle
            else:
                early, remains = middle, rest
        return None if late == never else late * TICK_S

    def score(
        self, roads: BaseGeometry, drivable: BaseGeometry, discs: Sequence[DiscObstacle] = ()
    ) -> SweepScore:
        """Score the run. `roads` was to be swept, and `drivable` is where outlines may be."""
        gaps, times = self._gaps(drivable, discs), self.times()
        contacts = [
            Collision(round(float(times[tick]), 1), *pair)
            for pair, gap in gaps.items()
            for tick in np.flatnonzero(np.diff((gap <= 0).astype(int), prepend=0) > 0)
        ]
        solves = self.solves()
        horizons = [each.cpu_ms for each in solves if not each.manoeuvre] or [0.0]
        manoeuvres = [each.cpu_ms for each in solves if each.manoeuvre] or [0.0]
        return SweepScore(
            collisions=len(contacts),
            contacts=tuple(sorted(contacts, key=lambda each: each.time_s)),
            least_gap_m=round(min(float(gap.min()) for gap in gaps.values()), 3),
            coverage_percent=self.coverage_percent(roads),
            solves=len(solves),
            failed_solves=sum(each.broken for each in solves),
            solve_p99_ms=round(float(np.percentile(horizons, 99)), 1),
            solve_max_ms=round(max(horizons), 1),
            way_max_ms=round(max(manoeuvres), 1),
        )

    def _gaps(
        self, drivable: BaseGeometry, discs: Sequence[DiscObstacle]
    ) -> dict[tuple[str, str], Array]:
        outlines = {name: trace.outlines() for name, trace in self.traces().items()}
        gaps: dict[tuple[str, str], Array] = {
            (one, other): shapely.distance(outlines[one], outlines[other])
            for one, other in combinations(outlines, 2)
        }
        edge = drivable.boundary
        shapely.prepare([drivable, edge])
        for name, shapes in outlines.items():
            gaps[name, "edge"] = shapely.distance(edge, shapes) * shapely.contains(drivable, shapes)
        for disc in discs:
            places = [disc.place(time) or (1e9, 1e9) for time in self.times().tolist()]
            for name, shapes in outlines.items():
                apart = shapely.distance(shapes, shapely.points(places))
                gaps[name, disc.name] = np.maximum(apart - disc.radius_m, 0.0)
        for name, tick in self._gone.items():
            for pair in (pair for pair in gaps if name in pair):
                gaps[pair][tick:] = np.inf
        return gaps
