from itertools import combinations
from math import pi

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from agent.schema.vehicles import SweepSlot
from profiles.errors import UserError
from tests.tools.fleet.centre.toys import PLOUGH
from tools.planning.allocation.allocator import Allocator
from tools.planning.allocation.echelon import (
    blade_offsets,
    check_fleet,
    compact_rows,
    effective_width,
    outward_rows,
    team_size,
)
from tools.planning.allocation.geometry import RoadLine, overlap
from tools.planning.allocation.network import Road, RoadNetwork
from tools.planning.allocation.records import AllocationState, Plough
from tools.sim.models.course import FIELD
from tools.sim.scenarios.road_sites import AIRPORT


def allocate(network, poses, **scene):
    ploughs = [Plough(f"r{n}", PLOUGH, complex(*p[:2]), p[2]) for n, p in enumerate(poses, 1)]
    allocator = Allocator(network, [PLOUGH], 0.4, 2.0)
    return allocator.allocate(AllocationState(ploughs=tuple(ploughs), **scene))


@pytest.mark.parametrize("rows", [compact_rows, outward_rows])
@given(st.lists(st.floats(1.0, 4.0), min_size=1, max_size=8), st.floats(0.1, 1.0))
def test_a_team_spans_its_road_with_overlap_and_nobody_touches(rows, blades, share):
    builds = [replace(PLOUGH, blade_width_m=each, half_width_m=each / 2) for each in blades]
    width = share * sum(effective_width(each, 0.4) for each in builds)
    team = builds[: team_size(width, builds, 0.4)]
    assert sum(effective_width(each, 0.4) for each in team[:-1]) < width
    lefts = blade_offsets(width, team, 0.4)
    placed = list(zip(map(SweepSlot, rows(lefts[None], team), lefts), team, strict=True))
    across = np.linspace(-width / 2 + 0.021, width / 2 - 0.021, 200)
    reached = [
        abs(across - slot.left_m) <= effective_width(b, 0.4) / 2 + 1e-9 for slot, b in placed
    ]
    assert np.any(reached, axis=0).all()
    bodies = [
        Plough("", b, complex(-slot.behind_m, slot.left_m), 0.0).outline for slot, b in placed
    ]
    assert all(one.distance(other) > 0.99 for one, other in combinations(bodies, 2))


@given(st.floats(-5, 9), st.floats(-3, 3))
def test_a_place_beside_a_line_is_found_again(along, left):
    line = RoadLine(np.array([1 + 1j, 10 + 9j, 30 + 9j]))
    assert np.ravel(line.locate(np.array([line.place(along, left)]))) == pytest.approx(
        [along, left]
    )


def test_a_fleet_that_cannot_do_the_work_is_told_why():
    check_fleet({"a": PLOUGH}, 0.4)
    with pytest.raises(UserError, match="more than half of a's 2 m blade"):
        check_fleet({"a": PLOUGH}, 1.1)
    with pytest.raises(UserError, match="a has no blade"):
        check_fleet({"a": replace(PLOUGH, blade_width_m=0)}, 0.4)


def test_teams_get_ground_of_their_own_and_always_the_same():
    poses = [(each.east, each.north, each.heading) for each in AIRPORT.parked]
    tasks, again = allocate(AIRPORT.network, poses), allocate(AIRPORT.network, poses)
    assert {task.sweep.road: len(task.members) for task in tasks}["main runway"] == 3
    assert len(tasks) > 1
    assert not any(overlap(one.area, other.area) for one, other in combinations(tasks, 2))
    assert [(t.members, t.area.wkb) for t in tasks] == [(t.members, t.area.wkb) for t in again]


@pytest.mark.parametrize(("near", "far", "first"), [(2, 1, "near"), (1, 2, "far")])
def test_priority_comes_before_distance(near, far, first):
    roads = [
        Road("near", 1.6, near, ((0, 0), (100, 0)), 2, 8),
        Road("far", 1.6, far, ((100, 0), (100, 30)), 2, 8),
    ]
    (task,) = allocate(RoadNetwork(FIELD, roads), [(-5, 0, 0)])
    assert task.sweep.road == first
    assert [round(line.length / 20) for line in task.transits] == [4] * (first == "far")


def test_the_way_goes_round_a_closed_road():
    roads = [
        Road("south", 1.6, 0, ((0, 0), (40, 0)), 2, 8),
        Road("west", 1.6, 0, ((0, 0), (0, 40)), 2, 8),
        Road("north", 1.6, 0, ((0, 40), (40, 40)), 2, 8),
        Road("east", 1.6, 1, ((40, 0), (40, 40)), 2, 8),
    ]
    network, south, north = RoadNetwork(FIELD, roads), shapely.Point(20, 0), shapely.Point(20, 40)
    (direct,) = allocate(network, [(0, -5, pi / 2)])
    (detour,) = allocate(network, [(0, -5, pi / 2)], closed=frozenset({"south"}))
    assert (direct.area.covers(south), direct.area.covers(north)) == (True, False)
    assert (detour.area.covers(south), detour.area.covers(north)) == (False, True)
