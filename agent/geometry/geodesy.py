"""WGS84 to and from a local east-north plane."""

from cmath import rect
from functools import lru_cache
from math import atan2, cos, isfinite, nan, radians, sin
from typing import TypeVar

from pyproj import Geod, Proj

from agent.geometry.arrays import Array
from agent.schema.route import Origin

Numbers = TypeVar("Numbers", float, Array)
_SECOND_ECCENTRICITY_SQUARED = 0.00673949674228  # of WGS84
_ELLIPSOID = Geod(ellps="WGS84")


@lru_cache(maxsize=80)  # each peer has a plane of its own
def _projection(origin: Origin) -> Proj:
    # Conformal, so that angles stay true on paths that run far from their origin.
    return Proj(proj="tmerc", lat_0=origin.lat, lon_0=origin.lon, ellps="WGS84")


def to_plane(origin: Origin, lat: Numbers, lon: Numbers) -> tuple[Numbers, Numbers]:
    """Return east and north of the origin, in metres."""
    east, north = _projection(origin)(lon, lat)
    return east, north


def to_wgs84(origin: Origin, east: Numbers, north: Numbers) -> tuple[Numbers, Numbers]:
    """Return latitude and longitude, in degrees."""
    lon, lat = _projection(origin)(east, north, inverse=True)
    return lat, lon


def displacement(start: Origin, lat: float, lon: float) -> complex:
    """Return the way to a point as east + j north, without the cost of making a plane."""
    bearing_deg, _, metres = _ELLIPSOID.inv(start.lon, start.lat, lon, lat)
    return rect(metres, radians(90 - bearing_deg))


@lru_cache(maxsize=1)  # a tick's status and its message to the peers ask for the same
def locate(origin: Origin, east: float, north: float) -> tuple[float, float, float]:
    """Return a point's latitude and longitude in degrees, and the grid convergence there."""
    lat, lon = to_wgs84(origin, east, north)
    return lat, lon, convergence(origin, lat, lon)


def convergence(origin: Origin, lat: float, lon: float) -> float:
    """Return the grid convergence: what to add to a true direction here to have it in the plane.

    It is the sphere's, plus the ellipsoid's first term: good to 1e-8 rad within 100 km.
    """
    if not isfinite(lat + lon):
        return nan
    latitude, apart = radians(lat), radians(lon - origin.lon)
    across = sin(apart) * sin(latitude)
    squared = _SECOND_ECCENTRICITY_SQUARED * cos(latitude) ** 2
    ellipsoid = squared * (1 + 2 * squared / 3) * (sin(apart) * cos(latitude)) ** 2
    return atan2(across, cos(apart)) + across * ellipsoid
