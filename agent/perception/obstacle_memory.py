"""Remembers every obstacle until its ground is seen empty, or it is seen to have left."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct, field

from agent.geometry.arrays import Array
from agent.geometry.boxes import Points
from agent.perception.clustering import GRID_CELLS, Clusters, grid_cells, largest_by_label
from agent.perception.free_space import VirtualScan
from agent.perception.lost_walker import LostWalker
from agent.perception.obstacles import Flags
from agent.perception.tracking import COAST_M, IN_VIEW_S, Track, associate

# For each point: its place, what is known of its cluster, in how many scans in a row its ground
# was seen empty, when it was last seen, its track, and from how far it was seen.
EAST, NORTH, HEIGHT, SEEN_OVER, EVIDENCE, MOVED, MISSES, SEEN_AT, TRACK, SEEN_FROM = range(10)

SPACING_M = 0.1  # one point is kept for each square of this side
MAX_POINTS, MAX_TRACKS = 2000, 96  # the nearest
CONFIRMED, STRONG_EVIDENCE, WEAK_EVIDENCE = 3.0, 1.5, 1.0  # so two or three scans
CLEAR_AFTER_SCANS = 3
NEARER_SHARE = 0.85  # of the range that a point was seen from, within which a new look replaces it
MAX_LOW_M = 0.8
TRACK_TIMEOUT_S = 1.0  # out of view, after which a still thing is only points
LOST_AFTER_S = 0.15  # from one sighting to a later scan that should have had the next
VELOCITY_MEMORY_S = 4.0  # for which someone out of view is taken to walk on
OVERTAKEN_MEMORY_S = 8.0  # the same, if they go the machine's way and so stay beside it
OVERTAKING_M = 1.0  # at least, that it has driven since
_ROW_KEY = 2**31


class ObstacleMemory(Struct):
    """Points and tracks, in the odometry frame."""

    table: Array = field(default_factory=lambda: np.zeros((10, 0)))
    tracks: list[Track] = []
    last_id: int = 0

    @property
    def points(self) -> Points:
        points = np.empty(self.table.shape[1], dtype=complex)
        points.real, points.imag = self.table[EAST], self.table[NORTH]
        return points

    @property
    def low(self) -> Flags:
        table = self.table
        return np.asarray(
            (table[SEEN_OVER] > 0) & (table[HEIGHT] < MAX_LOW_M) & (table[MOVED] == 0)
        )

    def add_scan(self, clusters: Clusters | None, views: Sequence[VirtualScan]) -> None:
        """Take in the last of a scanner's `views`, and what stood in it."""
        if self.table.size:
            empty, watched, distances = views[-1].look_at(self.points, self.table[HEIGHT])
            # An error of heading smears what is far off, into places that the thing itself hides.
            outdated = watched & (distances < NEARER_SHARE * self.table[SEEN_FROM])
            outdated &= self.table[MOVED] == 0
            # A scanner that does not look there has no say.
            misses = self.table[MISSES]
            self.table[MISSES] = np.where(empty | outdated, misses + 1, misses * ~watched)
        if clusters and len(clusters.centres):
            self._merge(clusters, views)
        for track in self.tracks:
            if track.moved and not track.coasted and views[-1].time - track.seen_at > LOST_AFTER_S:
                self._coast(track)
            if track.coasted and (track.lost or any(track.velocity)):
                self._follow_unseen(track, views[-1])
        self.forget(self.table[MISSES] >= CLEAR_AFTER_SCANS)

    def expire(self, now: float, here: complex, range_m: float) -> None:
        """Drop what was never confirmed, and what is out of view and beyond `range_m`."""
        if not self.table.size:
            self.tracks = []
            return
        distances, unseen = np.abs(self.points - here), now - self.table[SEEN_AT] > IN_VIEW_S
        far = distances > range_m
        for track in self.tracks:
            if track.lost:  # they are no longer where their points are
                far &= self.table[TRACK] != track.id
        gone = unseen & ((self.table[EVIDENCE] < CONFIRMED) | far)
        if len(distances) > MAX_POINTS:
            gone |= distances > np.partition(distances, MAX_POINTS)[MAX_POINTS]
        self.forget(gone)
        held = set(self.table[TRACK].tolist())
        self.tracks = [
            track
            for track in self.tracks
            if track.id in held and (track.moved or now - track.seen_at < TRACK_TIMEOUT_S)
        ]
        if len(self.tracks) > MAX_TRACKS:
            self.tracks.sort(key=lambda track: (not track.moved, abs(track.centre - here)))
            del self.tracks[MAX_TRACKS:]
        for track in self.tracks:
            if not track.coasted:
                track.machine_at = here.real, here.imag
            if now - track.seen_at > VELOCITY_MEMORY_S:
                track.velocity, track.lost = (0.0, 0.0), _overtaken(track, now, here)

    def forget(self, which: Flags) -> None:
        if np.count_nonzero(which):
            self.table = self.table.compress(~which, axis=1)

    def _merge(self, clusters: Clusters, views: Sequence[VirtualScan]) -> None:
        view, labels = views[-1], clusters.labels
        height, seen_over, evidence, owners = self._known_of(clusters, view)
        height = np.maximum(height, clusters.heights)
        seen_over = np.maximum(seen_over, clusters.seen_over)
        matched = associate(self.tracks, clusters, owners.astype(int).tolist(), view.time)
        rows = []
        columns = clusters.centres, clusters.radii, clusters.strong, height, seen_over, evidence
        for label, row in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            centre, radius_m, strong, top_m, over, earlier = row
            track = matched.get(label) or self._begin_track(centre, view.time)
            track.observe(centre, radius_m, top_m, views)
            gained = STRONG_EVIDENCE if strong else WEAK_EVIDENCE
            track.evidence = min(max(track.evidence, earlier) + gained, CONFIRMED)
            track.low = bool(over and top_m < MAX_LOW_M and not track.moved)
            rows.append((top_m, over, track.evidence, track.moved, 0.0, view.time, track.id))
        keys, first = np.unique(_square_keys(clusters.points), return_index=True)
        points, new = clusters.points[first], np.empty((len(self.table), len(first)))
        new[EAST], new[NORTH] = points.real, points.imag
        new[HEIGHT:SEEN_FROM] = np.array(rows).T.take(labels[first], axis=1)
        new[SEEN_FROM] = np.abs(points - complex(view.east, view.north))
        old_keys = _square_keys(self.points)
        replaced = keys.take(keys.searchsorted(old_keys), mode="clip") == old_keys
        for label, track in matched.items():
            own = (self.table[TRACK] == track.id).nonzero()[0]
            if track.moved:  # it is no longer where it was
                replaced[own] = True
            elif track.compact:  # what is learnt of its height holds for its older points too
                self.table[HEIGHT, own] = np.maximum(self.table[HEIGHT, own], height[label])
                self.table[SEEN_OVER, own] = seen_over[label]
        self.table = np.concatenate([self.table.compress(~replaced, axis=1), new], axis=1)
        for track in matched.values():
            if child := track.take_mistaken_child():
                self._remember_lost(*child, view.time - IN_VIEW_S)

    def _remember_lost(self, place: complex, height_m: float, seen_at: float) -> None:
        track = self._begin_track(place, seen_at)
        track.evidence, track.height_m = CONFIRMED, height_m
        track.moved = track.coasted = True
        point = place.real, place.imag, height_m, 0.0, CONFIRMED, 1.0, 0.0, seen_at, track.id, 0.0
        self.table = np.column_stack([self.table, point])

    def _known_of(self, clusters: Clusters, view: VirtualScan) -> list[Array]:
        """Return the height, `seen_over`, evidence and track of still things on their ground."""
        middle, still = complex(view.east, view.north), self.table[MOVED] == 0
        old, cells = grid_cells(self.points[still], middle), grid_cells(clusters.points, middle)
        newest = np.full(GRID_CELLS**2, -1, dtype=np.int16)
        np.maximum.at(newest, old, still.nonzero()[0].astype(np.int16))
        known = newest[cells]
        labels, known = clusters.labels[known >= 0], known[known >= 0]
        return [
            largest_by_label(self.table[row].take(known), labels, len(clusters.centres))
            for row in (HEIGHT, SEEN_OVER, EVIDENCE, TRACK)
        ]

    def _begin_track(self, centre: complex, time: float) -> Track:
        self.last_id += 1
        self.tracks.append(Track(self.last_id, [(time, centre.real, centre.imag)]))
        return self.tracks[-1]

    def _coast(self, track: Track) -> None:
        """Put a lost track where it was heading: the place of its last sighting is in view."""
        velocity, own = complex(*track.velocity), self.table[TRACK] == track.id
        shift = 0j
        if velocity:
            shift = COAST_M * velocity / abs(velocity)
            track.lost = LostWalker.last_seen(track.seen_at, track.centre, velocity)
        self.table[EAST, own] += shift.real
        self.table[NORTH, own] += shift.imag
        self.table[MISSES, own] = 0.0
        centre = track.centre + shift
        track.history, track.coasted = [(track.seen_at, centre.real, centre.imag)], True

    def _follow_unseen(self, track: Track, view: VirtualScan) -> None:
        """Keep a lost track walking, until each place that it could have come to is seen empty."""
        place = track.centre + complex(*track.velocity) * track.unseen_s(view.time)
        empty, watched, _ = view.look_at(np.array([place]), track.height_m)
        if view.time - track.seen_at > IN_VIEW_S:
            if empty[0]:
                track.velocity = 0.0, 0.0
            if track.lost:
                track.lost.rule_out(view, track.height_m)
                track.lost = track.lost if track.lost.velocities.size else None
        # That the place where it was lost is empty does not show it gone.
        if track.lost or (any(track.velocity) and not watched[0]):
            own = self.table[TRACK] == track.id
            self.table[MISSES, own] = np.minimum(self.table[MISSES, own], CLEAR_AFTER_SCANS - 1)


def _overtaken(track: Track, now: float, here: complex) -> LostWalker | None:
    """Return a lost walker with the hypotheses that go the machine's way, if any is left."""
    if not (track.lost and track.machine_at) or now - track.seen_at > OVERTAKEN_MEMORY_S:
        return None
    driven = here - complex(*track.machine_at)
    if abs(driven) < OVERTAKING_M:
        return None
    track.lost.keep_those_along(driven / abs(driven))
    return track.lost if track.lost.velocities.size else None


def _square_keys(points: Points) -> Array:
    return np.asarray(
        np.floor(points.real / SPACING_M) * _ROW_KEY + np.floor(points.imag / SPACING_M)
    )
