"""Turns OpenStreetMap's nodes, ways and relations into GeoJSON features.

They come as XML, or as the JSON of the Overpass API.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

from profiles.errors import UserError, quoted
from tools.formats.coordinates import parse_number
from tools.formats.paths.path_geojson import JsonObject
from tools.formats.xml_tree import XmlNode, parse_xml

Position = list[float]  # longitude, latitude
_BRANCHES = ("node", "way", "relation", "nd", "tag", "member")


class _Element(NamedTuple):
    kind: str
    id: str
    tags: dict[str, Any]
    position: Position | None  # of a node, or of a way's node in Overpass's `out geom`
    members: list["_Element"]


def features_of_xml(text: str, source: str) -> list[JsonObject]:
    root = parse_xml(text, source, _BRANCHES, (), {})
    if root.tag != "osm":
        raise UserError(
            f"{source} is XML, but its root is {quoted(root.tag)}. Roads are read from "
            "OpenStreetMap's .osm or from GeoJSON."
        )
    # An editor keeps what was deleted in the file, until it is uploaded.
    present = (
        each
        for each in root.all("node", "way", "relation")
        if each.get("action") != "delete" and each.get("visible") != "false"
    )
    return _features([_from_xml(each, source) for each in present])


def features_of_json(elements: list[Any], source: str) -> list[JsonObject]:
    try:
        return _features([_from_json(each, each["type"], each["id"]) for each in elements])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise UserError(f"{source}: its elements are not those of OpenStreetMap.") from None


def _from_xml(node: XmlNode, source: str) -> _Element:
    position = None
    if node.get("lat") or node.get("lon"):
        try:
            position = [parse_number(node.get(key[:3]), key) for key in ("longitude", "latitude")]
        except ValueError as error:
            raise UserError(f"{source}, line {node.line}: {error}.") from None
    return _Element(
        "node" if node.tag == "nd" else node.get("type") or node.tag,
        node.get("id") or node.get("ref"),
        {each.get("k"): each.get("v") for each in node.all("tag")},
        position,
        [_from_xml(each, source) for each in node.all("nd", "member")],
    )


def _from_json(element: JsonObject, kind: str, number: float) -> _Element:
    position = [float(element["lon"]), float(element["lat"])] if "lat" in element else None
    members = [_from_json(each, each["type"], each["ref"]) for each in element.get("members", ())]
    if "geometry" in element:
        members += [_from_json(each or {}, "node", 0) for each in element["geometry"]]
    else:
        members += [_from_json({}, "node", each) for each in element.get("nodes", ())]
    return _Element(kind, f"{number:.0f}", {**element.get("tags", {})}, position, members)


def _features(elements: list[_Element]) -> list[JsonObject]:
    nodes = {each.id: each.position for each in elements if each.kind == "node"}
    ways = {each.id: each for each in elements if each.kind == "way"}
    features: dict[str, JsonObject] = {}  # Overpass may list an element twice
    for element in (each for each in elements if each.tags):
        properties, name = dict(element.tags), f"{element.kind}/{element.id}"
        geometry: JsonObject = {"type": "Point", "coordinates": element.position}
        if element.kind != "node":
            if element.kind == "relation" and properties.get("type") != "multipolygon":
                continue
            lines = [
                [each.position or nodes.get(each.id) for each in way.members]
                for way in _ways_of(element, ways)
            ]
            geometry = {"type": "MultiLineString", "coordinates": [*_unbroken(lines)]}
            properties["@clipped"] = any(None in line for line in lines)
            if element.kind == "relation":
                properties["area"] = "yes"
        if geometry["coordinates"] is not None:
            features[name] = {"id": name, "properties": properties, "geometry": geometry}
    return [*features.values()]


def _ways_of(element: _Element, ways: dict[str, _Element]) -> list[_Element]:
    if element.kind == "way":
        return [element]
    members = (each for each in element.members if each.kind == "way")
    return [each if each.members else ways.get(each.id, each) for each in members]


def _unbroken(lines: Iterable[list[Position | None]]) -> Iterator[list[Position]]:
    """Yield the stretches between missing nodes: a straight line over a gap would be no road."""
    for line in lines:
        for _, run in groupby(line, key=bool):
            if len(positions := [each for each in run if each]) > 1:
                yield positions
