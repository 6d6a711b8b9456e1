"""Parks ploughs on a network of roads: on its apron, or else in single file on its first road."""

from collections.abc import Iterator
from math import hypot
from typing import NamedTuple

import numpy as np
import shapely

from agent.control.path_tracker import MAX_CREEP_M
from agent.geometry.polyline import Vertices
from agent.schema.vehicles import CONVOY_GAP_M, VehicleSpec
from profiles.errors import UserError, quoted
from tools.fleet.centre.fleet_client import MAX_ROBOTS
from tools.planning.allocation.geometry import Shape, buffered, corners, point, vertices_of
from tools.planning.allocation.network import RoadNetwork
from tools.planning.plane import polygons_of
from tools.sim.models.truth import WorldPose

_STEP_M = 0.5
_APRON_REACH_M = 80.0  # from where it meets a road, within which places are looked for
_EDGE_ROOM_M = 0.7  # between an outline and an edge or an obstacle
_SIDEWAYS_COST = 3.0  # against a metre further back, so that they stand two abreast if they can


class _Places(NamedTuple):
    """Poses of a rear axle, the best first."""

    where: str
    places: Vertices
    directions: Vertices


def park(network: RoadNetwork, build: VehicleSpec, count: int) -> tuple[WorldPose, ...]:
    """Return where `count` ploughs stand, each with room to creep ahead and find its heading."""
    if not 1 <= count <= MAX_ROBOTS:
        raise UserError(f"--robots must be from 1 to {MAX_ROBOTS}, not {count}")
    poses: list[WorldPose] = []
    reach = hypot(max(build.nose_m, build.tail_m), build.half_width_m)
    abreast = max(2 * reach, build.nose_m + MAX_CREEP_M + build.half_width_m)
    in_file = max(build.length_m + CONVOY_GAP_M, abreast)
    free, first = network.free_ground, ""
    shapely.prepare(free)
    for where, places, directions in _offers(network, reach, abreast, in_file):
        first = first or where
        open_ = np.ones(len(places), bool)
        for creep_m in (0.0, MAX_CREEP_M):
            outlines = corners(
                places + creep_m * directions, np.angle(directions), build, _EDGE_ROOM_M
            )
            open_[open_] = shapely.covers(free, polygons_of(outlines[open_]))
        for pose in poses:
            open_ &= _apart(places, pose, abreast, in_file)
        while open_.any() and len(poses) < count:
            place, direction = places[open_.argmax()], directions[open_.argmax()]
            poses.append(WorldPose(*map(float, (place.real, place.imag, np.angle(direction)))))
            open_ &= _apart(places, poses[-1], abreast, in_file)
        if len(poses) == count:
            return tuple(poses)
    raise UserError(
        f"there is room to park {len(poses) or 'none'} of {count} ploughs, on {first} and the "
        f"roads joined to it. Each needs {in_file:.1f} by "
        f"{2 * (build.half_width_m + _EDGE_ROOM_M):.1f} m of road, verge or apron. "
        "Draw an apron, or take fewer ploughs."
    )


def _apart(places: Vertices, pose: WorldPose, abreast_m: float, in_file_m: float) -> np.ndarray:
    seen = (places - complex(pose.east, pose.north)) * np.exp(-1j * pose.heading)
    return np.asarray((np.abs(seen.real) >= in_file_m) | (np.abs(seen.imag) >= abreast_m))


def _offers(
    network: RoadNetwork, reach_m: float, abreast_m: float, in_file_m: float
) -> Iterator[_Places]:
    """Yield the aprons and then the roads of the largest piece, or of the largest with an apron."""
    piece = next((each for each in network.pieces if each.aprons), network.pieces[0])
    for apron in piece.aprons:
        entry, direction = _entry(network, piece.roads, apron)
        steps = np.arange(-_APRON_REACH_M, _APRON_REACH_M, _STEP_M)
        along, left = (each.ravel() for each in np.meshgrid(steps, steps[::-1]))
        places = entry + (along + 1j * left) * direction
        # Until it has moved, a plough may face any way for all that the centre knows.
        inner = buffered(apron.difference(network.surface) & network.free_ground, -reach_m)
        inside = np.flatnonzero(shapely.contains_xy(inner, places.real, places.imag))
        aside = np.abs(left) - abreast_m / 2
        costs = np.abs(along + in_file_m) + _SIDEWAYS_COST * np.abs(aside) + in_file_m * (aside < 0)
        best = places[inside[np.argsort(costs[inside], kind="stable")]]
        yield _Places("the apron", best, np.full(len(best), direction))
    for name in piece.roads:
        axis, road = network.axes[name], network.roads[name]
        before = np.arange(-in_file_m, -road.run_off_m, -_STEP_M)
        along = np.append(before, np.arange(max(-in_file_m, -road.run_off_m), axis.length, _STEP_M))
        yield _Places(f"road {quoted(name)}", *axis.at(along))


def _entry(network: RoadNetwork, roads: tuple[str, ...], apron: Shape) -> tuple[complex, complex]:
    """Return where the first of the nearest roads leaves an apron, and in which direction."""
    axis = network.axes[min(roads, key=lambda name: round(network.surfaces[name].distance(apron)))]
    for line in (axis, axis.reversed()):
        if apron.distance(point(line.place(0.0))) < 1.0:
            return line.place(0.0), line.direction(0.0)
    along = float(axis.locate(vertices_of(apron.centroid))[0][0])
    return axis.place(along), axis.direction(along)
