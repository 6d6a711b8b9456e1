"""How long a job takes and how much of its field it works, by the planner's own methods."""

from itertools import pairwise
from math import pi

import numpy as np
import shapely
from msgspec.structs import replace

from agent.control.longitudinal.speed import DOCKING_SPEED_M_S
from agent.geometry.arrays import cumulative
from agent.geometry.curve import COURSE, CURVATURE, EAST, NORTH, SPEED, Curve
from agent.geometry.fence import fence_polygon
from agent.geometry.spot_turns import spot_turn_limits, turn_before
from agent.schema.jobs import FollowJob
from agent.schema.route import Fence
from profiles.schema import Profile
from tools.planning.coverage.duration import STOP_TIME_S, duration_of
from tools.planning.coverage.swept_ground import swept_ground
from tools.planning.turns.limits import PlanLimits, limits_for
from tools.planning.turns.trajectory import Trajectory, with_speed_profile


def job_duration_s(job: FollowJob, profile: Profile) -> float:
    """Return the time from rest to rest, with no approach, return or wait."""
    limits, line = _limits(job, profile), _trajectory(job, profile)
    line.speed[[0, -1]] = np.copysign(DOCKING_SPEED_M_S, line.speed[[0, -1]])
    seconds = duration_of(with_speed_profile(line, limits), limits, job.fence)
    for leg, (before, after) in enumerate(pairwise(job.route.legs), 1):
        if turn := turn_before(job.route, leg, profile):
            seconds += abs(turn) / spot_turn_limits(profile).yaw_rate
            seconds += STOP_TIME_S * (before.direction == after.direction)  # a cusp is counted
    return seconds


def worked_percent(job: FollowJob, field: Fence, profile: Profile, width_m: float) -> float:
    """Return the share of a field, in the job's plane, that its work sections cover."""
    area = fence_polygon(field)
    worked = swept_ground(_trajectory(job, profile), _limits(job, profile), width_m)
    return 100 * float(shapely.area(shapely.intersection(worked, area)) / area.area)


def _limits(job: FollowJob, profile: Profile) -> PlanLimits:
    if job.point == "trailer":  # the route is the implement's line already
        profile = replace(profile, trailer=None)
    return limits_for(profile, profile.drive.max_speed_m_s)


def _trajectory(job: FollowJob, profile: Profile) -> Trajectory:
    """Return the route with each stop point once, at the speeds that the machine may drive."""
    legs = [Curve(leg).rows[bool(number) :] for number, leg in enumerate(job.route.legs)]
    signs = np.repeat([leg.direction for leg in job.route.legs], [len(leg) for leg in legs])
    rows, drive = np.concatenate(legs), profile.drive
    point = rows[:, EAST] + 1j * rows[:, NORTH]
    bend = np.abs(rows[:, CURVATURE]) + 1e-9
    speed = np.minimum.reduce(
        [
            rows[:, SPEED].clip(DOCKING_SPEED_M_S, job.max_speed_m_s),
            np.sqrt(profile.control.max_lateral_acceleration_m_s2 / bend),
            np.where(signs > 0, drive.max_speed_m_s, drive.max_reverse_speed_m_s),
        ]
    ).clip(DOCKING_SPEED_M_S)
    along = cumulative(np.abs(np.diff(point)))
    work = np.searchsorted(np.ravel(job.work), along, "right") % 2 == 1
    yaw = np.unwrap(rows[:, COURSE] + pi * (signs < 0))
    return Trajectory(point, yaw, signs * rows[:, CURVATURE], signs * speed, work)
