"""The ground that a machine and its trailer could sweep before they stand, however it steers.

A set is held as its support function: how far it reaches in each of a fan of directions. Support
functions can be interpolated, so a small table serves every speed, steering angle and hitch angle.
"""

from collections.abc import Callable
from math import pi, sin
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.geometry.boxes import Points
from profiles.schema import Trailer

DIRECTIONS = 32
_NORMALS = np.exp(2j * pi * np.arange(DIRECTIONS) / DIRECTIONS)
# Supports times this give the corners at which neighbouring support lines cross, as pairs of reals.
_CROSSINGS = np.roll(np.diag(_NORMALS), 1, axis=0) - np.diag(np.roll(_NORMALS, -1))
_TO_CORNERS = (_CROSSINGS * (1j / sin(2 * pi / DIRECTIONS))).view(np.float64)
_STEERING_ANGLES, _HITCH_ANGLES, _SPEEDS = 9, 13, 20  # in a table
_HEADINGS = 9  # on which the machine may straighten out, between the two locks
_REAR_SHARES = np.linspace(-1.0, 1.0, 5)  # of its lock, at which a rear axle may stay
_STEPS = 16  # of a stop; the outline is taken at every other one
_TURNING_BACK = (_STEPS, 2, 4, 6, 9, 12)  # the steps at which it may make for the other lock
# Times the run squared: a pushed trailer is unstable, and gets further between the ways tried.
_PUSHED_GROWTH_PER_M = 0.02
# Times the run and the rear lock: two steered axles get further between the ways tried.
_REAR_GROWTH_PER_RAD = 0.14


class MachinePoses(NamedTuple):
    """Poses of a machine, one to an index."""

    axle: Points  # the rear one, as east + i north
    yaw: Array  # of the body
    steered: Array  # the curvature that the wheels are set for, left positive
    hitch: Array  # zeros without a trailer


class FailedStop(NamedTuple):
    """How a machine goes on after a failure, for each speed of `table_speeds`."""

    speeds: Array
    reaction_s: float  # at that speed, before the brakes act
    run_m: Array  # to standstill, the reaction included
    direction: int
    lock_rad: float
    rate_rad_s: float  # at which the steering may run off
    curvature_per_tan: float  # of the steering angle, in 1/m
    rear_lock_rad: float = 0.0  # a rear axle that steers may be at any angle up to this, at once


class ReachableSets(NamedTuple):
    """A table of support functions, in the frame of the part that they are for."""

    angles: Array  # evenly spaced: of the steering for a machine, of the hitch for a trailer
    speeds: Array
    supports: Array  # [angle, speed, direction]

    def radius_m(self, speed: float) -> float:
        """Return a radius round the part's axle that holds its sets up to this speed."""
        faster = min(int(np.searchsorted(self.speeds, speed)), len(self.speeds) - 1)
        return float(self.supports[:, faster].max() / np.cos(pi / DIRECTIONS))


class PlacedSets(NamedTuple):
    """A part's sets at poses of its axle."""

    sets: ReachableSets
    axle: Points
    yaw: Array
    angles: Array

    def only(self, indices: NDArray[np.intp]) -> "PlacedSets":
        return PlacedSets(self.sets, self.axle[indices], self.yaw[indices], self.angles[indices])

    def corners(self, speeds: Array) -> Array:
        """Return [pose, corner, east or north] of a polygon round each pose's set at its speed."""
        return self.corners_among(speeds)(np.arange(len(speeds)))

    def corners_among(self, speeds: Array) -> Callable[[NDArray[np.intp]], Array]:
        """Return `corners` as a function of each pose's index into these speeds, for a search."""
        rows, across = _between(self.angles, self.sets.angles)
        columns, along = _between(speeds, self.sets.speeds)
        count, supports = len(self.sets.speeds), self.sets.supports.reshape(-1, DIRECTIONS)
        nodes = np.add.outer([0, 1, count, count + 1], rows * count)
        across, along = across[:, None], along[:, None]
        axle, turn = self.axle[:, None], np.exp(1j * self.yaw)[:, None]

        def corners(chosen: NDArray[np.intp]) -> Array:
            cell = supports.take(nodes + columns.take(chosen), axis=0)
            edge = cell[:2] + across * (cell[2:] - cell[:2])
            reach = edge[0] + along.take(chosen, axis=0) * (edge[1] - edge[0])
            points: Points = axle + turn * reach.dot(_TO_CORNERS).view(np.complex128)
            return points.view(np.float64).reshape(len(points), DIRECTIONS, 2)

        return corners


def table_speeds(top: float) -> Array:
    """Return speeds from rest to `top`, closer together where they are low."""
    return top * np.linspace(0.0, 1.0, _SPEEDS) ** 2


def machine_sets(outline: tuple[float, float, float], stop: FailedStop) -> ReachableSets:
    """Return the sets of a body with this tail, nose and half width, by its steering angle."""
    angles = np.linspace(-stop.lock_rad, stop.lock_rad, _STEERING_ANGLES)
    axle, yaw = _ways(angles, stop)
    return ReachableSets(angles, stop.speeds, _supports(axle, yaw, outline) + _rear_growth(stop))


def trailer_sets(trailer: Trailer, stop: FailedStop) -> ReachableSets:
    """Return a trailer's sets by its hitch angle, for steering that may be at any angle."""
    end_stop = np.radians(trailer.max_angle_deg)
    angles = np.linspace(-end_stop, end_stop, _HITCH_ANGLES)
    axle, yaw = _ways(np.zeros(1), stop._replace(rate_rad_s=np.inf))
    # In the trailer's frame, the machine starts turned by minus the hitch angle.
    start = angles[:, None, None, None]
    moved = axle - trailer.hitch_m * (np.exp(1j * yaw) - 1)
    hitch, yaw = trailer.length_m + moved * np.exp(-1j * start), yaw - start
    heading = np.zeros(hitch.shape)
    for step in range(_STEPS):
        pull = (hitch[..., step + 1] - hitch[..., step]) / trailer.length_m
        halfway = heading[..., step] + (pull * np.exp(-1j * heading[..., step])).imag / 2
        turned = heading[..., step] + (pull * np.exp(-1j * halfway)).imag
        tug = yaw[..., step + 1]
        heading[..., step + 1] = turned.clip(tug - end_stop, tug + end_stop)
    outline = trailer.tail_m, trailer.length_m, trailer.width_m / 2
    towed = hitch - trailer.length_m * np.exp(1j * heading)
    growth = _PUSHED_GROWTH_PER_M * stop.run_m[:, None] ** 2 * (stop.direction < 0)
    growth += _rear_growth(stop)
    return ReachableSets(angles, stop.speeds, _supports(towed, heading, outline) + growth)


def _rear_growth(stop: FailedStop) -> Array:
    return _REAR_GROWTH_PER_RAD * stop.rear_lock_rad * stop.run_m[:, None]


def _ways(angles: Array, stop: FailedStop) -> tuple[Points, Array]:
    """Return the rear axle and the yaw [angle, speed, way, step] on the ways that go furthest.

    As in a Dubins path, each turns as quickly as it can, and then holds its heading or turns back.
    """
    speed, run = np.maximum(stop.speeds, 1e-9)[:, None], stop.run_m[:, None]
    middles = run * (np.arange(_STEPS) + 0.5) / _STEPS
    unbraked = speed * stop.reaction_s
    braking = np.maximum(run - unbraked, 1e-12)
    braked = 1 - np.sqrt(1 - np.clip((middles - unbraked) / braking, 0.0, 1.0))
    elapsed = (np.minimum(middles, unbraked) + 2 * braking * braked) / speed
    step = stop.direction * run[..., None] / _STEPS
    swings = stop.rate_rad_s * np.maximum(np.diff(elapsed, prepend=0.0), 1e-9)
    sides = np.where(np.arange(_STEPS) < np.array(_TURNING_BACK)[:, None], 1.0, -1.0)
    sides = stop.direction * np.concatenate([sides, -sides])
    steering, history = angles[:, None, None], []
    for index in range(_STEPS):
        steering = steering + sides[:, index] * swings[:, index, None]
        steering = steering.clip(-stop.lock_rad, stop.lock_rad)
        history.append(steering)
    slopes, turns = np.tan(np.stack(history, axis=-1)), step * stop.curvature_per_tan
    if stop.rear_lock_rad:
        yaw, rear = _with_rear_steering(turns, slopes, -stop.rear_lock_rad * sides)
        return _summed(step * np.exp(1j * (rear + (yaw[..., 1:] + yaw[..., :-1]) / 2))), yaw
    swerving = _summed(turns * slopes)
    yaw = np.concatenate([swerving, _straightening(swerving)], axis=2)
    return _summed(step * np.exp(0.5j * (yaw[..., 1:] + yaw[..., :-1]))), yaw


def _straightening(swerving: Array) -> Array:
    """Return the yaw on ways that hold a heading, from those that turn furthest to either side."""
    most, least = swerving[:, :, :1], swerving[:, :, len(_TURNING_BACK), None]
    headings = np.linspace(least.min(-1).clip(-pi), most.max(-1).clip(max=pi), _HEADINGS, axis=2)
    return np.asarray(np.clip(headings, least, most)[:, :, 1:-1])


def _with_rear_steering(turns: Array, slopes: Array, opposed: Array) -> tuple[Array, Array]:
    """Return the yaw and the rear angle on each way, when the rear axle runs off as well.

    It may tighten the turn, crab with the front axle, or change from one to the other.
    `opposed` [way, step] is its lock against that of the front axle.
    """
    count, locked = len(opposed), (0, len(_TURNING_BACK))
    opposed = np.concatenate([opposed, _REAR_SHARES[1:-1, None] * opposed[0]])
    pairs = [(way, way) for way in range(count)]
    pairs += [(way, lock) for lock in locked for way in range(count) if way != lock]
    pairs += [(lock, way) for lock in locked for way in range(len(opposed)) if way not in locked]
    fronts, rears = np.array(pairs).T
    rear = opposed[rears]
    swerving = _summed(turns * (np.cos(rear) * slopes[:, :, fronts] - np.sin(rear)))
    held, lock = _straightening(swerving), np.abs(opposed).max()
    turning = np.diff(held) * np.sign(turns)
    holding = [
        np.where(turning == 0, crab, -lock * np.sign(turning)) for crab in lock * _REAR_SHARES
    ]
    rear = np.broadcast_to(rear, (*swerving.shape[:3], _STEPS))
    return np.concatenate([swerving, *[held] * len(holding)], axis=2), np.concatenate(
        [rear, *holding], axis=2
    )


def _summed(steps: NDArray[Any]) -> NDArray[Any]:
    """Return the running sums along the last axis, from zero."""
    return np.concatenate([np.zeros_like(steps[..., :1]), steps.cumsum(-1)], axis=-1)


def _supports(axle: Points, yaw: Array, outline: tuple[float, float, float]) -> Array:
    tail, nose, half_width = outline
    shape = np.array([complex(x, y) for x in (-tail, nose) for y in (-half_width, half_width)])
    corners = axle[..., ::2, None] + shape * np.exp(1j * yaw[..., ::2, None])
    corners = corners.reshape(*axle.shape[:2], -1)
    reaches = [  # an angle at a time, which stays in the processor's cache
        [(east * normal.real + north * normal.imag).max(-1) for normal in _NORMALS]
        for east, north in zip(corners.real.copy(), corners.imag.copy(), strict=True)
    ]
    return np.ascontiguousarray(np.swapaxes(reaches, 1, 2))


def _between(values: Array, nodes: Array) -> tuple[NDArray[np.intp], Array]:
    """Return the index of the node below each value, and its share of the way to the next."""
    place = np.interp(values, nodes, np.arange(len(nodes)))
    index = np.minimum(place.astype(np.intp), len(nodes) - 2)
    return index, place - index
