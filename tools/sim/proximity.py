"""How near the true outlines of a world's robots came to each other."""

from itertools import permutations

import numpy as np
import shapely
from msgspec import Struct

from tools.sim.world import World


class Proximity(Struct, frozen=True):
    least_distance_m: float  # between any two outlines, at any tick; zero if they touched
    too_close: bool  # nearer than a profile's side clearance, or than its clearance straight ahead


def _boxes(poses: np.ndarray, back: float, front: float, side: float) -> np.ndarray:
    corners = np.array([back - 1j * side, front - 1j * side, front + 1j * side, back + 1j * side])
    points = poses[:, :1] + corners * np.exp(1j * poses[:, 1:].real)
    return np.asarray(shapely.polygons(np.stack((points.real, points.imag), axis=-1)))


def proximity(world: World) -> Proximity:
    """Of two robots or more. Whatever is towed counts as if in line."""
    poses, outlines, zones = {}, {}, {}
    for name, robot in world.robots.items():
        truths = [mark.truth for mark in world.marks(name)]
        poses[name] = np.array([(complex(each.east, each.north), each.heading) for each in truths])
        profile = robot.machine.plant.profile
        tail, nose, side = profile.extent
        outlines[name] = _boxes(poses[name], -tail, nose, side)
        zones[name] = _boxes(poses[name], nose, nose + profile.safety.peer_clearance_m, side)
    least, too_close = np.inf, False
    for one, other in permutations(world.robots, 2):
        profiles = [world[name].machine.plant.profile for name in (one, other)]
        safety, apart = profiles[0].safety, np.abs(poses[one][:, 0] - poses[other][:, 0])
        reach = sum(sum(profile.extent) for profile in profiles) + safety.peer_clearance_m
        near = apart < min(apart.min(), least) + reach
        if near.any():
            distance = shapely.distance(outlines[one][near], outlines[other][near]).min()
            least = min(least, distance)
            too_close |= bool(distance < safety.peer_side_clearance_m)
            too_close |= bool(shapely.intersects(zones[one][near], outlines[other][near]).any())
    return Proximity(float(least), too_close)
