from functools import cache

import numpy as np
import pytest
import shapely
from msgspec.structs import replace

from agent.geometry.curve import Curve
from agent.geometry.reachable_set import MachinePoses
from agent.geometry.reference_path import LateralOffset, path_ahead
from agent.pilot.safety import geofence
from agent.pilot.safety.geofence import Allowance
from agent.schema.orders import Resume, Start
from profiles.loader import load_profile
from tests.agent.driving import ask, fault_names, inject, parked, scenario_of, started, until_rest
from tests.agent.geometry.test_kinematics import leg_of
from tests.agent.pilot.safety.beside_the_fence import run_trial
from tools.sim.models.course import straight
from tools.sim.models.model_errors import ModelErrors
from tools.sim.run import job_for
from tools.sim.scenarios.fences import fence_of, min_clearance

FIELD = shapely.box(-20, -8, 20, 8)


def fenced(area, speed=2.0, length=12, dual_antenna=True):
    model_errors = ModelErrors(dual_antenna=dual_antenna, drive_lag_factor=1.3)
    return scenario_of(
        straight(length, speed), model_errors=model_errors, parked_left_m=0, fence=fence_of(area)
    )


def clearance(robot, scenario):
    truths = [mark.truth for mark in robot.machine.scorer.samples]
    return min_clearance(scenario.fence, truths, robot.pilot.profile.body)


@pytest.mark.parametrize("speed", [3.5, -1.5])
def test_it_stops_before_a_fence_across_the_path_and_cannot_be_inched_out(aroco, speed):
    scenario = fenced(shapely.box(-8, -8, 10, 8), speed, 25)
    robot = started(scenario, aroco)
    until_rest(robot)
    assert fault_names(robot) == {"geofence_ahead"}
    for _ in range(6):
        answer = ask(robot, Resume())
        until_rest(robot)
    assert "geofence" in answer.message
    assert 0.05 < clearance(robot, scenario) < 0.4


def test_pushed_over_the_fence_it_says_so_and_refuses_to_resume(aroco):
    robot = started(fenced(shapely.box(-20, -8, 20, 1.7)), aroco)
    inject(robot, "outside_geofence@2")
    robot.run_for(8)
    assert "outside_geofence" in fault_names(robot)
    assert not ask(robot, Resume()).accepted


def test_it_slows_past_a_post_and_arrives(aroco):
    scenario = fenced(FIELD - shapely.Point(7, 1.25).buffer(0.2))
    robot = started(scenario, aroco)
    until_rest(robot)
    assert robot.status.job.finished
    assert clearance(robot, scenario) == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize("gap", [0.35, 1.5])
@pytest.mark.parametrize(
    "faults", [["steering_not_following@5"], ["steering_not_following@5", "tick_late@5"]]
)
def test_steering_that_runs_away_beside_a_wall_does_not_cross_it(aroco, gap, faults):
    scenario = fenced(shapely.box(-20, -0.65 - gap, 30, 0.65 + gap), 3.5, 25)
    robot = started(replace(scenario, parked_turned_deg=0), aroco)
    inject(robot, *faults)
    assert until_rest(robot).travelled_m > 0.8
    assert clearance(robot, scenario) > 0


def test_a_jumped_position_is_not_trusted_near_the_fence(aroco):
    scenario = fenced(shapely.box(-20, -2.2, 20, 8))
    robot = started(scenario, aroco)
    inject(robot, "position_jump@3")
    until_rest(robot)
    robot.run_for(3)
    ask(robot, Resume())
    until_rest(robot)
    assert not robot.status.job.finished
    assert clearance(robot, scenario) > 0


@pytest.mark.parametrize(
    ("south", "dual_antenna", "message"),
    [(0.3, True, "outside the geofence"), (-2, False, "drive 1 m by hand")],
)
def test_a_job_is_refused_outside_or_too_near_to_find_the_heading(
    aroco, south, dual_antenna, message
):
    scenario = fenced(shapely.box(-20, south, 20, 8), dual_antenna=dual_antenna)
    assert message in ask(parked(scenario, aroco), Start(job=job_for(scenario, aroco))).message


@pytest.mark.parametrize("name", ["aroco", "aroco-trailer"])
def test_a_lap_beside_the_fence_runs_at_working_speed_as_the_planner_is_told(name):
    profile, scenario = load_profile(name), fenced(shapely.box(-20, -1.65, 30, 20), 1.0, 20)
    robot = started(replace(scenario, parked_turned_deg=0), profile)
    robot.run_for(7)
    assert min(each.truth.speed for each in robot.machine.scorer.samples[-30:]) > 0.97
    assert allowed_at(scenario.fence, 0j, profile, top=1.0) == 1.0


def allowed_at(fence, axle, profile, top=3.5, **allowance):
    poses = MachinePoses(np.array([axle]), *np.zeros((3, 1)))
    return geofence.allowed_speeds(fence, poses, 1, top, profile, Allowance(**allowance))[0]


def test_the_robot_keeps_to_the_speed_that_is_worked_out_for_its_path(aroco):
    scenario = fenced(shapely.box(-20, -2, 40, 20), 3.0, 30)
    robot = started(replace(scenario, parked_turned_deg=0), aroco)
    robot.run_for(6)
    assert robot.truth.speed == pytest.approx(allowed_at(scenario.fence, 0j, aroco), rel=0.07)


@pytest.mark.parametrize(("name", "gap"), [("aroco", 0.55), ("amiga", 1.3)])
def test_a_machine_under_load_runs_steadily_beside_the_fence(name, gap):
    profile = load_profile(name)
    scenario = fenced(shapely.box(-20, -profile.body.outline[2] - gap, 40, 20), 2.0, 30)
    robot = started(replace(scenario, parked_turned_deg=0).with_wear(["hydraulic"]), profile)
    robot.run_for(6)
    assert not robot.run_until(lambda: robot.pilot.state.task.monitor.braking_for_fence, 8)
    assert robot.truth.speed > 0.8 * allowed_at(scenario.fence, 0j, profile)


def test_doubt_of_the_position_counts_as_a_nearer_fence_and_slip_slows_it(aroco):
    fence = fence_of(shapely.box(-20, -2, 40, 20))
    sure = allowed_at(fence, 0j, aroco)
    assert allowed_at(fence, 0j, aroco, position_m=0.5) == allowed_at(fence, -0.5j, aroco) < sure
    assert allowed_at(fence, 0j, aroco, sideslip=0.1) < sure
    assert allowed_at(fence, 0j, aroco, curvature=0.05) < sure


def test_a_hole_wholly_inside_the_reachable_set_is_seen(aroco):
    fence = fence_of(FIELD - shapely.Point(3.5, 0).buffer(0.05))
    run_m = geofence.stopping_distance_m(allowed_at(fence, 0j, aroco), aroco.drive)
    assert 1.2 < run_m < 3.5 - aroco.body.outline[1] - geofence.MARGIN_M


def test_the_gyro_shows_a_turn_that_a_stuck_steering_sensor_hides(cruising):
    robot = cruising()
    estimate = robot.pilot.state.estimator.update(
        robot.truth.time, (), robot.outputs.command, robot.pilot.profile
    )
    turning = replace(estimate, speed=2.0, steering=0.0, yaw_rate=0.6)
    sensed, felt = geofence.present_poses(turning, robot.pilot.profile).steered
    assert (sensed, felt) == pytest.approx((0.0, 0.3), abs=0.03)


@pytest.mark.parametrize("seed", [0, 1, 4, 5])
def test_no_failure_at_the_allowed_speed_takes_the_outline_over(seed):
    trial = run_trial(seed)
    assert trial.clearance_m > 0, trial.story
    assert trial.speed_m_s > 0.3
    assert not trial.stopped_unprovoked


def test_those_failures_cross_a_guard_that_takes_the_steering_to_be_sound(monkeypatch):
    monkeypatch.setattr(geofence, "RUN_OFF_FACTOR", 0.01)
    monkeypatch.setattr(geofence, "_tables", cache(geofence._tables.__wrapped__))
    monkeypatch.setattr(geofence, "_radii", cache(geofence._radii.__wrapped__))
    assert any(run_trial(seed).clearance_m == 0 for seed in (2, 1, 3))


@pytest.mark.parametrize("name", ["aroco", "aroco-trailer"])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_shortcut_far_from_the_fence_changes_no_verdict(name, direction, monkeypatch):
    profile, fence, random = load_profile(name), fence_of(FIELD), np.random.default_rng(0)
    cases = []
    for east, north, yaw, hitch, speed in random.uniform(-1, 1, (60, 5)) * (19, 7, 3, 1, 1):
        poses = MachinePoses(*np.array([[complex(east, north)]]), *np.array([[yaw], [0], [hitch]]))
        cases.append((fence, poses, direction, 1 + speed, Allowance(0.3, 0.05), profile))
    quick = [geofence.check(*case) for case in cases]
    monkeypatch.setattr(geofence, "least_depth", lambda fence, point: 0.0)
    assert quick == [geofence.check(*case) for case in cases]
    assert 0 < sum(bool(verdict.faults) for verdict in quick) < len(cases)


def test_a_path_that_is_found_deep_enough_truly_is_and_few_are_missed():
    area = shapely.box(-25, -12, 25, 12) - shapely.Point(3, 2).buffer(0.1)
    fence, random, found, deep = fence_of(area), np.random.default_rng(0), 0, 0
    for east, north, course, bend, aside in random.uniform(-1, 1, (150, 5)) * (20, 10, 3, 0.3, 1):
        curve = Curve(leg_of([(0, bend), (12, -bend)], 1, complex(east, north), course))
        path, axle = path_ahead(curve, LateralOffset(0.0), 0.0, 12.0), complex(east, north + aside)
        travel = np.linspace(0, 8, 200)
        points = np.append(axle, np.interp(travel, path.travel, path.east + 1j * path.north))
        places = shapely.points(points.real, points.imag)
        depth_m = (shapely.distance(area.boundary, places) * area.contains(places)).min()
        assert not geofence._path_is_deeper(fence, axle, path, 8.0, depth_m + 0.001)
        if depth_m > 4:
            deep += 1
            found += geofence._path_is_deeper(fence, axle, path, 8.0, depth_m - 3)
    assert found == deep > 20
