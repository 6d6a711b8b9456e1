"""Keeps the pose: applies each fix at the time it was measured, then reckons on to the present.

The filter runs a little behind the clock, as far as the newest fix. Samples after that wait in a
queue, and a copy of the filter is taken through them each tick.
"""

from math import cos, dist, hypot, sin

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
REPEAT_RUN = 0.05  # m rolled, after which an unchanged position is no longer used
STUCK_RUN = 0.15  # m rolled, after which the receiver is stuck
CARRIED = 0.3  # m that the antenna may move over wheels that stand still


class Locator(Struct):
    filter: PoseFilter
    origin: Origin | None = None
    clock: EpochClock = field(default_factory=EpochClock)
    search: HeadingSearch | None = field(default_factory=HeadingSearch)  # None once it is found
    waiting: list[Motion] = []
    antenna: tuple[float, float] = (0.0, 0.0)  # the last fix that was used
    used_at: float | None = None  # when that arrived
    rejected: int = 0
    heard_at: float = -1e9  # when the last timely RTK fixed epoch arrived, used or not
    ground_speed: float | None = None  # by that epoch
    last_place: tuple[float, float] = (0.0, 0.0)  # its latitude and longitude
    rolled: float = 0.0  # m on the wheels since those last changed
    unfixed_run: float = 0.0  # m that it may have moved since the last fix that was used
    parked_at: tuple[float, float] | None = None  # the antenna, when the wheels came to rest
    moved_at: float = -1e9  # when it last turned up where its wheels had not taken it
    shift: tuple[float, float] = (0.0, 0.0)  # the sum of the jumps that were believed in the end

    @property
    def jumped(self) -> bool:
        return self.rejected >= JUMP_COUNT

    @property
    def stuck(self) -> bool:
        return self.rolled > STUCK_RUN

    def start_again(self, profile: Profile) -> None:
        """Drops the heading and all that was learnt, because a sensor has been lying."""
        self.filter = replace(PoseFilter.start(profile), motion=self.filter.motion)
        self.search = HeadingSearch()

    def update(self, now: float, samples: list[Motion], fixes: list[Fix], profile: Profile) -> None:
        self.waiting += samples
        for fix in fixes:
            still = (self.waiting[-1] if self.waiting else self.filter.motion).still
            arrival = self.clock.prompt_arrival(fix, still)
            if arrival is not None and fix.kind == "rtk_fixed":
                self._advance(arrival - self.filter.state[LATENCY] + 0.01)
                self._note(fix)
                if self.rolled <= REPEAT_RUN:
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
            self.parked_at = None
            self.search = None if self.search is None else HeadingSearch()
        self.origin = origin

    def _advance(self, time: float) -> None:
        due = [sample for sample in self.waiting if sample.time <= time]
        del self.waiting[: len(due)]
        if due:
            elapsed = min(due[-1].time - self.filter.motion.time, LONGEST_WAIT)
            self.unfixed_run += elapsed * max(abs(sample.wheel_speed) for sample in due)
        for first in range(0, len(due), 20):
            self.filter.predict(due[first : first + 20])

    def _note(self, fix: Fix) -> None:
        elapsed, wheels = fix.time - self.heard_at, abs(self.filter.motion.wheel_speed)
        repeated = (fix.lat, fix.lon) == self.last_place
        self.rolled = self.rolled + wheels * min(elapsed, 0.2) if repeated else 0.0
        speed = hypot(*fix.velocity) if fix.velocity and self.rolled <= REPEAT_RUN else None
        self.unfixed_run += max(speed or 0.0, self.ground_speed or 0.0) * min(elapsed, 0.3)
        self.heard_at, self.ground_speed, self.last_place = fix.time, speed, (fix.lat, fix.lon)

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
                self.origin, self.search, self.used_at = None, HeadingSearch(), None
            return
        place = seen.east, seen.north
        if not self._believes(seen, profile):
            self.rejected += 1
            if not self._settled_elsewhere():
                return
            held = self.antenna if self.search else self.filter.antenna(seen, profile)
            self.shift = self.shift[0] + place[0] - held[0], self.shift[1] + place[1] - held[1]
            self._note_moved(fix)
        elif self.parked_at and self.filter.motion.still and dist(place, self.parked_at) > CARRIED:
            self._note_moved(fix)
        self.parked_at = (self.parked_at or place) if self.filter.motion.still else None
        if self.search is not None:
            self._seek_heading(self.search, seen, profile)
        self.antenna, self.used_at, self.rejected, self.unfixed_run = place, fix.time, 0, 0.0

    def _believes(self, seen: Observation, profile: Profile) -> bool:
        if self.search is None:
            return self.filter.update(seen, profile)
        # Without a heading only the length of the step can be judged.
        step = dist((seen.east, seen.north), self.antenna)
        return self.used_at is None or step < CARRIED + self.unfixed_run

    def _note_moved(self, fix: Fix) -> None:
        """It may have been carried, so the heading is void too."""
        self.search, self.parked_at, self.moved_at = HeadingSearch(), None, fix.time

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
