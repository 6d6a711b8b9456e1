"""The ground that a machine with one antenna may meet while it creeps to find its heading."""

from math import radians, tau

import numpy as np

from agent.pilot.situation import Situation
from agent.terrain.admissible import Reason
from agent.terrain.ground import Ground
from agent.terrain.selection import going
from agent.terrain.stance import SPACING, Poses

TURNS = tau * np.arange(16) / 16  # from the way that it is meant to face
LIKELY = radians(30)
BRAKING = 0.25  # m from a creep


def check_creep(
    ground: Ground, course: float, direction: int, run: float, lidar: bool, at: Situation
) -> tuple[float, Reason]:
    """The speed for it, or what it could meet within `run`.

    On a raster it may be facing any way. A lidar's map is laid out round the way it is taken to
    face, so there straight ahead is right.
    """
    estimate, turns = at.estimate, TURNS[:1] if lidar else TURNS
    travel = np.arange(0.0, run + BRAKING + 2 * SPACING, SPACING)
    forward = np.exp(1j * (course + turns))[:, None]
    places = complex(estimate.east, estimate.north) + forward * (
        travel - direction * complex(*estimate.lever)
    )
    yaw = np.angle(direction * forward) + 0 * travel
    poses = Poses(places.real, places.imag, yaw, 0 * yaw, travel + 0 * yaw, direction)
    speeds, reasons, _, _ = going(ground, poses, 0, at.profile)
    likely = np.cos(turns) > np.cos(LIKELY)
    reasons[(reasons == Reason.UNKNOWN) & ~likely[:, None]] = Reason.NONE
    # It is not standing in a wall, so it does not face any way that would put it there.
    possible = reasons[likely | (reasons[:, 0] == Reason.NONE)]
    met = possible[possible > 0]
    return (0.0, Reason(met.min())) if len(met) else (float(speeds[likely].min()), Reason.NONE)
