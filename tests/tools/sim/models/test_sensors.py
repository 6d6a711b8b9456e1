from math import degrees, radians, sin
from random import Random

import numpy as np
import pytest

from agent.geometry.geodesy import to_plane
from drivers.readings import Command, Fix, Inertial, Odometry, SteeringAngle
from tools.sim.models.course import FIELD
from tools.sim.models.ground import GroundModel, Hillside
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.plant import Plant
from tools.sim.models.sensors import SensorModels
from tools.sim.models.truth import WorldPose


def sense(profile, seconds, speed=0.0, slope_deg=0, seed=1, **model_errors):
    plant = Plant(
        profile,
        ModelErrors(**model_errors),
        GroundModel(relief=(Hillside(slope_deg),)),
        WorldPose(0, 0, 0),
    )
    sensors, readings = SensorModels(plant, FIELD, Random(seed)), []
    for _ in range(50 * seconds):
        plant.command(Command(speed, 0, engaged=True))
        readings += sensors.step()
    return readings


def only(kind, readings):
    return [reading for reading in readings if isinstance(reading, kind)]


def places(fixes):
    return np.array([to_plane(FIELD, fix.lat, fix.lon) for fix in fixes])


def test_the_seed_decides_everything(aroco):
    assert sense(aroco, 1) == sense(aroco, 1) != sense(aroco, 1, seed=2)


def test_parked_on_a_slope(aroco):
    readings = sense(aroco, 25, slope_deg=15)
    times = [reading.time for reading in readings]
    assert times == sorted(times)
    fixes, inertial = only(Fix, readings), only(Inertial, readings)
    assert places(fixes).mean(0) == pytest.approx([0, -1.8 * sin(radians(15))], abs=0.015)
    assert places(fixes).std(0) == pytest.approx([0.009, 0.009], abs=0.002)
    assert fixes[-1].epoch < 10 < fixes[0].epoch  # past midnight
    assert fixes[0].heading is None
    assert len(inertial) == pytest.approx(1250, abs=1)
    bias = np.mean([each.rates[2] for each in inertial])
    assert abs(degrees(bias)) == pytest.approx(0.2, abs=0.02)
    assert degrees(inertial[-1].tilt[0]) == pytest.approx(15, abs=0.5)
    assert {each.speed for each in only(Odometry, readings)} == {0}
    # The angle sensor does not see the offset of the wheels.
    angles = [each.angle for each in only(SteeringAngle, readings)]
    assert np.mean(angles) == pytest.approx(0, abs=1e-3)


def test_a_fix_tells_where_the_antenna_was_one_latency_ago(aroco):
    exact = {"gnss_noise_m": 0, "gnss_wander_m": 0, "steering_offset_deg": 0}
    plant = Plant(aroco, ModelErrors(**exact), GroundModel(), WorldPose(0, 0, 0))
    for _ in range(500):
        plant.command(Command(2, 0, engaged=True))
        truth = plant.step()
    readings = sense(aroco, 10, speed=2, gnss_extra_latency_s=0.1, **exact)
    fixes = only(Fix, readings)[-40:]
    measured_at = truth.time - (truth.east - places(fixes)[:, 0]) / truth.speed
    latency = [fix.time for fix in fixes] - measured_at
    assert np.diff(measured_at) == pytest.approx(0.1, abs=1e-3)
    assert (latency.mean(), latency.std()) == pytest.approx((0.16, 0.008), abs=0.004)
    assert fixes[-1].velocity == pytest.approx((1.94, 0), abs=0.1)
    speeds = [each.speed for each in only(Odometry, readings)[-200:]]
    assert np.mean(speeds) == pytest.approx(1.94 * 1.015, abs=0.003)


def test_five_hertz_and_two_antennas(aroco):
    fixes = only(Fix, sense(aroco, 4, gnss_rate_hz=5, dual_antenna=True))
    assert np.diff([fix.epoch for fix in fixes]) == pytest.approx(0.2)
    assert fixes[-1].heading == pytest.approx(0, abs=0.02)
