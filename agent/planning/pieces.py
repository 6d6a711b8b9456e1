"""Lines, arcs and clothoids, of which every plan is made. Points are east + i north."""

from cmath import exp
from collections.abc import Iterable, Sequence
from math import copysign, sqrt
from typing import NamedTuple

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_GAUSS = tuple(zip(((_NODES + 1) / 2).tolist(), (_WEIGHTS / 2).tolist(), strict=True))


class Pose(NamedTuple):
    point: complex = 0j
    yaw: float = 0.0

    def ahead(self, distance: float) -> "Pose":
        return Pose(self.point + distance * exp(1j * self.yaw), self.yaw)


ORIGIN = Pose()


class Piece(NamedTuple):
    """The wheels are set for a curvature, left positive, that changes evenly along it."""

    run: float  # negative in reverse
    first: float = 0.0
    last: float = 0.0
    work: bool = False


Pieces = tuple[Piece, ...]


def end_of(pieces: Iterable[Piece], start: Pose = ORIGIN) -> Pose:
    point, yaw = start
    chord: complex
    for run, first, last, _ in pieces:
        if first != last:
            chord = run * sum(
                weight * exp(1j * run * share * (first + (last - first) * share / 2))
                for share, weight in _GAUSS
            )
        else:
            chord = (exp(1j * first * run) - 1) / (1j * first) if first else run
        point += chord * exp(1j * yaw)
        yaw += run * (first + last) / 2
    return Pose(point, yaw)


def bend(angle: float, curvature: float, sharpness: float) -> Pieces:
    """The shortest way forward through this angle, from straight wheels to straight wheels."""
    if abs(angle) < 1e-12:
        return ()
    peak = min(curvature, sqrt(abs(angle) * sharpness))
    ramp, steered = peak / sharpness, copysign(peak, angle)
    hold = max(abs(angle) / peak - ramp, 0.0)
    return Piece(ramp, 0.0, steered), Piece(hold, steered, steered), Piece(ramp, steered, 0.0)


def mirrored(pieces: Sequence[Piece]) -> Pieces:
    return tuple(Piece(run, -first, -last, work) for run, first, last, work in pieces)


def undone(pieces: Sequence[Piece]) -> Pieces:
    """Back over the same ground, facing the same way."""
    return tuple(Piece(-run, last, first, work) for run, first, last, work in reversed(pieces))


def length_of(pieces: Iterable[Piece]) -> float:
    return sum(abs(piece.run) for piece in pieces)
