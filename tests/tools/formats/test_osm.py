"""Maps from OpenStreetMap, as XML and in each usual export."""

import bz2
import gzip
import json
from html import escape

import pytest
import shapely

from agent.geometry.geodesy import to_wgs84
from profiles.errors import UserError
from tools.formats.roads import read_roads
from tools.sim.models.course import FIELD

HOUSE = [(10, 3), (20, 3), (20, 12), (10, 12), (10, 3)]
HAMLET = [
    (7, [(0, 0), (40, 0)], {"highway": "residential", "name": "Mühlweg", "width": "4,5 m"}),
    (5, [(40, 0), (80, 0)], {"highway": "residential", "name": "Mühlweg", "lanes": "2"}),
    (9, [(40, 0), (40, 30)], {"highway": "service", "service": "driveway"}),
    (11, [(0, 0), (0, -30)], {"highway": "footway", "width": "2"}),
    (12, [(80, 0), (120, 0)], {"highway": "construction"}),
    (13, HOUSE, {"building": "yes", "name": "The Mill"}),
    (14, [(-9, -9), (90, -9), (90, 40), (-9, -9)], {"landuse": "residential"}),
]
STREET = (1, [(0, 0), (30, 0), (60, 0)], {"highway": "service", "name": "Street"})


def position(place):
    return [round(each, 8) for each in reversed(to_wgs84(FIELD, *map(float, place)))]


def xml(ways, nodes=None, missing=()):
    def tagged(tags):
        return "".join(f'<tag k="{k}" v="{escape(v)}"/>' for k, v in tags.items())

    nodes = nodes or {}
    places = [*dict.fromkeys([*(place for _, line, _ in ways for place in line), *nodes])]
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6">']
    for number, place in enumerate(places, 1):
        lon, lat = position(place)
        node = f'<node id="{number}" lat="{lat}" lon="{lon}">{tagged(nodes.get(place, {}))}</node>'
        lines += [node] * (place not in missing)
    for number, line, tags in ways:
        refs = "".join(f'<nd ref="{places.index(place) + 1}"/>' for place in line)
        lines.append(f'<way id="{number}">{refs}{tagged(tags)}</way>')
    return "\n".join([*lines, "</osm>"])


def exported(feature_of, multi=False):
    features = []
    for number, line, tags in HAMLET:
        points = [*map(position, line)]
        kind, points = ("Polygon", [points]) if line[0] == line[-1] else ("LineString", points)
        geometry = {"type": "Multi" * multi + kind, "coordinates": [points] if multi else points}
        features.append({"type": "Feature", "geometry": geometry} | feature_of(number, tags))
    stop = {"type": "Point", "coordinates": position((5, 1))}
    features.append({"geometry": stop} | feature_of(99, {"highway": "bus_stop"}))
    return json.dumps({"type": "FeatureCollection", "features": features})


def as_gdal(number, tags):
    columns = {key: tags.get(key) for key in ("name", "highway", "barrier", "building")}
    rest = ",".join(f'"{key}"=>"{value}"' for key, value in tags.items() if key not in columns)
    return {"properties": {"osm_id": str(number), **columns, "other_tags": rest or None}}


def as_qgis(number, tags):
    columns = {key: tags.get(key) for _, _, each in HAMLET for key in each}
    return {"properties": {"full_id": f"w{number}", "osm_id": str(number), **columns, **tags}}


def as_overpass_json():
    def way(number, line, tags):
        points = [dict(zip(("lon", "lat"), position(each), strict=True)) for each in line]
        return {"type": "way", "id": number, "geometry": points, "tags": tags}

    return json.dumps({"elements": [way(*each) for each in HAMLET]})


FORMS = {
    "xml": xml(HAMLET).encode(),
    "latin-1": xml(HAMLET).replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "utf-16": xml(HAMLET).encode("utf-16"),
    "gzip": gzip.compress(xml(HAMLET).encode()),
    "bzip2": bz2.compress(xml(HAMLET).encode()),
    "overpass": as_overpass_json(),
    "overpass turbo": exported(
        lambda n, t: {"id": f"way/{n}", "properties": {"@id": f"way/{n}", **t}}
    ),
    "osmtogeojson": exported(
        lambda n, t: {"id": f"way/{n}", "properties": {"type": "way", "id": n, "tags": t}}
    ),
    "osmium": exported(lambda n, t: {"properties": {"@type": "way", "@id": n, **t}}),
    "ogr2ogr": exported(as_gdal),
    "qgis": exported(as_qgis, multi=True),
}


@pytest.fixture
def read(tmp_path):
    def saved(content, **options):
        file = tmp_path / "map.osm"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_roads(file, **options)

    return saved


def widths(network):
    return {name: road.width_m for name, road in network.roads.items()}


def is_free(network, east, north):
    return network.free_ground.contains(shapely.Point(east, north))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_map_gives_the_same_network(read, form):
    network = read(FORMS[form])
    assert widths(network) == {"Mühlweg 1": 6.0, "Mühlweg 2": 4.5, "way/9": 2.5}
    assert network.axes["way/9"].place(30.0) == pytest.approx(40 + 30j, abs=0.01)
    assert network.named("MÜHLWEG") == ["Mühlweg 1", "Mühlweg 2"]
    assert (is_free(network, 15, 2.8), is_free(network, 15, 3.2)) == (True, False)  # the house
    assert is_free(network, 25, 3.2)
    assert not network.aprons
    left_out, _, verges = network.notes.lines
    assert left_out == "Left out: footway (1), construction (1)."
    assert "WILL DRIVE on 1.5 m" in verges
    assert "OpenStreetMap contributors" in network.notes.credit


@pytest.mark.parametrize(
    ("tags", "option", "metres"),
    [
        ({"width": "3.5", "lanes": "2"}, 4.0, 3.5),
        ({"width": "10'6\""}, None, 3.2),
        ({"width": "12 ft"}, None, 3.658),
        ({"est_width": "4", "lanes": "2"}, None, 4.0),
        ({"width": "narrow", "lanes": "2"}, None, 6.0),
        ({"width": "0", "lanes": "1;2", "priority": "forward"}, None, 3.0),
        ({"lanes": "1"}, 4.2, 4.2),
    ],
)
def test_a_width_comes_from_the_best_that_is_stated(read, tags, option, metres):
    number, line, own = STREET
    assert widths(read(xml([(number, line, own | tags)]), width_m=option)) == {"Street": metres}


def test_numbers_do_not_depend_on_the_order_of_ways_or_take_anothers_name(read):
    third = (3, [(0, 0), (-20, 0)], {"highway": "track", "name": "Mühlweg 1"})
    expected = {"Mühlweg 1": 3.0, "Mühlweg 2": 6.0, "Mühlweg 3": 4.5, "way/9": 2.5}
    assert widths(read(xml([*HAMLET, third]))) == expected
    assert widths(read(xml([third, *reversed(HAMLET)]))) == expected


def test_no_road_is_drawn_over_missing_nodes(read):
    line = [(0, 0), (20, 0), (30, 40), (40, 0), (70, 0)]
    network = read(xml([(1, line, STREET[2]), (2, [(0, 0)], STREET[2])], missing=[(30, 40)]))
    assert [round(axis.length) for axis in network.axes.values()] == [20, 30]
    assert len(network.pieces) == 2
    assert not is_free(network, 30, 0)
    assert "Left out: way with too few nodes (1)." in network.notes.lines


@pytest.mark.parametrize("barrier", ["bollard", "gate", "lift_gate", "yes"])
def test_a_barrier_parts_a_road_and_cannot_be_driven_round(read, barrier):
    network = read(xml([STREET], {(30, 0): {"barrier": barrier}}))
    assert len(shapely.get_parts(network.free_ground)) == 2
    assert [each.road for each in network.in_reach_of([5 + 0j]).skipped] == ["Street 2"]


def test_an_opening_is_no_barrier_and_a_tree_on_the_verge_is_kept_off(read):
    network = read(xml([STREET], {(30, 0): {"barrier": "entrance"}, (9, 2.6): {"natural": "tree"}}))
    assert [*network.roads] == ["Street"]
    assert is_free(network, 30, 0)
    assert [name for name, _ in network.obstacles] == ["tree node/4"]


def test_a_bridge_joins_nothing_below_it_and_has_no_verge(read):
    ways = [
        STREET,
        (2, [(25, -40), (25, -12)], {"highway": "track"}),
        (3, [(25, -12), (25, 12)], {"highway": "track", "bridge": "yes", "name": "Bridge"}),
        (4, [(60, 0), (90, 0)], {"highway": "service", "tunnel": "yes"}),
    ]
    network = read(xml(ways))
    assert [each.roads for each in network.junctions] == [("way/2", "Bridge")]
    assert is_free(network, 25, 0)
    assert not is_free(network, 27, 0)
    assert is_free(network, 27, -13)
    assert not is_free(network, 27, -11)
    assert "Street is cut where it passes under Bridge." in network.notes.lines
    assert "Left out: tunnel or covered road (1)." in network.notes.lines


def test_a_road_leads_over_a_stream_but_its_verge_does_not(read):
    network = read(xml([STREET, (2, [(20, -30), (20, 30)], {"waterway": "ditch", "width": "1"})]))
    assert [*network.roads] == ["Street"]
    assert is_free(network, 20, 0)
    assert not is_free(network, 20, 2)


def test_a_roundabout_is_two_open_roads_and_a_square_is_left_out(read):
    ring = [(0, 0), (10, -10), (20, 0), (10, 10), (0, 0)]
    square = (2, HOUSE, {"highway": "service", "area": "yes"})
    network = read(xml([(1, ring, {"highway": "service", "junction": "roundabout"}), square]))
    assert [round(axis.length) for axis in network.axes.values()] == [28, 28]
    assert len(network.pieces) == 1
    assert not is_free(network, 10, 0)


def test_a_building_that_is_a_relation_or_is_clipped_is_kept_off(read):
    relation = (
        '<relation id="3"><member type="way" ref="2" role="outer"/>'
        '<tag k="type" v="multipolygon"/><tag k="building" v="barn"/></relation></osm>'
    )
    assert not is_free(read(xml([STREET, (2, HOUSE, {})]).replace("</osm>", relation)), 15, 3.2)
    clipped = read(xml([STREET, (2, HOUSE, {"building": "yes"})], missing=[(20, 12)]), verge_m=3.0)
    assert not is_free(clipped, 15, 3.2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\0\0\0\x0d\n\tOSMHeader\x18", "binary format.*osmium cat"),
        (FORMS["gzip"][:-30], "damaged or cut off"),
        (gzip.compress(bytes(11_000_000)), "larger than the limit"),
        (xml(HAMLET)[:-20], "cut off"),
        (xml(HAMLET).replace('lat="', 'lat="north', 1), "line 3: the latitude"),
        ("<gpx/>", "its root is 'gpx'"),
        ('{"elements": [4]}', "not those of OpenStreetMap"),
        (xml(HAMLET[3:]), r"no road that ploughs can sweep. Left out: footway \(1\)"),
        (xml([(n, *STREET[1:]) for n in range(201)]), "201 roads; the limit is 200. Export a"),
    ],
    ids=range(9),
)
def test_a_flaw_is_named(read, content, message):
    with pytest.raises(UserError, match=message):
        read(content)
