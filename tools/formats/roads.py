"""Reads a road network: lines for roads, and any aprons and obstacles.

The file is GeoJSON, or a map from OpenStreetMap.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from msgspec.structs import replace

from agent.geometry.arrays import Array
from agent.geometry.fence_check import polygon_flaw
from agent.geometry.geodesy import to_plane
from agent.schema.route import Origin
from profiles.errors import UserError, plain, quoted
from tools.formats.coordinates import check_count, check_positions
from tools.formats.osm import tags as osm
from tools.formats.osm.layout import MIN_ROAD_M, MappedRoad, lay_flat
from tools.formats.paths.path_geojson import ORDER, GeoJsonShape
from tools.formats.road_features import read_features
from tools.planning.allocation.geometry import RoadLine, Shape, disc, vertices_of
from tools.planning.allocation.network import VERGE_M, MapNotes, Road, RoadNetwork
from tools.planning.fitting.waypoints import Waypoints

MAX_ROADS = 200
MAX_POINTS = 20_000
MAX_REACH_M = 5000.0  # from the first point
WIDTHS_M = (0.5, 100.0)
VERGES_M = (0.0, 100.0)
RADII_M = (0.05, 100.0)
MAX_NAME_LENGTH = 60
THINNING_M = 0.02
FOOT_M, INCH_M = 0.3048, 0.0254

Range = tuple[float, float]
_CONTROL = re.compile("[\\0-\\x1f\\x7f-\\x9f\\ud800-\\udfff]")
_DECIMAL = r"(\d{1,20}(?:[.,]\d*)?|[.,]\d+)"
_NUMBER = re.compile(rf"([-+]?{_DECIMAL})\s*(m|metres?|meters?)?", re.IGNORECASE)
_FEET = re.compile(
    rf"{_DECIMAL}\s*(?:['\u2019\u2032]|ft|feet|foot)\s*(?:{_DECIMAL}\s*(?:[\"\u201d\u2033]|''|in)?)?",
    re.IGNORECASE,
)
_LISTED_NOTES = 10


def read_roads(
    file: Path, verge_m: float | None = None, width_m: float | None = None
) -> RoadNetwork:
    """Read and check a network. `verge_m` and `width_m` are for the roads that state none."""
    for flag, value, (low, high) in (
        ("--verge", verge_m, VERGES_M),
        ("--width", width_m, WIDTHS_M),
    ):
        if value is not None and not low <= value <= high:
            raise UserError(f"{flag} must be from {low:g} to {high:g}, not {value:g}")
    (features, from_osm), source = read_features(file), str(file)
    reader = _RoadReader(source, from_osm, VERGE_M if verge_m is None else verge_m, width_m)
    origin, ways = reader.ways([each for each in features if reader.is_road(each)])
    drawn = [each for each in features if not from_osm or _is_marked(each)]
    aprons, obstacles = _surroundings(drawn, origin, source)
    if from_osm:
        ways, mapped, cuts = lay_flat(ways, features, origin, source)
        obstacles += mapped
        reader.notes += cuts
    reader.check_count(len(ways))
    notes = MapNotes(reader.all_notes(), osm.CREDIT * from_osm)
    return RoadNetwork(origin, _numbered(ways), aprons, obstacles, notes=notes)


class _RoadReader:
    """Turns lines into roads, and keeps count of what it leaves out and what it assumes."""

    def __init__(self, source: str, from_osm: bool, verge_m: float, width_m: float | None) -> None:
        self._source, self._from_osm = source, from_osm
        self._verge_m, self._width_m = verge_m, width_m
        self._left_out: Counter[str] = Counter()
        self._assumed: Counter[str] = Counter()
        self.notes: list[str] = []  # on single roads

    def is_road(self, feature: GeoJsonShape) -> bool:
        is_line, tags = feature.kind.endswith("linestring"), feature.properties
        if not self._from_osm:
            return is_line
        if feature.kind.endswith("point") or _is_marked(feature):
            return False
        if not osm.road_kind(tags):
            return is_line and osm.is_drawn_by_user(tags)
        if why := osm.why_left_out(feature):
            self._left_out[why[:MAX_NAME_LENGTH]] += 1
        return not why

    def check_count(self, roads: int) -> None:
        if roads > MAX_ROADS:
            advice = " Export a smaller area." * self._from_osm
            raise UserError(f"{self._source} has {roads} roads; the limit is {MAX_ROADS}.{advice}")
        if not roads and self._from_osm:
            left_out = f" Left out: {_counted(self._left_out)}." * bool(self._left_out)
            raise UserError(f"{self._source} holds no road that ploughs can sweep.{left_out}")
        if not roads:
            raise UserError(
                f"{self._source} holds no LineString. Draw each road as a line along its middle."
            )

    def ways(self, lines: Sequence[GeoJsonShape]) -> tuple[Origin, list[MappedRoad]]:
        self.check_count(len(lines))
        parts = []
        for number, line in enumerate(lines, 1):
            name = _name(line, f"road {number}", self._source, self._from_osm)
            place = f"{self._source}, road {quoted(name)}"
            road = self._road(line, name, place)
            parts += [(road, line, each) for each in _parts(line, place)]
            self.check_count(len(parts))
        if sum(len(points.lat) for *_, points in parts) > MAX_POINTS:
            raise UserError(f"{self._source} has more than the limit of {MAX_POINTS} points.")
        origin, ways = Origin(parts[0][2].lat.item(0), parts[0][2].lon.item(0)), []
        for road, line, points in parts:
            drawn = shapely.LineString(_in_plane(points, origin))
            if drawn.length >= MIN_ROAD_M:
                axis = RoadLine(vertices_of(drawn.simplify(THINNING_M))).coordinates
                ways.append(
                    MappedRoad(
                        replace(road, axis=axis), line.properties | {"@id": osm.osm_id(line)}
                    )
                )
            elif self._from_osm:
                self._left_out[f"way under {MIN_ROAD_M:g} m"] += 1
            else:
                raise UserError(f"{points.source} is shorter than {MIN_ROAD_M:g} m.")
        return origin, ways

    def all_notes(self) -> tuple[str, ...]:
        notes = [f"Left out: {_counted(self._left_out)}."] * bool(self._left_out)
        if self._assumed:
            notes.append(
                f"Widths are assumed for roads that state none: {_counted(self._assumed)}."
            )
        single = [*dict.fromkeys(self.notes)]
        notes += single[:_LISTED_NOTES]
        if rest := single[_LISTED_NOTES:]:
            notes.append(f"Further notes of these kinds: {len(rest)}.")
        if self._from_osm and self._verge_m:
            notes.append(
                f"OpenStreetMap says nothing of verges. Ploughs WILL DRIVE on {self._verge_m:g} m "
                "beside each road and beyond its ends, except on the buildings, barriers and water "
                "that this file holds. Check that ground and the widths on site, or set --verge."
            )
        return tuple(map(plain, notes))

    def _road(self, line: GeoJsonShape, name: str, place: str) -> Road:
        """Return the road, as yet without its axis."""
        tags, width = line.properties, self._width(line, name, place)
        on_bridge = self._from_osm and osm.tag(tags, "bridge")
        verge = _metres(line, "verge", place, VERGES_M, 0.0 if on_bridge else self._verge_m)
        run_off = _metres(line, "run_off", place, VERGES_M, verge)
        if on_bridge and not verge:
            self.notes.append(f"{name} is a bridge with no verge: its edges stay unswept.")
        if osm.tag(tags, "@clipped"):
            self.notes.append(f"{name} lacks some of its nodes, and ends where they are missing.")
        if osm.tag(tags, "@tainted") or osm.tag(tags, "tainted"):
            self.notes.append(
                f"{name} lacks some of its nodes: check that its line is on the road."
            )
        # OpenStreetMap's own `priority` is about who gives way.
        gives_way = self._from_osm and osm.tag(tags, "priority") in ("forward", "backward")
        return Road(name, width, 0.0 if gives_way else _priority(line, place), (), verge, run_off)

    def _width(self, line: GeoJsonShape, name: str, place: str) -> float:
        least, most = WIDTHS_M
        for key in ("width", "width_m", "width:carriageway", "est_width"):
            if (given := _property(line, key)) is None:
                continue
            if (metres := _length(given)) is not None and least <= metres <= most:
                return metres
            flaw = f"{quoted(given)} is not a width of {least:g} to {most:g} metres"
            if not self._from_osm:
                raise UserError(f"{place}: {flaw}.")
            self.notes.append(f"{name}: {flaw}, and is ignored.")
        lanes, kind = _number(_property(line, "lanes")), osm.road_kind(line.properties)
        if self._width_m:
            metres, basis = self._width_m, "by --width"
        elif lanes and 1 <= lanes <= most / osm.LANE_M:
            metres, basis = lanes * osm.LANE_M, "by lanes"
        elif kind in osm.WIDTHS_BY_KIND_M:
            metres, basis = osm.WIDTHS_BY_KIND_M[kind], kind
        else:
            raise UserError(
                f'{place} has no width. Give it the property "width", in metres, or add --width.'
            )
        self._assumed[f"{metres:g} m {basis}"] += 1
        return metres


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{what} ({number})" for what, number in counts.most_common(2 * _LISTED_NOTES))


def _numbered(ways: Sequence[MappedRoad]) -> list[Road]:
    """Number the roads that share a name: by their ids if they have any, else as they come."""
    roads, namesakes = [way.road for way in ways], defaultdict(list)
    ids = [int(way.tags["@id"].partition("/")[2] or 0) for way in ways]
    for index in sorted(range(len(ways)), key=ids.__getitem__):
        namesakes[roads[index].name.casefold()].append(index)
    for indices in (each for each in namesakes.values() if len(each) > 1):
        street = roads[indices[0]].name
        names = (name for n in count(1) if (name := f"{street} {n}").casefold() not in namesakes)
        for index, name in zip(indices, names, strict=False):
            roads[index] = replace(roads[index], name=name, street=street)
    return roads


def _is_marked(feature: GeoJsonShape) -> bool:
    """Return whether a feature of a map is marked as an apron, or by the user as an obstacle."""
    if feature.kind.endswith("point"):
        return _property(feature, "radius", "radius_m") is not None
    return feature.kind.endswith("polygon") and _kind(feature) in ("apron", "obstacle")


def _kind(feature: GeoJsonShape) -> str:
    return str(_property(feature, "kind", "aeroway")).strip().lower()


def _surroundings(
    features: list[GeoJsonShape], origin: Origin, source: str
) -> tuple[list[Shape], list[tuple[str, Shape]]]:
    """Aprons and obstacles. Nothing is guessed: a building must never become ground to drive on."""
    aprons, obstacles = [], []
    for number, feature in enumerate(features, 1):
        if feature.kind.endswith("linestring"):
            continue
        name = _name(feature, f"feature {number}", source)
        place, kind = f"{source}, {quoted(name)}", _kind(feature)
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


def _name(feature: GeoJsonShape, unnamed: str, source: str, shorten: bool = False) -> str:
    given = _property(feature, "name", "ref", "id") or feature.feature.get("id")
    if given is None:
        return osm.osm_id(feature) or unnamed
    name = " ".join((f"{given:.15g}" if isinstance(given, float) else str(given)).split())
    name = name[:MAX_NAME_LENGTH].rstrip() if shorten else name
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


def _length(value: object) -> float | None:
    """Return metres, from a number of them or from feet and inches."""
    if isinstance(value, str) and (found := _FEET.fullmatch(value.strip())):
        feet, inches = (float(each.replace(",", ".")) for each in found.groups("0"))
        return round(feet * FOOT_M + inches * INCH_M, 3)
    return _number(value)


def _metres(
    shape: GeoJsonShape, key: str, place: str, limits: Range, default: float | None = None
) -> float:
    given = _property(shape, key, f"{key}_m", key.replace("_", ""))
    if given is None and default is None:
        raise UserError(f'{place} has no {key}. Give it the property "{key}", in metres.')
    metres, (least, most) = default if given is None else _length(given), limits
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


def _parts(line: GeoJsonShape, place: str) -> list[Waypoints]:
    """Return a line's unbroken stretches."""
    parts = line.parts
    if not (isinstance(parts, list) and parts and all(isinstance(part, list) for part in parts)):
        raise UserError(f"{place}: its coordinates are not a list of points.")
    stretches = [list(parts[0])]
    for part in parts[1:]:
        if part[:1] == stretches[-1][-1:]:
            stretches[-1] += part[1:]
        else:
            stretches.append(list(part))
    if len(stretches) > MAX_ROADS:
        raise UserError(f"{place} is in {len(stretches)} parts; the limit is {MAX_ROADS} roads.")
    if min(map(len, stretches)) < 2:
        raise UserError(f"{place} has fewer than two points.")
    return [_checked(each, place) for each in stretches]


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
