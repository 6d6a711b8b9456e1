"""The passes that could clear what is left of a tour, and the work that each would save."""

from collections.abc import Iterable, Iterator, Sequence
from math import ceil

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from agent.schema.vehicles import VehicleSpec
from tools.planning.allocation import remains
from tools.planning.allocation.bands import Band, bands_of, chain_from, lanes_in, shares_of
from tools.planning.allocation.bends import blade_radius_m, rounded
from tools.planning.allocation.echelon import ROUNDING_M, effective_width, team_size
from tools.planning.allocation.geometry import RoadLine, Shape, common, polygons, union
from tools.planning.allocation.records import FailedPass
from tools.planning.allocation.remains import lanes_over
from tools.planning.allocation.road_pass import PassLayout, RoadPass, passes_of
from tools.planning.allocation.tours import RoadTour

MIN_GAIN_M2 = 0.5  # that is worth a plough's journey
MIN_TEAM_PASS_M = 12.0  # else gathering takes longer than single ploughs do
MAX_TRIES = 2  # in each direction
LINING_UP_S = 20.0  # that one plough takes for each lane, however short, besides sweeping it
SMALL_PIECE_M2 = 30.0  # is tried along lines of its own, too
_LEAST_SAVING_SHARE = 0.15  # of that, for a pass that leaves as many pieces as it found
_END_REACH_M, _RAGGED_REACH_M = 1.5, 20.0
_GOOD_SHARE = 0.97  # of a piece, at which no further lane is tried
_EDGE_M = 0.15  # of a road that a pass may lack, and still count as spanning it
_BEYOND_M = 2.0  # a pass, in which work that goes on in line counts as left by it
_FREE_LINE_FACTOR = 1.35
_LINES_KEPT = 2  # across a piece, in each direction


class PassFinder(Struct, frozen=True):
    free: Shape  # the ground, less what is closed or stands for good
    overlap_m: float
    speed_m_s: float

    def passes(self, tour: RoadTour, left: Shape, builds: Sequence[VehicleSpec]) -> list[RoadPass]:
        """Return the passes of teams and single ploughs. `builds` has the widest blades first."""
        pieces = [each for each in remains.pieces_of(left) if each.area >= MIN_GAIN_M2]
        if not pieces:
            return []
        left, found = union(pieces), list[RoadPass]()
        for part in (tour, *tour.legs()):
            bands = bands_of(left, part)
            mirrored = sorted(band.mirrored(part.line.length) for band in bands)
            for way, ordered in ((part, bands), (part.reversed(), mirrored)):
                for chain in _chains(ordered):
                    found += self._along(way, chain, left, builds)
        for piece in pieces:
            most_m2 = max(((run.strip & piece).area for run in found), default=0.0)
            cleared = most_m2 > piece.area - MIN_GAIN_M2
            if (piece.area < SMALL_PIECE_M2 and not cleared) or most_m2 < MIN_GAIN_M2:
                for build in dict.fromkeys(builds):
                    found += self._across(tour, piece, build)
        return found

    def fit(
        self, run: RoadPass, left: Shape, builds: Sequence[VehicleSpec], from_m: float = 0.0
    ) -> RoadPass | None:
        """Return the same pass for these machines, or its part beyond `from_m` of its course."""
        if tuple(builds) == run.builds and not from_m:
            return run
        bands = [band for band in run.layout.bands if band.end_m > from_m + 1.0]
        if not bands:
            return None
        bands[0] = bands[0]._replace(start_m=max(bands[0].start_m, from_m or bands[0].start_m))
        found = self._valued(run.layout, run.layout._replace(bands=tuple(bands)), left, builds)
        alike = (each for each in found if each.strip.intersects(run.strip))
        return max(alike, key=lambda each: each.gain_m2, default=None)

    def _along(
        self, tour: RoadTour, chain: Sequence[Band], left: Shape, builds: Sequence[VehicleSpec]
    ) -> Iterator[RoadPass]:
        """Yield the passes of each sensible team along a chain of bands."""
        for team in self._teams(chain, builds):
            widths_m = [effective_width(each, self.overlap_m) for each in team]
            for bands in shares_of(chain, sum(widths_m), widths_m[-1]):
                bands = _to_their_ends(bands, tour.line, left, _END_REACH_M)
                if len(team) == 1:  # on through what is ragged, as beside an obstacle
                    bands = _to_their_ends(bands, tour.line, left, _RAGGED_REACH_M)
                spare_m = max(float(tour.width_at(b.along_m)) - b.width_m for b in bands)
                if len(team) == 1:
                    bands = _in_one_lane(bands, tour, widths_m[0])
                elif bands[-1].end_m - bands[0].start_m < MIN_TEAM_PASS_M:
                    continue
                roads = tour.roads_between(bands[0].start_m + 1.0, bands[-1].end_m - 1.0)
                layout = PassLayout(roads, tour.line, tuple(bands), spare_m > _EDGE_M)
                yield from self._valued(layout, layout, left, team)

    def _teams(
        self, chain: Sequence[Band], builds: Sequence[VehicleSpec]
    ) -> list[Sequence[VehicleSpec]]:
        """Return the largest team that is of use, those for more passes, and each kind alone."""
        width_m = max(band.width_m for band in chain)
        most = team_size(width_m, builds, self.overlap_m)
        lanes = lanes_in(width_m, effective_width(builds[0], self.overlap_m))
        longest = max(chain, key=lambda band: band.end_m - band.start_m)
        sizes = {most, 2, team_size(longest.width_m, builds, self.overlap_m)}
        sizes |= {ceil(lanes / passes) for passes in range(1, 4)}
        teams = [builds[:size] for size in sorted(sizes, reverse=True) if 1 < size <= most]
        return teams + [[each] for each in dict.fromkeys(builds)]

    def _across(self, tour: RoadTour, piece: Shape, build: VehicleSpec) -> list[RoadPass]:
        """Return a single plough's best passes over a piece, on any line, in both directions."""
        lane_m = effective_width(build, self.overlap_m)
        start_m, end_m = tour.line.bounds(piece)[:2]
        roads = tour.roads_between(*[(start_m + end_m) / 2] * 2)
        along, free = (
            [PassLayout(roads, e, (band,)) for e in lines for band in lanes_over(piece, e, lane_m)]
            for lines in ([tour.line], remains.straights_across(piece))
        )
        for arc in remains.arcs_across(piece, blade_radius_m(build), lane_m):
            free.append(PassLayout(roads, arc, (Band(0, arc.length, -lane_m / 2, lane_m / 2),)))
        found = self._best(along, piece, build, MIN_GAIN_M2)
        # Lines of its own cut a piece up, so they must clear all of it, or much more.
        most_m2 = max((each.gain_m2 for each in found), default=0.0)
        if most_m2 < piece.area - MIN_GAIN_M2:
            least_m2 = min(_FREE_LINE_FACTOR * most_m2, piece.area - MIN_GAIN_M2)
            found += self._best(free, piece, build, max(least_m2, MIN_GAIN_M2))
        return found

    def _best(
        self, layouts: Sequence[PassLayout], piece: Shape, build: VehicleSpec, least_m2: float
    ) -> list[RoadPass]:
        """Return the few passes in each direction that clear most, if they clear this much."""
        gains = [_rounded_gain(layout, piece, build) for layout in layouts]
        ranked = sorted(zip(gains, layouts, strict=True), key=lambda each: -round(each[0], 1))
        best: list[RoadPass] = []
        for backwards in (False, True):
            found: list[RoadPass] = []
            for most_m2, layout in ranked:
                full = len(found) == _LINES_KEPT
                if most_m2 < least_m2 or (full and found[-1].gain_m2 > _GOOD_SHARE * most_m2):
                    break
                runs = self._valued(
                    None, _mirrored(layout) if backwards else layout, piece, [build]
                )
                found += (run for run in runs if run.gain_m2 >= least_m2)
                found = sorted(found, key=lambda each: -round(each.gain_m2, 1))[:_LINES_KEPT]
            best += found
        return best

    def _valued(
        self,
        whole: PassLayout | None,
        layout: PassLayout,
        left: Shape,
        builds: Sequence[VehicleSpec],
    ) -> Iterator[RoadPass]:
        """Yield a layout's passes with their gain and saving.

        That is the time for one plough to sweep the same lanes and to line up for each, less that
        of lining up again for what the pass leaves of `whole`, or else of all that is `left`.
        """
        lane_m = effective_width(builds[-1], self.overlap_m)
        bands = (whole or layout).bands
        lanes = [min(lanes_in(band.width_m, lane_m), len(builds)) for band in bands]
        lengths_m = [band.end_m - band.start_m for band in bands]
        sweeping_s = float(np.dot(lanes, lengths_m)) / self.speed_m_s
        least_m2 = MIN_TEAM_PASS_M * lane_m * len(builds) / 2 if len(builds) > 1 else MIN_GAIN_M2
        aim = None
        for run in passes_of(layout, builds, self.overlap_m, self.free):
            if (gain_m2 := (run.strip & left).area) < least_m2:
                continue
            aim = aim or (common(left, whole.shape(_BEYOND_M)) if whole else left)
            share = min(gain_m2 / max(aim.area, MIN_GAIN_M2), 1.0)
            scraps = _lanes_left(aim.difference(run.strip), layout.course, lane_m)
            linings = max(share * max(lanes) - scraps, _LEAST_SAVING_SHARE + share / 3)
            yield replace(run, gain_m2=gain_m2, saving_s=share * sweeping_s + LINING_UP_S * linings)


def failures(run: RoadPass, setbacks: Iterable[FailedPass]) -> list[FailedPass]:
    """Return the earlier tries at much the same ground, in the same direction."""
    found = []
    for setback in setbacks:
        axis = RoadLine.through(setback.axis)
        alike = (axis.directions[0] / run.axis.directions[0]).real > 0
        alike &= (len(setback.members) > 1) == (len(run.builds) > 1)
        if alike and (axis.strip_along(setback.width_m) & run.strip).area > 0.5 * run.strip.area:
            found.append(setback)
    return found


def _chains(bands: Sequence[Band]) -> list[list[Band]]:
    """Return each chain from its first band, and from each change of width; and those alone."""
    chains: list[list[Band]] = []
    for index, band in enumerate(bands):
        before = (chain[chain.index(band) - 1] for chain in chains if band in chain[1:])
        if not any(each.holds(band) and band.holds(each) for each in before):
            chain = chain_from(index, bands)
            even = next(
                (n for n, e in enumerate(chain) if not e.holds(band) or not band.holds(e)), 0
            )
            chains += [chain, chain[:even]] if even else [chain]
    return chains


def _to_their_ends(
    bands: Sequence[Band], line: RoadLine, left: Shape, within_m: float
) -> list[Band]:
    """Return the bands with the first and the last drawn on to where their ground ends.

    That is looked for within a band's width and `within_m`, since an end may slant.
    """
    bands = list(bands)
    for index, field in ((0, "start_m"), (-1, "end_m")):
        band = bands[index]
        end_m, reach_m = getattr(band, field), band.width_m + within_m
        window = line.cut(end_m - reach_m, end_m + reach_m)
        inner_m = max(band.width_m - 2 * ROUNDING_M, ROUNDING_M)
        parts = polygons(window.strip(0.0, window.length, band.middle_m, inner_m) & left)
        if parts:
            found_m = end_m - reach_m + window.bounds(union(parts))[-index]
            # Where it goes on beyond the window, that is another band's.
            if abs(found_m - end_m) < reach_m - ROUNDING_M:
                bands[index] = band._replace(**{field: found_m})
    return bands


def _in_one_lane(bands: Sequence[Band], tour: RoadTour, lane_m: float) -> list[Band]:
    """Return them as wide as one blade, on the road if they can be, and in line with each other."""
    found: list[Band] = []
    widest = max(bands, key=lambda band: round(band.width_m, 1))
    for band in bands:
        model = widest if widest.holds(band) else band
        limit_m = max(float(tour.width_at(model.along_m)) - lane_m, 0.0) / 2
        middle_m = min(max(model.middle_m, -limit_m), limit_m)
        found.append(band._replace(right_m=middle_m - lane_m / 2, left_m=middle_m + lane_m / 2))
    return found


def _mirrored(layout: PassLayout) -> PassLayout:
    bands = tuple(band.mirrored(layout.course.length) for band in reversed(layout.bands))
    return layout._replace(course=layout.course.reversed(), bands=bands)


def _rounded_gain(layout: PassLayout, piece: Shape, build: VehicleSpec) -> float:
    """Return what a blade on this layout's one band would clear, were nothing in its way."""
    (band,) = layout.bands
    line = layout.course.cut(band.start_m - ROUNDING_M, band.end_m + ROUNDING_M, band.middle_m)
    return float((rounded(line, blade_radius_m(build)).strip_along(band.width_m) & piece).area)


def _lanes_left(left: Shape, course: RoadLine, lane_m: float) -> int:
    """Return how many passes of one plough these scraps will take."""
    pieces = [each for each in remains.pieces_of(left) if each.area >= MIN_GAIN_M2]
    bounds = (course.bounds(each) for each in pieces)
    return sum(lanes_in(left_m - right_m, lane_m) for _, _, right_m, left_m in bounds)
