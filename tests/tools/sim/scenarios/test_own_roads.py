"""A user's own roads: parking, planning with no robot, the simulated sweep, seeded networks."""

import json
import shlex
from itertools import combinations
from math import dist

import pytest
import shapely
from typer.testing import CliRunner

from agent.schema.vehicles import VehicleSpec
from profiles.errors import UserError
from profiles.loader import load_profile
from tools.cli.main import build
from tools.planning.allocation.geometry import disc
from tools.planning.allocation.network import Road, RoadNetwork
from tools.planning.allocation.records import Plough
from tools.sim.families import roads as family
from tools.sim.models.course import FIELD
from tools.sim.scenarios.networks import LAYOUTS, LENGTHS_M, SeededNetwork, seeded_network
from tools.sim.scenarios.parking import park

PLOUGH = VehicleSpec.of(load_profile("plough"))
LANE = Road("lane", 1.6, 0, ((0, 0), (30, 0)))
# A lane of 15 m in two ways, far from the simulator's usual field, and a stub 100 m away.
MAP = """<osm>
<node id="1" lat="-33.9" lon="151.2"/><node id="2" lat="-33.9" lon="151.20008"/>
<node id="3" lat="-33.9" lon="151.20016"/>
<node id="4" lat="-33.901" lon="151.2"/><node id="5" lat="-33.901" lon="151.20005"/>
<way id="1"><nd ref="1"/><nd ref="2"/><tag k="highway" v="track"/><tag k="name" v="Lane"/></way>
<way id="2"><nd ref="2"/><nd ref="3"/><tag k="highway" v="track"/><tag k="name" v="Lane"/></way>
<way id="3"><nd ref="4"/><nd ref="5"/><tag k="highway" v="track"/><tag k="name" v="Stub"/></way>
</osm>"""


@pytest.fixture
def invoke(tmp_path):
    (file := tmp_path / "map.osm").write_text(MAP)

    def run(line):
        words = [word.replace("MAP", str(file)) for word in shlex.split(line)]
        return CliRunner().invoke(build(words[0]), words)

    return run


def outline(pose):
    return Plough("", PLOUGH, complex(pose.east, pose.north), pose.heading).outline


def test_ploughs_park_two_abreast_on_an_apron_and_face_the_road():
    network = RoadNetwork(FIELD, [LANE], [shapely.box(-30, -9, 0, 9)])
    poses = [(each.east, each.north, each.heading) for each in park(network, PLOUGH, 3)]
    assert poses == [pytest.approx((*at, 0), abs=0.6) for at in ((-6, 3), (-6, -3), (-12, 3))]


def test_ploughs_park_in_file_on_a_road_and_clear_of_an_obstacle():
    post = disc(7 + 0j, 0.5)
    network = RoadNetwork(FIELD, [LANE], obstacles=[("post", post)])
    poses = park(network, PLOUGH, 3)
    assert all(each.north == 0 and outline(each).distance(post) >= 0.7 for each in poses)
    with pytest.raises(UserError, match="room to park 5 of 9 ploughs, on road 'lane'"):
        park(network, PLOUGH, 9)


def test_seeded_networks_are_varied_and_in_one_piece_with_room_to_park():
    sites = [seeded_network(seed) for seed in range(32)]
    for _, network, ploughs in sites:
        assert len(network.pieces) == 1
        assert 2 <= ploughs <= 5
        assert LENGTHS_M[0] <= sum(axis.length for axis in network.axes.values()) <= LENGTHS_M[1]
        poses = park(network, PLOUGH, ploughs)
        assert all(network.ground.contains(outline(each)) for each in poses)
        places = combinations([(each.east, each.north) for each in poses], 2)
        assert min(dist(*pair) for pair in places) > 5
    lanes = [r.width_m / 1.6 / n for _, network, n in sites for r in network.roads.values()]
    assert min(lanes) < 0.3
    assert max(lanes) > 1.3
    assert {each.layout for each in sites} == {*LAYOUTS}
    assert {bool(each.network.aprons) for each in sites} == {True, False}
    assert seeded_network(5).network.roads == sites[5].network.roads


def test_the_centre_plans_with_no_robot_and_closes_a_street_by_its_name(invoke, tmp_path):
    call = "centre MAP --plan-only --profile plough --robots 1 --width 1.6 --verge 4 --json"
    outcome = json.loads(invoke(call).stdout)["outcome"]
    assert outcome["completed"]
    assert outcome["swept_percent"] > 99
    assert [each["road"] for each in outcome["skipped"]] == ["Stub"]
    assert "OpenStreetMap" in outcome["credit"]
    closed = json.loads(invoke(f"{call} --do 'close lane'").stdout)["outcome"]["roads"]
    assert [(each["name"], each["closed"]) for each in closed] == [
        ("Lane 1", True),
        ("Lane 2", True),
    ]
    assert [each.name for each in tmp_path.iterdir()] == ["map.osm"]


@pytest.mark.slow
def test_a_map_is_swept_and_its_time_is_accounted_for(invoke):
    pytest.importorskip("casadi")
    done = invoke("sim roads MAP --robots 1 --width 1.6 --verge 4 --json --report MAP.html")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["completed"], result["collisions"]) == (0, True, 0)
    assert result["least_time_s"] == pytest.approx(14.8 * 1.6 / (2 * 2), abs=0.1)
    uses = {use: share["plough_s"] for use, share in result["time_use"].items()}
    assert sum(uses.values()) == pytest.approx(result["duration_s"], abs=0.3)
    assert 14.8 / 2 < uses["sweeping"] < result["duration_s"] - result["after_99_5_percent_s"] + 3
    assert [each["road"] for each in result["skipped"]] == ["Stub"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sim roads MAP", "sim roads FILE --robots N"),
        ("sim roads MAP --robots 0", "--robots must be from 1 to 32"),
        ("sim roads MAP --robots 1 --width nan", "--width must be from"),
        ("sim roads MAP --robots 1 --speed 0", "--speed must be from"),
        ("sim slope MAP", "only `sim roads` takes a file"),
        ("sim networks --verge 2", "are for `sim roads`"),
        ("centre MAP --robots 2", "are for --plan-only"),
        ("centre MAP --plan-only --robots 1 --profile aroco", "has no blade"),
        ("bench roads MAP --robots 12", "room to park"),
    ],
)
def test_a_wrong_call_is_refused(invoke, line, message):
    error = invoke(line).exception
    assert isinstance(error, UserError)
    assert message in str(error)


@pytest.mark.slow
def test_a_series_of_networks_gives_its_figures_and_a_page(invoke, monkeypatch, tmp_path):
    pytest.importorskip("casadi")
    network = RoadNetwork(FIELD, [Road("lane", 1.6, 0, ((0, 0), (10, 0)), 4.0, 12.0)])
    monkeypatch.setattr(family, "seeded_network", lambda _: SeededNetwork("lane", network, 1))
    done = invoke("sim networks --runs 2 --json --report MAP.html")
    series = json.loads(done.stdout)
    ratios = [each["result"]["duration_s"] / 4.0 for each in series["runs"]]
    assert (done.exit_code, series["completed_runs"], series["collisions"]) == (0, 2, 0)
    assert series["worst_time_ratio"] == pytest.approx(max(ratios), abs=0.06)
    assert (tmp_path / "map.osm.html").read_text().count("<img") == 6
