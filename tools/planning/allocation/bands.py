"""Divides what is left of a tour into bands along it, and chooses the part that a pass takes.

Snow is pushed outwards, so a pass takes the lanes nearest to the road's middle first. Then no
windrow is left on ground that an earlier pass has cleared.
"""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
import shapely

from tools.planning.allocation.echelon import ROUNDING_M
from tools.planning.allocation.geometry import RoadLine, Shape, vertices_of
from tools.planning.allocation.tours import RoadTour
from tools.planning.plane import rows

SAME_EDGE_M = 0.07  # a thinner piece is rounding, or within the allowance for a blade's error
BRIDGED_M = 30.0  # of clean road, which is quicker swept again than lined up for anew
_STATION_STEP_M, _MAX_STATIONS = 1.5, 400  # at which the road is cut across
_NOTCH_M = 12.0
_MIN_STATIONS = 3  # in a row, for a band


class Band(NamedTuple):
    """A stretch of a line, between two offsets to its left."""

    start_m: float
    end_m: float
    right_m: float
    left_m: float

    @property
    def width_m(self) -> float:
        return self.left_m - self.right_m

    @property
    def middle_m(self) -> float:
        return (self.left_m + self.right_m) / 2

    @property
    def along_m(self) -> float:
        return (self.start_m + self.end_m) / 2

    def holds(self, other: "Band") -> bool:
        """Return whether the other is no wider to either side."""
        return max(self.right_m - other.right_m, other.left_m - self.left_m) < SAME_EDGE_M

    def mirrored(self, length_m: float) -> "Band":
        """Return it as measured from the other end of its line."""
        return Band(length_m - self.end_m, length_m - self.start_m, -self.left_m, -self.right_m)

    def shape(self, line: RoadLine, longer_m: float = 0.0) -> Shape:
        start_m, end_m = self.start_m - longer_m, self.end_m + longer_m
        return line.strip(start_m, end_m, self.middle_m, self.width_m)


def bands_of(left: Shape, tour: RoadTour) -> list[Band]:
    """Return the stretches over which the ground that is left keeps its edges, in order."""
    line = tour.line
    count = min(ceil(line.length / _STATION_STEP_M), _MAX_STATIONS)
    step_m = line.length / count
    stations = step_m * (np.arange(count) + 0.5)
    places, directions = line.at(stations)
    across = 1j * directions * (tour.width_at(stations) / 2 + SAME_EDGE_M / 4)
    cuts = shapely.linestrings(rows(np.column_stack([places - across, places + across])))
    parts, indices = shapely.get_parts(shapely.intersection(cuts, left), return_index=True)
    runs: list[list[Band]] = []
    for part, index in zip(parts, indices.tolist(), strict=True):
        if part.length > SAME_EDGE_M:
            offsets = ((vertices_of(part) - places[index]) / directions[index]).imag
            along_m = float(stations[index])
            cut = Band(along_m, along_m, float(offsets.min()), float(offsets.max()))
            near = (run for run in runs if 0 < along_m - run[-1].end_m < 1.5 * step_m)
            if run := next((r for r in near if r[0].holds(cut) and cut.holds(r[0])), None):
                run.append(cut)
            else:
                runs.append([cut])
    bands = []
    for run in (run for run in runs if len(run) >= _MIN_STATIONS):
        edges = np.median([(each.right_m, each.left_m) for each in run], axis=0).tolist()
        bands.append(Band(run[0].start_m - step_m / 2, run[-1].end_m + step_m / 2, *edges))
    return sorted(bands)


def chain_from(first: int, bands: Sequence[Band]) -> list[Band]:
    """Return a band, and those that follow it in line: each within the last, or round it."""
    chain = [bands[first]]
    for band in bands[first + 1 :]:
        gap_m = band.start_m - chain[-1].end_m
        if -SAME_EDGE_M < gap_m < BRIDGED_M and (band.holds(chain[-1]) or chain[-1].holds(band)):
            if len(chain) > 1 and _is_a_notch(chain[-2], chain[-1], band):
                chain.pop()
            chain.append(band)
    return chain


def _is_a_notch(before: Band, band: Band, after: Band) -> bool:
    """Return whether a band is too short to narrow a team for, as where a side road joins."""
    return band.end_m - band.start_m < _NOTCH_M and before.holds(band) and after.holds(band)


def lanes_in(width_m: float, lane_m: float) -> int:
    return max(ceil((width_m - ROUNDING_M) / lane_m), 1)


def shares_of(chain: Sequence[Band], span_m: float, lane_m: float) -> Iterator[list[Band]]:
    """Yield the ways in which a team of this span may sweep a chain, each as far as it goes."""
    for first in _innermost(chain[0], span_m, lane_m):
        taken = [first]
        for band in chain[1:]:
            parts = _innermost(band, span_m, lane_m)
            part = next((p for p in parts if p.holds(taken[-1]) or taken[-1].holds(p)), None)
            if part is None:
                break
            taken.append(part)
        yield taken


def _innermost(band: Band, span_m: float, lane_m: float) -> list[Band]:
    """Return the parts of a band that may be swept first, and that leave the fewest passes."""
    if band.width_m <= span_m + ROUNDING_M:
        return [band]
    spare_m = band.width_m - span_m
    if band.right_m > -SAME_EDGE_M or band.left_m < SAME_EDGE_M:
        skips = [0.0 if band.middle_m > 0 else spare_m]
    else:  # whole lanes are left on the right, or else on the left
        whole = [min(lane_m * count, spare_m) for count in range(lanes_in(spare_m, lane_m) + 1)]
        skips = [*whole, *(spare_m - each for each in whole)]
        skips = [s for s in skips if -span_m - SAME_EDGE_M < band.right_m + s < SAME_EDGE_M]

    def passes_left(skip_m: float) -> int:
        sides = (skip_m, spare_m - skip_m)
        return sum(lanes_in(each, span_m) for each in sides if each > ROUNDING_M)

    fewest = min(map(passes_left, skips))
    best = [round(skip, 3) for skip in skips if passes_left(skip) == fewest]
    edges = (band.right_m + skip for skip in sorted({min(best), max(best)}))
    return [band._replace(right_m=edge, left_m=edge + span_m) for edge in edges]
