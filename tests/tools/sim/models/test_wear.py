"""Each defect of the steering, the drive and the ground, against its physics."""

from math import degrees, exp, pi, radians, sin, sqrt

import numpy as np
import pytest
from msgspec.structs import replace

from profiles.errors import UserError
from profiles.loader import load_profile
from tests.tools.sim.models.test_plant import EXACT, LEVEL, drive, park
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.course import arc, lay_out, straight
from tools.sim.models.ground import GripPatch, GroundModel, Hillside, SidePull
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.skid_steer import SkidSteer
from tools.sim.models.truth import WorldPose
from tools.sim.models.wear import USED, with_wear
from tools.sim.run import job_for
from tools.sim.scenarios.scenario import Scenario
from tools.sim.scenarios.solo import HARD_SCENARIOS
from tools.sim.scoring.tracking import TrackingScorer

HILL = GroundModel(relief=(Hillside(8),))
UPHILL = pi / 2


def worn(profile, ground=LEVEL, heading=0.0, **defects):
    return park(profile, ground, replace(EXACT, **defects), heading)


def settle(plant, angle_deg, speed=0.0):
    """Return the wheels' angle and the sensor's, in degrees."""
    truth = drive(plant, speed, radians(angle_deg), 4)[-1]
    return degrees(truth.steering), degrees(plant.sensed_steering)


@pytest.mark.parametrize(
    ("kind", "sensed"),
    [("steering_play_deg", (5, 3.5, 0)), ("steering_sensed_play_deg", (4, 4, 1))],
)
def test_play_is_lost_at_each_reversal(aroco, kind, sensed):
    plant = worn(aroco, **{kind: 2.0})
    angles = np.array([settle(plant, angle) for angle in (5, 3.5, 0)])
    assert angles[:, 0] == pytest.approx((4, 4, 1), abs=1e-3)
    assert angles[:, 1] == pytest.approx(sensed, abs=1e-3)
    assert plant.held_steering == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("friction", "expected"), [(0.3, 9), (5.0, 11)])
def test_cornering_pushes_loose_wheels_straighter_unless_friction_holds(aroco, friction, expected):
    plant = worn(aroco, steering_play_deg=2.0, steering_friction_m_s2=friction)
    settle(plant, 15)
    assert settle(plant, 10, speed=2.5)[0] == pytest.approx(expected, abs=0.01)


def test_the_servo_rests_within_its_dead_band(aroco):
    plant = worn(aroco, steering_dead_band_deg=0.5)
    assert settle(plant, 0.45)[0] == 0
    assert 4.5 < settle(plant, 5)[0] < 4.56


def test_a_valve_overshoots_as_a_second_order_system(aroco):
    plant = worn(aroco, valve_lag_s=0.4, steering_dead_share=0.0)
    damping = sqrt(0.3 / 0.4) / 2
    peak = max(truth.steering for truth in drive(plant, 0, 0.05, 4))
    assert peak / 0.05 - 1 == pytest.approx(exp(-pi * damping / sqrt(1 - damping**2)), abs=0.04)


def test_a_valve_has_overlap_and_a_flow_limit(aroco):
    plant = worn(aroco, valve_lag_s=0.05, valve_overlap_deg=0.5, steering_rate_factor=0.4)
    assert settle(plant, 0.45)[0] == 0
    angles = np.degrees([truth.steering for truth in drive(plant, 0, radians(20), 5)])
    assert np.diff(angles).max() / STEP_S == pytest.approx(0.4 * 57)
    assert angles[-1] == pytest.approx(19.5, abs=0.01)


@pytest.mark.parametrize(
    ("rescaled", "command", "expected"),
    [
        (False, 0.19, 0),
        (False, -0.21, -0.21),
        (True, -0.19, 0),
        (True, 0.53, 0.35),
        (True, 3.5, 3.5),
    ],
)
def test_the_drives_dead_zone(aroco, rescaled, command, expected):
    plant = worn(aroco, drive_dead_zone_m_s=0.2, drive_dead_zone_rescaled=rescaled)
    assert drive(plant, command, 0, 8)[-1].speed == pytest.approx(0.97 * expected, abs=1e-3)


def test_it_rolls_back_at_each_start_until_the_drive_bites(aroco):
    plant = worn(aroco, HILL, UPHILL, drive_bite_s=0.3)
    for _ in range(2):
        trace = drive(plant, 1, 0, 2)
        free_fall = GRAVITY * (sin(radians(8)) - 0.03) * 0.3
        assert min(truth.speed for truth in trace) == pytest.approx(-free_fall, rel=0.01)
        assert all(truth.rolling_back == (truth.speed < 0) for truth in trace)
        assert drive(plant, 0, 0, 4)[-1].speed == 0
    assert min(truth.speed for truth in drive(worn(aroco, drive_bite_s=0.3), 1, 0, 1)) == 0


def test_rolling_back_is_not_scored_as_the_next_leg(aroco):
    scorer = TrackingScorer(lay_out(straight(10, 1), straight(5, -1)).moved(0j, UPHILL))
    plant = worn(aroco, HILL, UPHILL, drive_bite_s=0.3)
    assert {scorer.add(truth).leg for truth in drive(plant, 1, 0, 2)} == {0}


@pytest.mark.parametrize(
    ("ground", "draft", "force"),
    [
        (LEVEL, 0.0, 0.29),
        (LEVEL, 1.0, 1.29),
        (HILL, 0.0, 1.66),
        (GroundModel(relief=(Hillside(-8),)), 0.0, -1.07),
        (GroundModel(patches=(GripPatch(0, 0, 100),)), 0.5, 2 * 0.79),
    ],
)
def test_wheels_slip_by_their_force_over_the_grip(aroco, ground, draft, force):
    plant = worn(aroco, ground, UPHILL, wheel_slip_per_m_s2=0.04, draft_m_s2=draft)
    truth = drive(plant, 1, 0, 6)[-1]
    assert plant.wheel_speed == pytest.approx(0.97, abs=1e-3)
    assert 1 - truth.speed / plant.wheel_speed == pytest.approx(0.04 * force, rel=0.04)
    assert drive(plant, 0, 0, 5)[-1].speed == 0


def test_a_side_pull_loads_the_axles_as_a_lever_and_is_not_felt(aroco):
    plant = worn(aroco, side_pull_m_s2=0.3, side_pull_behind_m=0.6)
    # The rear axle takes 1.5 of the pull and the front -0.5, and each carries half of the mass.
    rear, front = 1.4 * 0.3 * 3, 1.4 * 0.3 * -1
    truth = drive(plant, 1.5, radians(rear - front), 8)[-1]
    assert degrees(truth.rear_slip) == pytest.approx(rear, rel=0.02)
    assert degrees(truth.front_slip) == pytest.approx(front, rel=0.02)
    assert truth.specific_force[1] == pytest.approx(0, abs=0.005)


def test_a_patch_pulls_only_what_moves_in_it(aroco):
    plant = worn(aroco, GroundModel(pulls=(SidePull(0, 0, 4, 0.5),)))
    assert drive(plant, 0, 0, 2)[-1].north == 0
    trace = drive(plant, 1.5, 0, 8)
    assert trace[100].rear_slip > 0.02
    assert trace[-1].rear_slip == pytest.approx(0, abs=1e-4)


def test_a_skid_steer_has_no_linkage_to_wear():
    errors = replace(EXACT, steering_play_deg=3, steering_dead_band_deg=2, valve_overlap_deg=2)
    traces = [
        drive(SkidSteer(load_profile("amiga"), each, LEVEL, WorldPose(0, 0, 0)), 1, 0.05, 2)
        for each in (errors, EXACT)
    ]
    assert traces[0] == traces[1]


def test_wear_adds_to_a_machines_own_errors():
    errors = with_wear(ModelErrors(steering_lag_factor=1.7), ["Used"])
    assert errors == replace(USED, steering_lag_factor=1.7)
    with pytest.raises(UserError, match="one of used, hydraulic, cheap-imu, not 'old'"):
        with_wear(errors, ["old"])


def test_every_patch_of_the_hard_scenarios_lies_on_its_course_and_moves_to_a_users_path(aroco):
    own = Scenario(name="own", course=lay_out(straight(10, 1), arc(20, 120, 1)))
    for scenario in (HARD_SCENARIOS["heavy"], HARD_SCENARIOS["trees"]):
        for each in (scenario, scenario.on_route(job_for(own, aroco).route)):
            east, north = each.course.points()
            patches = (*each.ground.pulls, *each.model_errors.reception)
            assert max(np.hypot(east - p.east, north - p.north).min() for p in patches) < 0.3
