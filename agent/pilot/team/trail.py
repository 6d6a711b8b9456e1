"""The line that a robot has driven, laid as crumbs for others to follow.

A leader that is driven by hand has no path to share, so its followers build one from these.
"""

from math import cos, floor, hypot, sin

import numpy as np
from msgspec import Struct

from agent.estimation.estimate import Estimate
from agent.estimation.period import PERIOD
from agent.geometry.angles import wrap
from agent.geometry.arrays import Array, clamp
from agent.geometry.curve import COURSE, make_leg
from agent.geometry.geodesy import convergence, to_globe, to_plane
from agent.geometry.route import Origin, Route
from agent.pilot.team.messages import Crumbs, TrailTip

STEP = 0.25  # m between crumbs
KEPT = 1200  # crumbs: a late joiner may be 300 m behind
LEAD_IN = 160  # crumbs laid straight behind a new trail, for robots parked in line
CHUNK, LATEST = 48, 8
ROLLBACK = 0.5  # m of reversing that breaks the trail
RUN_ON = 80  # crumbs by which a follower guesses on past the tip

Crumb = tuple[float, float, float, float]


class TrailLayer(Struct):
    id: float | None = None
    oldest: int = 0
    crumbs: list[Crumb] = []
    beyond: float = 0.0  # metres past the last crumb
    curvature: float = 0.0
    speed: float = 0.0
    acceleration: float = 0.0
    level_share: float = 1.0
    turn: int = 0

    def lay(self, now: float, estimate: Estimate, origin: Origin | None, trusted: bool) -> None:
        speed = estimate.speed
        self.acceleration += 0.4 * ((speed - self.speed) / PERIOD - self.acceleration)
        self.speed, self.level_share = speed, abs(cos(estimate.pitch))
        if origin is None or not (trusted and estimate.oriented) or self.beyond < -ROLLBACK:
            self.id, self.crumbs, self.beyond = None, [], 0.0
            return
        if speed > 0.15:
            bend = clamp(estimate.yaw_rate / speed, -1.0, 1.0)
            self.curvature += min(speed * PERIOD / 0.4, 1.0) * (bend - self.curvature)
        course = estimate.yaw + estimate.slide
        if self.id is None:
            if speed > -0.05:
                self.id, self.oldest, self.curvature = now, 0, 0.0
                for back in range(LEAD_IN, -1, -1):
                    self._drop(origin, estimate, course, back * STEP)
            return
        lat, lon, *_ = self.crumbs[-1]
        east, north = to_plane(origin, lat, lon)
        self.beyond = (estimate.east - east) * cos(course) + (estimate.north - north) * sin(course)
        if hypot(estimate.east - east, estimate.north - north) > 3.0:
            self.id, self.crumbs, self.beyond = None, [], 0.0
        while self.beyond >= STEP:
            self.beyond -= STEP
            self._drop(origin, estimate, course, self.beyond)
        if len(self.crumbs) > KEPT + 100:
            del self.crumbs[:100]
            self.oldest += 100

    def tip(self, wanted: list[int]) -> TrailTip | None:
        """With the newest crumbs if anyone follows, and in turn what each of them has missed."""
        if self.id is None:
            return None
        end = self.oldest + len(self.crumbs)
        firsts = [end - LATEST] if wanted else []
        missed = sorted({max(first, self.oldest) for first in wanted if first < end - LATEST})
        if missed:
            self.turn += 1
            firsts.insert(0, missed[self.turn % len(missed)])
        crumbs = tuple(
            Crumbs(first, tuple(self.crumbs[first - self.oldest : first - self.oldest + CHUNK]))
            for first in firsts
        )
        distance = (end - 1) * STEP + self.beyond
        acceleration = clamp(self.acceleration, -9, 9)
        return TrailTip(self.id, self.oldest, distance, acceleration, crumbs, self.level_share)

    def _drop(self, origin: Origin, estimate: Estimate, course: float, back: float) -> None:
        turn = self.curvature * back
        east = estimate.east - back * cos(course - turn / 2)
        north = estimate.north - back * sin(course - turn / 2)
        lat, lon = to_globe(origin, east, north)
        true_course = wrap(course - turn - convergence(origin, lat, lon))
        self.crumbs.append((lat, lon, true_course, self.curvature))


class TrailCopy(Struct):
    """A follower's copy, as the rows of a leg."""

    id: float
    origin: Origin
    first: int  # the number of the crumb in rows[0]
    rows: Array

    @classmethod
    def start(cls, tip: TrailTip, origin: Origin) -> "TrailCopy":
        return cls(tip.id, origin, tip.oldest, np.empty((0, 5)))

    @property
    def next_crumb(self) -> int:
        return self.first + len(self.rows)

    @property
    def start_distance(self) -> float:
        return self.first * STEP

    def can_join(self, tip: TrailTip) -> bool:
        """False if the leader has dropped crumbs that are not yet here."""
        return tip.id == self.id and tip.oldest <= self.next_crumb

    def reaches(self, tip: TrailTip) -> bool:
        return self.next_crumb > floor(tip.distance / STEP) - LATEST and len(self.rows) > 1

    def extend(self, tip: TrailTip, speed: float) -> None:
        if not len(self.rows):
            self.first = tip.oldest
        for chunk in tip.crumbs:
            if chunk.first <= self.next_crumb < chunk.first + len(chunk.points):
                course = float(self.rows[-1, COURSE]) if len(self.rows) else 0.0
                rows = []
                for lat, lon, true_course, curvature in chunk.points[
                    self.next_crumb - chunk.first :
                ]:
                    course += wrap(true_course + convergence(self.origin, lat, lon) - course)
                    rows.append((*to_plane(self.origin, lat, lon), course, curvature, speed))
                self.rows = np.vstack([self.rows, rows])

    def trim(self, distance: float) -> float:
        """Drops what lies far behind, so that a day's work costs no more. Gives the metres."""
        if distance < 2 * KEPT * STEP:
            return 0.0
        self.rows, self.first = self.rows[KEPT:], self.first + KEPT
        return KEPT * STEP

    def route(self) -> Route:
        """It runs on past the tip, for a follower that is level with its leader.

        The bend at the tip is kept for a few metres and then let go: it is only a guess.
        """
        east, north, course, curvature, speed = self.rows[-1].tolist()
        run = STEP * np.arange(1, RUN_ON + 1)
        courses = course + curvature * 6.0 * np.tanh(run / 6.0)
        bends = curvature / np.cosh(run / 6.0) ** 2
        chords = courses - bends * STEP / 2
        guess = (
            east + STEP * np.cumsum(np.cos(chords)),
            north + STEP * np.cumsum(np.sin(chords)),
            courses,
            bends,
            np.full(RUN_ON, speed),
        )
        rows = np.vstack([self.rows, np.column_stack(guess)])
        return Route(self.origin, (make_leg(1, STEP, rows),))
