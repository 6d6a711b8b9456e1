"""From a raster to the ploughs: rough ground is planned round, sent with the jobs, and avoided."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely

from profiles.errors import UserError
from profiles.loader import load_profile
from tests.tools.fleet.centre.toys import Play
from tests.tools.formats.rasters import sampled, write_tiff
from tools.fleet.centre.summary import summary_of
from tools.formats.rasters import ground as road_ground
from tools.formats.rasters.ground import Dem, read_ground
from tools.planning.allocation.network import Road
from tools.planning.allocation.rough_ground import ROUGH_GROUND, rough_area, with_rough_ground
from tools.sim.models.course import FIELD
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios.airport import AirportRun
from tools.sim.scenarios.road_sites import RoadSite

PLOUGH = load_profile("plough")
SITE = RoadSite(
    "", (Road("lane", 1.6, 0, ((0, 0), (16, 0)), 4.0, 9.0),), (WorldPose(-5.5, 0.0, 0.0),)
)
ROCK = shapely.box(8.0, -0.5, 9.0, 0.5)
AROUND = (-14, -10, 30, 10)


def rocky(east, north):
    return 300 + 0.6 * shapely.contains_xy(ROCK, east, north)


def dem_of(folder, height=rocky, cell=0.1, bounds=AROUND, **options):
    return Dem(
        write_tiff(folder / "d.tif", *sampled(height, FIELD, cell=cell, bounds=bounds)), **options
    )


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    dem = dem_of(tmp_path_factory.mktemp("dem"))
    return with_rough_ground(
        SITE.network, read_ground(dem, SITE.network, PLOUGH, print), [PLOUGH] * 3
    )


def test_only_the_rock_is_ruled_out_and_what_it_leaves_is_named(network):
    assert rough_area(network).hausdorff_distance(ROCK) < 0.5
    play = Play(network, SITE.parked).finish()
    assert all(0 < job.ground.tiles <= network.elevation.tiles for job in play.jobs)
    (left,) = summary_of(play.centre).left
    assert (left.cause, left.barred_by) == ("blocked", ROUGH_GROUND)
    assert 6.5 < left.from_m < 8 < 9 < left.to_m < 10.5


def test_a_plough_sweeps_up_to_the_rock_and_drives_round_it(network):
    pytest.importorskip("casadi")
    run = AirportRun(PLOUGH, site=SimpleNamespace(network=network, robot_specs=SITE.robot_specs))
    run.incidents = []
    while run.world["r1"].truth.east < 11 and run.world.time < 60:
        run.step()
    assert run.world["r1"].truth.east >= 11
    assert shapely.distance(run.scorer.traces()["r1"].outlines(), ROCK).min() > 0.2
    assert run.scorer.coverage_percent(network.surface) > 40


def test_a_hole_in_the_raster_is_an_obstacle(tmp_path):
    dem = dem_of(tmp_path, lambda east, north: np.where(rocky(east, north) > 300, np.nan, 300))
    ground = read_ground(dem, SITE.network, PLOUGH, print)
    assert rough_area(with_rough_ground(SITE.network, ground, [PLOUGH])).covers(ROCK.centroid)


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        ({"bounds": (-14, -10, 10, 10)}, r"does not cover road 'lane' at \(46\.34"),
        ({"cell": 1.0}, "too coarse .* --slopes-only"),
        ({"height": lambda east, _: east * np.nan}, "no heights on the roads"),
    ],
)
def test_a_raster_that_will_not_do_is_refused(tmp_path, raster, message):
    with pytest.raises(UserError, match=message):
        read_ground(dem_of(tmp_path, **raster), SITE.network, PLOUGH, print)


def test_a_coarse_raster_serves_for_slopes_and_a_vast_one_is_refused(tmp_path, monkeypatch):
    dem, said = dem_of(tmp_path, cell=1.0, slopes_only=True), []
    assert read_ground(dem, SITE.network, PLOUGH, said.append).slopes_only
    assert "shows slopes only" in said[0]
    monkeypatch.setattr(road_ground, "MAX_GROUND_BYTES", 1000)
    with pytest.raises(UserError, match="Split the network"):
        read_ground(dem, SITE.network, PLOUGH, print)
