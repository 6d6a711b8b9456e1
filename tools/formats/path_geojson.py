"""Paths as GeoJSON (RFC 7946): one LineString, or one MultiLineString whose parts join."""

from contextlib import suppress
from dataclasses import replace
from math import nan

import numpy as np

from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_plane
from agent.geometry.route import Origin
from agent.geometry.waypoints import Waypoints
from profiles.errors import UserError
from profiles.text import quoted
from tools.formats.coordinates import checked
from tools.formats.geojson import ORDER, Shape, latitudes_and_longitudes, only_shape

MAX_PART_GAP = 1.0  # m; parts further apart are separate paths
PLAN_KEY, PLAN_FORMAT = "fieldflock_plan", 1


def parse_geojson(text: str, source: str) -> Waypoints:
    line = only_shape(text, source, "LineString", "paths")
    parts = line.parts
    if not isinstance(parts, list) or not all(isinstance(part, list) for part in parts):
        raise UserError(f"{source}: the line's coordinates are not a list of positions.")
    sizes = [len(part) for part in parts]
    lat, lon = latitudes_and_longitudes([position for part in parts for position in part], source)
    waypoints = Waypoints(lat, lon, _speeds(line, sizes, source), source=source)
    checked(waypoints, ORDER)
    _check_joins(waypoints, sizes)
    return _as_plan(waypoints, line) if PLAN_KEY in line.properties else waypoints


def _as_plan(waypoints: Waypoints, line: Shape) -> Waypoints:
    """What a plan says beyond its line. None of it is optional: a lost fence must not pass."""
    stated, source, count = line.properties, waypoints.source, len(waypoints.lat)
    if stated[PLAN_KEY] != PLAN_FORMAT:
        raise UserError(
            f"{source} is not a plan of format {PLAN_FORMAT}, which this fieldflock reads. "
            "Update fieldflock, or plan it again."
        )
    point, fenced, sections = stated.get("point"), stated.get("fenced"), stated.get("work")
    for key, sound, wanted in (
        ("point", point in ("axle", "trailer"), "axle or trailer"),
        ("fenced", isinstance(fenced, bool), "true or false"),
        ("work", isinstance(sections, list), "a list of [first, last] points"),
        ("speeds", waypoints.speed is not None, "a speed for each point"),
    ):
        if not sound:
            raise UserError(f"{source}: the plan's property {key} must be {wanted}.")
    work = np.zeros(count)
    for section in sections or ():
        match section:
            case [float(first), float(last)] if 0 <= first < last < count:
                work[int(first) : int(last) + 1] = 1
            case _:
                raise UserError(
                    f"{source}: the work section {quoted(section)} is not [first, last] "
                    f"among the points 0 to {count - 1}."
                )
    return replace(waypoints, work=work, point=point, fenced=bool(fenced))


def _speeds(line: Shape, sizes: list[int], source: str) -> Array | None:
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
