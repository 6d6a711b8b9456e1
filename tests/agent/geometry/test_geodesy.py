from math import atan2, cos, hypot, inf, isnan, pi, radians, sin

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from agent.geometry.arrays import wrap
from agent.geometry.geodesy import convergence, displacement, to_plane, to_wgs84
from agent.schema.route import Origin


@given(st.floats(-80, 80), st.floats(-180, 180), st.floats(0, 360))
def test_the_plane_agrees_with_geodesics_and_inverts(lat, lon, bearing):
    origin = Origin(lat, lon)
    far_lon, far_lat, _ = Geod(ellps="WGS84").fwd(lon, lat, bearing, 2000)
    east, north = to_plane(origin, far_lat, far_lon)
    assert hypot(east - 2000 * sin(radians(bearing)), north - 2000 * cos(radians(bearing))) < 1e-3
    assert displacement(origin, far_lat, far_lon) == pytest.approx(complex(east, north), abs=1e-3)
    back_lat, back_lon = to_wgs84(origin, east, north)
    assert (back_lat, wrap(radians(back_lon - far_lon))) == pytest.approx((far_lat, 0), abs=1e-9)


def test_true_north_leans_left_east_of_the_origin():
    assert convergence(Origin(45, 3), 45, 4) == pytest.approx(radians(1) * sin(pi / 4), rel=1e-3)


@given(st.floats(-80, 80), st.floats(-180, 180), st.floats(0, 360), st.sampled_from([1e5, 2e6]))
def test_the_convergence_is_the_lean_of_the_projected_meridian(lat, lon, bearing, metres):
    origin = Origin(lat, lon)
    lon, lat, _ = Geod(ellps="WGS84").fwd(lon, lat, bearing, metres)
    lat = min(max(lat, -89.0), 89.0)
    south, north = (to_plane(origin, lat + step, lon) for step in (-1e-3, 1e-3))
    lean = atan2(south[0] - north[0], north[1] - south[1])
    assert abs(wrap(convergence(origin, lat, lon) - lean)) < (1e-8 if metres == 1e5 else 1e-4)


def test_a_point_off_the_globe_has_no_convergence():
    assert isnan(convergence(Origin(45, 3), inf, inf))


@given(st.floats(-1000, 1000))
def test_wrapping_keeps_the_direction(angle):
    assert abs(wrap(angle)) <= pi
    assert (cos(wrap(angle)), sin(wrap(angle))) == pytest.approx((cos(angle), sin(angle)), abs=1e-9)
