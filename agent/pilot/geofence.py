"""Keeps the whole machine inside a job's geofence.

The question is never where the path leads, but where the machine would come to rest if the
steering failed now. It slows so that this place stays inside, and stops if it does not.
"""

from math import inf, pi, sqrt, tan

import numpy as np

from agent.control.speed import stopping_distance
from agent.estimation.estimate import Estimate
from agent.estimation.period import PERIOD
from agent.geometry.fence import first_outside, free_run, outlines
from agent.geometry.route import Fence
from agent.pilot.faults import Findings
from profiles.schema import Profile

MARGIN = 0.1  # m round the outline, for the error of the pose
RESERVE = 1.25  # on the stopping distance: brakes wear, and ground is wet
LEAST_CAP = 0.2  # m/s


def guard(
    fence: Fence, estimate: Estimate, direction: int, expected_speed: float, profile: Profile
) -> tuple[Findings, float]:
    """The faults, and the speed that leaves room to stop."""
    body, drive = profile.body, profile.drive
    if not estimate.oriented:
        return _guard_without_heading(fence, estimate, profile), inf
    pose = estimate.east, estimate.north, estimate.yaw
    east, north, yaw = (np.array([each]) for each in pose)
    if first_outside(fence, outlines(east, north, yaw, body)) is not None:
        return {"outside_geofence": ""}, 0.0
    speed = max(abs(estimate.speed), abs(expected_speed))
    needed = RESERVE * stopping_distance(speed, drive) + 2 * PERIOD * speed
    course = estimate.yaw + estimate.rear_slip + (0.0 if direction > 0 else pi)
    curvature = direction * tan(estimate.steering + estimate.steering_offset) / body.wheelbase_m
    room = free_run(fence, pose, course, curvature, 2 * needed + 1.0, body, MARGIN)
    if room < needed and speed > 0.05:
        return {"geofence_ahead": f"{room:.1f} m left, {needed:.1f} m needed"}, 0.0
    # The speed whose needed distance is half of the room: the other half is for slowing to it.
    square, linear = RESERVE / (2 * drive.max_braking_m_s2), RESERVE * drive.lag_s + 2 * PERIOD
    cap = (sqrt(linear**2 + 2 * square * room) - linear) / (2 * square)
    return {}, max(cap, LEAST_CAP)


def _guard_without_heading(fence: Fence, estimate: Estimate, profile: Profile) -> Findings:
    """The first metre may go any way at all, so there must be room on every side."""
    ahead, left, up = profile.gnss.antenna_m
    lever = abs(complex(ahead, left)) + up * abs(complex(estimate.roll, estimate.pitch))
    yaws = np.linspace(0.0, 2 * pi, 24, endpoint=False)
    east, north = estimate.east + 0.8 * np.cos(yaws), estimate.north + 0.8 * np.sin(yaws)
    if first_outside(fence, outlines(east, north, yaws, profile.body, MARGIN + lever)) is None:
        return {}
    return {"geofence_ahead": "too near it to find the heading; drive 1 m by hand first"}
