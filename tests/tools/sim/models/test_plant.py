from math import atan, atanh, cos, degrees, hypot, radians, sin, tan

import pytest
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from drivers.readings import Command
from tools.sim.models.constants import STEP_S
from tools.sim.models.ground import GripPatch, GroundModel, Hillside
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.plant import Plant
from tools.sim.models.truth import WorldPose

EXACT = ModelErrors(steering_offset_deg=0, front_slip_factor=1)
LEVEL = GroundModel()
SLOPE = GroundModel(relief=(Hillside(15),))


def park(profile, ground=LEVEL, model_errors=EXACT, heading=0.0):
    return Plant(profile, model_errors, ground, WorldPose(0, 0, heading))


def drive(plant, speed, steering, seconds):
    trace = []
    for _ in range(round(seconds / STEP_S)):
        plant.command(Command(speed, steering, engaged=True))
        trace.append(plant.step())
    return trace


@pytest.mark.parametrize("speed", [0.2, -0.2])
def test_slow_turn_has_the_radius_of_the_geometry(aroco, speed):
    truth = drive(park(aroco), speed, 0.3, 6)[-1]
    assert truth.speed / truth.rates[2] == pytest.approx(1.2 / tan(0.3), rel=0.005)
    assert truth.north > 0  # forwards or back, wheels to the left lead to the left


def test_tyres_slip_outwards_and_twice_as_much_on_half_the_grip(aroco):
    wet = GroundModel(patches=(GripPatch(0, 0, 100),))
    for ground, expected in ((LEVEL, 1.4), (wet, 2.8)):
        truth = drive(park(aroco, ground), 2, 0.15, 10)[-1]
        load = truth.speed * truth.rates[2]
        assert -degrees(truth.rear_slip) / load == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("speed", [0.3, 2.0, -1.0])
def test_crabs_downhill_by_the_angle_that_balances_gravity(aroco, speed):
    truth = drive(park(aroco, SLOPE), speed, 0, 5)[-1]
    most = 0.7 * 9.81 * cos(radians(15))
    slip = radians(1.4) * most * atanh(tan(radians(15)) / 0.7)
    assert atan(truth.side_speed / abs(truth.speed)) == pytest.approx(-slip, rel=0.02)
    assert truth.rear_slip * speed < 0
    assert truth.north < 0


def test_stands_still_on_a_slope_with_the_antenna_leaning_downhill(aroco):
    truth = drive(park(aroco, SLOPE), 0, 0.4, 30)[-1]
    assert hypot(truth.east, truth.north) < 0.001
    assert degrees(truth.roll) == pytest.approx(15)
    assert truth.to_world((0, 0, 1.8))[1] == pytest.approx(-1.8 * sin(radians(15)), abs=0.001)
    assert truth.specific_force[1] == pytest.approx(9.81 * sin(radians(15)), abs=0.001)


def test_climbs_nose_up_and_covers_less_of_the_map(aroco):
    before, truth = drive(park(aroco, SLOPE, heading=radians(90)), 1, 0, 4)[-2:]
    assert degrees(truth.pitch) == pytest.approx(-15)
    assert (truth.north - before.north) / STEP_S == pytest.approx(0.97 * cos(truth.pitch), rel=1e-3)


def test_body_rates_add_up_to_the_attitude_on_twisted_ground(aroco):
    trace = drive(park(aroco, GroundModel(relief=(Hillside(15, 0, 20),))), 2, 0.15, 20)
    first, last = (
        Rotation.from_euler("xyz", (truth.roll, truth.pitch, truth.heading))
        for truth in (trace[0], trace[-1])
    )
    for truth in trace[1:]:
        first *= Rotation.from_rotvec([rate * STEP_S for rate in truth.rates])
    assert degrees((first.inv() * last).magnitude()) < 0.25


def test_cornering_is_limited_by_friction(aroco):
    trace = drive(park(aroco, replace(LEVEL, friction=0.2)), 3.5, 0.43, 8)
    assert 1.5 < max(abs(truth.specific_force[1]) for truth in trace) < 0.21 * 9.81


def test_steering_has_dead_time_lag_rate_limit_end_stop_and_offset(aroco):
    small = [truth.steering for truth in drive(park(aroco), 0, 0.1, 1)]
    assert small[2] == 0
    assert small[14] == pytest.approx(0.063, abs=0.003)  # after the profile's 0.3 s
    large = drive(park(aroco, model_errors=replace(EXACT, steering_offset_deg=1)), 0, 2.0, 3)
    assert degrees(large[10].steering - large[9].steering) / STEP_S == pytest.approx(57)
    assert degrees(large[-1].steering) == pytest.approx(26, abs=0.01)


def test_drive_keeps_its_limits_and_brakes_when_commands_cease(aroco):
    plant = park(aroco)
    trace = drive(plant, 3, 0, 8)
    assert trace[49].speed == pytest.approx(1.0)
    assert trace[-1].speed == pytest.approx(3 * 0.97, abs=0.001)
    silent = [plant.step().speed for _ in range(250)]
    assert silent[20] > 2.9
    assert silent[30] - silent[55] == pytest.approx(1.0)
    assert silent[-1] == 0


def test_a_command_that_is_not_engaged_moves_nothing(aroco):
    plant = park(aroco)
    plant.command(Command(1.0, 0.3, engaged=False))
    truth = [plant.step() for _ in range(20)][-1]
    assert (truth.speed, truth.steering) == (0, 0)
