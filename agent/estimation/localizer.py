"""Runs the pose EKF with delayed measurements: fuses each fix at the time it was measured.

The filter runs a little behind the clock, as far as the newest fix. Samples after that wait in a
queue, and a copy of the filter is dead-reckoned through them to the present each tick.
"""

from cmath import rect
from math import ceil, cos, dist, hypot, sin

from msgspec import Struct, field
from msgspec.structs import replace

from agent.estimation.ekf_states import EAST, LATENCY, NORTH, SCALE, YAW
from agent.estimation.epoch_clock import EpochClock, TimedFix
from agent.estimation.error_bound import ErrorBound, Point, covariance_along
from agent.estimation.fix_fusion import GnssMeasurement, antenna_at, reset_pose
from agent.estimation.float_monitor import FloatMonitor
from agent.estimation.heading_conflict import HeadingConflict
from agent.estimation.heading_initializer import INITIAL_YAW_SIGMA_RAD, HeadingInitializer
from agent.estimation.jump_detector import JUMP_COUNT, MIN_STEP_M, JumpDetector
from agent.estimation.pose_ekf import PoseEkf
from agent.estimation.position_integrity import PositionIntegrity
from agent.estimation.sensor_sync import MAX_SAMPLE_GAP_S, MotionSample
from agent.geometry.geodesy import convergence, to_plane, to_wgs84
from agent.schema.route import Origin
from drivers.readings import Fix
from profiles.schema import Profile

MAX_FIX_WAIT_S = 0.9  # that samples wait for a fix that was measured before them
SAMPLE_LEAD_S = 0.01  # samples this much newer than a fix are applied before it
BATCH_SAMPLES = 20  # for each propagation of the covariance
MAX_EXTRAPOLATION_S = 0.2  # on the last wheel speed
MAX_FIX_EXTRAPOLATION_S = 0.3  # on the receiver's last speed
CONFIRM_COUNT_AT_REST, CONFIRM_COUNT_MOVING = 10, 100  # fixes, after which a jump is believed
MAX_REPEAT_DISTANCE_M = 0.05  # rolled, after which an unchanged position is no longer used
STUCK_DISTANCE_M = 0.15  # rolled, after which the receiver is stuck
CARRIED_DISTANCE_M = 0.3  # that the antenna may move over wheels that stand still
MAX_PLANE_DISTANCE_M = 2e6  # further from the origin, the plane itself breaks down
LOST_POSITION_SIGMA_M, LOST_YAW_SIGMA_RAD = 1, 0.3  # beyond either, the heading is found anew
LOST_LOCK_S = 1.5  # without a fix, after which the receiver may have fixed other integers
FRESH_FIX_S = 0.5  # for which the filter's own covariance will do for the present
SLIP_CHANGE_SHARE = 0.7  # sigma, of the wheels' learnt slip, over one outage
TRACK_MISS_WITHOUT_HEADING = 1.5  # times the usual limit, since there is no second witness


class Localizer(Struct):
    ekf: PoseEkf
    origin: Origin | None = None
    clock: EpochClock = field(default_factory=EpochClock)
    # None once the heading is found.
    heading_init: HeadingInitializer | None = field(default_factory=HeadingInitializer)
    integrity: PositionIntegrity = field(default_factory=PositionIntegrity)
    float_monitor: FloatMonitor = field(default_factory=FloatMonitor)
    rides_false_fix: bool = False  # set by the pilot: a jump is not to be believed, for now
    pending: list[MotionSample] = []
    updated_at: float = 0.0
    antenna: Point = (0.0, 0.0)  # the last fix that the filter took
    lean: Point = (0.0, 0.0)  # from the controlled point to the antenna then: ahead and left
    fused_at: float | None = None  # when that would have arrived without jitter
    used_at: float | None = None  # when the last fix arrived that was taken for true
    rejected: int = 0  # fixes in a row that the filter has not taken
    doubted: int = 0  # fixes since the last that was taken for true
    received_at: float = -1e9  # when the last timely epoch arrived, of any kind, used or not
    ground_speed: float | None = None  # by that epoch
    last_lat_lon: Point = (0.0, 0.0)  # its latitude and longitude
    repeat_distance: float = 0.0  # m on the wheels since those last changed
    distance_since_fix: float = 0.0  # m that it may have moved since the filter took a fix
    parked_at: Point | None = None  # the antenna, when the wheels came to rest
    moved_at: float = -1e9  # when it last turned up where its wheels had not taken it
    jump_total: Point = (0.0, 0.0)  # the sum of the jumps that were believed
    heading_conflict: HeadingConflict = field(default_factory=HeadingConflict)

    @property
    def jumped(self) -> bool:
        """Whether the fixes are elsewhere, and not by one clean step that could be tracked."""
        return self.rejected >= JUMP_COUNT or self.integrity.detector.lasting

    @property
    def stuck(self) -> bool:
        return self.repeat_distance > STUCK_DISTANCE_M

    @property
    def unchecked_bound(self) -> ErrorBound:
        return self.integrity.unchecked_bound(self.ekf.state[YAW])

    def reset(self, profile: Profile) -> None:
        """Drop the heading and all that was learnt, because a sensor has been wrong."""
        self.ekf = replace(PoseEkf.start(profile), motion=self.ekf.motion)
        self._drop_heading()

    def update(
        self, now: float, samples: list[MotionSample], fixes: list[TimedFix], profile: Profile
    ) -> None:
        """Queue the samples, and fuse each RTK fixed position and what is good of the others."""
        self.pending += samples
        self.integrity.age(now, max(now - self.updated_at, 0.0), self.ekf.motion.still)
        self.updated_at = now
        for timed in fixes:
            self._advance(timed.arrival - self.ekf.state[LATENCY] + SAMPLE_LEAD_S, profile)
            self._record_fix(timed.fix)
            if self.repeat_distance > MAX_REPEAT_DISTANCE_M:
                continue
            if timed.fix.precise:
                self._fuse(timed.fix, self._to_measurement(timed), profile)
            else:
                self._fuse_float(timed, profile)
        self._advance(now - MAX_FIX_WAIT_S, profile)
        if now - self.received_at > LOST_LOCK_S:
            self.integrity.drop_false_fix(self.ekf)
        if self.heading_init is None and (
            self.ekf.position_sigma > LOST_POSITION_SIGMA_M
            or self.ekf.yaw_sigma > LOST_YAW_SIGMA_RAD
        ):
            self._drop_heading()

    def predict_to(self, now: float) -> PoseEkf:
        """Return a copy of the filter that holds the estimate at `now`."""
        ahead, withheld = self.ekf.copy(), self.integrity.withheld
        for sample in self.pending:
            ahead.dead_reckon(sample)
        # Where the receiver gives the motion, the newest sample is as old as the newest fix.
        by_receiver = now - self.received_at < MAX_FIX_EXTRAPOLATION_S
        if 0 < now - ahead.motion.time < (MAX_SAMPLE_GAP_S if by_receiver else MAX_EXTRAPOLATION_S):
            ahead.dead_reckon(replace(ahead.motion, time=now))
        ahead.state[EAST] -= withheld.real
        ahead.state[NORTH] -= withheld.imag
        return ahead

    def error_bounds(self, braking_s: float, profile: Profile) -> tuple[ErrorBound, ErrorBound]:
        """Return the bound on the estimate's error now, and after `braking_s` more with no fix."""
        if self.heading_init is not None:
            anywhere_m = self.distance_since_fix + MIN_STEP_M
            return ErrorBound(anywhere_m, anywhere_m), ErrorBound(anywhere_m, anywhere_m)
        if self.used_at is not None and self.updated_at - self.used_at < FRESH_FIX_S:
            return (bound := self.integrity.reckoning_bound(self.ekf, profile)), bound
        ahead = replace(self.ekf.copy(), covariance=self.ekf.covariance.copy())
        _predict(ahead, self.pending, profile)
        present, last = self.integrity.reckoning_bound(ahead, profile), ahead.motion
        steps = 0 if last.still else ceil(braking_s / MAX_SAMPLE_GAP_S)
        times = (last.time + braking_s * (step + 1) / steps for step in range(steps))
        _predict(ahead, [replace(last, time=time) for time in times], profile)
        return present, present.widest(self.integrity.reckoning_bound(ahead, profile))

    def move_origin(self, origin: Origin) -> None:
        """Carry the state over to the plane of another origin."""
        if self.origin is not None and origin != self.origin:
            state = self.ekf.state
            position = to_wgs84(self.origin, *self.antenna)
            turn = convergence(origin, *position) - convergence(self.origin, *position)
            east, north = state[EAST] - self.antenna[0], state[NORTH] - self.antenna[1]
            self.antenna = to_plane(origin, *position)
            state[EAST] = self.antenna[0] + east * cos(turn) - north * sin(turn)
            state[NORTH] = self.antenna[1] + east * sin(turn) + north * cos(turn)
            state[YAW] += turn
            self.parked_at = self.float_monitor.last = None
            self.integrity.detector = JumpDetector()
            self.heading_init = None if self.heading_init is None else HeadingInitializer()
        self.origin = origin

    def _drop_heading(self) -> None:
        self.heading_init, self.heading_conflict = HeadingInitializer(), HeadingConflict()
        old = self.integrity
        self.integrity = PositionIntegrity(taken_on_trust=old.taken_on_trust, jump_m=old.jump_m)

    def _advance(self, time: float, profile: Profile) -> None:
        due = [sample for sample in self.pending if sample.time <= time]
        if due:
            del self.pending[: len(due)]
            elapsed = min(due[-1].time - self.ekf.motion.time, MAX_FIX_WAIT_S)
            run_m = elapsed * max(abs(sample.wheel_speed) for sample in due)
            if time - (self.fused_at or time) > FRESH_FIX_S and not self.float_monitor.trusted:
                self._allow_for_slip(run_m, profile)
            self.distance_since_fix += run_m
            _predict(self.ekf, due, profile)

    def _allow_for_slip(self, run_m: float, profile: Profile) -> None:
        """Widen the covariance along the track: wheels that slip will slip more on worse ground."""
        ekf, before_m = self.ekf, self.distance_since_fix
        slip = abs(ekf.state[SCALE] / profile.drive.odometry_scale - 1)
        along = covariance_along(rect(SLIP_CHANGE_SHARE * slip, ekf.state[YAW]))
        ekf.covariance = ekf.covariance.copy()
        ekf.covariance[:2, :2] += along * ((before_m + run_m) ** 2 - before_m**2)

    def _record_fix(self, fix: Fix) -> None:
        elapsed, wheels = fix.time - self.received_at, abs(self.ekf.motion.wheel_speed)
        fixed = fix.precise  # other kinds may be too coarse to change with each epoch
        repeated = fixed and (fix.lat, fix.lon) == self.last_lat_lon
        rolled = self.repeat_distance + wheels * min(elapsed, MAX_EXTRAPOLATION_S)
        self.repeat_distance = rolled if repeated else 0.0
        usable = self.repeat_distance <= MAX_REPEAT_DISTANCE_M
        speed = hypot(*fix.velocity) if fix.velocity and usable else None
        fastest = max(speed or 0.0, self.ground_speed or 0.0)
        if fixed and not (self.rejected and self.ekf.motion.still):  # or noise would add up
            self.distance_since_fix += fastest * min(elapsed, MAX_FIX_EXTRAPOLATION_S)
        self.received_at, self.ground_speed, self.last_lat_lon = fix.time, speed, (fix.lat, fix.lon)

    def _to_measurement(self, timed: TimedFix) -> GnssMeasurement:
        fix = timed.fix
        if self.origin is None:
            self.origin = Origin(fix.lat, fix.lon)
        turn, velocity = convergence(self.origin, fix.lat, fix.lon), fix.velocity
        if velocity is not None:
            turned = complex(*velocity) * complex(cos(turn), sin(turn))
            velocity = turned.real, turned.imag
        turned_since = fix.heading_age and fix.heading_age * self.ekf.calm_yaw_rate
        heading = None if fix.heading is None else fix.heading + turned_since + turn
        position = to_plane(self.origin, fix.lat, fix.lon)
        return GnssMeasurement(timed.arrival, *position, velocity, heading)

    def _fuse_float(self, timed: TimedFix, profile: Profile) -> None:
        self.integrity.drop_false_fix(self.ekf)
        self.integrity.detector, self.rejected = JumpDetector(), 0
        if self.heading_init is None and _in_plane(gnss := self._to_measurement(timed)):
            self.float_monitor.update(timed.fix.epoch, gnss, self.ekf, profile)

    def _fuse(self, fix: Fix, gnss: GnssMeasurement, profile: Profile) -> None:
        self.doubted += 1
        if not _in_plane(gnss):
            self.rejected, self.integrity.jump_m = self.rejected + 1, MAX_PLANE_DISTANCE_M
            if self._jump_is_confirmed():
                self.origin = self.used_at = None
                self._drop_heading()
            return
        position, taken = (gnss.east, gnss.north), self._takes(fix, gnss, profile)
        self.rejected = 0 if taken else self.rejected + 1
        if (not taken or self.integrity.false_fix) and self._jump_is_confirmed():
            self._believe_jump(fix, gnss, profile)
        elif not taken:
            return
        self._watch_parking(fix, position)
        if self.heading_init is None:
            self._watch_antennas(gnss, profile)
        if self.heading_init is not None:
            self._initialize_heading(self.heading_init, gnss, profile)
        self.antenna, self.lean = position, self.ekf.motion.horizontal(*profile.gnss.antenna_m)
        self.fused_at, self.rejected, self.distance_since_fix = gnss.time, 0, 0.0
        self.float_monitor = FloatMonitor()
        if self.integrity.false_fix is None:
            self.used_at, self.doubted = fix.time, 0

    def _takes(self, fix: Fix, gnss: GnssMeasurement, profile: Profile) -> bool:
        track_miss = self.integrity.detector.track_miss(fix.epoch, gnss)
        if self.heading_init is None:
            smooth = track_miss is not None and track_miss < 1
            interrupted = self.clock.missed_epochs(gnss.time - (self.fused_at or 0.0))
            return self.integrity.fuse(self.ekf, gnss, smooth, interrupted, profile)
        # Without a heading, dead reckoning gives only the length of the step.
        step_m = dist((gnss.east, gnss.north), self.antenna)
        leant_m = dist(self.lean, self.ekf.motion.horizontal(*profile.gnss.antenna_m))
        stepped = self.rejected or (track_miss or 0.0) > TRACK_MISS_WITHOUT_HEADING
        if stepped or (track_miss is None and self.ekf.motion.still):
            allowed_m = MIN_STEP_M + leant_m + self.distance_since_fix
        else:
            allowed_m = CARRIED_DISTANCE_M + self.distance_since_fix
        if self.used_at is None or step_m < allowed_m:
            return True
        self.integrity.jump_m = step_m
        return False

    def _jump_is_confirmed(self) -> bool:
        """Return whether the fixes win, which they do not while the machine brakes for the jump."""
        needed = CONFIRM_COUNT_AT_REST if self.ekf.motion.still else CONFIRM_COUNT_MOVING
        lasting = self.jumped or self.integrity.false_fix is not None
        return lasting and self.doubted > needed and not self.rides_false_fix

    def _believe_jump(self, fix: Fix, gnss: GnssMeasurement, profile: Profile) -> None:
        if self.heading_init is None:
            jump = self.integrity.believe(self.ekf, gnss, profile)
        else:
            jump = complex(gnss.east, gnss.north) - complex(*self.antenna)
            self.integrity.take_on_trust(jump, gnss.time)
        self.jump_total = self.jump_total[0] + jump.real, self.jump_total[1] + jump.imag
        self._mark_moved(fix, abs(jump))

    def _watch_parking(self, fix: Fix, position: Point) -> None:
        """Find a machine that is moved slowly over still wheels."""
        moved_m = dist(position, self.parked_at or position)
        if not self.ekf.motion.still or self.doubted > 1:
            self.parked_at = None
        elif moved_m > CARRIED_DISTANCE_M:
            self._mark_moved(fix, moved_m)
        else:
            self.parked_at = self.parked_at or position

    def _watch_antennas(self, gnss: GnssMeasurement, profile: Profile) -> None:
        """Once at rest, drop a heading that the antennas gave and now contradict."""
        conflict = self.heading_conflict
        conflict.update(self.ekf, gnss, profile)
        if conflict.undecided and self.ekf.motion.still:
            self._drop_heading()
            self.heading_conflict = replace(conflict, by_course=True)

    def _mark_moved(self, fix: Fix, metres: float) -> None:
        """Drop the heading too, if the machine may have been carried."""
        self.parked_at, self.moved_at, self.integrity.jump_m = None, fix.time, metres
        if metres > CARRIED_DISTANCE_M or self.heading_init is not None:
            self._drop_heading()

    def _initialize_heading(
        self, initializer: HeadingInitializer, gnss: GnssMeasurement, profile: Profile
    ) -> None:
        if gnss.heading is not None and not self.heading_conflict.by_course:
            if profile.safety.require_tilt and not self.ekf.motion.has_tilt:
                return  # on a slope the axle would be misplaced, and the next fixes seem to jump
            sigma = 2 * profile.gnss.heading_sigma_rad
            reset_pose(self.ekf, gnss, gnss.heading, sigma, profile, by_course=False)
            self.heading_init = None
            return
        reckoned, still = antenna_at(self.ekf, gnss, profile), self.ekf.motion.still
        rotation = initializer.rotation(reckoned, (gnss.east, gnss.north), still)
        if rotation is not None:
            yaw = self.ekf.state[YAW] + rotation
            reset_pose(self.ekf, gnss, yaw, INITIAL_YAW_SIGMA_RAD, profile, by_course=True)
            self.heading_init, self.heading_conflict = None, HeadingConflict(by_course=True)


def _in_plane(gnss: GnssMeasurement) -> bool:
    return abs(gnss.east) + abs(gnss.north) < MAX_PLANE_DISTANCE_M


def _predict(ekf: PoseEkf, samples: list[MotionSample], profile: Profile) -> None:
    for first in range(0, len(samples), BATCH_SAMPLES):
        ekf.predict(samples[first : first + BATCH_SAMPLES], profile)
