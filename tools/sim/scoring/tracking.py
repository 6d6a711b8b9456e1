"""Scores path tracking: the true cross-track error from the true course. It reads no estimate."""

from array import array
from math import cos, degrees, hypot, sin

import numpy as np
from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from agent.geometry.arrays import Array
from tools.sim.models.course import Course
from tools.sim.models.truth import GroundTruth

_MOVING_M_S = 0.02
_AT_CORNER_M = 0.4


class TruthSample(Struct, frozen=True):
    """The truth at one moment, placed on the course."""

    truth: GroundTruth
    leg: int
    along_m: float  # from the start of the course
    travelled_m: float
    lateral_m: float  # to the body's left of the line to be driven
    front_lateral_m: float = 0.0  # likewise, where the front axle is scored


class TrackingFigures(Struct, frozen=True, kw_only=True):
    """Lateral figures are of the moving machine after the settling distance; None if too short."""

    lateral_rms_m: float | None
    lateral_p95_m: float | None
    lateral_max_m: float | None
    end_error_m: float  # from where it stands to the end of the course
    stop_point_error_m: float | None  # the worst, where the course changes direction or turns
    steering_rate_rms_deg_s: float | None
    travelled_m: float
    top_speed_m_s: float
    hitch_max_deg: float | None = None
    # Of the front axle, where both are steered.
    front_lateral_rms_m: float | UnsetType | None = UNSET
    front_lateral_max_m: float | UnsetType | None = UNSET


class TrackingScorer:
    def __init__(
        self,
        course: Course,
        offset_m: float = 0.0,
        settling_m: float = 0.0,
        point: str = "axle",
        front_axle_m: float = 0.0,
    ) -> None:
        """`front_axle_m` is the wheelbase, if the front axle is to be on the line as well."""
        self._front_axle_m, self._front_errors = front_axle_m, array("d")
        self._on_trailer = point == "trailer"
        self._course, self._offset, self._settling = course, offset_m, settling_m
        self._leg = self._index = 0
        self._before_m = 0.0  # the length of the legs left behind
        self._stop_errors: list[float] = []
        self.samples: list[TruthSample] = []
        self._errors, self._rates = array("d"), array("d")  # of the moving, settled machine
        self._top_speed = self._top_hitch = 0.0
        self.in_transit = False  # to or from the course: its samples stay where it left that
        self._last_on_course: GroundTruth | None = None

    def add(self, truth: GroundTruth) -> TruthSample:
        """Add a sample. The machine must move a metre or so at most between calls."""
        lines, travelled = self._course.legs, 0.0
        if self.samples:
            last = self.samples[-1]
            moved = hypot(truth.east - last.truth.east, truth.north - last.truth.north)
            travelled = last.travelled_m + moved
            turned_back = truth.speed * lines[self._leg].direction < -_MOVING_M_S
            turned_back |= self._has_turned_on_spot(truth)
            turned_back &= not self.in_transit
            if turned_back and not truth.rolling_back and self._leg + 1 < len(lines):
                self._stop_errors.append(self._from_end(last.truth, self._leg))
                self._before_m += lines[self._leg].length
                self._leg, self._index = self._leg + 1, 0
        if self.in_transit and self.samples:
            along_m, lateral_m = self.samples[-1].along_m, 0.0
        else:
            self._index, along, lateral = self._match(self._scored(truth))
            along_m, lateral_m = self._before_m + along, lateral - self._offset
            self._last_on_course = truth
        front_m = self._front_lateral(truth) if self._front_axle_m and not self.in_transit else 0.0
        sample = TruthSample(truth, self._leg, along_m, travelled, lateral_m, front_m)
        self._count(sample)
        self.samples.append(sample)
        return sample

    def _has_turned_on_spot(self, truth: GroundTruth) -> bool:
        """Return whether it stands at a corner, and faces more along the next leg than this one."""
        line, *later = self._course.legs[self._leg : self._leg + 2]
        if not later or later[0].direction != line.direction or abs(truth.speed) > _MOVING_M_S:
            return False
        arriving, leaving = line.heading.item(-1), later[0].heading.item(0)
        turned = cos(truth.heading - leaving) > cos(truth.heading - arriving)
        return turned and self._from_end(truth, self._leg) < _AT_CORNER_M

    def rewind(self) -> None:
        """Look for the machine from the course's start: it is parked elsewhere, and will come."""
        self._index, self.in_transit = 0, True
        self.samples[-1] = replace(self.samples[-1], along_m=0.0, lateral_m=0.0)

    def _count(self, sample: TruthSample) -> None:
        truth = sample.truth
        self._top_speed = max(self._top_speed, abs(truth.speed))
        self._top_hitch = max(self._top_hitch, abs(truth.hitch))
        counts = sample.travelled_m >= self._settling and not self.in_transit
        if self.samples and counts and abs(truth.speed) > _MOVING_M_S:
            before = self.samples[-1].truth
            self._errors.append(abs(sample.lateral_m))
            if self._front_axle_m:
                self._front_errors.append(abs(sample.front_lateral_m))
            self._rates.append(
                degrees(truth.steering - before.steering) / (truth.time - before.time)
            )

    def take_old(self, kept: int) -> list[TruthSample]:
        """Remove and return all but the last samples. `figures` still counts them."""
        old = self.samples[:-kept]
        del self.samples[:-kept]
        return old

    def _scored(self, truth: GroundTruth) -> GroundTruth:
        if self._on_trailer and truth.trailer:
            return replace(truth, east=truth.trailer[0], north=truth.trailer[1])
        return truth

    def _front_lateral(self, truth: GroundTruth) -> float:
        east, north, _ = truth.to_world((self._front_axle_m, 0.0, 0.0))
        return self._match(replace(truth, east=east, north=north))[2] - self._offset

    def _match(self, truth: GroundTruth) -> tuple[int, float, float]:
        """Project onto the course. It walks from the last match, so cannot jump at a crossing."""
        line = self._course.legs[self._leg]

        def distance(index: int) -> float:
            return hypot(truth.east - line.east.item(index), truth.north - line.north.item(index))

        index, nearest = self._index, distance(self._index)
        for way in (1, -1):
            while 0 <= index + way < len(line.east) and (next_ := distance(index + way)) < nearest:
                index, nearest = index + way, next_
        east, north = truth.east - line.east.item(index), truth.north - line.north.item(index)
        heading = line.heading.item(index)
        ahead = east * cos(heading) + north * sin(heading)
        along = index * line.step + line.direction * ahead
        return index, along, north * cos(heading) - east * sin(heading)

    def _from_end(self, truth: GroundTruth, leg: int) -> float:
        line, truth = self._course.legs[leg], self._scored(truth)
        heading = line.heading.item(-1)
        return hypot(
            truth.east - line.east.item(-1) + self._offset * sin(heading),
            truth.north - line.north.item(-1) - self._offset * cos(heading),
        )

    def figures(self) -> TrackingFigures:
        errors, rates, last = np.array(self._errors), np.array(self._rates), self.samples[-1]
        front = np.array(self._front_errors)
        return TrackingFigures(
            lateral_rms_m=rms(errors),
            lateral_p95_m=float(np.percentile(errors, 95)) if len(errors) else None,
            lateral_max_m=float(errors.max()) if len(errors) else None,
            end_error_m=self._from_end(self._last_on_course or last.truth, -1),
            stop_point_error_m=max(self._stop_errors, default=None),
            steering_rate_rms_deg_s=rms(rates),
            travelled_m=last.travelled_m,
            hitch_max_deg=degrees(self._top_hitch) if last.truth.trailer else None,
            top_speed_m_s=self._top_speed,
            front_lateral_rms_m=rms(front) if self._front_axle_m else UNSET,
            front_lateral_max_m=max(self._front_errors, default=None)
            if self._front_axle_m
            else UNSET,
        )


def rms(values: Array | list[float]) -> float | None:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else None
