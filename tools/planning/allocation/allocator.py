"""Decides what the ploughs that stand ready do next.

It keeps nothing from one call to the next that it could not work out again, so planning again is
the same as planning at all.

A task is given only when it can be finished whatever the others do: its area overlaps no other
task's, and every machine that stands in that area is a member or a hole in it. So tasks never wait
for each other, and only the giving of a task can wait.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace
from shapely import Polygon

from agent.schema.vehicles import VehicleSpec
from tools.planning.allocation.errands import GATHERS_WITHIN_M, Errands
from tools.planning.allocation.geometry import (
    Shape,
    buffered,
    common,
    overlap,
    point,
    polygons,
    union,
)
from tools.planning.allocation.journeys import JourneyPlanner, Roadmap
from tools.planning.allocation.network import RoadNetwork
from tools.planning.allocation.passes import (
    MAX_TRIES,
    MIN_GAIN_M2,
    SMALL_PIECE_M2,
    PassFinder,
    failures,
)
from tools.planning.allocation.records import AllocatedTask, AllocationState, Plough
from tools.planning.allocation.reservations import Reservations
from tools.planning.allocation.road_pass import RoadPass
from tools.planning.allocation.teams import (
    BLOCKER_ROOM_M,
    MAKING_WAY_S,
    Offer,
    PassPlan,
    TeamChooser,
)
from tools.planning.allocation.tours import tours_of

PARKS_WITHIN_M = 40.0  # from further away, a plough with nothing to do stays on its road
_PASS_ROOM_M = 4.0  # round a pass, to line up in and to get round what turns up
_MERGING_ROOM_M = 14.0  # more behind a team, in which to change lanes
_TOURS_AT_ONCE, _OFFERS_AT_ONCE = 6, 10  # the nearest and the most promising
_ENOUGH_REHEARSALS, _MAX_REHEARSALS = 3, 12  # for one choice: with a plan in hand, and without
_MIN_APART_M, _MAX_APART_M = 25.0, 60.0  # that a small piece counts as lying from other work
# A team of n counts as n to this power, if its members could be at work elsewhere. At 1 they would
# always work alone, but they cannot all do so at once: a task has its road to itself.
TEAM_COST_POWER, _PARALLEL_PIECES = 0.4, 3
_TAKEN_SHARE = 0.2  # of a pass's gain that another of this round clears, for it to be dropped
_LATE_M = 1.5  # by which a team may line up beyond its planned start


class Allocator:
    def __init__(
        self,
        network: RoadNetwork,
        builds: Sequence[VehicleSpec],
        overlap_m: float,
        speed_m_s: float,
        parks_within_m: float = PARKS_WITHIN_M,
    ) -> None:
        self.network, self.overlap_m, self.speed_m_s = network, overlap_m, speed_m_s
        self.parks_within_m, self.tours = parks_within_m, tours_of(network)
        self.roadmap = Roadmap(network, max(each.half_width_m for each in builds) + 0.45)
        self._known: dict[int, tuple[object, list[RoadPass]]] = {}

    def allocate(self, state: AllocationState) -> list[AllocatedTask]:
        return AllocationRound(self, state).decide()

    def passes(
        self, tour: int, left: Shape, free: Shape, builds: tuple[VehicleSpec, ...]
    ) -> list[RoadPass]:
        """Return the passes over what is left of a tour. The last answer for each is kept."""
        asked = left, free, builds
        if tour not in self._known or self._known[tour][0] != asked:
            finder = PassFinder(free, self.overlap_m, self.speed_m_s)
            self._known[tour] = asked, finder.passes(self.tours[tour], left, builds)
        return self._known[tour][1]


class _Prepared(NamedTuple):
    """A plan that the robots could carry out, once the blockers have made way."""

    plan: PassPlan
    task: AllocatedTask | None  # None if it has to wait
    ground: Shape  # that must be clear of other ploughs
    blockers: list[str]


class AllocationRound:
    """One round of allocation: by priority, and then the pass that uses the time best."""

    def __init__(self, allocator: Allocator, state: AllocationState) -> None:
        self._allocator, self._state, self._network = allocator, state, allocator.network
        self._standing = {each.name: each for each in state.ploughs if not each.busy_s}
        self._reservations, self.traffic = Reservations(state), self._traffic(state.closed)
        self._errands = Errands(
            self._network, state, self.traffic, self._reservations, allocator.speed_m_s
        )
        finder = PassFinder(self.traffic.free, allocator.overlap_m, allocator.speed_m_s)
        self._chooser = TeamChooser(self.traffic, finder, self._reservations)
        builds = (each.build for each in state.ploughs)
        self._builds = tuple(sorted(builds, key=lambda each: -each.blade_width_m))

    def decide(self) -> list[AllocatedTask]:
        reservations, state = self._reservations, self._state
        for plough in self._standing.values():
            self._leave_closed_roads(plough)
        left = self._left() if reservations.any_ready else {}
        for batch in self._batches(left):
            if reservations.any_ready:
                self._serve([offer for tour in batch for offer in self._offers(tour, left)])
        for plough in self._standing.values():
            if not (state.held or reservations.tasks):
                self._serve(self._offers_short_of_others(plough, left))
        for plough in self._standing.values():
            if plough.name in reservations.spare and not (left and state.held):
                self._errands.park(plough, self._allocator.parks_within_m)
        return reservations.tasks

    def passes(self, road: str, piece: Shape) -> list[RoadPass]:
        """Return the passes over a piece of a road, without those that failed too often."""
        tour = next(each for each in self._allocator.tours if road in each.roads)
        found = self._chooser.finder.passes(tour, piece, self._builds)
        return [run for run in found if len(failures(run, self._state.setbacks)) < MAX_TRIES]

    def _left(self) -> dict[int, Shape]:
        """Return what is neither swept nor promised of each tour that has any work."""
        done, own, left = union([self._state.swept, self._state.promised]), self._network.own, {}
        for number, tour in enumerate(self._allocator.tours):
            ground = union(own[name] for name in tour.roads if name not in self._state.closed)
            rest = ground.difference(done) if ground.intersects(done) else ground
            if pieces := polygons(rest, MIN_GAIN_M2):
                left[number] = union(pieces)
        return left

    def _batches(self, left: dict[int, Shape]) -> Iterator[list[int]]:
        """Yield the tours by priority, and of each priority a few at a time, the nearest first."""
        places = union(point(each.middle) for each in self._standing.values())

        def priority(number: int) -> float:
            return -self._network.roads[self._allocator.tours[number].roads[0]].priority

        for _, alike in groupby(sorted(left, key=priority), priority):
            nearest = sorted(alike, key=lambda number: round(left[number].distance(places), 1))
            for first in range(0, len(nearest), _TOURS_AT_ONCE):
                yield nearest[first : first + _TOURS_AT_ONCE]

    def _offers(self, tour: int, left: dict[int, Shape]) -> Iterator[Offer]:
        runs = self._allocator.passes(tour, left[tour], self.traffic.free, self._builds)
        return self._offered(runs, tour, left)

    def _offered(
        self, runs: Iterable[RoadPass], tour: int, left: dict[int, Shape]
    ) -> Iterator[Offer]:
        large = [part for each in left.values() for part in polygons(each, SMALL_PIECE_M2)]
        for run in runs:
            if len(failed := failures(run, self._state.setbacks)) < MAX_TRIES:
                gaps_m = [each.distance(run.strip) for each in large]
                apart_m = max(min(gaps_m), _MIN_APART_M) if min(gaps_m, default=0.0) else 0.0
                names = frozenset(name for each in failed for name in each.members)
                power = TEAM_COST_POWER * min(max(len(large) - 1, 0) / _PARALLEL_PIECES, 1.0)
                yield Offer(run, left[tour], names, min(apart_m, _MAX_APART_M), power)

    def _offers_short_of_others(self, plough: Plough, left: dict[int, Shape]) -> list[Offer]:
        """Return this plough's passes between the others, for when those have nowhere to go."""
        others = (shape for name, shape in self.traffic.standing.items() if name != plough.name)
        taken = buffered(union(others), 2 * BLOCKER_ROOM_M)
        finder = replace(self._chooser.finder, free=self.traffic.free.difference(taken))
        offers: list[Offer] = []
        for number in (each for each in left if left[each].distance(taken) < _PASS_ROOM_M):
            runs = finder.passes(self._allocator.tours[number], left[number], [plough.build])
            offers += self._offered(runs, number, left)
        return offers

    def _serve(self, offers: list[Offer]) -> None:
        """Begin, prepare or wait for the best of these, for as long as a plough is ready."""
        while self._reservations.any_ready and (chosen := self._choose(offers)):
            strip = chosen.plan.run.strip
            offers[:] = [
                offer
                for offer in offers
                if not offer.run.strip.intersects(strip)
                or (common(offer.run.strip, strip) & offer.left).area
                < _TAKEN_SHARE * offer.run.gain_m2
            ]

    def _choose(self, offers: list[Offer]) -> _Prepared | None:
        """Pursue the plan of the highest utility. Its guessed time is checked by rehearsing it."""
        ranked = sorted(((self._chooser.promise(e), n) for n, e in enumerate(offers)), reverse=True)
        hopeful = [offers[number] for promise, number in ranked if promise > 0]
        for first in range(0, len(hopeful), _OFFERS_AT_ONCE):
            some = hopeful[first : first + _OFFERS_AT_ONCE]
            plans = [plan for offer in some for plan in self._chooser.plans(offer)]
            plans.sort(key=lambda plan: plan.utility)
            prepared: list[_Prepared] = []
            for tried in range(_MAX_REHEARSALS + 1):
                prepared.sort(key=lambda each: each.plan.utility)
                last = not plans or tried == _MAX_REHEARSALS
                while prepared and (
                    last
                    or tried >= _ENOUGH_REHEARSALS
                    or prepared[-1].plan.utility >= plans[-1].utility
                ):
                    if self._pursue(best := prepared.pop()):
                        return best
                if last:
                    break
                prepared += filter(None, [self._prepare(plans.pop())])
        return None

    def _prepare(self, plan: PassPlan) -> _Prepared | None:
        """Find the plan's area, its time and who is in its way. Return None if there is no way."""
        run, team, chooser = plan.run, plan.team, self._chooser
        others = frozenset(self.traffic.standing) - set(plan.names)
        blockers = chooser.blockers(run.room, plan.names)
        lanes = union([run.room, *(each.lane for each in plan.journeys)])
        far = len(team) > 1 and max(e.path.cost_m for e in plan.journeys) > GATHERS_WITHIN_M
        if far or any(each.busy_s for each in team):
            return _Prepared(plan, None, lanes, blockers)
        for leaving in dict.fromkeys((frozenset(blockers), others)):
            journeys = chooser.journeys(run, team, others - leaving)
            area = journeys and self.traffic.area(journeys, _room_for(run), leaving)
            if not (journeys and isinstance(area, Polygon)):
                continue
            task = AllocatedTask(
                members=plan.names,
                area=area,
                duration_s=plan.duration_s,
                transits=journeys[0].transits(area) if len(team) == 1 else (),
                sweep=run,
                purpose=f"sweep{'s' * (len(team) == 1)} {', '.join(run.layout.roads)}",
            )
            if (tried := self._errands.rehearsed(task, team, leaving)) is None:
                continue
            task, rehearsal = tried
            if rehearsal and rehearsal.late_m > run.travel_m[0] + _LATE_M:
                continue
            ground = union([run.room, rehearsal.ground]) if rehearsal else lanes
            blockers = [name for name in chooser.blockers(ground, plan.names) if name in leaving]
            if leaving and not blockers:  # they only cramp it
                gaps = ((self.traffic.standing[name].distance(ground), name) for name in leaving)
                blockers = [min(gaps)[1]]
            waiting_s = max(self._reservations.held_s(area), self._reservations.wanted_s(run.room))
            timed = plan._replace(
                duration_s=task.duration_s, waiting_s=waiting_s + MAKING_WAY_S * len(blockers)
            )
            return _Prepared(timed, None if waiting_s or blockers else task, ground, blockers)
        return None

    def _pursue(self, prepared: _Prepared) -> bool:
        """Start the pass, prepare it or wait for it. Return False if that would lead nowhere."""
        plan, task, ground, blockers = prepared
        errands, run, reservations = self._errands, plan.run, self._reservations
        waits = any(each.busy_s for each in plan.team) or (not task and not blockers)
        waits = waits and bool(self._state.held or reservations.tasks)
        clear = buffered(ground, BLOCKER_ROOM_M)
        moving = [
            errands.make_way(self._standing[n], clear, run.road, plan.names) for n in blockers
        ]
        far = [e for e in plan.journeys if len(plan.team) > 1 and e.path.cost_m > GATHERS_WITHIN_M]
        moving += [errands.bring_near(each, run.room, run.road) for each in far]
        if task:
            reservations.give(task)
        elif not (waits or any(moving)):
            return False
        reservations.keep(plan.names, ground, plan.waiting_s + plan.duration_s)
        return True

    def _traffic(self, closed: frozenset[str]) -> JourneyPlanner:
        network = self._network
        barred = [shape for _, shape in (*network.obstacles, *self._state.blocks)]
        barred += [network.barred(name, closed) for name in sorted(closed)]
        standing = [*self._standing.values()]
        return JourneyPlanner(self._allocator.roadmap, network.ground, union(barred), standing)

    def _leave_closed_roads(self, plough: Plough) -> None:
        network, closed = self._network, self._state.closed
        under = {each for each in closed if overlap(network.barred(each, closed), plough.outline)}
        if under:
            errands = replace(self._errands, traffic=self._traffic(closed - under))
            errands.leave(plough, under, self.traffic.barred)


def _room_for(run: RoadPass) -> Shape:
    behind_m = run.travel_m[0] - max(run.rows_m)
    merging = run.axis.strip(behind_m - _MERGING_ROOM_M, behind_m, 0.0, run.width_m)
    return buffered(union([run.room, merging]) if len(run.builds) > 1 else run.room, _PASS_ROOM_M)
