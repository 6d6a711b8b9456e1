"""The coordination diagram of two robots: which cells of one overlap which cells of the other."""

from cmath import rect
from math import isfinite
from typing import NamedTuple

import numpy as np
import shapely
from msgspec import Struct, field
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.geometry.boxes import Boxes, separation
from agent.geometry.geodesy import convergence, to_plane, to_wgs84
from agent.pilot.team.right_of_way.envelope import (
    Cells,
    TrajectoryEnvelope,
    area_of,
    bounds_of,
    boxes_of,
    cells_of,
)
from agent.schema.right_of_way import EnvelopeChunk
from agent.schema.route import Origin

NEVER = 2**31  # beyond every cell
# The columns of a row: one cell of ours, a run of the peer's cells (both ends included), a kind.
OURS, FIRST, LAST, KIND = range(4)
# Within the margins and going the same way, or another; or too near even without the margins; or
# too near for collision avoidance as long as a position is in doubt.
SAME_WAY, CROSSING, CERTAIN, DOUBTFUL = range(4)
SAME_WAY_COSINE, OPPOSING_COSINE = 0.7, -0.1
SHARED_EDGE_M = 0.1  # by which two areas that only touch may overlap once they are thinned


class Conflicts(NamedTuple):
    """The rows of a diagram that both robots still have ahead of them, in the order of `ours`."""

    ours: Array
    first: Array
    last: Array
    kind: Array

    @classmethod
    def ahead(cls, rows: Array, our_progress: int, their_progress: int) -> "Conflicts":
        rows = rows[rows[:, OURS].searchsorted(our_progress) :]
        ours, first, last, kind = rows[rows[:, LAST] >= their_progress].T
        return cls(ours, np.maximum(first, their_progress), last, kind)

    def first_of_ours(self, their_end: int = NEVER, start: int = 0) -> int:
        """Return our first cell from `start` that overlaps one of theirs before `their_end`."""
        if not len(self.ours) or their_end <= 0 or start > self.ours[-1]:
            return NEVER
        row = self.ours.searchsorted(start) if start else 0
        if their_end != NEVER:
            row += (self.first[row:] < their_end).argmax()
        return int(self.ours[row]) if self.first[row] < their_end else NEVER

    def first_of_theirs(self, our_end: int) -> int:
        """Return their first cell that overlaps one of ours before `our_end`."""
        rows = self.ours.searchsorted(our_end)
        return int(self.first[self.first[:rows].argmin()]) if rows else NEVER

    def of_kind(self, kind: int) -> "Conflicts":
        return self._where(self.kind == kind)

    def lasting_to(self, their_cell: int) -> "Conflicts":
        """Return the rows but for those that the peer will have left before this cell."""
        return self._where(self.last >= their_cell)

    def _where(self, chosen: NDArray[np.bool_]) -> "Conflicts":
        return Conflicts(*(column[chosen] for column in self)) if len(chosen) else self


class Diagram(Struct):
    """The conflicts between two envelopes, worked out chunk by chunk as either grows."""

    rows: Array = field(default_factory=lambda: np.empty((0, 4)))
    our_end: int = 0  # the rows are complete for our cells before this,
    their_end: int = 0  # and theirs before this
    doubt_m: float = 0.0  # of both positions, as the rows allow for it
    updated_at: float = -1e10

    def covers(self, theirs: TrajectoryEnvelope, our_end: int) -> bool:
        return self.their_end >= theirs.end and self.our_end >= our_end

    def update(
        self,
        ours: TrajectoryEnvelope,
        theirs: TrajectoryEnvelope,
        needed: int,
        wanted: int,
        clearance_m: float,
    ) -> None:
        """Cover all of their cells, and ours to `needed`; towards `wanted`, one more chunk."""
        found, room = [], (clearance_m, self.doubt_m)
        if theirs.end > self.their_end:
            for chunk in ours.chunks:
                if chunk.first >= self.our_end:
                    break
                cells = cells_of(chunk)
                found += find_conflicts(cells, ours.origin, theirs, self.their_end, *room)
            self.their_end = theirs.end
        for chunk in ours.chunks if self.our_end < min(wanted, ours.end) else ():
            if chunk.end > self.our_end:
                found += find_conflicts(cells_of(chunk), ours.origin, theirs, 0, *room)
                self.our_end = chunk.end
                if chunk.end >= needed:
                    break
        if found:
            past = (self.rows[:, OURS] < ours.progress) | (self.rows[:, LAST] < theirs.progress)
            self.rows = in_order([self.rows[~past], *found])


def in_order(tables: list[Array]) -> Array:
    """Return the rows of these tables as one, sorted by our cell."""
    rows = np.vstack([np.empty((0, 4)), *tables])
    return rows[rows[:, OURS].argsort(kind="stable")]


def find_conflicts(
    ours: Cells,
    origin: Origin,
    theirs: TrajectoryEnvelope,
    start: int,
    clearance_m: float,
    doubt_m: float = 0.0,
) -> list[Array]:
    """Return the rows for our cells, in the plane of `origin`, and their chunks after `start`."""
    if theirs.origin != origin:
        turn, shift = _change_of_plane(origin, theirs.origin, complex(ours.boxes.centre[0, 0]))
        if not isfinite(abs(shift)):
            return []
        ours = ours.moved(turn, shift)
    near = separation(boxes_of(bounds_of(ours)[None]), boxes_of(theirs.bounds)) < clearance_m
    chunks = (theirs.chunks[index] for index in np.flatnonzero(near).tolist())
    return [
        _with_area(ours, chunk, clearance_m)
        if chunk.rings
        else _with_cells(ours, cells_of(chunk), clearance_m, doubt_m)
        for chunk in chunks
        if chunk.end > start
    ]


def _change_of_plane(origin: Origin, other: Origin, near: complex) -> tuple[complex, complex]:
    """Return the turn and the shift that take points near this one into the other plane."""
    position = to_wgs84(origin, near.real, near.imag)
    there = complex(*to_plane(other, *position))
    angle = convergence(other, *position) - convergence(origin, *position)
    turn = rect(1.0, angle) if isfinite(angle) else 1 + 0j
    return turn, there - near * turn


def _with_cells(ours: Cells, theirs: Cells, clearance_m: float, doubt_m: float) -> Array:
    margin = ours.margin[:, None] + theirs.margin
    gaps = np.full(margin.shape, np.inf)
    for one in (ours.boxes(part) for part in range(len(ours.boxes.centre))):
        for other in (theirs.boxes(part) for part in range(len(theirs.boxes.centre))):
            reach = _radius(one)[:, None] + _radius(other) + margin + clearance_m
            near = np.nonzero(np.abs(one.centre[:, None] - other.centre) < reach)
            gaps[near] = np.minimum(gaps[near], separation(one(near[0]), other(near[1])))
    touching, cosine = (
        gaps < margin + clearance_m,
        (ours.course[:, None].conj() * theirs.course).real,
    )
    same_way = touching & (cosine > SAME_WAY_COSINE)
    # In a tight bend of a shared lane, the cells just ahead and behind point elsewhere.
    same_way = touching & same_way.any(axis=1, keepdims=True) & (cosine > OPPOSING_COSINE)
    kinds = {SAME_WAY: same_way, CROSSING: touching & ~same_way, CERTAIN: gaps < clearance_m}
    if doubt_m:
        kinds[DOUBTFUL] = touching & (gaps < clearance_m + doubt_m)
    return np.vstack([_runs(mask, ours.first, theirs.first, kind) for kind, mask in kinds.items()])


def _radius(boxes: Boxes) -> Array:
    return np.asarray(np.hypot(boxes.half_length, boxes.half_width))


def _with_area(ours: Cells, area: EnvelopeChunk, clearance_m: float) -> Array:
    """Return the rows for an area. A negative clearance lets our outline that far into it."""
    growth, boxes = ours.margin + clearance_m, ours.boxes
    grown = boxes._replace(
        half_length=boxes.half_length + growth, half_width=boxes.half_width + growth
    )
    corners = grown.corners()
    polygons = shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))
    inside = np.asarray(shapely.intersects(area_of(area), polygons).any(axis=0))[:, None]
    return np.vstack([_runs(inside, ours.first, 0, kind) for kind in (CROSSING, CERTAIN)])


def _runs(mask: NDArray[np.bool_], our_first: int, their_first: int, kind: int) -> Array:
    """Return a row for each run of True along the second axis."""
    padded = np.zeros((mask.shape[0], mask.shape[1] + 2), dtype=bool)
    padded[:, 1:-1] = mask
    ours, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
    first, last = their_first + edges[::2], their_first + edges[1::2] - 1
    return np.column_stack([our_first + ours[::2], first, last, np.full(len(first), float(kind))])
