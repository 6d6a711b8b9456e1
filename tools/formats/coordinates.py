"""The checks that points from every format go through."""

import numpy as np

from agent.geometry.waypoints import MAX_POINTS, Waypoints
from profiles.errors import UserError

FASTEST = 15.0  # m/s; no profile allows more, so beyond this the column holds something else


def check_count(count: int, source: str) -> None:
    if count > MAX_POINTS:
        raise UserError(f"{source} has more than the limit of {MAX_POINTS} points.")


def checked(waypoints: Waypoints, order: str) -> Waypoints:
    """A path's points, if they and their speeds pass."""
    if (count := len(waypoints.lat)) < 2:
        found = "only one point" if count else "no points"
        raise UserError(f"{waypoints.source} has {found}; a path needs at least two.")
    check_positions(waypoints, order)
    if waypoints.speed is not None and (fast := np.abs(waypoints.speed) > FASTEST).any():
        index = int(fast.argmax())
        raise UserError(
            f"{waypoints.place(index)}: {waypoints.speed[index]:g} is not a ground speed in m/s."
        )
    return waypoints


def check_positions(waypoints: Waypoints, order: str) -> None:
    """`order` tells the user how this format orders latitude and longitude."""
    lat, lon = waypoints.lat, waypoints.lon
    for wrong, reason in (
        (~np.isfinite(lat) | ~np.isfinite(lon), "is not a position"),
        (
            (np.abs(lat) > 360) | (np.abs(lon) > 360),
            "is not in degrees. Convert projected or local coordinates to WGS84 (EPSG:4326)",
        ),
        (
            (np.abs(lat) >= 90) & (np.abs(lat) <= 180) & (np.abs(lon) < 90),
            f"is out of range, and looks swapped. {order}",
        ),
        ((np.abs(lat) >= 90) | (np.abs(lon) > 180), "is out of range (±90°, ±180°)"),
        ((lat == 0) & (lon == 0), "is what a receiver gives with no fix. Remove the point"),
    ):
        if wrong.any():
            index = int(wrong.argmax())
            position = f"latitude {lat[index]:.10g}, longitude {lon[index]:.10g}"
            raise UserError(f"{waypoints.place(index)}: {position} {reason}.")
