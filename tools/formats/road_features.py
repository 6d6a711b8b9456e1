"""Opens a file of roads, GeoJSON or OpenStreetMap's, and returns its features."""

import bz2
import gzip
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from profiles.errors import UserError, quoted
from profiles.text import MEGABYTE, read_text, wide_encoding
from tools.formats.json_text import JsonDocument
from tools.formats.osm.elements import features_of_json, features_of_xml
from tools.formats.osm.tags import road_kind, with_plain_tags
from tools.formats.paths.path_geojson import GeoJsonShape
from tools.formats.xml_tree import decoded

ROADS_KEY, ROADS_FORMAT = "fieldflock_roads", 1  # beside "features"; 1 if it is absent
MAX_BYTES = 10 * MEGABYTE
MAX_FEATURES = 1000
MAX_OSM_FEATURES = 20_000
_KINDS = ("linestring", "polygon", "point")
_HEAD_BYTES = 256


class RoadFeatures(NamedTuple):
    features: list[GeoJsonShape]
    from_osm: bool  # then not every line is a road, nor every polygon an apron or an obstacle


def read_features(file: Path) -> RoadFeatures:
    text, source = _text(file), str(file)
    if not text.strip():
        raise UserError(f"{file} is empty.")
    document: Any = {}
    if text.lstrip().startswith("<"):
        features, raw = features_of_xml(text, source), True
    else:
        document = JsonDocument(text, source).root
        features, raw = _listed(document, source), "elements" in document
    _check_count(len(features), MAX_OSM_FEATURES, file)
    shapes = [_shape(each) for each in features]
    tagged = any(each and road_kind(each.properties) for each in shapes)
    if not (from_osm := raw or (tagged and ROADS_KEY not in document)):
        _check_count(len(features), MAX_FEATURES, file)
        if None in shapes:
            number = shapes.index(None) + 1
            raise UserError(f"{file}, feature {number}: it has no line, polygon or point.")
    return RoadFeatures([each for each in shapes if each], from_osm)


def _check_count(count: int, limit: int, file: Path) -> None:
    if count > limit:
        raise UserError(f"{file} has {count} features; the limit is {limit}.")


def _text(file: Path) -> str:
    """Return the text. XML may be packed, and says itself how it is encoded."""
    try:
        head = b""
        if file.is_file():  # a pipe can be read only once
            with file.open("rb") as stream:
                head = stream.read(_HEAD_BYTES)
        if b"OSMHeader" in head[:32]:
            raise UserError(
                f"{file} is in OpenStreetMap's binary format, which is not read. "
                f"Convert it: osmium cat {file.name} -o roads.osm"
            )
        opener: Any = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}.get(head[:2])
        start = head.decode(wide_encoding(head) or "utf-8", "ignore").lstrip("\ufeff \t\r\n")
        if not (opener or start.startswith("<")):
            return read_text(file, MAX_BYTES, words_matter=True)
        with (opener or open)(file, "rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or "it is damaged or cut off"
        raise UserError(f"Cannot read {file}: {reason}.") from None
    if len(data) > MAX_BYTES:
        raise UserError(
            f"{file} is larger than the limit of {MAX_BYTES / MEGABYTE:g} MB. "
            "Export a smaller area."
        )
    return decoded(data).lstrip("\ufeff")


def _listed(document: Any, source: str) -> list[Any]:
    match document:
        case {"features": [*features]}:
            pass
        case {"geometry": _}:
            features = [document]
        case {"elements": [*elements]}:
            features = features_of_json(elements, source)
        case _:
            raise UserError(f"{source} is not a GeoJSON FeatureCollection.")
    version = document.get(ROADS_KEY, ROADS_FORMAT)
    if str(version).strip() not in (f"{ROADS_FORMAT}", f"{ROADS_FORMAT:.1f}"):
        raise UserError(
            f"{source}: {ROADS_KEY} is {quoted(version)}, and this fieldflock reads "
            f"{ROADS_FORMAT}. Update fieldflock."
        )
    return features


def _shape(feature: object) -> GeoJsonShape | None:
    if not (isinstance(feature, dict) and isinstance(feature.get("geometry"), dict)):
        return None
    shape = GeoJsonShape(feature["geometry"], feature)
    return with_plain_tags(shape) if shape.kind.removeprefix("multi") in _KINDS else None
