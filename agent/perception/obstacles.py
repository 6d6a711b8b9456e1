"""What the scanners have found, as the protective field and the planners are given it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.geometry.boxes import Points

Flags = NDArray[np.bool_]

CLEARANCE_M = 0.7  # that the protective field keeps free: 0.6 m, and 0.1 m for errors
WALKING_M_S = 1.6  # the approach speed of ISO 13855


class Hypotheses(NamedTuple):
    """Where something may be now, and its velocity at each of those places."""

    places: Points
    velocities: Points


class TrackedObstacle(NamedTuple):
    """One thing, followed from scan to scan."""

    id: int  # never used again
    centre: complex  # of the side that was seen
    radius_m: float  # round all that was seen of it at once
    velocity: complex  # m/s; zero unless it is moving
    moved: bool  # at any time
    in_view: bool  # otherwise it is remembered
    low: bool  # it has never moved, and beams have shown it to be lower than a child
    compact: bool  # no larger than a few people
    unseen_s: float = 0.0  # since it was at `centre`, if it has kept its velocity
    new: bool = False  # it has been in view too briefly for its velocity to be known
    lost: Hypotheses | None = None  # it has walked out of view, and may have changed its velocity
    driven: complex = 0j  # by the machine, since this went out of view


class SeenObstacles(NamedTuple):
    """All in the plane of the job. The arrays have an entry for each point."""

    points: Points  # on their surfaces, about 0.1 m apart; remembered ones too
    track_ids: NDArray[np.int64]  # a still thing that is long out of view has no track any more
    moved: Flags
    low: Flags
    in_view: Flags
    tracks: tuple[TrackedObstacle, ...]
    # Where the newest scans would have shown a child, and show nothing.
    seen_empty: Callable[[Points], Flags] = lambda places: np.zeros(len(places), dtype=bool)

    def track_of(self, point: int) -> TrackedObstacle | None:
        return next((each for each in self.tracks if each.id == self.track_ids[point]), None)
