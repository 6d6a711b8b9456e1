"""The ground that simulated machines share: its height and its grip, place by place."""

from math import ceil, cos, floor, hypot, pi, radians, sin, sqrt, tan, tau
from typing import Protocol

import numpy as np
from msgspec import Struct

from agent.geometry.arrays import Array, clamp
from tools.sim.models.obstacles import Obstacle

_FELT_EVERY_M = 0.02  # along a wheel


class Relief(Protocol):
    """One that also has `heights`, for a row of eastings and a column of northings, is faster."""

    def height(self, east: float, north: float) -> float: ...


def _smootherstep(share: float) -> float:
    """From 0 to 1, with no kink in slope or curvature at either end."""
    share = clamp(share, 0.0, 1.0)
    return share**3 * (10 - 15 * share + 6 * share * share)


class Hillside(Struct, frozen=True):
    """Rises to the north, and twists to level between two eastings."""

    slope_deg: float
    levels_from_m: float = 1e9
    levels_over_m: float = 20.0

    def height(self, east: float, north: float) -> float:
        height = north * tan(radians(self.slope_deg))
        if east <= self.levels_from_m:
            return height
        return height * (1 - _smootherstep((east - self.levels_from_m) / self.levels_over_m))

    def heights(self, east: Array, north: Array) -> Array:
        if east.max() <= self.levels_from_m:
            return north * tan(radians(self.slope_deg))
        return np.asarray(north * np.array([self.height(each, 1.0) for each in east.tolist()]))


class SteepeningBank(Struct, frozen=True):
    """Rises to the north, ever more steeply between two eastings."""

    slope_deg: float
    from_m: float
    over_m: float

    def height(self, east: float, north: float) -> float:
        share = clamp((east - self.from_m) / self.over_m, 0.0, 1.0)
        return north * tan(radians(self.slope_deg) * share * share * (3 - 2 * share))


class Swell(Struct, frozen=True):
    """The unevenness of any field, which sways a high antenna."""

    height_m: float = 0.008
    wavelength_m: float = 7.0

    def height(self, east: float, north: float) -> float:
        wave = tau / self.wavelength_m
        return self.height_m * (
            sin(wave * (0.8 * east + 0.6 * north)) + sin(wave * (0.37 * east - 0.71 * north) + 1)
        )

    def heights(self, east: Array, north: Array) -> Array:
        wave = tau / self.wavelength_m
        first, second = 0.8 * east + 0.6 * north, 0.37 * east - 0.71 * north
        return np.asarray(self.height_m * (np.sin(wave * first) + np.sin(wave * second + 1)))


class Wave(Struct, frozen=True):
    """Parallel crests and dips. Long ones are rolling ground, and several short ones are clods."""

    height_m: float  # from the mean to a crest
    wavelength_m: float
    bearing: float = 0.0  # across the crests, anticlockwise from east
    phase: float = 0.0

    def height(self, east: float, north: float) -> float:
        across = east * cos(self.bearing) + north * sin(self.bearing)
        return self.height_m * sin(tau * across / self.wavelength_m + self.phase)

    def heights(self, east: Array, north: Array) -> Array:
        first = tau * cos(self.bearing) / self.wavelength_m * east + self.phase
        second = tau * sin(self.bearing) / self.wavelength_m * north
        sine = np.sin(first) * np.cos(second) + np.cos(first) * np.sin(second)  # of their sum
        return np.asarray(self.height_m * sine)


class Ruts(Struct, frozen=True):
    """A tractor's two wheel tracks, which run east and wander from side to side."""

    depth_m: float
    north: float = 0.0  # of the middle between them
    track_m: float = 1.8
    width_m: float = 0.6
    wander_m: float = 0.4
    wavelength_m: float = 37.0

    def height(self, east: float, north: float) -> float:
        middle = self.north + self.wander_m * sin(tau * east / self.wavelength_m)
        share = (abs(north - middle) - self.track_m / 2) / self.width_m
        return -self.depth_m * cos(pi * share) ** 2 if abs(share) < 0.5 else 0.0

    def heights(self, east: Array, north: Array) -> Array:
        middle = self.north + self.wander_m * np.sin(tau * east / self.wavelength_m)
        share = (np.abs(north - middle) - self.track_m / 2) / self.width_m
        return np.asarray(-self.depth_m * np.cos(pi * share.clip(-0.5, 0.5)) ** 2)


class GripPatch(Struct, frozen=True):
    """A round patch whose grip is a share of that around it."""

    east: float
    north: float
    radius_m: float
    grip: float = 0.5
    edge_m: float = 1.5


class SidePull(Struct, frozen=True):
    """A round patch in which the soil pulls an implement to the machine's left."""

    east: float
    north: float
    radius_m: float
    pull_m_s2: float  # the force over the machine's mass
    edge_m: float = 3.0


def _share_inside(patch: GripPatch | SidePull, east: float, north: float) -> float:
    inside = patch.radius_m - hypot(east - patch.east, north - patch.north)
    return _smootherstep(0.5 + inside / patch.edge_m)


class GroundModel(Struct, frozen=True, kw_only=True):
    """Height and grip. Slip angles are those of a light load; tyres saturate at `friction`."""

    relief: tuple[Relief, ...] = ()
    obstacles: tuple[Obstacle, ...] = ()
    patches: tuple[GripPatch, ...] = ()
    pulls: tuple[SidePull, ...] = ()
    slip_deg_per_m_s2: float = 1.4
    friction: float = 0.7

    def height(self, east: float, north: float) -> float:
        total = 0.0
        for feature in self.relief:
            total += feature.height(east, north)
        for obstacle in self.obstacles:
            total += obstacle.height(east, north)
        return total

    def heights(self, east: Array, north: Array) -> Array:
        """Return the heights of a grid, with a row for each northing."""
        total, north = np.zeros((len(north), len(east))), north[:, None]
        middle, radius = (east.mean(), north.mean()), hypot(np.ptp(east), np.ptp(north)) / 2
        for feature in (*self.relief, *self.obstacles):
            if hasattr(feature, "heights"):
                total += feature.heights(east, north)
            elif not isinstance(feature, Obstacle) or feature.distance(*middle) <= radius:
                total += np.asarray(np.frompyfunc(feature.height, 2, 1)(east, north), float)
        return total

    def under_wheel(self, east: float, north: float, heading: float, radius: float) -> float:
        """The height of the bottom of a rigid wheel, which meets an edge before it is over it."""
        here = self.height(east, north)
        if not self.obstacles:
            return here
        near = [each for each in self.obstacles if each.distance(east, north) < radius]
        if not near:
            return here
        # It feels the ground at fixed places, or an edge would come and go as it rolls.
        way = cos(heading), sin(heading)
        place, share = (east, way[0]) if abs(way[0]) > abs(way[1]) else (north, way[1])
        first, last = ((place + each * radius * abs(share)) / _FELT_EVERY_M for each in (-1, 1))
        lift = 0.0
        for index in range(ceil(first), floor(last) + 1):
            ahead = (index * _FELT_EVERY_M - place) / share
            felt = sum(each.height(east + ahead * way[0], north + ahead * way[1]) for each in near)
            felt += sqrt(max(radius**2 - ahead**2, 0.0)) - radius
            lift = felt if index == ceil(first) else max(lift, felt)
        return here - sum(each.height(east, north) for each in near) + lift

    def grip(self, east: float, north: float) -> float:
        """Scales both the tyres' stiffness and the most that they can hold."""
        grip = 1.0
        for patch in self.patches:
            grip *= 1 + (patch.grip - 1) * _share_inside(patch, east, north)
        return grip

    def side_pull(self, east: float, north: float) -> float:
        """Return the pull to the left on an implement here, in m/s²."""
        pull = 0.0
        for patch in self.pulls:
            pull += patch.pull_m_s2 * _share_inside(patch, east, north)
        return pull
