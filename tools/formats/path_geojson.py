"""Paths as GeoJSON (RFC 7946): one LineString, or one MultiLineString whose parts join."""

import json
from collections.abc import Iterator
from contextlib import suppress
from math import nan
from typing import Any, NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_plane
from agent.geometry.route import Origin
from agent.geometry.waypoints import Waypoints
from profiles.errors import UserError
from profiles.text import quoted
from tools.formats.coordinates import check_count, checked

MAX_DEPTH = 8
MAX_PART_GAP = 1.0  # m; parts further apart are separate paths
LISTED = 5


class Line(NamedTuple):
    geometry: dict[str, Any]
    feature: dict[str, Any]

    @property
    def properties(self) -> dict[str, Any]:
        return _lower_case(self.feature.get("properties"))


def parse_geojson(text: str, source: str) -> Waypoints:
    try:
        document = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise UserError(f"{source}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise UserError(f"{source} is nested too deeply.") from None
    line = _only_line(document, source)
    parts = line.geometry.get("coordinates")
    if _kind(line.geometry) == "linestring":
        parts = [parts]
    if not isinstance(parts, list) or not all(isinstance(part, list) for part in parts):
        raise UserError(f"{source}: the line's coordinates are not a list of positions.")
    sizes = [len(part) for part in parts]
    check_count(sum(sizes), source)
    positions = [position for part in parts for position in part]
    for number, position in enumerate(positions, 1):
        if not (isinstance(position, list) and [*map(type, position[:2])] == [float, float]):
            raise UserError(
                f"{source}, point {number}: {quoted(position)} is not [longitude, latitude]."
            )
    lon, lat = np.array([position[:2] for position in positions]).reshape(-1, 2).T.copy()
    waypoints = Waypoints(lat, lon, _speeds(line, sizes, source), source=source)
    checked(waypoints, "GeoJSON puts the longitude first")
    _check_joins(waypoints, sizes)
    return waypoints


def _lower_case(table: object) -> dict[str, Any]:
    return {key.lower(): value for key, value in table.items()} if isinstance(table, dict) else {}


def _kind(node: dict[str, Any]) -> str:
    return str(node.get("type")).lower()


def _geometries(node: object, feature: dict[str, Any], depth: int, source: str) -> Iterator[Line]:
    if depth > MAX_DEPTH:
        raise UserError(f"{source} is nested too deeply.")
    if not isinstance(node, dict):
        return
    if _kind(node) == "feature":
        yield from _geometries(node.get("geometry"), node, depth + 1, source)
    elif isinstance(members := node.get("features", node.get("geometries")), list):
        for member in members:
            yield from _geometries(member, feature, depth + 1, source)
    elif "type" in node:
        yield Line(node, feature or node)


def _only_line(document: object, source: str) -> Line:
    found = list(_geometries(document, {}, 0, source))
    lines = [line for line in found if _kind(line.geometry) in ("linestring", "multilinestring")]
    if not lines:
        kinds = sorted({quoted(line.geometry["type"]) for line in found})[:LISTED]
        instead = f", only {', '.join(kinds)}" if kinds else ""
        raise UserError(f"{source} holds no GeoJSON LineString or MultiLineString{instead}.")
    if len(lines) > 1:
        names = [line.properties.get("name", line.feature.get("id")) for line in lines[:LISTED]]
        listed = ", ".join(
            quoted(name) if name else f"unnamed line {number}"
            for number, name in enumerate(names, 1)
        )
        more = ", ..." if len(lines) > LISTED else ""
        raise UserError(f"{source} holds {len(lines)} paths ({listed}{more}). Keep one in a file.")
    return lines[0]


def _speeds(line: Line, sizes: list[int], source: str) -> Array | None:
    """One speed for the line, one for each part or one for each point."""
    stated = line.properties.get("speeds", line.properties.get("speed"))
    if stated is None:
        stated = _romea_speeds(line.feature.get("extra"))
    if stated is None:
        if "speed" in str(line.feature.get("extra")):
            raise UserError(f"{source}: put the speeds of 'extra' in a property named speed.")
        return None
    if not isinstance(stated, list):
        stated = [stated] * sum(sizes)
    elif len(stated) == len(sizes):
        stated = [
            speed
            for part, size in zip(stated, sizes, strict=True)
            for speed in (part if isinstance(part, list) else [part] * size)
        ]
    if len(stated) != sum(sizes):
        raise UserError(f"{source} has {len(stated)} speeds for {sum(sizes)} points.")
    speeds = np.empty(len(stated))
    for index, speed in enumerate(stated):
        try:
            speeds[index] = nan if speed is None else float(str(speed))
        except ValueError:
            raise UserError(
                f"{source}, point {index + 1}: the speed {quoted(speed)} is not a number."
            ) from None
    return speeds


def _romea_speeds(extra: object) -> object:
    """Romea's tools keep a list of values for each part beside the properties."""
    match extra:
        case {"columns": "speed", "values": parts}:
            return parts
        case {"columns": [*columns], "values": parts} if "speed" in columns:
            column = columns.index("speed")
            with suppress(TypeError, LookupError):
                return [[row[column] for row in part] for part in parts]
    return None


def _check_joins(waypoints: Waypoints, sizes: list[int]) -> None:
    starts = np.cumsum([size for size in sizes if size])[:-1]
    origin = Origin(float(waypoints.lat[0]), float(waypoints.lon[0]))
    ends = np.concatenate([starts - 1, starts])
    east, north = np.clip(to_plane(origin, waypoints.lat[ends], waypoints.lon[ends]), -2e7, 2e7)
    gaps = np.abs(np.diff((east + 1j * north).reshape(2, -1), axis=0)[0])
    if (gaps > MAX_PART_GAP).any():
        part = int((gaps > MAX_PART_GAP).argmax())
        raise UserError(
            f"{waypoints.place(int(starts[part]))}: part {part + 2} of the MultiLineString starts "
            f"{gaps[part]:.1f} m from the end of part {part + 1}. Join them, or keep one in a file."
        )
