"""Each defect of the IMU and the receiver, against its physics."""

from math import atan, degrees, exp, hypot, radians
from random import Random

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from drivers.gnss.codec import GnssCodec
from drivers.readings import Command, Fix, Inertial, NoFix, Odometry
from profiles.loader import load_profile
from tests.tools.sim.models.test_plant import EXACT, LEVEL
from tests.tools.sim.models.test_sensors import only, places, sense
from tools.sim.bench.emulators.devices import DeviceEmulators
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.course import FIELD
from tools.sim.models.ground import GroundModel, Wave
from tools.sim.models.machine import SimulatedMachine
from tools.sim.models.noise import SmoothWander
from tools.sim.models.plant import Plant
from tools.sim.models.reception import PoorReception
from tools.sim.models.sensors import SensorModels
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios import SCENARIOS

QUIET = replace(
    EXACT,
    gyro_bias_deg_s=0,
    gyro_noise_deg_s=0,
    tilt_noise_deg=0,
    tilt_drift_deg=0,
    acceleration_noise_m_s2=0,
)


def ride(profile, seconds, speed=0.0, steering=0.0, ground=LEVEL, **defects):
    """Return the truth and the reading of a noiseless IMU at each step."""
    plant = Plant(profile, replace(QUIET, **defects), ground, WorldPose(0, 0, 0))
    sensors, truths, readings = SensorModels(plant, FIELD, Random(1)), [], []
    for _ in range(round(seconds / STEP_S)):
        plant.command(Command(speed, steering, engaged=True))
        readings += only(Inertial, sensors.step())
        truths.append(plant.truth)
    return truths[: len(readings)], readings


@pytest.mark.parametrize("arm", [(0.0, 0.0, 0.0), (0.9, -0.4, 1.2)])
def test_the_accelerometer_feels_its_own_acceleration_less_gravity(aroco, arm):
    rolling = GroundModel(relief=(Wave(0.6, 40.0, bearing=0.5),))
    truths, readings = ride(aroco, 14, 2.5, 0.2, rolling, imu_position_m=arm)
    track = np.array([truth.to_world(arm) for truth in truths])
    force = np.diff(track, 2, axis=0) / STEP_S**2 + (0, 0, GRAVITY)
    body = Rotation.from_euler("xyz", [(t.roll, t.pitch, t.heading) for t in truths[1:-1]])
    felt = np.array([each.acceleration for each in readings[1:-1]])
    assert np.abs(body.inv().apply(force) - felt)[250:].max() < 0.025
    assert np.ptp(felt[250:, 2]) > 0.07  # well above the tolerance


def test_gyro_scale_and_accelerometer_bias(aroco):
    truths, readings = ride(aroco, 3, 1, 0.3, gyro_factor=1.02, acceleration_bias_m_s2=0.1)
    assert readings[-1].rates[2] == pytest.approx(1.02 * truths[-1].rates[2])
    bias = np.subtract(readings[-1].acceleration, truths[-1].specific_force)
    assert np.abs(bias) == pytest.approx([0.1] * 3)


def test_an_idling_engine_aliases_and_averages_to_nothing(aroco):
    _, readings = ride(aroco, 20, vibration_deg_s=3.0, vibration_m_s2=1.0, vibration_hz=30.0)
    rates = np.degrees([each.rates[2] for each in readings])
    hertz = np.fft.rfftfreq(len(rates), STEP_S)
    assert hertz[np.abs(np.fft.rfft(rates)).argmax()] == pytest.approx(50 - 30, abs=0.5)
    assert (rates.mean(), rates.std()) == pytest.approx((0, 3 * 0.79), abs=0.1)
    assert np.std([each.acceleration[0] for each in readings]) == pytest.approx(0.79, abs=0.04)


def test_tilt_settles_on_the_felt_gravity_with_its_time_constant(aroco):
    _, readings = ride(aroco, 2, 3.5, tilt_settling_s=4.0)  # it gathers speed at 1 m/s²
    nose_up = atan(1 / GRAVITY * (1 - exp(-2 / 4)))
    assert readings[-1].tilt == pytest.approx((0, -nose_up), abs=0.001)


@pytest.mark.parametrize("by_axis", [True, False])
def test_a_long_turn_is_taken_for_tilt(aroco, by_axis):
    truths, readings = ride(aroco, 30, 2, 0.25, tilt_settling_s=4.0, tilt_settles_by_axis=by_axis)
    turn, felt = truths[-1].rates[2], hypot(*truths[-1].specific_force[:2]) / GRAVITY
    expected = felt if by_axis else felt / hypot(1, 4.0 * turn)  # low-passed as it goes round
    assert hypot(*readings[-1].tilt) == pytest.approx(expected, rel=0.02)
    assert readings[-1].tilt[0] > 0


def test_the_gyro_carries_the_tilt_over_waves(aroco):
    waves = GroundModel(relief=(Wave(0.15, 9.0, bearing=0.8),))
    truths, readings = ride(aroco, 15, 0.5, ground=waves, tilt_settling_s=20.0)
    roll = np.degrees([truth.roll for truth in truths])
    assert np.ptp(roll) > 5
    assert np.abs(np.degrees([each.tilt[0] for each in readings]) - roll).max() < 0.1


def test_fixes_jitter_and_fall_behind_for_good(aroco):
    late = {"gnss_delay_spread_s": 0.1, "gnss_backlog_s": 2.5, "gnss_backlog_from_s": 10.0}
    on_time, fixes = (only(Fix, sense(aroco, 20, **each)) for each in ({}, late))
    delay = np.array([b.time - a.time for a, b in zip(on_time, fixes, strict=False)])
    assert (delay[:100].mean(), delay[:100].std()) == pytest.approx((0.05, 0.029), abs=0.007)
    assert delay[100:] == pytest.approx(2.55, abs=0.06)
    assert places(fixes) == pytest.approx(places(on_time)[: len(fixes)])


def test_a_defect_leaves_all_other_noise_as_it_is(aroco):
    spell = PoorReception("float", wander_m=0.4)
    sound, worn = sense(aroco, 2, 1), sense(aroco, 2, 1, vibration_deg_s=5, reception=(spell,))
    assert only(Odometry, sound) == only(Odometry, worn)


def test_float_steps_and_wanders_and_a_false_fix_follows_it(aroco):
    spells = (
        PoorReception("float", 10, 0, 6, step_m=(0.0, 0.2), wander_m=0.4),
        PoorReception("false_fix", 16, 0, 4, step_m=(0.15, 0.0), drift_m_s=(0.0, 0.01)),
    )
    common = {"gnss_states_accuracy": True, "steering_offset_deg": 0}
    true, fixes = (only(Fix, sense(aroco, 25, 1, reception=s, **common)) for s in ((), spells))
    along, error = places(true)[:, 0], places(fixes) - places(true)
    floating = np.array([fix.kind == "rtk_float" for fix in fixes])
    assert along[floating][[0, -1]] == pytest.approx((4, 16), abs=0.15)
    assert error[floating][0] == pytest.approx((0, 0.2), abs=0.02)
    assert np.abs(np.diff(error[floating], axis=0)).max() < 0.03 < np.ptp(error[floating][:, 0])
    false = error[~floating & (along > 10) & (along < 19.8)]
    assert false[[0, -1]].ravel() == pytest.approx((0.15, 0, 0.15, 0.038), abs=0.003)
    assert not error[along > 20.2].any()
    assert [fix.velocity for fix in fixes] == [pytest.approx(f.velocity, abs=1e-5) for f in true]
    stated = {fix.kind: fix.accuracy for fix in fixes}
    assert stated == pytest.approx({"rtk_fixed": 0.014, "rtk_float": 0.18}, abs=0.001)


def test_wander_grows_to_its_stated_size():
    wander = SmoothWander(Random(1), 0.4, 2.0, 0.1)
    assert np.std([wander.step() for _ in range(30_000)]) == pytest.approx(0.4, rel=0.1)


@pytest.mark.parametrize(("kind", "empty"), [("gap", 0), ("no_fix", 10)])
def test_a_gap_is_silent_or_says_so(aroco, kind, empty):
    readings = sense(aroco, 3, reception=(PoorReception(kind, start_s=1, end_s=2),))
    assert not [fix for fix in only(Fix, readings) if 1.1 < fix.time < 2.0]
    assert len(only(NoFix, readings)) == empty


@pytest.mark.parametrize(
    ("source", "speed", "given"), [("rmc", 0, 0), ("rmc", 1, 1), ("none", 1, 0)]
)
def test_some_receivers_give_no_velocity(aroco, source, speed, given):
    fixes = only(Fix, sense(aroco, 2, speed, gnss_velocity=source))[-10:]
    assert {fix.velocity is not None for fix in fixes} == {given}


def test_the_bench_carries_poor_reception_through_real_bytes(aroco):
    errors = replace(EXACT, gnss_states_accuracy=True, gnss_velocity="none")
    scenario = replace(SCENARIOS["flat"], model_errors=errors)
    machine, codec = SimulatedMachine(scenario, aroco, 0), GnssCodec(aroco.gnss)
    machine.add_poor_reception(PoorReception("float", start_s=1, end_s=2, step_m=(0.3, 0.4)))
    machine.add_poor_reception(PoorReception("no_fix", start_s=2, end_s=3))
    devices = DeviceEmulators(machine, scenario, aroco)
    sent = only(Fix | NoFix, [each for _ in range(200) for each in machine.step()])
    heard = [each for one in sent for each in codec.feed(devices.encode(one)[1], one.time)]
    assert list(map(type, heard)) == list(map(type, sent))
    sent, heard = only(Fix, sent), only(Fix, heard)
    assert {(f.kind, f.accuracy, f.velocity) for f in heard} == {
        ("rtk_fixed", 0.014, None),
        ("rtk_float", 0.15, None),
    }
    assert places(heard) == pytest.approx(places(sent), abs=2e-4)


def test_a_receivers_own_imu_carries_the_gyros_scale():
    tractor, errors = load_profile("tractor"), replace(EXACT, gyro_factor=1.1)
    scenario = replace(SCENARIOS["flat"], model_errors=errors, parked_turned_deg=0.0)
    machine = SimulatedMachine(scenario, tractor, 0)
    devices, bearings = DeviceEmulators(machine, scenario, tractor), []
    for step in range(400):
        machine.plant.command(Command(2.0 * (step < 200), radians(20), engaged=True))
        for reading in machine.step():
            port, data = devices.encode(reading)
            bearings += [int(data.split(b",")[12]) / 10] if port == "gnss" else []
    turned = degrees(machine.plant.truth.heading)
    assert bearings[1] - bearings[-1] == pytest.approx(1.1 * turned, abs=0.4)
