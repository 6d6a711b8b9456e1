"""Chooses the ploughs for a pass, and guesses how well that would use their time."""

from collections.abc import Iterator, Sequence
from math import inf, remainder, tau
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from scipy.optimize import linear_sum_assignment

from agent.planning.horizon.manoeuvre_planner import ALIGNED_RAD
from tools.planning.allocation.geometry import Shape, buffered, overlap
from tools.planning.allocation.journeys import MANOEUVRE_S, TRAVEL_M_S, Journey, JourneyPlanner
from tools.planning.allocation.passes import PassFinder
from tools.planning.allocation.records import Plough
from tools.planning.allocation.reservations import Reservations
from tools.planning.allocation.road_pass import RoadPass

LEAVING_S = 8.0  # on to the next work, counted with each pass so that long ones come first
MAKING_WAY_S = 14.0  # for each plough that stands where a pass is to go
BLOCKER_ROOM_M = 0.5  # round a standing plough, since others keep their distance from it
_FAILED_S = 40.0  # counted against a plough that has failed at the same pass
_FOLLOWING_SHARE = 0.3  # of its own time that a member adds, if all can change lanes at once
_ACROSS_WEIGHT = 4.0  # on the square of a move sideways, against one along
_MERGING_M = 9.0  # in which ploughs that stand on a road can get into their lanes


class Offer(NamedTuple):
    """A pass that is wanted."""

    run: RoadPass
    left: Shape  # of its tour
    failed: frozenset[str]  # the members of earlier tries
    apart_m: float  # from all other work, if it is a small piece; else zero
    team_power: float  # to which the size of its team counts against it


class PassPlan(NamedTuple):
    offer: Offer
    run: RoadPass  # for these ploughs
    journeys: tuple[Journey, ...]  # in the order of its members
    duration_s: float
    waiting_s: float

    @property
    def team(self) -> list[Plough]:
        return [each.plough for each in self.journeys]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.plough.name for each in self.journeys)

    @property
    def utility(self) -> float:
        nearest_m = min(each.path.cost_m for each in self.journeys)
        return _utility(self.offer, self.run, self.duration_s + self.waiting_s, nearest_m)


def _utility(offer: Offer, run: RoadPass, duration_s: float, nearest_m: float) -> float:
    """Return the work saved for the time spent. A small piece nearby saves a journey back, too."""
    back_s = 2 * max(offer.apart_m - nearest_m, 0.0) / TRAVEL_M_S
    cost = (duration_s + LEAVING_S) * len(run.builds) ** offer.team_power * (1 + len(offer.failed))
    return float((run.saving_s + back_s) / cost)


class TeamChooser(Struct, frozen=True):
    traffic: JourneyPlanner
    finder: PassFinder
    reservations: Reservations

    def promise(self, offer: Offer) -> float:
        """Return a quick and hopeful guess at the utility of an offer's plans."""
        run, spare = offer.run, self.reservations.spare.values()
        place = run.pose(len(run.builds) // 2)[0]
        near = sorted((self.traffic.distance_m(each, place), each.busy_s) for each in spare)
        soonest = sorted(busy_s + metres / TRAVEL_M_S for metres, busy_s in near)
        if len(soonest) < len(run.builds) or soonest[len(run.builds) - 1] == inf:
            return 0.0
        duration_s = soonest[len(run.builds) - 1] + self._sweeping_s(run) + MANOEUVRE_S
        return _utility(offer, run, duration_s + self.reservations.wanted_s(run.room), near[0][0])

    def plans(self, offer: Offer) -> Iterator[PassPlan]:
        """Plan the pass with each likely team, whether its ploughs are free yet or not."""
        run = offer.run
        for chosen in self._teams(offer):
            team = _in_their_slots(run, [self.reservations.spare[name] for name in chosen])
            for from_m in (0.0, *_starts_from_here(run, team)):
                fitted = self.finder.fit(run, offer.left, [e.build for e in team], from_m)
                if fitted and (journeys := self.journeys(fitted, team, frozenset())):
                    yield self._plan(offer, fitted, journeys)

    def _teams(self, offer: Offer) -> list[tuple[str, ...]]:
        """Return those that can be there soonest, and the foremost of those in the pass's way."""
        run, size, ranked, in_the_way = offer.run, len(offer.run.builds), [], []
        for name, plough in self.reservations.spare.items():
            if journey := self.traffic.journey(plough, *run.pose(size // 2)):
                soon_s = plough.busy_s + journey.duration_s + _FAILED_S * (name in offer.failed)
                if not plough.busy_s and plough.outline.intersects(run.room):
                    soon_s -= 2 * MAKING_WAY_S
                    in_the_way.append((-run.axis.locate(np.array([plough.place]))[0][0], name))
                ranked.append((soon_s, name))
        soonest, foremost = ([name for _, name in sorted(each)] for each in (ranked, in_the_way))
        teams = [soonest[:size], foremost[:size]]
        teams += [soonest[1:2]] * (size == 1)  # it may be the one that boxes the first in
        return [*dict.fromkeys(tuple(sorted(team)) for team in teams if len(team) == size)]

    def journeys(
        self, run: RoadPass, team: Sequence[Plough], among: frozenset[str]
    ) -> tuple[Journey, ...] | None:
        found = [self.traffic.journey(e, *run.pose(slot), among) for slot, e in enumerate(team)]
        return None if None in found else tuple(each for each in found if each)

    def blockers(self, ground: Shape, team: Sequence[str]) -> list[str]:
        """Return the other ploughs that stand on this ground."""
        others = sorted(self.traffic.standing.keys() - team)
        outlines = ((name, self.traffic.standing[name]) for name in others)
        near = ((name, each) for name, each in outlines if each.distance(ground) < BLOCKER_ROOM_M)
        return [name for name, each in near if overlap(buffered(each, BLOCKER_ROOM_M), ground)]

    def _plan(self, offer: Offer, run: RoadPass, journeys: tuple[Journey, ...]) -> PassPlan:
        times_s = [each.duration_s for each in journeys]
        share = _FOLLOWING_SHARE if all(map(_faces_its_goal, journeys)) else 1.0
        duration_s = max(times_s) + share * (sum(times_s) - max(times_s)) + self._sweeping_s(run)
        grounds = [run.room, *(each.lane for each in journeys)]
        names = [each.plough.name for each in journeys]
        blockers = {name for ground in grounds for name in self.blockers(ground, names)}
        waiting_s = max(
            *(each.plough.busy_s for each in journeys),
            *map(self.reservations.held_s, grounds),
            self.reservations.wanted_s(run.room),
        )
        return PassPlan(offer, run, journeys, duration_s, waiting_s + MAKING_WAY_S * len(blockers))

    def _sweeping_s(self, run: RoadPass) -> float:
        return MANOEUVRE_S + (run.travel_m[1] - run.travel_m[0]) / self.finder.speed_m_s


def _faces_its_goal(journey: Journey) -> bool:
    heading = journey.plough.heading
    turn = 0.0 if heading is None else remainder(heading - float(np.angle(journey.direction)), tau)
    return abs(turn) < ALIGNED_RAD


def _in_their_slots(run: RoadPass, team: Sequence[Plough]) -> list[Plough]:
    """Return the team from left to right, so that their ways to the slots cross least."""
    places, directions = np.array([run.pose(slot) for slot in range(len(team))]).T
    moves = (places - np.array([[each.place] for each in team])) / directions
    slots = linear_sum_assignment((moves.real**2 + _ACROSS_WEIGHT * moves.imag**2).round(1))[1]
    return [team[index] for index in np.argsort(slots)]


def _starts_from_here(run: RoadPass, team: Sequence[Plough]) -> list[float]:
    """Return where on its course the pass could begin for ploughs that stand on it already."""
    if not any(each.outline.intersects(run.strip) for each in team):
        return []
    course = run.layout.course
    along_m = course.locate(np.array([each.place for each in team]))[0]
    for plough, at_m in zip(team, along_m.tolist(), strict=True):
        facing = np.exp(1j * (plough.heading or 0.0)) / course.direction(at_m)
        if plough.heading is not None and facing.real < 0:
            return []
    ahead_m = along_m + np.array(run.rows_m) + [each.build.blade_ahead_m for each in team]
    from_m = float(ahead_m.max() - max(run.rows_m)) + _MERGING_M
    return [from_m] * (from_m > run.layout.bands[0].start_m + _MERGING_M)
