"""How a machine's steering makes it turn. Whatever differs by kind of machine is asked here.

The controlled point is the middle of the rear axle. A machine that steers both axles keeps both
their middles on the path, so its body lies along the chord between them. The body's yaw less the
yaw that the path's course gives it is the *yaw offset*; the rear wheels stand at minus that angle.
It is zero on a machine with a fixed rear axle. Angles are left positive, forward and in reverse.

Past its ends a leg is taken to run straight on, and the body is to lie along the path at every stop
point, so that any leg can follow. A forward leg ends so by itself, and takes `settling_m` to reach
the chord after its start. In reverse the offset is faded out over that length before the end.
"""

from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import pairwise
from math import asin, copysign, cos, hypot, pi, sin, sqrt, tan
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array, clamp, cumulative, diff, wrap
from agent.geometry.boxes import Points
from agent.geometry.curve import COURSE, Curve
from agent.geometry.reference_path import ReferencePath
from profiles.schema import Profile

SETTLING_WHEELBASES = 2.0
# The rear axle, then the shares of the arc between the axles at which that is sampled.
_NODES = np.concatenate([[0.0], (np.arange(8) + 0.5) / 8])
_MEAN = np.full(8, 1 / 8)
_LAG_WHEELBASES, _LAG_GROWTH = (0.0, 1.0, 2.0, 4.0), (1.0, 1.7, 1.7, 0.0)  # of a lag in yaw, ahead
_MIN_CHORD_SHARE = 0.5  # of its arc; it keeps a path that cannot be driven finite


class YawOffsets(NamedTuple):
    """The body's yaw offset at each place of a path."""

    planned: Array
    extremes: tuple[Array, ...]  # the true one lies between these; they differ near stop points

    @property
    def doubt(self) -> Array:
        """How far the true offset may be from the planned one."""
        doubt: Array = reduce(np.maximum, [np.abs(each - self.planned) for each in self.extremes])
        return doubt

    def centred(self) -> "YawOffsets":
        """Return the offsets planned midway between the extremes, which halves the doubt."""
        least, most = reduce(np.minimum, self.extremes), reduce(np.maximum, self.extremes)
        return YawOffsets((least + most) / 2, (least, most))


def turn_slope(front: float, rear: float) -> float:
    """Return the wheelbase times the body's turn for each metre that the rear wheels roll."""
    return cos(rear) * tan(front) - sin(rear)


class Kinematics(NamedTuple):
    """One machine as a bicycle, without slip."""

    wheelbase_m: float
    max_curvature: float  # of the rear axle's path, while it rolls
    front_lock: float
    rear_lock: float  # as far as it is used: zero if the axle is fixed, or is held straight
    max_rate: float  # of the slower axle that is steered, in rad/s
    lag_s: float  # likewise
    skid_steer: bool
    turns_on_spot: bool

    @staticmethod
    @lru_cache(maxsize=32)
    def of(profile: Profile, rear_straight: bool = False) -> "Kinematics":
        """Return the machine as it drives, or as it does on a job that holds its rear straight."""
        front, rear_lock = profile.steering, 0.0 if rear_straight else profile.rear_lock
        rear = profile.rear_steering if rear_lock else None
        return Kinematics(
            wheelbase_m=profile.body.wheelbase_m,
            max_curvature=profile.curvature_at_lock(rear_lock),
            front_lock=front.max_angle,
            rear_lock=rear_lock,
            max_rate=min(front.max_rate, (rear or front).max_rate),
            lag_s=max(front.lag_s, (rear or front).lag_s),
            skid_steer=profile.skid_steer,
            turns_on_spot=front.turn_on_spot and not (profile.trailer or profile.drive.by_person),
        )

    @property
    def steers_rear(self) -> bool:
        return self.rear_lock > 0

    @property
    def settling_m(self) -> float:
        """The length beside a stop point in which the yaw offset comes or goes."""
        return SETTLING_WHEELBASES * self.wheelbase_m * self.steers_rear

    def curvature_from_rest(self, lock_share: float) -> float:
        """The tightest curvature that it can hold from a stop point, having no yaw offset yet."""
        return self.curvature(lock_share * self.front_lock)

    def curvature(self, front: float, rear: float = 0.0) -> float:
        """Return the body's turn for each metre that the rear wheels roll forward, in 1/m."""
        return turn_slope(front, rear) / self.wheelbase_m

    def curvature_within(self, lock_share: float) -> float:
        """Return the tightest curvature that takes no more than this share of each lock."""
        return self.curvature(lock_share * self.front_lock, -lock_share * self.rear_lock)

    @property
    def angle_per_curvature_m(self) -> float:
        """How far the wheels swing for a change of curvature, near straight ahead."""
        return self.wheelbase_m / (1 + self.rear_lock / self.front_lock)

    def steady_yaw_offset(self, steered: Array) -> Array:
        """Return the yaw offset on circles. `steered` is the curvature times the direction."""
        most = sin(self.rear_lock)
        return np.asarray(np.arcsin(np.clip(steered * self.wheelbase_m / 2, -most, most)))

    def steering_angles(self, steered: Array) -> tuple[Array, Array]:
        """Return the front and the rear angle that hold circles of these steered curvatures."""
        if not self.steers_rear:
            return np.arctan(self.wheelbase_m * steered), np.zeros(steered.shape)
        offset = self.steady_yaw_offset(steered)
        return self._front_angle(steered, offset), -offset

    def angles_along(self, path: ReferencePath, direction: int) -> tuple[Array, Array]:
        """Return the front and the rear angle at each sample, with both axles on the path."""
        if not self.steers_rear:
            return self.steering_angles(direction * path.curvature)
        offset = self.yaw_offsets(path, direction)
        steps = diff(offset) / diff(path.travel)  # np.gradient would cost four times as much
        slopes = np.concatenate([steps[:1], (steps[1:] + steps[:-1]) / 2, steps[-1:]])
        turning = direction * (path.curvature + slopes)
        return self._front_angle(turning, offset).clip(-self.front_lock, self.front_lock), -offset

    def _front_angle(self, turning: Array, offset: Array) -> Array:
        return np.asarray(np.arctan2(self.wheelbase_m * turning - np.sin(offset), np.cos(offset)))

    def outer_radius(self, radius: float, tail: float, nose: float, half_width: float) -> float:
        """Return the radius that the outer corners sweep, with the rear axle on this one."""
        if not self.steers_rear:
            return hypot(radius + half_width, nose)
        abeam = min(self.wheelbase_m / 2, radius * sin(self.rear_lock))  # of the turn's centre
        return hypot(sqrt(radius**2 - abeam**2) + half_width, max(nose - abeam, tail + abeam))

    def extra_swing_m(self, curvature: float, tail: float) -> float:
        """Return how far the outline may leave what it would sweep with no yaw offset."""
        offset = float(self.steady_yaw_offset(np.array(curvature)))
        return max(tail * sin(offset), (1 - cos(offset)) / curvature)

    def turn_owed(self, arriving: float, leaving: float) -> float:
        """Return the yaw offset that a forward leg lacks as it begins, after one in reverse.

        Both are given by their steered curvature at the stop point. The body arrives along the
        path, unless the bend takes more than the front axle can do alone.
        """
        lock, needed = self.front_lock, float(self.steady_yaw_offset(np.array(leaving)))
        left = asin(min(abs(arriving) * self.wheelbase_m * cos(lock), 1.0)) - lock
        return needed - copysign(clamp(left, 0.0, self.rear_lock), arriving)

    def on_path(self, path: ReferencePath, direction: int) -> YawOffsets:
        """Return the yaw offsets at each sample of a reference path."""
        if not self.steers_rear:
            return _none(path.travel)
        start = float(np.interp(0.0, path.distance, path.travel)) - max(path.distance.item(0), 0.0)
        samples = np.array([path.travel, path.course, path.curvature], np.float64).tobytes()
        return _kept_offsets(self, samples, direction, (start, path.to_go))

    def _on_packed_path(
        self, samples: bytes, direction: int, ends: tuple[float, float]
    ) -> YawOffsets:
        """Return read-only offsets for the rows of travel, course and curvature in `samples`."""
        travels, course, curvature = np.frombuffer(samples).reshape(3, -1)

        def course_at(travel: Array) -> Array:
            travel = np.minimum(np.maximum(travel, ends[0]), ends[1])
            before = np.minimum(travel - travels[0], 0.0) * curvature[0]
            after = np.maximum(travel - travels[-1], 0.0) * curvature[-1]
            return np.asarray(np.interp(travel, travels, course) + before + after)

        offsets = self._offsets(course_at, travels, direction, ends)
        for each in (offsets.planned, *offsets.extremes):
            each.setflags(write=False)
        return offsets

    def from_yaw(self, path: ReferencePath, direction: int, yaw: float) -> YawOffsets:
        """Return the yaw offsets on the path ahead of a machine that has this yaw now.

        With its front axle at lock, it may fall further behind the planned yaw for some way.
        """
        offsets = self.on_path(path, direction)
        if not self.steers_rear:
            return offsets
        planned = float(np.interp(0.0, path.travel, path.course + offsets.planned))
        lag = wrap(yaw - pi * (direction < 0) - planned)
        growth = np.interp(path.travel / self.wheelbase_m, _LAG_WHEELBASES, _LAG_GROWTH)
        kept = np.clip(lag * growth, -self.rear_lock, self.rear_lock)
        return offsets._replace(extremes=(*offsets.extremes, offsets.planned + kept)).centred()

    def yaw_offsets(self, path: ReferencePath, direction: int) -> Array:
        """Return the planned yaw offset at each sample of a reference path."""
        return self.on_path(path, direction).planned

    def yaws(self, path: ReferencePath, direction: int) -> Array:
        """Return the body's planned yaw at each sample of a reference path."""
        return path.course + pi * (direction < 0) + self.yaw_offsets(path, direction)

    def on_leg(self, curve: Curve, distances: Array, offset_m: float = 0.0) -> YawOffsets:
        """Return the yaw offsets at distances along a leg, driven `offset_m` to the body's left."""
        if not self.steers_rear:
            return _none(distances)
        reach = self.settling_m + pi * abs(offset_m)
        first = max(int((distances.min() - reach) / curve.step), 0)
        course = curve.rows[first : int((distances.max() + reach) / curve.step) + 2, COURSE]
        along = (first + np.arange(len(course))) * curve.step
        travel = np.maximum.accumulate(along - curve.direction * offset_m * (course - course[0]))
        return self.on_samples(travel, course, curve.direction, np.interp(distances, along, travel))

    def on_samples(
        self, travel: Array, course: Array, direction: int, at: Array | None = None
    ) -> YawOffsets:
        """Return the yaw offsets at the samples of one leg, or `at` other travels along it."""
        at = travel if at is None else at
        if not self.steers_rear:
            return _none(at)
        ends = float(travel[0]), float(travel[-1])
        return self._offsets(lambda s: np.interp(s, travel, course), at, direction, ends)

    def on_poses(self, points: Points, yaw: Array) -> YawOffsets:
        """Return the yaw offsets at poses of the rear axle that face along a line, or back."""
        if not self.steers_rear or len(yaw) < 2:
            return _none(yaw)
        steps, yaw = np.diff(points), np.unwrap(yaw)
        forward, travel = (steps * np.exp(-1j * yaw[1:])).real >= 0, cumulative(np.abs(steps))
        columns = np.zeros((3, len(yaw)))
        for first, last in pairwise([0, *(np.flatnonzero(np.diff(forward)) + 1), len(steps)]):
            leg = slice(first, last + 1)
            found = self.on_samples(travel[leg], yaw[leg], 1 if forward[first] else -1)
            columns[:, leg] = found.planned, *found.extremes
        return YawOffsets(columns[0], tuple(columns[1:]))

    def _offsets(
        self,
        course_at: Callable[[Array], Array],
        travel: Array,
        direction: int,
        ends: tuple[float, float],
    ) -> YawOffsets:
        """Return the offsets by the chord to the front axle, which in reverse comes behind."""
        places = travel[:, None] + direction * self.wheelbase_m * _NODES
        courses = course_at(places.ravel()).reshape(places.shape)
        turns = courses[:, 1:] - courses[:, :1]
        mean = turns @ _MEAN
        # That arc is a wheelbase long, so its chord is this much too short.
        share = np.maximum(1 - (turns**2 @ _MEAN - mean**2) / 2, _MIN_CHORD_SHARE)
        chord = np.minimum(np.maximum(mean / share, -self.rear_lock), self.rear_lock)
        from_stop = travel - ends[0] if direction > 0 else ends[1] - travel
        settled = np.minimum(np.maximum(from_stop / self.settling_m, 0.0), 1.0)
        planned = chord if direction > 0 else chord * settled**2 * (3 - 2 * settled)
        return YawOffsets(planned, (chord, chord * (settled == 1)))


# A tick's speed limits, steering, geofence and swept outline all ask for the same.
_kept_offsets = lru_cache(maxsize=1)(Kinematics._on_packed_path)


def _none(like: Array) -> YawOffsets:
    zeros = np.zeros(like.shape)
    return YawOffsets(zeros, (zeros,))
