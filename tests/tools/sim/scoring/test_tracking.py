from math import cos, pi, sin

import numpy as np
import pytest

from agent.geometry.route_check import check_route
from profiles.loader import load_profile
from tools.planning.fitting.route_fit import fit_route
from tools.sim.models.course import arc, course_of, lay_out, straight
from tools.sim.models.truth import GroundTruth
from tools.sim.scenarios.solo import SCENARIOS
from tools.sim.scoring.tracking import TrackingScorer


def at(time, east, north, speed=1.0, steering=0.0):
    level = {"up": 0, "heading": 0, "roll": 0, "pitch": 0}
    return GroundTruth(time=time, east=east, north=north, speed=speed, steering=steering, **level)


def walk(scorer, course, left=0.0):
    for line in course.legs:
        for east, north, heading in zip(line.east, line.north, line.heading, strict=True):
            place = east - left * sin(heading), north + left * cos(heading)
            scorer.add(at(len(scorer.samples), *place, speed=line.direction))


def test_a_turn_ends_where_geometry_says():
    (line,) = lay_out(straight(10, 1), arc(8, 180, 1), straight(10, 1)).legs
    assert line.heading[-1] == pytest.approx(pi, abs=0.005)
    assert (line.east[-1], line.north[-1]) == pytest.approx((0, 16.06), abs=0.05)


def test_figures_of_a_known_weave():
    scorer = TrackingScorer(lay_out(straight(30, 1)), settling_m=10)
    for east in np.arange(0, 29.85, 0.1):
        north = 0.04 * sin(pi * east) if east > 4.95 else 0.5
        scorer.add(at(east, east, north, steering=0.01 * east))
    figures = scorer.figures()
    assert figures.lateral_rms_m == pytest.approx(0.04 / 2**0.5, rel=0.02)
    assert figures.lateral_max_m == pytest.approx(0.04)
    assert figures.end_error_m == pytest.approx(0.2, abs=0.002)
    assert figures.steering_rate_rms_deg_s == pytest.approx(0.573, abs=0.001)
    assert figures.stop_point_error_m is None


@pytest.mark.parametrize("name", ["figure-eight", "reverse"])
def test_matching_follows_crossings_and_reversals_at_an_offset(name):
    course = SCENARIOS[name].course
    scorer = TrackingScorer(course, offset_m=0.5)
    walk(scorer, course, left=0.53)
    assert [sample.lateral_m for sample in scorer.samples] == pytest.approx(
        [0.03] * len(scorer.samples)
    )
    assert np.abs(np.diff([sample.along_m for sample in scorer.samples])).max() < 0.06
    assert scorer.figures().end_error_m == pytest.approx(0.03)


def test_turning_back_early_is_a_stop_point_error():
    scorer = TrackingScorer(lay_out(straight(5, 1), straight(3, -1)))
    for time, (east, speed) in enumerate([(0, 1), (4.7, 0), (4.6, -1), (2, 0)]):
        scorer.add(at(time, east, 0, speed))
    assert scorer.figures().stop_point_error_m == pytest.approx(0.3)


def test_a_users_path_gets_an_even_slope_and_a_patch_on_its_way(aroco):
    route = fit_route(lay_out(straight(100, 1)).record(1.0, 0.0, seed=0), aroco)
    hillside = SCENARIOS["slope"].on_route(route).ground
    assert hillside.height(90, 100) == pytest.approx(26.8, abs=0.05)
    (patch,) = SCENARIOS["fast"].on_route(route).ground.patches
    assert (patch.east, patch.north) == pytest.approx((54, 0), abs=0.5)


def test_a_run_that_never_settled_has_no_lateral_figure():
    scorer = TrackingScorer(lay_out(straight(30, 1)), settling_m=10)
    scorer.add(at(0, 0, 0))
    assert scorer.figures().lateral_rms_m is None


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_recording_fits_to_a_drivable_route_on_its_course(name):
    scenario = SCENARIOS[name]
    profile = load_profile(scenario.profile)
    route = fit_route(scenario.waypoints(seed=0), profile)
    check_route(route, profile, 0.0)
    fitted = course_of(route)
    assert fitted.length == pytest.approx(scenario.course.length, abs=0.15)
    for line, true in zip(fitted.legs, scenario.course.legs, strict=True):
        assert cos(line.heading[-1] - true.heading[-1]) > 0.995
