"""What OpenStreetMap's tags mean for a plough, and where each kind of export keeps them."""

import json
import re
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from tools.formats.paths.path_geojson import GeoJsonShape

Tags = dict[str, Any]

CREDIT = "Map data © OpenStreetMap contributors, under the Open Database License (ODbL)."
LANE_M = 3.0
# Assumed, and on the narrow side: ploughs take all of it for firm ground.
WIDTHS_BY_KIND_M = {
    "trunk": 7.0,
    "primary": 7.0,
    "secondary": 6.5,
    "tertiary": 6.0,
    "trunk_link": 4.0,
    "primary_link": 4.0,
    "secondary_link": 4.0,
    "tertiary_link": 4.0,
    "unclassified": 5.0,
    "residential": 5.0,
    "living_street": 4.0,
    "road": 4.0,
    "busway": 3.5,
    "service": 3.0,
    "track": 3.0,
    "driveway": 2.5,
    "runway": 18.0,
    "taxiway": 7.5,
    "taxilane": 7.5,
}
_NOT_ROADS = (
    *("bridleway", "construction", "corridor", "cycleway", "footway", "motorway", "motorway_link"),
    *("path", "pedestrian", "platform", "proposed", "raceway", "steps"),
)
_OTHER_LINES = (
    *("barrier", "boundary", "building", "landuse", "leisure", "man_made", "natural"),
    *("power", "railway", "route", "waterway"),
)
_OPEN_BARRIERS = ("entrance", "kerb", "cattle_grid", "height_restrictor")
_HSTORE = re.compile(r'"((?:[^"\\]|\\.)*+)"\s*=>\s*"((?:[^"\\]|\\.)*+)"')


class Hazard(NamedTuple):
    """Something that ploughs keep off."""

    key: str
    values: tuple[str, ...]  # any, if there are none
    form: Literal["area", "line", "point"]
    reach_m: float  # round its line or point
    crossed: bool = False  # a road that is mapped over it leads across it


_HAZARDS = (
    Hazard("building", (), "area", 0.0),
    Hazard("natural", ("water",), "area", 0.0, True),
    Hazard("leisure", ("swimming_pool",), "area", 0.0),
    Hazard("waterway", ("river", "canal"), "line", 3.0, True),
    Hazard("waterway", ("stream", "ditch", "drain"), "line", 0.75, True),
    Hazard("railway", ("rail", "light_rail", "narrow_gauge"), "line", 2.0, True),
    Hazard("highway", ("steps",), "line", 1.0, True),
    Hazard("natural", ("cliff", "tree_row"), "line", 0.5, True),
    Hazard("barrier", (), "line", 0.2),
    Hazard("barrier", (), "point", 0.3),
    Hazard("natural", ("tree",), "point", 0.4),
    Hazard("power", ("pole",), "point", 0.2),
    Hazard("highway", ("street_lamp",), "point", 0.2, True),
)


def with_plain_tags(shape: GeoJsonShape) -> GeoJsonShape:
    """Return the feature with its tags as properties, wherever the export had put them."""
    properties = {key.strip(): value for key, value in shape.properties.items()}
    tags: Tags = {}
    for key in ("tags", "other_tags", "all_tags"):
        tags |= _unpacked(properties.get(key))
    if isinstance(properties.get("tags"), dict) and "id" in shape.feature:
        properties.pop("id", None)  # osmtogeojson's bare number; the feature's own is "way/12"
    if "osm_id" in properties and "fclass" in properties:  # Geofabrik's shapefiles
        tags["highway"] = re.sub(r"_grade\d", "", str(properties["fclass"]))
    given = {key: value for key, value in properties.items() if value not in (None, "")}
    return shape._replace(feature=shape.feature | {"properties": tags | given})


def _unpacked(tags: object) -> Tags:
    """Return tags that are nested, or are text as GDAL writes them: JSON or hstore."""
    if not isinstance(tags, str):
        return tags if isinstance(tags, dict) else {}
    with suppress(ValueError, RecursionError):
        return found if isinstance(found := json.loads(tags, parse_int=float), dict) else {}
    if not tags.startswith('"'):
        return {}
    pairs, start = {}, 0
    while pair := _HSTORE.match(tags, start):
        pairs[pair[1]], start = re.sub(r"\\(.)", r"\1", pair[2]), tags.find('"', pair.end())
        if start < 0:
            break
    return pairs


def tag(tags: Tags, key: str) -> str:
    """Return a tag's value in lower case; nothing if it is absent or says no."""
    value = str(tags.get(key, "")).strip().lower()
    return "" if value in ("no", "false", "f") else value


def osm_id(shape: GeoJsonShape) -> str:
    """Return the element's id, such as "way/12", or nothing."""
    tags = shape.properties
    given = (
        tags.get("@id") or tags.get("osm_way_id") or tags.get("osm_id") or shape.feature.get("id")
    )
    text = f"{given:.0f}" if isinstance(given, float) else str(given)
    if not (found := re.fullmatch(r"(?:(node|way|relation)/|[nwra])?(-?\d{1,19})", text)):
        return ""
    return f"{found[1] or ('node' if shape.kind == 'point' else 'way')}/{found[2]}"


def road_kind(tags: Tags) -> str:
    kind = tag(tags, "highway") or tag(tags, "aeroway")
    return "driveway" if kind == "service" and tag(tags, "service") == "driveway" else kind


def is_drawn_by_user(tags: Tags) -> bool:
    """Return whether a line that is no highway is still meant as a road."""
    return ("width" in tags or "width_m" in tags) and not any(tag(tags, k) for k in _OTHER_LINES)


def why_left_out(shape: GeoJsonShape) -> str:
    """Return what a highway is if ploughs do not sweep it, or else nothing."""
    tags = shape.properties
    kind = road_kind(tags)
    users_own = kind not in _NOT_ROADS and is_drawn_by_user(tags)
    if kind not in WIDTHS_BY_KIND_M and (osm_id(shape) or not users_own):
        return kind
    if shape.kind.endswith("polygon") or tag(tags, "area"):
        return "area"
    if tag(tags, "tunnel") or tag(tags, "covered") or tag(tags, "indoor"):
        return "tunnel or covered road"  # it has no snow, and no sky for the receiver
    if tag(tags, "ford"):
        return "ford"
    return "way with too few nodes" if shape.parts == [] else ""


def layer_of(tags: Tags) -> float:
    with suppress(ValueError):
        if layer := float(tag(tags, "layer")):
            return layer
    return 1.0 if tag(tags, "bridge") else 0.0


def hazard_of(shape: GeoJsonShape) -> Hazard | None:
    tags, is_point = shape.properties, shape.kind.endswith("point")
    if tag(tags, "tunnel") or tag(tags, "location") == "underground":
        return None
    if is_point and tag(tags, "ford"):
        return Hazard("barrier", (), "point", 0.3)
    for hazard in _HAZARDS:
        value = tag(tags, hazard.key)
        meant = value in hazard.values if hazard.values else value and value not in _OPEN_BARRIERS
        if meant and is_point == (hazard.form == "point"):
            return hazard
    return None
