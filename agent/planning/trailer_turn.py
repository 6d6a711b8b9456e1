"""The reverse turn with a trailer, after Cariou et al. 2010.

Forward, the machine turns left and then counter-steers until the trailer is in line. In reverse it
folds the trailer to the steady angle of a right-hand circle, and backs round that circle. Forward
again, it turns left just far enough to unfold the trailer.

It differs from the paper's in two ways. The steering crosses over along a clothoid in reverse, not
in a jump. And the last leg is fixed by the trailer ending in line, not by where the turn ends, so
that the implement is on its track from the first metre.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil, pi, sqrt

import numpy as np
from scipy.optimize import brentq

from agent.geometry.arrays import Array
from agent.geometry.towing import steady_angle, tow
from agent.planning.limits import Limits
from agent.planning.pieces import Piece, Pieces, end_of, undone
from profiles.schema import Trailer

STEADY_ARC = 0.6  # m at least, so that a controller can see which angle the reverse ends with
TRIALS = 13


def hitch_after(pieces: Sequence[Piece], angle: float, trailer: Trailer) -> float:
    """For pieces that are driven forward."""
    return float(_towing(pieces, angle, trailer, 0.15)[1][-1])


class TrailerTurns:
    """All the turns that begin to the left. The length of the first arc tells them apart."""

    def __init__(self, limits: Limits, trailer: Trailer, angle: float = 0.0) -> None:
        self._limits, self._trailer, self._angle = limits, trailer, angle
        folded = steady_angle(-limits.curvature, trailer)
        self._fold = undone(self._unfold(folded, -limits.curvature))
        turned = brentq(lambda by: hitch_after(self._leave(by), folded, trailer), 1e-9, pi)
        self._last = self._leave(turned)
        self._arcs: list[float] = []
        if self._backing(0.0) > STEADY_ARC:
            longest = brentq(lambda arc: self._backing(arc) - STEADY_ARC, 0, 2 * pi * limits.radius)
            self._arcs = np.linspace(0.0, longest, TRIALS).tolist()
        self._spacings = [self._spacing(arc) for arc in self._arcs]

    @property
    def reach(self) -> tuple[float, float] | None:
        """The least and the most spacing."""
        return (min(self._spacings), max(self._spacings)) if self._spacings else None

    def at(self, spacing: float) -> list[Pieces]:
        trials = zip(pairwise(self._arcs), pairwise(self._spacings), strict=True)
        return [
            self._pieces(brentq(lambda arc: self._spacing(arc) - spacing, *arcs, xtol=1e-7))
            for arcs, spacings in trials
            if min(spacings) <= spacing <= max(spacings)
        ]

    def _spacing(self, arc: float) -> float:
        return end_of(self._pieces(arc)).point.imag

    def _backing(self, arc: float) -> float:
        return -self._pieces(arc)[-len(self._last) - 1].run

    def _pieces(self, arc: float) -> Pieces:
        limits, full = self._limits, self._limits.curvature
        entry = Piece(limits.clothoid, 0.0, full), Piece(arc, full, full)
        folded = hitch_after(entry, self._angle, self._trailer)
        before = (*entry, *self._unfold(folded, full), *self._fold)
        backing = (pi - end_of((*before, *self._last)).yaw) * limits.radius
        return (*before, Piece(-backing, -full, -full), *self._last)

    def _unfold(self, angle: float, steered: float) -> Pieces:
        """Forward from this curvature towards the opposite one, until the trailer is in line."""
        ramp = 2 * self._limits.clothoid
        way = Piece(ramp, steered, -steered), Piece(2 * self._trailer.length_m, -steered, -steered)
        travel, angles = _towing(way, angle, self._trailer, 0.1)
        past = max(int((angles * steered > 0).argmax()), 1)
        before, after = angles[past - 1 : past + 1].tolist()
        run = float(np.interp(before / (before - after), (0, 1), travel[past - 1 : past + 1]))
        if run <= ramp:
            return (Piece(run, steered, steered * (1 - 2 * run / ramp)),)
        return way[0], way[1]._replace(run=run - ramp)

    def _leave(self, angle: float) -> Pieces:
        """From a stop, where the wheels can be set at once, through this angle to a straight."""
        peak = min(self._limits.curvature, sqrt(2 * angle * self._limits.sharpness))
        ramp = peak / self._limits.sharpness
        return Piece(max(angle / peak - ramp / 2, 0.0), peak, peak), Piece(ramp, peak, 0.0)


def _towing(
    pieces: Sequence[Piece], angle: float, trailer: Trailer, step: float
) -> tuple[Array, Array]:
    """Distances along the pieces, and the hitch angle at each."""
    runs, turns = [0.0], [0.0]
    for run, first, last, _ in pieces:
        # A long straight needs no more steps than the trailer takes to settle.
        run = run if first or last else min(run, 12 * trailer.length_m)
        count = max(ceil(run / (step * min(trailer.length_m, 2.0))), 1)
        runs += [run / count] * count
        turns += [run / count * (first + (last - first) * (n + 0.5) / count) for n in range(count)]
    return np.cumsum(runs), tow(angle, np.array(runs[1:]), np.array(turns[1:]), trailer)
