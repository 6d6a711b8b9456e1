"""Follows clusters from scan to scan, by nearest neighbour, and finds which of them move.

A centre also wanders when the view of a still thing changes, as along a hedge. So a thing has moved
only once it stands on ground that was seen empty, or the ground that it left is. Further off than
that can be seen, it must have gone steadily, and further than a centre wanders.
"""

from cmath import phase, rect
from collections.abc import Sequence
from math import hypot, sqrt

import numpy as np
from msgspec import Struct

from agent.perception.clustering import Clusters
from agent.perception.free_space import VirtualScan
from agent.perception.lost_walker import LostWalker

COMPACT_RADIUS_M = 0.9  # a larger cluster has no centre to speak of, and is given no velocity
GATE_M = 0.6  # from where a track is expected
RETURN_GATE_M = 1.2  # the same for one that has moved and went out of view
COAST_M = 0.4  # a body's width: at least so far it has gone, to be out of view
IN_VIEW_S = 0.35  # since it was last seen: a scanner turns at least five times a second
MOTION_WINDOW_S, VELOCITY_WINDOW_S = 1.05, 0.65
MIN_SAMPLES = 3
MIN_SHIFT_M = 0.3  # within the motion window
FAR_SHIFT_M = 0.8  # the same, where it is too far off for any ground to be seen empty
HEADING_DRIFT_RAD = 0.035  # of the machine in that time, which shifts what is far off sideways
MAX_SCATTER_M = 0.12  # rms, of the centres about steady motion
MIN_SPEED_M_S, MAX_SPEED_M_S = 0.25, 6.0
# Who comes into view where a child was lost is someone else, if they soon show to be taller.
MAX_CHILD_M, TALLER_M, COMPARING_S = 1.1, 0.15, 1.5
WHOLE_HEIGHT_RANGE_M = 2.0  # further off, beams that lean down may not reach a child's head


class Track(Struct):
    id: int
    history: list[tuple[float, float, float]]  # time, east, north; the newest last
    radius_m: float = 0.0  # the largest so far
    evidence: float = 0.0  # that it is real
    velocity: tuple[float, float] = (0.0, 0.0)
    moved: bool = False
    low: bool = False
    coasted: bool = False  # it was lost from view, and has been put where it was heading
    height_m: float = 0.0  # the most so far
    lost_child: tuple[float, float, float, float] | None = None  # found at, east, north, height
    lost: LostWalker | None = None  # while it may be walking on out of view
    machine_at: tuple[float, float] | None = None  # its rear axle, when this was last in view

    @property
    def seen_at(self) -> float:
        return self.history[-1][0]

    @property
    def centre(self) -> complex:
        return complex(*self.history[-1][1:])

    @property
    def compact(self) -> bool:
        return self.radius_m <= COMPACT_RADIUS_M

    @property
    def new(self) -> bool:
        """Whether it has been followed too briefly for its velocity to be known."""
        return self.seen_at - self.history[0][0] < VELOCITY_WINDOW_S

    def unseen_s(self, time: float) -> float:
        """Return for how long it has gone on from its centre, if it has kept its velocity."""
        speed = hypot(*self.velocity)
        coasted_s = COAST_M / speed if self.coasted and speed else 0.0
        return max(time - self.seen_at - coasted_s, 0.0)

    def expected(self, time: float) -> complex:
        ahead_s = 0.0 if self.coasted else min(time - self.seen_at, IN_VIEW_S)
        return self.centre + complex(*self.velocity) * ahead_s

    def observe(
        self, centre: complex, radius_m: float, height_m: float, views: Sequence[VirtualScan]
    ) -> None:
        """Add a sighting in the last of `views`, which are its scanner's recent ones."""
        time = views[-1].time
        near = abs(self.centre - complex(views[-1].east, views[-1].north)) < WHOLE_HEIGHT_RANGE_M
        if self.coasted and near and self.height_m < MAX_CHILD_M:
            self.lost_child = time, self.centre.real, self.centre.imag, self.height_m
        self.height_m = max(self.height_m, height_m)
        if self.lost and time - self.seen_at > IN_VIEW_S:  # until it is measured anew
            self._set_velocity(self.lost.mean_velocity(time, centre))
        if self.coasted or time - self.seen_at > IN_VIEW_S:
            self.history = []
        self.history = [each for each in self.history if 0 < time - each[0] < MOTION_WINDOW_S]
        self.history.append((time, centre.real, centre.imag))
        self.radius_m, self.coasted, self.lost = max(self.radius_m, radius_m), False, None
        if len(self.history) < MIN_SAMPLES or not self.compact:
            return
        self.moved = self.moved or self._has_moved(height_m, views)
        recent = [each for each in self.history if time - each[0] < VELOCITY_WINDOW_S]
        if self.moved and len(recent) >= MIN_SAMPLES:
            self._set_velocity(_steady_motion(recent)[0])

    def take_mistaken_child(self) -> tuple[complex, float] | None:
        """Return, once, the place and height of a lost child that this was wrongly taken for."""
        if self.lost_child is None:
            return None
        found_at, east, north, height_m = self.lost_child
        if self.seen_at - found_at > COMPARING_S or self.height_m < height_m + TALLER_M:
            return None
        self.lost_child = None
        return complex(east, north), height_m

    def _set_velocity(self, velocity: complex) -> None:
        plausible = MIN_SPEED_M_S < abs(velocity) < MAX_SPEED_M_S
        self.velocity = (velocity.real, velocity.imag) if plausible else (0.0, 0.0)

    def _has_moved(self, height_m: float, views: Sequence[VirtualScan]) -> bool:
        first, last = complex(*self.history[0][1:]), self.centre
        if abs(last - first) < MIN_SHIFT_M:
            return False
        towards = last - complex(views[-1].east, views[-1].north)
        shift = (last - first) * rect(1.0, -phase(towards))
        across_m = max(abs(shift.imag) - HEADING_DRIFT_RAD * abs(towards), 0.0)
        shift_m = hypot(shift.real, across_m)
        if shift_m < max(MIN_SHIFT_M, self.radius_m):
            return False
        if _steady_motion(self.history[-2 * MIN_SAMPLES :])[1] > MAX_SCATTER_M:
            return False
        then = next(view for view in views if view.time >= self.history[0][0])
        looks = [
            view.look_at(np.array([place]), height_m, spread=0)
            for view, place in ((views[-1], first), (then, last))
        ]
        if any(watched[0] for _, watched, _ in looks):
            return any(empty[0] for empty, _, _ in looks)
        # The place where beams meet the ground, or a crop, keeps pace with the scanner.
        driven = complex(views[-1].east - then.east, views[-1].north - then.north)
        keeps_pace = abs(last - first - driven) < MIN_SHIFT_M + self.radius_m
        return shift_m > FAR_SHIFT_M + self.radius_m and not keeps_pace


def _steady_motion(samples: list[tuple[float, float, float]]) -> tuple[complex, float]:
    """Return the least-squares velocity, and the rms distance of the samples from it."""
    count = len(samples)
    mean_time, mean_east, mean_north = (sum(each) / count for each in zip(*samples, strict=True))
    centred = [(t - mean_time, complex(x - mean_east, y - mean_north)) for t, x, y in samples]
    velocity = sum(t * place for t, place in centred) / max(sum(t * t for t, _ in centred), 1e-6)
    return velocity, sqrt(sum(abs(place - velocity * t) ** 2 for t, place in centred) / count)


def associate(
    tracks: list[Track], clusters: Clusters, owners: list[int], time: float
) -> dict[int, Track]:
    """Return the track of each cluster that has one.

    `owners` has, for each cluster, the id of a still track that was seen on the same ground.
    """
    matched: dict[int, Track] = {}
    free = {track.id: track for track in tracks}
    compact = [track for track in tracks if track.compact]
    expected = np.array([track.expected(time) for track in compact], dtype=complex)
    gates = np.array([RETURN_GATE_M if track.coasted else GATE_M for track in compact])
    apart = np.abs(clusters.centres[:, None] - expected)
    pairs = ((apart < gates) & (clusters.radii[:, None] <= COMPACT_RADIUS_M)).nonzero()
    for _, label, index in sorted(zip(*(a.tolist() for a in (apart[pairs], *pairs)), strict=True)):
        track = compact[index]
        # A still thing that comes into view is not whoever went out of view near it.
        mistaken = track.coasted and owners[label]
        if label not in matched and track.id in free and not mistaken:
            matched[label] = free.pop(track.id)
    # The largest first: who steps out from a hedge must not take its track, which has no velocity.
    for label in (-clusters.radii).argsort(kind="stable").tolist():
        owner = owners[label]
        if label not in matched and owner in free and not free[owner].moved:
            matched[label] = free.pop(owner)
    return matched
