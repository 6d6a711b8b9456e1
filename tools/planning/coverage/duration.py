"""How long a planned line takes to drive, where the geofence slows the machine."""

import numpy as np

from agent.geometry.arrays import Array
from agent.geometry.reachable_set import MachinePoses
from agent.geometry.spot_turns import spot_turn_limits
from agent.pilot.safety.geofence import allowed_speeds
from agent.schema.route import Fence
from tools.planning.turns.limits import PlanLimits
from tools.planning.turns.trajectory import Trajectory, hitch_along, with_speed_profile

STOP_TIME_S = 3.0  # lost at a stop point, in docking and in turning the wheels
THINNING = 4  # of the line's points, at which the guard is asked


def duration_of(line: Trajectory, limits: PlanLimits, fence: Fence | None) -> float:
    """Return the seconds that the line takes. No geofence slows a person who drives."""
    if fence and not limits.profile.drive.by_person:
        speed = np.minimum(np.abs(line.speed), _guard_speeds(line, limits, fence))
        line = with_speed_profile(line._replace(speed=np.copysign(speed, line.speed)), limits)
    turned = float(np.abs(np.diff(line.yaw))[line.turning[1:] & line.turning[:-1]].sum())
    turning_s = turned and turned / spot_turn_limits(limits.profile).yaw_rate
    return float(line.times[-1]) + turning_s + STOP_TIME_S * len(line.stops)


def _guard_speeds(line: Trajectory, limits: PlanLimits, fence: Fence) -> Array:
    asked, top = np.arange(0, len(line.point), THINNING), float(np.abs(line.speed).max())
    allowed = np.full(len(asked), top)
    for offset in {limits.offsets[0], limits.offsets[-1]}:
        hitch = hitch_along(line, limits.trailer, 0.0, offset) if limits.trailer else 0 * line.yaw
        columns = (
            line.beside(offset),
            line.yaw,
            line.curvature / (1 - line.curvature * offset),
            hitch,
        )
        for direction in (1, -1):
            if (chosen := line.speed[asked] * direction > 0).any():
                poses = MachinePoses._make(column[asked[chosen]] for column in columns)
                found = allowed_speeds(fence, poses, direction, top, limits.profile)
                allowed[chosen] = np.minimum(allowed[chosen], found)
    return np.asarray(np.interp(np.arange(len(line.point)), asked, allowed))
