"""The filters' algebra: derivatives against finite differences, and sound covariances."""

from copy import deepcopy
from random import Random

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from agent.estimation import ekf_states as states
from agent.estimation import fix_fusion, tilt_error
from agent.estimation.kalman import kalman_update, measure_state
from agent.estimation.motion_interval import MotionInterval, MotionStep
from agent.estimation.pose_ekf import PoseEkf
from agent.estimation.sensor_sync import MotionSample
from agent.estimation.vibration import Vibration
from profiles.loader import override
from tests.agent.estimation.synthetic import Bench, tone

STEP = 1e-6


def turning_ekf(profile, seed):
    """Return a filter in a steady turn, forwards or in reverse, with a falsified tilt."""
    uniform, ekf = Random(seed).uniform, PoseEkf.start(profile)
    rates, speed = (0.0, 0.0, uniform(0.25, 0.4)), uniform(1.5, 3) * (-1) ** seed
    ekf.motion = MotionSample(
        time=1.0,
        wheel_speed=speed,
        rates=rates,
        roll=uniform(-0.1, 0.1),
        pitch=uniform(-0.1, 0.1),
        has_gyro=True,
        has_tilt=True,
        vibration=Vibration(rates, rates),
    )
    ekf.state[states.YAW], ekf.state[states.GYRO_SCALE] = uniform(-3, 3), uniform(0.92, 1.08)
    ekf.state[states.TILT] = uniform(-0.03, 0.03), uniform(-0.03, 0.03)
    ekf.tilt_monitor.weight = 1.0
    ekf.lateral_load = ekf.even_load = speed * ekf.calm_yaw_rate + ekf.attitude.slope_load
    return ekf


def derivative(function, ekf, index):
    moved = ekf.copy()
    moved.state[index] += STEP
    return (np.array(function(moved)) - np.array(function(ekf.copy()))) / STEP


POSE = (states.EAST, states.NORTH, states.YAW, states.LATENCY)
SLIP = (states.SCALE, states.COMPLIANCE, states.SLIP_BIAS)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("observe", "columns"),
    [
        (fix_fusion.observe_position, (*POSE, states.TILT_AHEAD, states.TILT_LEFT)),
        (fix_fusion.observe_velocity, POSE + SLIP),
        (fix_fusion.observe_heading, POSE),
    ],
)
def test_a_fix_s_rows_are_the_derivatives_of_its_model(aroco, observe, columns, seed):
    profile = override(aroco, {"gnss.antenna_m": [0.8, -0.3, 2.0]})
    ekf = turning_ekf(profile, seed)
    yaw, speed = ekf.state[states.YAW], ekf.motion.wheel_speed
    velocity = np.exp(1j * yaw) * complex(speed, 0.8 * ekf.motion.rates[2])
    time = ekf.motion.time + ekf.state[states.LATENCY]
    gnss = fix_fusion.GnssMeasurement(time, 0.0, 0.0, (velocity.real, velocity.imag), yaw)
    rows = observe(ekf, gnss, profile).rows
    for column in columns:
        found = -derivative(lambda each: observe(each, gnss, profile).errors, ekf, column)
        assert np.linalg.norm(rows[:, column] - found) <= 0.1 * np.linalg.norm(found) + 1e-6, column


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("column", [states.YAW, states.GYRO_BIAS, states.GYRO_SCALE, *SLIP])
def test_the_covariance_moves_as_the_pose_does(aroco, column, seed):
    ekf = turning_ekf(aroco, seed)
    samples = [replace(ekf.motion, time=1 + count / 50) for count in range(1, 6)]

    def pose(each):
        for sample in samples:
            each.dead_reckon(sample)
        return each.state[:3]

    found, variance = derivative(pose, ekf, column), 1e6  # beside which the process noise is lost
    ekf.covariance = np.diag(variance * states.IDENTITY[column])
    ekf.predict(samples, aroco)
    assert np.linalg.norm(ekf.covariance[:3, column] / variance - found) < 0.2 * np.linalg.norm(
        found
    )


@pytest.mark.parametrize("column", range(states.TILT_AHEAD, states.TILT_CARRIED + 1))
def test_the_tilt_s_rows_are_the_derivatives_of_its_model(aroco, column):
    ekf, interval, step = (
        turning_ekf(aroco, 0),
        MotionInterval(),
        MotionStep(0.02, 0.04, 0.01, 0.02j),
    )
    ekf.state[states.TILT_SETTLING] = 0.4
    interval.add(replace(ekf.motion, linear_acceleration=(0.0, 1.0)), step, use_force=True)
    transition = states.IDENTITY.copy()
    tilt_error.linearise(ekf.state, interval, transition)

    def error(each):
        tilt_error.propagate(each.state, step)
        return each.state[states.TILT]

    found = derivative(error, ekf, column)
    assert np.linalg.norm(transition[states.TILT, column] - found) < 0.05 * np.linalg.norm(found)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_kalman_update_agrees_with_the_information_form(count):
    random = np.random.default_rng(count)
    root, rows, errors = random.normal(size=(5, 5)), random.normal(size=(count, 5)), [0.3] * count
    change, after = kalman_update(root @ root.T, rows, errors, [0.5] * count)
    expected = np.linalg.inv(np.linalg.inv(root @ root.T) + rows.T @ rows / 0.5)
    assert after == pytest.approx(expected)
    assert change == pytest.approx(expected @ rows.T @ errors / 0.5)


def test_measuring_one_state_agrees_with_the_general_update():
    root = np.random.default_rng(0).normal(size=(5, 5))
    covariance = root @ root.T
    change, after = kalman_update(covariance, np.eye(5)[2:3], [1.0], [0.5])
    assert measure_state(covariance, 2, 0.5) == pytest.approx(change)
    assert covariance == pytest.approx(after)


@pytest.mark.parametrize("accelerometer", [True, False])
def test_the_covariance_stays_definite_and_bounded_while_circling(aroco, accelerometer):
    bench = Bench(aroco, 10, accelerometer)
    for _ in range(1500):
        ekf = bench.run_for(0.1, speed=2.0, turning=lambda time: 0.5)
        time = ekf.motion.time + ekf.state[states.LATENCY]
        antenna = fix_fusion.antenna_at(
            ekf, fix_fusion.GnssMeasurement(time, 0, 0, None, None), aroco
        )
        assert fix_fusion.fuse_fix(
            ekf, fix_fusion.GnssMeasurement(time, *antenna, None, None), aroco
        )
    assert np.linalg.eigvalsh(ekf.covariance).min() > -1e-12
    # These two begin below the level at which they settle.
    settled = {states.SIDE_FORCE: 0.1, states.DRIFT_LEFT: 0.2}
    for index, first in (states.INITIAL_SIGMAS | settled).items():
        assert ekf.covariance[index, index] < (1.5 * first) ** 2, index


def test_looking_ahead_leaves_the_filter_as_it_was(aroco):
    bench = Bench(aroco, accelerometer=False)
    ekf = bench.run_for(3, speed=2.0, turning=tone(20, 0.2))

    def packed(each):
        return msgspec.msgpack.encode(each, enc_hook=np.ndarray.tobytes)

    before, ahead = packed(deepcopy(ekf)), ekf.copy()
    ahead.anticipate_slip(0.002, 0.01, 1e-4)
    for speed in [2.0] * 3 + [0.0] * 15:
        ahead.predict(bench.samples(speed, shake=tone(5, 49)), aroco)
    assert packed(ekf) == before != packed(ahead)
