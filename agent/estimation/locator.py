"""Keeps the pose: applies each fix at the time it was measured, then reckons on to the present.

The filter runs a little behind the clock, as far as the newest fix. Samples after that wait in a
queue, and a copy of the filter is taken through them each tick.
"""

from math import cos, sin

from msgspec import Struct, field
from msgspec.structs import replace

from agent.estimation.epoch_clock import EpochClock
from agent.estimation.heading_search import HeadingSearch
from agent.estimation.motion import Motion
from agent.estimation.pose_filter import (
    EAST,
    HEADING_SIGMA,
    LATENCY,
    NORTH,
    YAW,
    Observation,
    PoseFilter,
)
from agent.geometry.geodesy import convergence, to_globe, to_plane
from agent.geometry.route import Origin
from drivers.readings import Fix
from profiles.schema import Profile

LONGEST_WAIT = 0.9  # s that samples wait for a fix that was measured before them
JUMP_COUNT = 3  # rejected fixes in a row that make a jump; fewer are outliers


class Locator(Struct):
    filter: PoseFilter
    origin: Origin | None = None
    clock: EpochClock = field(default_factory=EpochClock)
    search: HeadingSearch | None = field(default_factory=HeadingSearch)  # None once it is found
    waiting: list[Motion] = []
    antenna: tuple[float, float] = (0.0, 0.0)  # the last fix that was used
    used_at: float | None = None  # when that arrived
    rejected: int = 0

    @property
    def jumped(self) -> bool:
        return self.rejected >= JUMP_COUNT

    def update(self, now: float, samples: list[Motion], fixes: list[Fix], profile: Profile) -> None:
        self.waiting += samples
        for fix in fixes:
            still = (self.waiting[-1] if self.waiting else self.filter.motion).still
            arrival = self.clock.prompt_arrival(fix, still)
            if arrival is not None and fix.kind == "rtk_fixed":
                self._advance(arrival - self.filter.state[LATENCY] + 0.01)
                self._use(fix, self._observe(fix, arrival), profile)
        self._advance(now - LONGEST_WAIT)
        if self.search is None and (self.filter.position_sigma > 1 or self.filter.yaw_sigma > 0.3):
            self.search = HeadingSearch()

    def present(self, now: float) -> PoseFilter:
        """The filter's state as of `now`."""
        ahead = self.filter.copy()
        for sample in self.waiting:
            ahead.coast(sample)
        if 0 < now - ahead.motion.time < 0.2:
            ahead.coast(replace(ahead.motion, time=now))
        return ahead

    def move_origin(self, origin: Origin) -> None:
        if self.origin is not None and origin != self.origin:
            state = self.filter.state
            place = to_globe(self.origin, *self.antenna)
            turn = convergence(origin, *place) - convergence(self.origin, *place)
            east, north = state[EAST] - self.antenna[0], state[NORTH] - self.antenna[1]
            self.antenna = to_plane(origin, *place)
            state[EAST] = self.antenna[0] + east * cos(turn) - north * sin(turn)
            state[NORTH] = self.antenna[1] + east * sin(turn) + north * cos(turn)
            state[YAW] += turn
            self.search = None if self.search is None else HeadingSearch()
        self.origin = origin

    def _advance(self, time: float) -> None:
        due = [sample for sample in self.waiting if sample.time <= time]
        del self.waiting[: len(due)]
        for first in range(0, len(due), 20):
            self.filter.predict(due[first : first + 20])

    def _observe(self, fix: Fix, arrival: float) -> Observation:
        if self.origin is None:
            self.origin = Origin(fix.lat, fix.lon)
        turn, velocity = convergence(self.origin, fix.lat, fix.lon), fix.velocity
        if velocity is not None:
            turned = complex(*velocity) * complex(cos(turn), sin(turn))
            velocity = turned.real, turned.imag
        heading = None if fix.heading is None else fix.heading + turn
        return Observation(arrival, *to_plane(self.origin, fix.lat, fix.lon), velocity, heading)

    def _use(self, fix: Fix, seen: Observation, profile: Profile) -> None:
        if not abs(seen.east) + abs(seen.north) < 2e6:
            # So far from the origin, the plane itself breaks down.
            self.rejected += 1
            if self._settled_elsewhere():
                self.origin, self.search = None, HeadingSearch()
            return
        if self.search is None and not self.filter.update(seen, profile):
            self.rejected += 1
            if not self._settled_elsewhere():
                return
            self.search = HeadingSearch()  # it may have been carried: the heading is void too
        if self.search is not None:
            self._seek_heading(self.search, seen, profile)
        self.antenna, self.used_at, self.rejected = (seen.east, seen.north), fix.time, 0

    def _settled_elsewhere(self) -> bool:
        """The fixes win in the end, but not while the machine is still braking for the jump."""
        return self.rejected > (10 if self.filter.motion.still else 100)

    def _seek_heading(self, search: HeadingSearch, seen: Observation, profile: Profile) -> None:
        if seen.heading is not None:
            self.filter.anchor(seen, seen.heading, 2 * HEADING_SIGMA, profile, by_course=False)
            self.search = None
            return
        rotation = search.rotation(self.filter.antenna(seen, profile), (seen.east, seen.north))
        if rotation is not None:
            yaw = self.filter.state[YAW] + rotation
            self.filter.anchor(seen, yaw, 0.04, profile, by_course=True)
            self.search = None
