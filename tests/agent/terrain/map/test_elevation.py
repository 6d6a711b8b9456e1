import io
import subprocess
import sys

import numpy as np
import pytest
from msgspec.structs import replace

from agent.geometry.curve import make_leg
from agent.schema.jobs import FollowJob
from agent.schema.packed_job import pack_job, unpack_job
from agent.schema.route import Origin, Route
from agent.terrain.map.elevation_map import ElevationMap, check_elevation
from profiles.errors import UserError
from tools.formats.rasters.tiles import build_elevation


def diagonal(length=60.0):
    along, course = np.arange(0, length + 0.05, 0.1), np.radians(215)
    ones = np.ones_like(along)
    rows = [10 + along * np.cos(course), 8 + along * np.sin(course), course * ones, 0 * ones, ones]
    return Route(Origin(45.0, 3.0), (make_leg(1, 0.1, np.column_stack(rows)),))


def beside(along, left):
    cos, sin = np.cos(np.radians(215)), np.sin(np.radians(215))
    return 10 + along * cos - left * sin, 8 + along * sin + left * cos


def hillside(east, north):
    return 1850 + 0.3 * east - 0.2 * north + 0.002 * east * north


@pytest.fixture(scope="module")
def strip():
    return build_elevation(diagonal(), hillside, half_width=5.0)


@pytest.mark.parametrize("shape", [(), (3,), (21, 4, 150)])
def test_the_whole_strip_is_known_to_the_millimetre(strip, shape):
    random = np.random.default_rng(1)
    east, north = beside(random.uniform(-6, 66, shape), random.uniform(-5, 5, shape))
    found = ElevationMap(strip).heights(east, north)
    assert found.shape == shape
    assert np.abs(found - hillside(east, north)).max() <= 0.00051


def test_what_is_off_the_strip_or_no_place_is_unknown(strip):
    east, north = beside(np.array([30.0, 30, -17, 77]), np.array([11.0, -11, 0, 0]))
    east, north = np.r_[east, np.nan, np.inf, -1e300], np.r_[north, 0, 0, 0]
    assert np.isnan(ElevationMap(strip).heights(east, north)).all()


def test_one_unknown_node_takes_its_four_cells():
    def holed(east, north):
        return np.where(np.hypot(east - 6.4, north - 6.4) < 0.01, np.nan, 2.0)

    ground = ElevationMap(build_elevation(diagonal(), holed, 5.0))
    east, north = np.meshgrid(*[6.4 + np.array([-0.15, -0.05, 0.05, 0.15])] * 2)
    unknown = np.isnan(ground.heights(east, north))
    assert unknown[1:3, 1:3].all()
    assert unknown.sum() == 4


def test_it_travels_in_a_job(strip):
    job = FollowJob(id="a", name="a", route=diagonal(), ground=strip, corridor_m=2.0)
    assert unpack_job(io.BytesIO(b"".join(pack_job(job))).read) == job
    check_elevation(strip)


def test_damage_is_refused(strip):
    for change, words in [
        ({"cell": float("nan")}, "cells must be"),
        ({"cell": 0.0}, "cells must be"),
        ({"keys": b""}, "empty"),
        ({"nodes": strip.nodes[:-2]}, "same tiles"),
        ({"keys": strip.keys + b"\0"}, "same tiles"),
        ({"keys": strip.keys[8:] + strip.keys[:8]}, "order"),
        ({"keys": strip.keys[:-8] + b"\xff" * 7 + b"\x7f"}, "range"),
        ({"bases": b"\0\0\0\x80" + strip.bases[4:]}, "10 km"),
    ]:
        with pytest.raises(UserError, match=words):
            check_elevation(replace(strip, **change))


def test_orders_load_no_numpy():
    code = "import sys, agent.pilot.orders; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_no_height_depends_on_how_many_are_read_or_on_what_was_read_before(strip):
    random, used = np.random.default_rng(2), ElevationMap(strip)
    for along in (10, 11, 14, 40, 12):
        east, north = beside(along + random.uniform(-3, 3, 4000), random.uniform(-9, 9, 4000))
        together = used.heights(east, north)
        assert 0 < np.isnan(together).mean() < 0.5
        assert np.array_equal(together, ElevationMap(strip).heights(east, north), equal_nan=True)
        assert np.array_equal(together[:40], used.heights(east[:40], north[:40]), equal_nan=True)
        bounds = round(10 * east.min()), round(10 * north.min()), 90, 130
        fresh = ElevationMap(strip).rectangle(*bounds)
        assert np.array_equal(used.rectangle(*bounds), fresh, equal_nan=True)
