"""Paths as GeoJSON (RFC 7946): one LineString, or one MultiLineString whose parts join."""

from contextlib import suppress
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
    return waypoints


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
