"""What every reader of GeoJSON (RFC 7946) needs: the geometries in a file, and their positions."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from profiles.errors import UserError
from profiles.text import quoted
from tools.formats.coordinates import check_count

MAX_DEPTH = 8
LISTED = 5
ORDER = "GeoJSON puts the longitude first"


class Shape(NamedTuple):
    geometry: dict[str, Any]
    feature: dict[str, Any]

    @property
    def kind(self) -> str:
        return _kind(self.geometry)

    @property
    def properties(self) -> dict[str, Any]:
        table = self.feature.get("properties")
        return {key.lower(): table[key] for key in table} if isinstance(table, dict) else {}

    @property
    def parts(self) -> Any:
        """The coordinates as the geometry's Multi form has them."""
        coordinates = self.geometry.get("coordinates")
        return coordinates if self.kind.startswith("multi") else [coordinates]


def only_shape(text: str, source: str, kind: str, purpose: str) -> Shape:
    """The one geometry of this kind or of its Multi form. `purpose` is a plural, as in "paths"."""
    try:
        document = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise UserError(f"{source}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise UserError(f"{source} is nested too deeply.") from None
    found = list(_shapes(document, {}, 0, source))
    wanted = [shape for shape in found if shape.kind.removeprefix("multi") == kind.lower()]
    if not wanted:
        kinds = sorted({quoted(shape.geometry["type"]) for shape in found})[:LISTED]
        instead = f", only {', '.join(kinds)}" if kinds else ""
        raise UserError(f"{source} holds no GeoJSON {kind} or Multi{kind}{instead}.")
    if len(wanted) > 1:
        names = [shape.properties.get("name", shape.feature.get("id")) for shape in wanted[:LISTED]]
        unnamed = f"unnamed {kind.lower().removesuffix('string')}"
        listed = ", ".join(
            quoted(name) if name else f"{unnamed} {number}" for number, name in enumerate(names, 1)
        )
        more = ", ..." if len(wanted) > LISTED else ""
        raise UserError(
            f"{source} holds {len(wanted)} {purpose} ({listed}{more}). Keep one in a file."
        )
    return wanted[0]


def latitudes_and_longitudes(positions: list[Any], source: str) -> tuple[Array, Array]:
    check_count(len(positions), source)
    for number, position in enumerate(positions, 1):
        if not (isinstance(position, list) and [*map(type, position[:2])] == [float, float]):
            raise UserError(
                f"{source}, point {number}: {quoted(position)} is not [longitude, latitude]."
            )
    lon, lat = np.array([position[:2] for position in positions]).reshape(-1, 2).T.copy()
    return lat, lon


def _kind(node: dict[str, Any]) -> str:
    return str(node.get("type")).lower()


def _shapes(node: object, feature: dict[str, Any], depth: int, source: str) -> Iterator[Shape]:
    if depth > MAX_DEPTH:
        raise UserError(f"{source} is nested too deeply.")
    if not isinstance(node, dict):
        return
    if _kind(node) == "feature":
        yield from _shapes(node.get("geometry"), node, depth + 1, source)
    elif isinstance(members := node.get("features", node.get("geometries")), list):
        for member in members:
            yield from _shapes(member, feature, depth + 1, source)
    elif "type" in node:
        yield Shape(node, feature or node)
