"""One run of a team with the blades down: its lanes, the ground that it needs, and its stages."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import UNSET, Struct

from agent.geometry.arrays import Array
from agent.schema.sweep import Sweep
from agent.schema.vehicles import SweepSlot, VehicleSpec
from tools.planning.allocation import echelon
from tools.planning.allocation.bands import SAME_EDGE_M, Band
from tools.planning.allocation.bends import axle_line, blade_radius_m, rounded
from tools.planning.allocation.geometry import RoadLine, Shape, polygons, union

SIDE_ROOM_M = 0.6  # that the robots want beside their outlines
AXLE_ROOM_M = 0.45  # the same on the inside of a bend, which the body cuts
BACK_ROOM_M, FRONT_ROOM_M = 1.0, 0.6
LEAD_IN_M = 1.0  # swept before the piece, for the blades to settle on their lines
LEAD_OUT_M = 0.3
MIN_PASS_M = 1.2  # also of each of its stages
TAPER_SLOPE, MIN_TAPER_M = 0.15, 4.0
_WIDER_BEND_FACTOR = 1.3  # on a team's reach, which adds to its least radius
_NAME_LENGTH = 32


class PassLayout(NamedTuple):
    """What a pass is to clear, whoever makes it."""

    roads: tuple[str, ...]
    course: RoadLine
    bands: tuple[Band, ...]  # along the course, in order; each within the last, or round it
    outwards: bool = False  # it takes part of a road's width, so its windrows must move outwards

    def shape(self, beyond_m: float) -> Shape:
        """Return the ground of its bands, with the last drawn on by this much."""
        last = self.bands[-1]._replace(end_m=self.bands[-1].end_m + beyond_m)
        return union(band.shape(self.course, SAME_EDGE_M) for band in (*self.bands[:-1], last))


class Lanes(NamedTuple):
    """How far each blade runs to the left of an axis. Between the knots it moves evenly."""

    knots_m: Array
    lefts_m: Array  # [knot, member]

    def at(self, along_m: float) -> Array:
        return np.array([np.interp(along_m, self.knots_m, each) for each in self.lefts_m.T])

    def between(self, from_m: float, to_m: float) -> "Lanes":
        """Return the lanes of that stretch, measured from its start.

        They begin parallel to the axis, since a stage can taper only from the one before it.
        """
        inner = (self.knots_m > from_m + MIN_PASS_M) & (self.knots_m < to_m - MIN_PASS_M)
        knots_m = np.concatenate([[from_m], self.knots_m[inner], [to_m]])
        if (self.at(from_m) != self.at(knots_m[1])).any() and knots_m[1] > from_m + 2 * MIN_PASS_M:
            knots_m = np.insert(knots_m, 1, from_m + MIN_PASS_M)
        lefts_m = np.array([self.at(each) for each in (knots_m[1], *knots_m[1:])])
        return Lanes(knots_m - from_m, lefts_m.round(3))

    def line(self, axis: RoadLine, member: int, from_m: float, to_m: float) -> RoadLine:
        return axis.tapered(from_m, to_m, self.knots_m, self.lefts_m[:, member])


class RoadPass(Struct, frozen=True, kw_only=True):
    """Its members are counted from left to right."""

    layout: PassLayout
    builds: tuple[VehicleSpec, ...]
    axis: RoadLine
    lanes: Lanes
    rows_m: tuple[float, ...]  # behind the virtual leader
    travel_m: tuple[float, float]  # of that one's blade along the axis, from rest to rest
    width_m: float  # at its widest
    strip: Shape  # that it clears
    room: Shape  # that it needs, from lining up to standing still
    gain_m2: float = 0.0  # of the strip that is not yet swept
    saving_s: float = 0.0  # of one plough's work, by a guess

    @property
    def road(self) -> str:
        return self.layout.roads[0]

    @property
    def slots(self) -> tuple[SweepSlot, ...]:
        """Those in which the team begins."""
        return tuple(map(SweepSlot, self.rows_m, self.lanes.lefts_m[0].tolist()))

    def stretch_m(self, member: int) -> tuple[float, float]:
        """Return the part of the axis that a member's blade is to clear."""
        lag_m = echelon.lags_of(self.slots, self.builds)[member]
        from_m, to_m = np.clip(np.array(self.travel_m) - lag_m, 0.0, self.axis.length).tolist()
        return from_m, to_m

    def pose(self, member: int, at_end: bool = False) -> tuple[complex, complex]:
        """Return the place and direction in which a member lines up, or comes to rest."""
        blade_m = self.travel_m[at_end] - echelon.lags_of(self.slots, self.builds)[member]
        axle_m = blade_m - self.builds[member].blade_ahead_m
        return self.axis.place(axle_m, self.lanes.at(blade_m)[member]), self.axis.direction(axle_m)

    def stages(self) -> list[Sweep]:
        """Return a stage from each knot to the next, with the slots of its end."""
        knots = zip(self.lanes.knots_m.tolist(), self.lanes.lefts_m.tolist(), strict=True)
        return [
            Sweep(
                road=self.road[:_NAME_LENGTH],
                axis=self.axis.cut(from_m, to_m).coordinates,
                width_m=self.width_m,
                slots=tuple(map(SweepSlot, self.rows_m, after)),
                tapers=before != after or UNSET,
            )
            for (from_m, before), (to_m, after) in pairwise(knots)
        ]


def passes_of(
    layout: PassLayout, builds: Sequence[VehicleSpec], overlap_m: float, free: Shape
) -> Iterator[RoadPass]:
    """Yield a pass of these machines for each stretch of the layout that is clear."""
    first, last = layout.bands[0], layout.bands[-1]
    offsets = np.array(
        [echelon.blade_offsets(b.width_m, builds, overlap_m) + b.middle_m for b in layout.bands]
    )
    rows_m = (echelon.outward_rows if layout.outwards else echelon.compact_rows)(offsets, builds)
    offsets -= first.middle_m
    radius_m = max(map(blade_radius_m, builds)) + _WIDER_BEND_FACTOR * np.abs(offsets).max()
    line = layout.course.cut(first.start_m - LEAD_IN_M, last.end_m + LEAD_OUT_M, first.middle_m)
    axis = rounded(line, radius_m)
    lanes = _lanes(layout, axis, offsets)
    lags_m = echelon.lags_of([SweepSlot(row, 0.0) for row in rows_m], builds)
    placed = list(zip(lags_m.tolist(), builds, strict=True))
    before_m = max(lag + each.blade_ahead_m + each.tail_m for lag, each in placed) + BACK_ROOM_M
    after_m = max(each.nose_m - each.blade_ahead_m - lag for lag, each in placed) + FRONT_ROOM_M
    whole_m = lags_m.min() - before_m, axis.length + lags_m.max() + after_m
    for from_m, to_m in clear_stretches(axis, *whole_m, _room(axis, lanes, builds, *whole_m), free):
        start_m, end_m = from_m + before_m, to_m - after_m
        cut_m = max(start_m - lags_m.max(), 0.0), min(end_m - lags_m.min(), axis.length)
        if min(end_m - start_m, cut_m[1] - cut_m[0]) < MIN_PASS_M:
            continue
        widths_m = [echelon.effective_width(each, overlap_m) for each in builds]
        stretches = np.clip(np.array([start_m, end_m]) - lags_m[:, None], 0.0, axis.length)
        strips = (
            lanes.line(axis, member, *stretch).strip_along(widths_m[member])
            for member, stretch in enumerate(stretches.tolist())
            if stretch[1] > stretch[0] + SAME_EDGE_M
        )
        yield RoadPass(
            layout=layout,
            builds=tuple(builds),
            axis=axis.cut(*cut_m),
            lanes=lanes.between(*cut_m),
            rows_m=rows_m,
            travel_m=(float(start_m - cut_m[0]), float(end_m - cut_m[0])),
            width_m=float(np.ptp(offsets, axis=1).max() + (widths_m[0] + widths_m[-1]) / 2),
            strip=union(strips),
            room=_room(axis, lanes, builds, from_m, to_m),
        )


def _lanes(layout: PassLayout, axis: RoadLine, offsets: Array) -> Lanes:
    """Return lanes with each band's offsets. They taper within the narrower of two bands."""
    knots, lefts = [0.0], [offsets[0]]
    for (one, other), wanted in zip(pairwise(layout.bands), offsets[1:], strict=True):
        shift_m = float(np.abs(wanted - lefts[-1]).max())
        taper_m, narrows = max(shift_m / TAPER_SLOPE, MIN_TAPER_M), one.holds(other)
        border_m = (one.end_m + other.start_m) / 2
        border_m += (1 if narrows else -1) * min(abs(other.start_m - one.end_m) / 2 + 1.0, 4.0)
        along_m = float(axis.locate(np.array([layout.course.place(border_m)]))[0][0])
        begin_m = max(along_m - taper_m * (not narrows), knots[-1] + MIN_PASS_M)
        if shift_m > SAME_EDGE_M and begin_m + taper_m < axis.length - MIN_PASS_M:
            knots += [begin_m, begin_m + taper_m]
            lefts += [lefts[-1], wanted]
    return Lanes(np.array([*knots, axis.length]), np.array([*lefts, lefts[-1]]))


def _room(
    axis: RoadLine, lanes: Lanes, builds: Sequence[VehicleSpec], from_m: float, to_m: float
) -> Shape:
    """Return the ground that the outlines pass over, with the room that they want beside them."""
    parts = []
    for member, build in enumerate(builds):
        line = lanes.line(axis, member, from_m, to_m)
        parts.append(line.strip_along(2 * (build.half_width_m + SIDE_ROOM_M)))
        if len(axis.points) > 2 and member in (0, len(builds) - 1) and build.blade_ahead_m:
            driven = line.cut(min(build.blade_ahead_m, line.length / 2), line.length)
            axle = axle_line(driven, build.blade_ahead_m)
            parts.append(axle.strip_along(2 * (build.half_width_m + AXLE_ROOM_M)).simplify(0.01))
    return union(parts)


def clear_stretches(
    line: RoadLine, start_m: float, end_m: float, room: Shape, free: Shape
) -> Iterator[tuple[float, float]]:
    """Yield the stretches of a line along which the room about it is all free."""
    parts = [] if free.covers(room) else polygons(room.difference(free))
    for first_m, last_m in sorted(line.bounds(part)[:2] for part in parts):
        if first_m > start_m:
            yield start_m, first_m
        start_m = max(start_m, last_m)
    if start_m < end_m:
        yield start_m, end_m
