import json

import pytest

from profiles.errors import UserError
from tests.locations import SAMPLES
from tools.formats.roads import read_roads
from tools.sim.scenarios.road_sites import AIRPORT

SAMPLE = SAMPLES / "roads_v1.geojson"
METRE_NORTH = 1 / 111_160


@pytest.fixture
def read(tmp_path):
    def changed(change, encoding="utf-8"):
        document = json.loads(SAMPLE.read_bytes())
        change(document["features"])
        file = tmp_path / "roads.geojson"
        file.write_text(json.dumps(document, ensure_ascii=False), encoding)
        return read_roads(file)

    return changed


def test_the_sample_has_roads_a_junction_an_apron_and_an_obstacle():
    network = read_roads(SAMPLE)
    drive, path = network.roads.values()
    assert (drive.name, drive.width_m, drive.priority, drive.run_off_m) == ("drive", 3.2, 2, 15)
    assert (path.name, network.axes[path.name].length) == ("allée", pytest.approx(26, abs=0.01))
    assert [junction.roads for junction in network.junctions] == [("drive", "allée")]
    assert network.own["allée"].area == pytest.approx(1.6 * (26 - 1.6), abs=0.01)
    assert network.aprons[0].area == pytest.approx(16 * 13, abs=0.1)
    assert [(name, round(shape.area, 1)) for name, shape in network.obstacles] == [("mast", 0.8)]


def test_a_network_that_was_written_reads_back(tmp_path):
    (file := tmp_path / "airport.geojson").write_text(AIRPORT.geojson())
    network = read_roads(file)
    assert network.surface.symmetric_difference(AIRPORT.network.surface).area < 0.5
    assert network.ground.symmetric_difference(AIRPORT.network.ground).area < 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_properties_are_read_as_people_write_them(read, encoding):
    def retype(features):
        features[0]["properties"] = {"NAME": " drive ", "Width ": "3,2 m", "PRIORITY": "2"}
        features[1]["properties"] |= {"priority": None, "verge": ""}
        line = features[1]["geometry"]
        line |= {"type": "MultiLineString", "coordinates": [line["coordinates"]]}

    drive, path = read(retype, encoding).roads.values()
    assert (drive.name, drive.width_m, drive.priority, drive.run_off_m) == ("drive", 3.2, 2, 1.5)
    assert (path.name, path.priority, path.verge_m) == ("allée", 0, 1.5)


def starting_north(metres):
    def move(features):
        features[1]["geometry"]["coordinates"][0][1] += metres * METRE_NORTH

    return move


@pytest.mark.parametrize("metres", [-8, 1.6, 1.8])
def test_roads_join_where_they_cross_or_one_reaches_the_others_edge(read, metres):
    assert len(read(starting_north(metres)).junctions) == 1


def test_a_road_that_is_not_joined_to_where_the_ploughs_stand_is_skipped(read):
    network = read(starting_north(4))
    near = network.in_reach_of([0j])
    (skipped,) = near.skipped
    assert ([*near.roads], skipped.road, skipped.gap_m) == (["drive"], "allée", 2.4)
    on_path = network.axes["allée"].place(10.0)
    assert [each.road for each in network.in_reach_of([on_path]).skipped] == ["drive"]
    assert not network.in_reach_of([0j, on_path]).skipped


def setting(feature, **properties):
    return lambda features: features[feature]["properties"].update(properties)


def drawing(coordinates, feature=1):
    return lambda features: features[feature]["geometry"].update(coordinates=coordinates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda features: features[1]["properties"].pop("width"), "road 'allée' has no width"),
        (setting(1, width=" "), "road 'allée' has no width"),
        (setting(1, width="wide"), "road 'allée': 'wide' is not a width"),
        (setting(1, width=-2), "is not a width"),
        (setting(1, width=True), "is not a width"),
        (setting(1, width=float("nan")), "is not a width"),
        (setting(1, priority="high"), "road 'allée': the priority 'high'"),
        (setting(1, name="\x1b[2J"), "road 2: .* is not a name"),
        (setting(2, kind="hangar"), "'yard': a polygon needs"),
        (setting(3, radius=None), "'mast' has no radius"),
        (drawing([[3.44, 46.34]]), "road 'allée' has fewer than two"),
        (drawing([[3.44, 46.34], [3.44, 46.34]]), "road 'allée' is shorter"),
        (drawing([[46.34, 3.44], [46.35, 3.44]]), "road 'allée', point 1: .* 5 km"),
        (drawing([[500000, 5e6], [500010, 5e6]]), "road 'allée', point 1: .* WGS84"),
        (drawing(None), "road 'allée': its coordinates"),
        (drawing([[[3.44, 46.34]]], 2), "'yard': each ring"),
        (lambda features: features[1].update(geometry=None), "feature 2: it has no line"),
        (lambda features: features.extend(features[:1] * 200), "202 roads; the limit"),
        (list.clear, "holds no LineString"),
    ],
)
def test_a_flaw_is_named_with_its_road(read, change, message):
    with pytest.raises(UserError, match=message):
        read(change)


def test_a_later_format_is_refused(tmp_path):
    (file := tmp_path / "r.geojson").write_text(AIRPORT.geojson().replace('roads": 1', 'roads": 2'))
    with pytest.raises(UserError, match=r"fieldflock_roads is .*2.*reads 1\. Update"):
        read_roads(file)


def test_roads_that_share_a_name_are_numbered(read):
    assert [*read(setting(1, name="Drive")).roads] == ["drive 1", "drive 2"]


def test_a_users_own_word_for_a_highway_leaves_nothing_out(read):
    network = read(setting(1, highway="garden walk"))
    assert [*network.roads] == ["drive", "allée"]
