"""Tours, their bends, and the bands that are left of them."""

from cmath import rect

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.schema.sweep import MAX_TAPER_SLOPE
from tools.planning.allocation.bands import Band, bands_of, chain_from, shares_of
from tools.planning.allocation.bends import axle_line, rounded
from tools.planning.allocation.geometry import RoadLine
from tools.planning.allocation.network import Road, RoadNetwork
from tools.planning.allocation.road_pass import Lanes
from tools.planning.allocation.tours import tours_of
from tools.sim.models.course import FIELD


def tours(*roads):
    return tours_of(RoadNetwork(FIELD, [Road(*each) for each in roads]))


def test_roads_that_meet_end_to_end_are_chained_however_they_were_drawn():
    chain, side = tours(
        ("b", 5, 0, ((60, 0), (30, 0))),
        ("side", 3, 0, ((30, 0), (30, 20))),
        ("a", 7, 0, ((0, 0), (30, 0))),
        ("c", 3, 0, ((60, 0), (60, 40))),
    )
    chain = chain if chain.roads[0] == "a" else chain.reversed()
    assert (chain.roads, side.roads) == (("a", "b", "c"), ("side",))
    assert chain.line.points.tolist() == [0, 30, 60, 60 + 40j]
    assert chain.width_at(np.array([29.0, 31.0, 61.0])).tolist() == [7, 5, 3]
    assert [leg.roads for leg in chain.legs()] == [("a", "b"), ("c",)]


def test_a_ring_is_cut_open_and_priorities_and_hairpins_are_not_chained():
    corners = [(0, 0), (30, 0), (30, 30), (0, 30), (0, 0)]
    (ring,) = tours(*((f"{n}", 3, 0, tuple(corners[n : n + 2])) for n in range(4)))
    assert (len(ring.roads), ring.line.length) == (4, 120)
    first = ("a", 3, 0, ((0, 0), (30, 0)))
    assert len(tours(first, ("b", 3, 1, ((30, 0), (60, 0))))) == 2
    assert len(tours(first, ("b", 3, 0, ((30, 0), (0, 12))))) == 2


@given(st.lists(st.tuples(st.floats(0.3, 25), st.floats(-1.2, 1.2)), min_size=1, max_size=7))
def test_a_rounded_line_bends_no_tighter_than_its_radius(legs):
    points, heading = [-40 + 0j, 0j], 0.0
    for length, turn in legs:
        heading += turn
        points.append(points[-1] + rect(length, heading))
    line = rounded(RoadLine(np.array([*points, points[-1] + rect(40, heading)])), 5.0)
    directions = line.at(np.arange(0.0, line.length, 3.0))[1]
    assert np.abs(np.angle(directions[1:] / directions[:-1])).max() < 3.0 / 5.0 + 0.15


def test_the_axle_runs_inside_the_blade_in_a_bend():
    circle = RoadLine(6.0 * np.exp(1j * np.linspace(0, 6, 200)))
    assert abs(axle_line(circle, 2.3).points[-1]) == pytest.approx((36 - 2.3**2) ** 0.5, abs=0.1)


def test_bands_have_the_exact_edges_of_what_is_left():
    (tour,) = tours(("a", 8, 0, ((0, 0), (60, 0))))
    left = tour.line.strip(0, 60, 0, 8).difference(tour.line.strip(0, 45, 0.7, 3.2))
    found = np.array(bands_of(left, tour))
    assert found == pytest.approx(
        np.array([(0, 45, -4, -0.9), (0, 45, 2.3, 4), (45, 60, -4, 4)]), abs=0.02
    )


def test_a_chain_goes_past_the_notch_of_a_side_road_and_tours_have_a_limit():
    bands = [Band(0, 40, -2, 2), Band(40, 45, 0, 2), Band(45, 80, -2, 2), Band(80, 85, 0, 2)]
    assert chain_from(0, bands) == [bands[0], *bands[2:]]
    street = [(f"{n}", 3, 0, ((100 * n, 0), (100 * n + 100, 0))) for n in range(5)]
    assert [len(tour.roads) for tour in tours(*street)] == [3, 2]


@pytest.mark.parametrize("from_m", [0.0, 4.5, 6.0, 9.5])
def test_lanes_that_are_cut_within_a_taper_begin_parallel(from_m):
    lefts = np.array([[0.2, -0.2], [0.2, -0.2], [0.8, -0.8], [0.8, -0.8]])
    lanes = Lanes(np.array([0.0, 5.0, 10.0, 40.0]), lefts).between(from_m, 40.0)
    assert lanes.lefts_m[0].tolist() == lanes.lefts_m[1].tolist()
    assert lanes.lefts_m[-1].tolist() == [0.8, -0.8]
    assert np.abs(np.diff(lanes.lefts_m[:, 0]) / np.diff(lanes.knots_m)).max() < MAX_TAPER_SLOPE


@given(st.floats(-12, 10), st.floats(0.2, 20), st.integers(1, 8))
def test_a_team_takes_the_part_of_a_band_that_is_nearest_to_the_middle(right, width, size):
    band = Band(0.0, 50.0, right, right + width)
    innermost = min(max(0.0, band.right_m), band.left_m)
    for (part,) in shares_of([band], 1.6 * size, 1.6):
        assert band.holds(part)
        assert part.right_m - 0.08 < innermost < part.left_m + 0.08
        assert part.width_m == pytest.approx(min(width, 1.6 * size), abs=0.05)
