"""A frame in which the machine's pose never jumps, for what its scanners have seen.

It follows the estimate while that runs smoothly and goes by dead reckoning while it does not. So
what was seen stays where it is beside the machine when the heading is found, the position jumps,
or a job brings another plane.
"""

from bisect import bisect_right
from cmath import rect
from math import cos, sin

from msgspec import Struct

from agent.estimation.estimate import Estimate
from agent.geometry.arrays import wrap
from agent.geometry.trailer_kinematics import Pose
from drivers.readings import Inertial, Reading

HISTORY_S = 0.8  # of poses and tilts
MAX_POSITION_JUMP_M, MAX_YAW_JUMP_RAD = 0.08, 0.015  # in a tick, from estimate to dead reckoning
AT_REST_M_S = 0.02


class OdometryFrame(Struct):
    """The machine's recent poses and tilts."""

    poses: list[tuple[float, float, float, float, float]] = []  # time, east, north, up, yaw
    tilts: list[tuple[float, float, float]] = []  # time, roll, pitch
    pose: Pose | None = None  # the last estimate, if it had a heading
    speed: float = 0.0
    driven_m: float = 0.0
    settling_m: float = 0.0  # driven by dead reckoning after a heading is found, while that settles
    headed_m: float = 0.0  # driven since then

    def advance(self, now: float, readings: tuple[Reading, ...], estimate: Estimate) -> bool:
        """Add this tick's pose. Return False after a gap in which it may have gone anywhere."""
        roll_error, pitch_error = estimate.tilt_error
        tilts = [
            (each.time, each.tilt[0] - roll_error, each.tilt[1] - pitch_error)
            for each in readings
            if isinstance(each, Inertial) and each.tilt
        ]
        self.tilts = [each for each in self.tilts + tilts if now - each[0] < HISTORY_S]
        then, east, north, up, yaw = self.poses[-1] if self.poses else (now, 0.0, 0.0, 0.0, 0.0)
        lost = now - then > HISTORY_S and max(abs(self.speed), abs(estimate.speed)) > AT_REST_M_S
        travel = (self.speed + estimate.speed) / 2 * (now - then)
        pitch = self.tilt_at((then + now) / 2)[1]
        turn = estimate.yaw_rate * (now - then) if travel else 0.0
        step = rect(travel * cos(pitch), yaw + turn / 2 + estimate.rear_wheels)
        pose = (estimate.east, estimate.north, estimate.yaw) if estimate.has_heading else None
        self.headed_m = self.headed_m + abs(travel) if pose else 0.0
        if pose and self.pose and self.headed_m >= self.settling_m:
            moved = (complex(*pose[:2]) - complex(*self.pose[:2])) * rect(1.0, yaw - self.pose[2])
            turned = wrap(pose[2] - self.pose[2])
            if abs(moved - step) < MAX_POSITION_JUMP_M and abs(turned - turn) < MAX_YAW_JUMP_RAD:
                step, turn = moved, turned
        self.poses = [each for each in self.poses if now - each[0] < HISTORY_S]
        up -= travel * sin(pitch)
        self.poses.append((now, east + step.real, north + step.imag, up, yaw + turn))
        self.pose, self.speed, self.driven_m = pose, estimate.speed, self.driven_m + abs(travel)
        return not lost

    def pose_at(self, time: float) -> tuple[float, float, float, float]:
        """Return east, north, up and yaw, interpolated. Before or after all poses, the nearest."""
        after = bisect_right(self.poses, time, key=lambda pose: pose[0])
        early, late = self.poses[max(after - 1, 0)], self.poses[min(after, len(self.poses) - 1)]
        share = (time - early[0]) / (late[0] - early[0]) if late[0] > early[0] else 0.0
        _, east, north, up, yaw = [a + share * (b - a) for a, b in zip(early, late, strict=True)]
        return east, north, up, yaw

    def tilt_at(self, time: float) -> tuple[float, float]:
        if not self.tilts:
            return 0.0, 0.0
        after = bisect_right(self.tilts, time, key=lambda tilt: tilt[0])
        early, late = self.tilts[max(after - 1, 0)], self.tilts[min(after, len(self.tilts) - 1)]
        share = (time - early[0]) / (late[0] - early[0]) if late[0] > early[0] else 0.0
        return early[1] + share * (late[1] - early[1]), early[2] + share * (late[2] - early[2])
