import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.geometry.curve import Curve, make_leg
from agent.geometry.reference_path import LateralOffset, path_ahead

RADIUS = 4.0
ANGLES = np.arange(301) * 0.2 / RADIUS  # more than two laps, so each place is passed again
CIRCLE = Curve(
    make_leg(
        1,
        0.2,
        np.c_[
            RADIUS * np.sin(ANGLES),
            -RADIUS * np.cos(ANGLES),
            ANGLES,
            np.full(301, 1 / RADIUS),
            1 + ANGLES,
        ],
    )
)


@given(st.floats(0, 60), st.floats(-1.5, 1.5), st.floats(-1, 1))
def test_a_match_finds_the_foot_on_the_right_lap(distance, left, hint_error):
    angle, radius = distance / RADIUS, RADIUS - left
    match = CIRCLE.match(radius * np.sin(angle), -radius * np.cos(angle), distance + hint_error)
    assert match == pytest.approx((distance, left, angle, 1 / RADIUS), abs=1e-4)


def test_samples_are_interpolated_and_held_past_the_ends():
    assert CIRCLE.length == pytest.approx(60)
    assert CIRCLE.sample(np.array([-5, 2.1, 99]))[:, 4] == pytest.approx([1, 1.525, 16])


def test_distance_runs_on_past_the_ends():
    line = Curve(make_leg(1, 0.5, np.array([[0, 0, 0, 0, 1], [0.5, 0, 0, 0, 1]])))
    assert line.match(-2, 0.3, 0)[:2] == pytest.approx((-2, 0.3))
    assert line.match(4, -0.3, 9)[:2] == pytest.approx((4, -0.3))


def test_curves_of_one_length_are_equal_only_if_their_samples_are():
    assert Curve(make_leg(1, 0.2, CIRCLE.rows)) == CIRCLE
    assert Curve(make_leg(1, 0.2, CIRCLE.rows + 1)) != CIRCLE


@given(st.floats(-3, 63), st.floats(0.1, 30), st.floats(-1.5, 1.5))
def test_a_path_from_kept_blocks_is_the_one_worked_out_afresh(distance, reach, left):
    path_ahead(CIRCLE, LateralOffset(left), distance, reach).east.fill(0)  # a caller's own copy
    kept = path_ahead(CIRCLE, LateralOffset(left), distance, reach)
    fresh = path_ahead(CIRCLE, LateralOffset(left, length=1e3, excess=1e-15), distance, reach)
    for ours, theirs in zip(kept, fresh, strict=True):
        assert np.allclose(ours, theirs, rtol=0, atol=1e-9)
