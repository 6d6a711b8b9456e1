"""Reads a road network from GeoJSON: lines for roads, and any aprons and obstacles."""

import re
from collections import Counter
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from agent.geometry.arrays import Array
from agent.geometry.fence_check import polygon_flaw
from agent.geometry.geodesy import to_plane
from agent.schema.route import Origin
from profiles.errors import UserError, quoted
from profiles.text import MEGABYTE, read_text
from tools.formats.coordinates import check_count, check_positions
from tools.formats.json_text import JsonDocument
from tools.formats.paths.path_geojson import ORDER, GeoJsonShape
from tools.planning.allocation.geometry import Points, RoadLine, Shape, disc, vertices_of
from tools.planning.allocation.network import VERGE_M, Road, RoadNetwork
from tools.planning.fitting.waypoints import Waypoints

ROADS_KEY, ROADS_FORMAT = "fieldflock_roads", 1  # beside "features"; 1 if it is absent
MAX_BYTES = 5 * MEGABYTE
MAX_ROADS = 200
MAX_FEATURES = 1000
MAX_POINTS = 20_000
MAX_REACH_M = 5000.0  # from the first point
WIDTHS_M = (0.5, 100.0)
VERGES_M = (0.0, 100.0)
RADII_M = (0.05, 100.0)
MAX_NAME_LENGTH = 60
MIN_ROAD_M = 1.0
THINNING_M = 0.02

Range = tuple[float, float]
_KINDS = ("linestring", "polygon", "point")
_CONTROL = re.compile("[\\0-\\x1f\\x7f-\\x9f\\ud800-\\udfff]")
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))\s*(m|metres?|meters?)?", re.IGNORECASE)


def read_roads(file: Path, verge_m: float = VERGE_M) -> RoadNetwork:
    """Read and check a network. `verge_m` is for the roads that state none."""
    features, source = _features(file), str(file)
    lines = [each for each in features if each.kind.endswith("linestring")]
    if not lines:
        raise UserError(f"{file} holds no LineString. Draw each road as a line along its middle.")
    if len(lines) > MAX_ROADS:
        raise UserError(f"{file} has {len(lines)} roads; the limit is {MAX_ROADS}.")
    names = [_name(line, f"road {number}", source) for number, line in enumerate(lines, 1)]
    for name, count in Counter(name.casefold() for name in names).items():
        if count > 1:
            shown = quoted(next(each for each in names if each.casefold() == name))
            raise UserError(f"{file}: {count} roads are called {shown}. Give each its own name.")
    places = [f"{file}, road {quoted(name)}" for name in names]
    points = [_points(line, place) for line, place in zip(lines, places, strict=True)]
    if sum(len(each.lat) for each in points) > MAX_POINTS:
        raise UserError(f"{file} has more than the limit of {MAX_POINTS} points.")
    origin, roads = Origin(points[0].lat.item(0), points[0].lon.item(0)), []
    for name, line, place, each in zip(names, lines, places, points, strict=True):
        width = _metres(line, "width", place, WIDTHS_M)
        verge = _metres(line, "verge", place, VERGES_M, verge_m)
        run_off = _metres(line, "run_off", place, VERGES_M, verge)
        roads.append(Road(name, width, _priority(line, place), _axis(each, origin), verge, run_off))
    aprons, obstacles = _surroundings(features, origin, source)
    return RoadNetwork(origin, roads, aprons, obstacles)


def _features(file: Path) -> list[GeoJsonShape]:
    text = read_text(file, MAX_BYTES, words_matter=True)
    if not text.strip():
        raise UserError(f"{file} is empty.")
    document = JsonDocument(text, str(file)).root
    match document:
        case {"features": [*features]}:
            pass
        case {"geometry": _}:
            features = [document]
        case _:
            raise UserError(f"{file} is not a GeoJSON FeatureCollection.")
    if _number(version := document.get(ROADS_KEY, str(ROADS_FORMAT))) != ROADS_FORMAT:
        raise UserError(
            f"{file}: {ROADS_KEY} is {quoted(version)}, and this fieldflock reads {ROADS_FORMAT}. "
            "Update fieldflock."
        )
    if len(features) > MAX_FEATURES:
        raise UserError(f"{file} has {len(features)} features; the limit is {MAX_FEATURES}.")
    shapes = []
    for number, feature in enumerate(features, 1):
        geometry = feature.get("geometry") if isinstance(feature, dict) else None
        shape = GeoJsonShape(geometry, feature) if isinstance(geometry, dict) else None
        if shape is None or shape.kind.removeprefix("multi") not in _KINDS:
            raise UserError(f"{file}, feature {number}: it has no line, polygon or point.")
        shapes.append(shape)
    return shapes


def _surroundings(
    features: list[GeoJsonShape], origin: Origin, source: str
) -> tuple[list[Shape], list[tuple[str, Shape]]]:
    """Aprons and obstacles. Nothing is guessed: a building must never become ground to drive on."""
    aprons, obstacles = [], []
    for number, feature in enumerate(features, 1):
        if feature.kind.endswith("linestring"):
            continue
        name = _name(feature, f"feature {number}", source)
        place, kind = f"{source}, {quoted(name)}", str(_property(feature, "kind")).strip().lower()
        if not isinstance(parts := feature.parts, list):
            raise UserError(f"{place}: its coordinates are not a list.")
        if feature.kind.endswith("point"):
            radius = _metres(feature, "radius", place, RADII_M)
            middles = _in_plane(_checked(parts, place), origin)
            obstacles += [(name, disc(complex(*each), radius)) for each in middles]
        elif kind == "apron":
            aprons += [_polygon(part, origin, place) for part in parts]
        elif kind == "obstacle":
            obstacles += [(name, _polygon(part, origin, place)) for part in parts]
        else:
            raise UserError(f'{place}: a polygon needs the property "kind": "apron" or "obstacle".')
    return aprons, obstacles


def _polygon(rings: Any, origin: Origin, place: str) -> Shape:
    if not (isinstance(rings, list) and rings):
        raise UserError(f"{place}: the polygon's coordinates are not a list of rings.")
    if not all(isinstance(ring, list) and 4 <= len(ring) <= MAX_POINTS for ring in rings):
        raise UserError(f"{place}: each ring of a polygon needs 4 to {MAX_POINTS} points.")
    outer, *holes = (_in_plane(_checked(ring, place), origin) for ring in rings)
    polygon = shapely.Polygon(outer, holes)
    if flaw := polygon_flaw(polygon):
        raise UserError(f"{place}: the polygon {flaw[0]}.")
    return polygon.simplify(THINNING_M)


def _property(line: GeoJsonShape, *keys: str) -> Any:
    """Return a property, or None if it is absent, null or blank, as a GIS leaves an empty cell."""
    table = {key.strip(): value for key, value in line.properties.items()}
    values = (table.get(key) for key in keys)
    return next((each for each in values if each is not None and str(each).strip()), None)


def _name(feature: GeoJsonShape, unnamed: str, source: str) -> str:
    given = _property(feature, "name", "ref", "id") or feature.feature.get("id")
    if given is None:
        return unnamed
    name = " ".join((f"{given:.15g}" if isinstance(given, float) else str(given)).split())
    if not 0 < len(name) <= MAX_NAME_LENGTH or _CONTROL.search(name):
        raise UserError(
            f"{source}, {unnamed}: {quoted(given)} is not a name of 1 to {MAX_NAME_LENGTH} "
            "printable characters."
        )
    return name


def _number(value: object) -> float | None:
    if isinstance(value, str) and (found := _NUMBER.fullmatch(value.strip())):
        return float(found[1].replace(",", "."))
    return value if isinstance(value, float) and isfinite(value) else None


def _metres(
    shape: GeoJsonShape, key: str, place: str, limits: Range, default: float | None = None
) -> float:
    given = _property(shape, key, f"{key}_m", key.replace("_", ""))
    if given is None and default is None:
        raise UserError(f'{place} has no {key}. Give it the property "{key}", in metres.')
    metres, (least, most) = default if given is None else _number(given), limits
    if metres is None or not least <= metres <= most:
        raise UserError(f"{place}: {quoted(given)} is not a {key} of {least:g} to {most:g} metres.")
    return metres


def _priority(line: GeoJsonShape, place: str) -> float:
    given = _property(line, "priority")
    if (priority := 0.0 if given is None else _number(given)) is None:
        raise UserError(
            f"{place}: the priority {quoted(given)} is not a number. The highest is swept first."
        )
    return priority


def _points(line: GeoJsonShape, place: str) -> Waypoints:
    parts = line.parts
    if not (isinstance(parts, list) and parts and all(isinstance(part, list) for part in parts)):
        raise UserError(f"{place}: its coordinates are not a list of points.")
    positions = list(parts[0])
    for part in parts[1:]:
        if part[:1] != positions[-1:]:
            raise UserError(f"{place} is in {len(parts)} parts. Make each part a road of its own.")
        positions += part[1:]
    if len(positions) < 2:
        raise UserError(f"{place} has fewer than two points.")
    return _checked(positions, place)


def _checked(positions: list[Any], place: str) -> Waypoints:
    check_count(len(positions), place)
    for number, position in enumerate(positions, 1):
        if not (isinstance(position, list) and [*map(type, position[:2])] == [float, float]):
            shown = quoted(position)
            raise UserError(f"{place}, point {number}: {shown} is not [longitude, latitude].")
    lon, lat = np.array([position[:2] for position in positions]).reshape(-1, 2).T.copy()
    points = Waypoints(lat, lon, source=place)
    check_positions(points, ORDER)
    return points


def _in_plane(points: Waypoints, origin: Origin) -> Array:
    east, north = to_plane(origin, points.lat, points.lon)
    if (far := ~(np.hypot(east, north) <= MAX_REACH_M)).any():
        raise UserError(
            f"{points.location_text(int(far.argmax()))}: the point is more than "
            f"{MAX_REACH_M / 1000:g} km from the first road's start."
        )
    return np.column_stack((east, north))


def _axis(points: Waypoints, origin: Origin) -> Points:
    line = shapely.LineString(_in_plane(points, origin))
    if line.length < MIN_ROAD_M:
        raise UserError(f"{points.source} is shorter than {MIN_ROAD_M:g} m.")
    return RoadLine(vertices_of(line.simplify(THINNING_M))).coordinates
