"""The kinematics against a bicycle that is integrated finely, and the checks that ask it."""

from math import asin, hypot, radians, sin, sqrt

import numpy as np
import pytest
import shapely
from scipy.spatial import cKDTree

from agent.control.longitudinal.speed import speed_limits
from agent.geometry.curve import Curve, make_leg
from agent.geometry.fence import make_fence
from agent.geometry.fence_check import MARGIN_M, check_fence
from agent.geometry.kinematics import Kinematics
from agent.geometry.reference_path import LateralOffset, path_ahead
from agent.geometry.route_check import check_route
from agent.schema.route import Route
from agent.schema.vehicles import VehicleSpec
from agent.terrain.traversability.candidates import sample_paths, with_yaw_offsets
from profiles.errors import UserError
from profiles.loader import load_profile, override, to_table
from tests.agent.geometry.courses import FINE, ORIGIN, true_line, waypoints
from tools.planning.fitting.route_fit import fit_route
from tools.planning.fitting.widening import widen
from tools.planning.turns.turn_plan import plan_turn

FOUR = load_profile("aroco-4ws")
KINEMATICS = Kinematics.of(FOUR)
S_BEND = [(0, 0), (4, 0), (5, 0.6), (8, 0.6), (10, -0.5), (13, -0.5), (14, 0), (18, 0)]
U_TURN = [(0, 0), (4, 0), (5, 0.5), (11, 0.5), (12, 0), (16, 0)]
ON_LINE = LateralOffset(0.0)
each_way = pytest.mark.parametrize("direction", [1, -1])


def leg_of(pairs, direction=1, start=0j, course=0.0):
    points, courses, curvature = true_line(pairs, start, course)
    rows = np.column_stack([points.real, points.imag, courses, curvature, np.full(len(points), 3)])
    return make_leg(direction, 10 * FINE, rows[::10])


def whole_path(leg):
    return path_ahead(Curve(leg), ON_LINE, 0.0, leg.length)


def test_equal_locks_turn_about_the_middle_of_the_wheelbase():
    assert FOUR.max_curvature == pytest.approx(2 * sin(radians(25)) / 1.2)
    front, rear = KINEMATICS.steering_angles(np.array([FOUR.max_curvature, -0.3]))
    assert front == pytest.approx([radians(25), -asin(0.18)])
    assert rear == pytest.approx(-front)


@pytest.mark.parametrize("lock_deg", [5, 15, 25, 40])
def test_the_angles_give_back_their_curvature_within_any_rear_lock(lock_deg):
    kinematics = Kinematics.of(override(FOUR, {"rear_steering.max_angle_deg": lock_deg}))
    steered = kinematics.max_curvature * np.linspace(-1, 1, 21)
    front, rear = kinematics.steering_angles(steered)
    assert list(map(kinematics.curvature, front, rear)) == pytest.approx(steered, abs=1e-12)
    assert np.degrees([front.max(), rear.max()]) == pytest.approx([25, min(lock_deg, 25)])


@pytest.mark.parametrize(
    "changes",
    [{"control.law": "stanley"}, {"trailer": {"hitch_m": 0.4, "length_m": 2, "width_m": 1}}],
)
def test_a_rear_axle_that_is_held_straight_counts_as_fixed(aroco, changes):
    fixed = Kinematics.of(aroco)
    assert Kinematics.of(override(FOUR, changes)) == fixed
    assert Kinematics.of(FOUR, rear_straight=True) == fixed
    assert VehicleSpec.of(FOUR) == VehicleSpec.of(aroco)


@each_way
def test_a_fixed_rear_axle_lies_along_the_path(aroco, direction):
    path, kinematics = whole_path(leg_of(S_BEND)), Kinematics.of(aroco)
    front, rear = kinematics.angles_along(path, direction)
    assert np.array_equal(front, direction * np.arctan(1.2 * path.curvature))
    assert not rear.any()
    assert np.array_equal(kinematics.yaws(path, direction), path.course + np.pi * (direction < 0))
    assert "rear_steering" not in to_table(aroco)
    assert "turn_on_spot" not in to_table(aroco)["steering"]


@pytest.mark.parametrize(
    ("name", "changes", "reason"),
    [
        ("aroco", {"steering.turn_on_spot": True}, "is for a skid steer"),
        ("amiga", {"rear_steering": to_table(FOUR)["rear_steering"]}, "no axle to steer"),
        ("hunter2", {"rear_steering": to_table(FOUR)["rear_steering"]}, "needs base.protocol"),
        ("aroco-4ws", {"base.inner_wheel": True}, "middle of each axle"),
    ],
)
def test_what_cannot_be_steered_is_refused(name, changes, reason):
    with pytest.raises(UserError, match=reason):
        override(load_profile(name), changes)


@each_way
def test_the_front_axle_is_on_the_path_and_the_angles_keep_it_there(direction):
    path, line = whole_path(leg_of(S_BEND, direction)), true_line(S_BEND, 0j, 0.0)[0]
    yaws, within = KINEMATICS.yaws(path, direction), (path.distance > 2) & (path.distance < 16)
    fronts = (path.east + 1j * path.north + 1.2 * np.exp(1j * yaws))[within]
    apart, _ = cKDTree(np.c_[line.real, line.imag]).query(np.c_[fronts.real, fronts.imag])
    assert apart.max() < 0.01
    angles = KINEMATICS.angles_along(path, direction)
    place, yaw = 0j, np.pi * (direction < 0)
    for travel in np.arange(FINE / 2, 18, FINE):
        front, rear = (np.interp(travel, path.travel, each) for each in angles)
        place += direction * FINE * np.exp(1j * (yaw + rear))
        yaw += direction * FINE * KINEMATICS.curvature(front, rear)
    assert abs(place - line[-1]) < 0.05


@each_way
def test_every_form_of_a_path_gives_the_same_yaw_and_it_ends_along_the_path(direction):
    leg = leg_of([(0, 0.3), (4, 0.5), (9, 0.5)], direction)
    curve, at = Curve(leg), np.arange(0.0, 9.1, 0.2)
    wanted = KINEMATICS.on_leg(curve, at).planned
    assert wanted[25] == pytest.approx(direction * asin(0.3), abs=0.005)
    assert wanted[-1] == pytest.approx(0, abs=1e-3)
    for start in (0.0, 5.0):
        path = path_ahead(curve, ON_LINE, start, 10.0)
        found = np.interp(at, path.distance, KINEMATICS.yaw_offsets(path, direction))
        assert found[at >= start] == pytest.approx(wanted[at >= start], abs=0.005)
    east, north, course = curve.sample(at)[:, :3].T
    yaw = course + np.pi * (direction < 0)
    assert KINEMATICS.on_poses(east + 1j * north, yaw).planned == pytest.approx(wanted, abs=0.005)
    plain = sample_paths(curve, ON_LINE, ON_LINE, [], 2.0, 8.0, 0.0)
    turned = with_yaw_offsets(plain, leg.length, FOUR).poses.yaw[0] - plain.poses.yaw[0]
    assert np.interp(at, plain.distance, turned)[10:] == pytest.approx(wanted[10:], abs=0.005)


def test_kept_yaw_offsets_serve_no_other_path_direction_or_machine():
    path = path_ahead(Curve(leg_of(S_BEND)), ON_LINE, 7.0, 8.0)
    others = [
        (KINEMATICS._replace(wheelbase_m=2.0), path, 1),
        (KINEMATICS, path, -1),
        (KINEMATICS, path._replace(to_go=2.0), 1),
        *(
            (KINEMATICS, path._replace(**{name: getattr(path, name) / 2}), 1)
            for name in ("travel", "course")
        ),
        (KINEMATICS, path._replace(curvature=path.curvature + 0.1), 1),
        (KINEMATICS, path._replace(distance=path.distance - 7), 1),
    ]
    for kinematics, other, direction in others:
        kept = KINEMATICS.on_path(path, 1)
        assert KINEMATICS.on_path(path._replace(speed=2 * path.speed), 1) is kept
        assert not np.array_equal(kinematics.on_path(other, direction).extremes, kept.extremes)
    with pytest.raises(ValueError, match="read-only"):
        kept.planned[0] = 0.0


def test_an_offset_line_has_the_yaw_of_its_own_radius():
    (found,) = KINEMATICS.on_leg(Curve(leg_of([(0, 0.25), (20, 0.25)])), np.array([9.0]), 2).planned
    assert found == pytest.approx(asin(0.6 / 2), abs=0.002)


def test_only_four_wheel_steering_is_given_a_turn_of_two_metres(aroco):
    route = Route(ORIGIN, (leg_of(U_TURN),))
    check_route(route, FOUR)
    with pytest.raises(UserError, match=r"no tighter than 2\.57 m"):
        check_route(route, aroco)
    with pytest.raises(UserError, match=r"no tighter than 1\.42 m"):
        check_route(route, FOUR, 0.7)


def test_it_cannot_leave_a_stop_point_on_its_tightest_circle():
    def cusp(curvature):
        bend = [(0, curvature), (3, curvature)]
        points, courses, _ = true_line(bend, 0j, 0.0)
        onward = leg_of(bend, 1, points[-1], courses[-1] + np.pi)
        return Route(ORIGIN, (leg_of(bend, -1), onward))

    check_route(cusp(KINEMATICS.curvature_from_rest(1.0)), FOUR)
    with pytest.raises(UserError, match="would stray"):
        check_route(cusp(0.6), FOUR)


@pytest.mark.parametrize("tail_m", [0.4, 1.5])
def test_the_fence_must_hold_the_true_outline_and_no_more(tail_m):
    """The turn's centre is abeam of the middle of the wheelbase, so a long tail is outermost."""
    profile, pairs = override(FOUR, {"body.tail_m": tail_m}), [(0, 0.5), (18, 0.5)]
    route = Route(ORIGIN, (leg_of(pairs),))
    outer = hypot(sqrt(4 - 0.36) + 0.65 + MARGIN_M, 0.6 + tail_m + MARGIN_M)
    assert KINEMATICS.outer_radius(2, *np.add(profile.body.outline, MARGIN_M)) == pytest.approx(
        outer
    )

    def fence(radius):  # with room at the start and the end, where the body is along the path
        away = shapely.box(-6, -6, 6, 8) - shapely.Polygon([(0, 2), (-9, 1), (-9, 3)])
        area = shapely.Point(0, 2).buffer(radius, quad_segs=64) | away
        return make_fence([shapely.get_coordinates(area.exterior)])

    check_fence(route, fence(outer + 0.03), profile)
    with pytest.raises(UserError, match="geofence"):
        check_fence(route, fence(outer - 0.03), profile)


def test_the_slower_axle_limits_the_speed_into_a_bend():
    path, slow = whole_path(leg_of(U_TURN)), override(FOUR, {"rear_steering.max_rate_deg_s": 10})
    limits = speed_limits(path, 3.0, slow)
    _, rear = KINEMATICS.angles_along(path, 1)
    assert (limits[1:] * np.abs(np.diff(rear) / np.diff(path.travel))).max() < radians(10)
    assert speed_limits(path, 3.0, FOUR).min() > 2 * limits.min()


def test_widening_goes_on_until_a_stop_point_can_be_left():
    pieces, start, course = [], 0j, 0.0
    for pairs in ([(0, 0), (8, 0), (8.5, 0.6), (10, 0.6)], [(0, 0.6), (2, 0.6)], U_TURN[2:]):
        knots = [(distance - pairs[0][0], bend) for distance, bend in pairs]
        points, courses, _ = true_line(knots, start, course)
        pieces.append(points[bool(pieces) * 10 :: 10])
        start, course = points[-1], courses[-1] + np.pi
    speeds = np.repeat([1, -1, 1], [len(each) for each in pieces])
    widened, (bend,) = widen(waypoints(np.concatenate(pieces), speeds), FOUR)
    assert 1 / FOUR.max_curvature < bend.new_radius_m < 2.57
    assert len(fit_route(widened, FOUR).legs) == 3


@pytest.mark.parametrize(("choice", "least_saved_m"), [("fishtail", 0.4), ("loop", 4.5)])
def test_a_headland_turn_takes_less_room(aroco, choice, least_saved_m):
    track = Route(ORIGIN, (leg_of([(0, 0), (20, 0)]),))
    fixed, steered = (plan_turn(track, each, 3.0, choice, speed=1.5) for each in (aroco, FOUR))
    assert fixed.depth_m - steered.depth_m > least_saved_m
    line = steered.line
    check_route(fit_route(waypoints(line.point, line.speed), FOUR), FOUR)
