"""Faults at awkward moments, and healthy machines that must not be stopped."""

import time
from math import degrees, radians

import pytest
from msgspec.structs import replace

from agent.schema.orders import Cancel, Restore, Resume, Start, Stop
from drivers.readings import Fix, Inertial, Odometry, SteeringAngle
from profiles.loader import override
from tests.agent.driving import (
    ask,
    drive_by_hand,
    inject,
    parked,
    scenario_of,
    started,
    stays_put,
    until_rest,
)
from tools.sim.models.course import arc, straight
from tools.sim.models.ground import GroundModel, Hillside, Swell
from tools.sim.models.model_errors import ModelErrors
from tools.sim.run import job_for
from tools.sim.scoring.stopping import measure_stop

LINE = scenario_of(straight(9, 1.5))


def count(robot, name):
    return sum(event.name == name for _, event in robot.events)


def heading_error_deg(robot):
    return abs((270 - robot.status.pose.heading_deg - degrees(robot.truth.heading)) % 360 - 180)


@pytest.mark.parametrize("rate_hz", [10, 5])
@pytest.mark.parametrize("fault", ["gnss_gap@0", "gnss_gap@1.3", "gnss_outlier@1"])
def test_a_gap_or_an_outlier_in_a_bend_is_ridden_through(cruising, rate_hz, fault):
    robot = cruising(rate_hz)
    inject(robot, fault)
    until_rest(robot)
    assert robot.status.job.finished
    assert max(abs(mark.lateral_m) for mark in robot.machine.scorer.samples[70:]) < 0.12


@pytest.mark.parametrize("rate_hz", [10, 5])
def test_a_silent_receiver_has_it_all_but_still_in_three_seconds(cruising, rate_hz):
    robot = cruising(rate_hz)
    inject(robot, "gnss_stale")
    robot.run_for(3)
    assert robot.truth.speed < 0.2


@pytest.mark.parametrize("fault", ["rtk_lost", "position_jump"])
def test_a_jump_is_not_steered_after(cruising, fault):
    robot, sound = cruising(), cruising()
    inject(robot, fault)
    until_rest(robot)
    mark = robot.machine.scorer.samples[-1]
    sound.run_until(lambda: sound.machine.scorer.samples[-1].along_m > mark.along_m, 5)
    assert mark.lateral_m == pytest.approx(sound.machine.scorer.samples[-1].lateral_m, abs=0.05)


def test_no_job_starts_on_float(aroco):
    robot = parked(LINE, aroco)
    inject(robot, "rtk_lost")
    robot.run_for(0.3)
    assert "rtk_float" in ask(robot, Start(job=job_for(LINE, aroco))).message
    assert stays_put(robot, 1)


def test_midnight_and_a_stepped_wall_clock_change_nothing(cruising, monkeypatch):
    robot, sound = cruising(), cruising()
    clock = robot.pilot.state.estimator.localizer.clock
    ahead = round(86399.5 - clock.last_epoch, 1)
    clock.offset -= ahead
    robot.tamper = lambda r: (
        replace(r, epoch=round(r.epoch + ahead, 3) % 86400) if isinstance(r, Fix) else r
    )
    monkeypatch.setattr(time, "time", lambda: 0.0)
    for _ in range(15):
        assert robot.tick().command.speed == pytest.approx(sound.tick().command.speed, abs=1e-6)
    assert clock.last_epoch < 2


def test_a_flipping_fix_makes_one_stop_one_alarm_and_waits_for_a_steady_one(cruising):
    robot = cruising(by_itself=True)
    robot.tamper = lambda r: (
        replace(r, kind="rtk_float") if isinstance(r, Fix) and r.time * 3 % 1 < 0.5 else r
    )
    inject(robot, "rtk_lost+2.5")
    until_rest(robot)
    assert stays_put(robot, 27)
    robot.tamper = lambda reading: reading
    assert stays_put(robot, 3)
    assert (count(robot, "safety_stop"), count(robot, "rtk_lost")) == (1, 1)
    assert robot.run_until(lambda: robot.truth.speed > 1, 7)


@pytest.mark.parametrize(
    "what",
    [
        "stop",
        "restart",
        "base_manual+1",
        "heartbeat_lost+1.5",
        "base_fault+0.5",
        "by hand",
        "carried",
    ],
)
def test_it_never_resumes_by_itself_after_anything_but_the_fix(cruising, what):
    robot = cruising(by_itself=True)
    inject(robot, "corrections_old+5")
    until_rest(robot)
    if what == "stop":
        ask(robot, Stop())
    elif what == "restart":
        order = Restore(job=robot.pilot.job, progress=robot.status.job.progress)
        robot.restart()
        ask(robot, order)
    elif what == "by hand":
        drive_by_hand(robot, 0.6, 1.5)
        until_rest(robot)
    elif what == "carried":
        robot.machine.plant.shove_m = 0.5
    else:
        inject(robot, what)
    assert stays_put(robot, 7.5)
    assert ask(robot, Resume()).accepted


def test_manual_control_disengages_and_it_does_not_engage_again(cruising):
    robot = cruising()
    inject(robot, "base_manual+0.5")
    robot.tick()
    assert not robot.run_until(
        lambda: robot.outputs.command.engaged or robot.outputs.command.speed, 5
    )
    assert "manual control" in robot.status.stop_reason


@pytest.mark.parametrize(("fault", "held"), [("corrections_old", False), ("odometry_stale", True)])
def test_a_safety_stop_stays_engaged_and_steers_unless_that_is_in_doubt(cruising, fault, held):
    robot = cruising()
    inject(robot, f"{fault}@1")
    assert robot.run_until(lambda: robot.status.mode != "driving", 2)
    assert robot.truth.speed > 1.5
    commands = [robot.outputs.command, *(robot.tick().command for _ in range(35))]
    assert robot.status.mode == "stopped"
    assert {(command.speed, command.engaged) for command in commands} == {(0, True)}
    assert (len({command.steering for command in commands}) == 1) == held
    assert held or abs(robot.machine.scorer.samples[-1].lateral_m) < 0.05


def test_a_fault_during_an_operators_stop_brakes_at_once_and_latches(cruising):
    robot = cruising()
    ask(robot, Stop())
    inject(robot, "corrections_old+0.2")
    robot.run_for(0.3)
    assert (robot.outputs.command.speed, robot.truth.speed > 1) == (0, True)
    until_rest(robot)
    assert "RTK" in robot.status.stop_reason


@pytest.mark.parametrize("state", ["idle", "aiming", "creeping", "docking", "stopping", "stopped"])
def test_losing_the_receiver_moves_nothing_in_any_state(aroco, state):
    scenario = scenario_of(straight(4, 1), straight(3, -1))
    robot = (parked if state == "idle" else started)(scenario, aroco)
    if state == "docking":
        assert robot.run_until(lambda: robot.pilot.state.task.tracker.phase == "docking", 15)
    elif state not in ("idle", "aiming"):
        robot.run_for(1)
    if state.startswith("stop"):
        ask(robot, Stop())
        robot.run_for(3 * (state == "stopped"))
    inject(robot, "gnss_stale")
    robot.run_for(2)
    assert robot.outputs.command.speed == 0
    until_rest(robot, 3)
    assert not ask(robot, Resume()).accepted
    robot.machine.faults.clear()
    assert stays_put(robot, 2)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("gnss_stuck", "gnss_stuck"),
        ("imu_stuck", "imu_stuck"),
        ("odometry_wrong", "odometry_wrong"),
        ("wheels_reversed", "wheels_reversed"),
        ("wheels_spinning", "odometry_wrong"),
        ("no_progress", "heading_not_found"),
    ],
)
def test_broken_from_the_start_it_stops_within_a_metre_and_works_once_mended(aroco, fault, cause):
    robot = parked(LINE, aroco)
    inject(robot, fault)
    robot.run_for(0.5)
    ask(robot, Start(job=job_for(LINE, aroco)))
    assert until_rest(robot).travelled_m < 1
    assert measure_stop(robot).fault == cause
    robot.machine.faults.clear()
    robot.run_for(2)
    assert ask(robot, Resume()).accepted
    assert robot.run_until(lambda: robot.truth.speed > 1.2, 6)


def test_a_gyrometer_that_sticks_in_a_bend_voids_the_heading(cruising):
    robot = cruising()
    inject(robot, "imu_stuck@2+6")
    robot.run_for(9)
    assert robot.status.pose.heading_deg is None
    assert ask(robot, Resume()).accepted
    assert until_rest(robot).end_error_m < 0.2


def test_a_base_that_never_comes_to_rest_is_named_and_can_be_let_go(cruising):
    robot = cruising()
    inject(robot, "runaway+60")
    assert robot.run_until(lambda: robot.outputs.command.speed == 0, 2)
    assert "emergency stop" in robot.status.stop_reason
    ask(robot, Cancel())
    assert robot.run_until(lambda: robot.status.mode == "idle", 7)
    assert (robot.tick().command.engaged, robot.truth.speed > 1) == (False, True)


def test_a_long_dropout_while_driven_by_hand_leaves_no_false_pose(aroco):
    robot = parked(LINE, aroco)
    drive_by_hand(robot, 2, 3)
    inject(robot, "gnss_stale+25")
    drive_by_hand(robot, 2, 28, steering=0.05)
    robot.run_for(5)
    assert robot.status.ready
    assert robot.status.pose.heading_deg is None or heading_error_deg(robot) < 3


def test_being_carried_slowly_voids_the_heading(cruising):
    robot = cruising()
    ask(robot, Stop())
    until_rest(robot)
    for _ in range(50):
        robot.machine.plant.shove_m = 0.01
        robot.tick()
    assert robot.status.pose.heading_deg is None


def coarse(reading):
    def rounded(values, step):
        return tuple(step * round(value / step) for value in values)

    match reading:
        case Inertial():
            return Inertial(
                reading.time,
                rounded(reading.rates, radians(0.25)),
                rounded(reading.tilt, radians(0.1)),
            )
        case Odometry():
            return Odometry(reading.time, *rounded([reading.speed], 0.1 / 3.6))
        case SteeringAngle():
            return SteeringAngle(reading.time, *rounded([reading.angle], radians(0.5)))
        case Fix():
            lat, lon = rounded((reading.lat, reading.lon), 1e-5 / 60)
            return replace(reading, lat=lat, lon=lon, velocity=None)
    return reading


BENDS = straight(6, 2), arc(6, 90, 2), arc(6, -60, 2), straight(3, 2)
WORN = ModelErrors(
    steering_lag_factor=1.7,
    steering_rate_factor=0.7,
    drive_lag_factor=1.5,
    gnss_rate_hz=5,
    gnss_extra_latency_s=0.07,
)
HEALTHY = {
    "worn": scenario_of(*BENDS, model_errors=WORN),
    "coarse": scenario_of(*BENDS),
    "rough": scenario_of(*BENDS, ground=GroundModel(relief=(Swell(0.04, 3.0),))),
    "steep": scenario_of(
        *BENDS, ground=GroundModel(relief=(Hillside(20),)), model_errors=ModelErrors(grade_slip=0.6)
    ),
    "fast": scenario_of(straight(70, 8), arc(50, 30, 8), straight(35, 8)),
    "stiff": scenario_of(
        arc(4, 60, 1), arc(4, -40, -1), model_errors=ModelErrors(steers_at_rest=False)
    ),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_no_false_alarm(aroco, name):
    robot = started(HEALTHY[name], override(aroco, {"drive.max_speed_m_s": 8}))
    if name == "coarse":
        robot.tamper = coarse
    until_rest(robot)
    assert robot.status.stop_reason == ""
    assert robot.status.job.finished
