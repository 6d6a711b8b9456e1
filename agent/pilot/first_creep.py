"""The ground that a machine with one antenna may meet while it creeps to find its heading."""

from math import radians, tau

import numpy as np

from agent.pilot.situation import Situation
from agent.terrain.admissible import Reason, admissible
from agent.terrain.ground import Ground
from agent.terrain.stance import SPACING, Poses, stand

TURNS = tau * np.arange(16) / 16  # from the way that it is meant to face
LIKELY = np.cos(TURNS) > np.cos(radians(30))
BRAKING = 0.25  # m from a creep


def check_creep(
    ground: Ground, course: float, direction: int, run: float, lidar: bool, at: Situation
) -> tuple[float, Reason]:
    """The speed for it, or what it could strike within `run`. It may be facing any way.

    A lidar cannot place what it sees until there is a heading, so with one unknown ground is
    passed over here, and only here.
    """
    estimate, profile = at.estimate, at.profile
    travel = np.arange(0.0, run + BRAKING + 2 * SPACING, SPACING)
    forward = np.exp(1j * (course + TURNS))[:, None]
    places = complex(estimate.east, estimate.north) + forward * (
        travel - direction * complex(*estimate.lever)
    )
    yaw = np.angle(direction * forward) + 0 * travel
    poses = Poses(places.real, places.imag, yaw, 0 * yaw, travel + 0 * yaw, direction)
    speeds, reasons = admissible(stand(ground, poses, profile), poses, profile)
    reasons[(reasons == Reason.UNKNOWN) & (lidar | ~LIKELY[:, None])] = Reason.NONE
    # It is not standing in a wall, so it does not face any way that would put it there.
    possible = LIKELY | (reasons[:, 0] == Reason.NONE)
    met = reasons[possible][reasons[possible] > 0]
    return (0.0, Reason(met[0])) if len(met) else (float(speeds[LIKELY].min()), Reason.NONE)
