"""Derives a signed speed from the receiver, for a machine without odometry.

One antenna shows a track, not which end of the machine leads. The first move is taken to be
forwards, and from then on the gyro carries the heading through stops and reversals. If that
first guess was wrong, the machine turns against its steering, and the heading is turned round.
"""

from cmath import phase, rect
from math import copysign, exp, hypot, pi, remainder, sqrt, tan

from msgspec import Struct

from agent.geometry.arrays import clamp, wrap
from agent.geometry.geodesy import displacement
from agent.schema.route import Origin
from drivers.readings import DAY_S, Fix, Odometry
from profiles.schema import Profile

NOISE_M_S = 0.08  # that a receiver may show at rest
MIN_COURSE_SPEED_M_S = 0.25  # above which the track has a direction
SURE_SIGN_SPEED_M_S = 0.15  # of the smoothed track, at which its sign is beyond noise
VELOCITY_SMOOTHING_S = 0.2  # on the differences of positions
MIN_STEERING_RAD = 0.05  # beyond any offset that goes unnoticed
CONTRARY_TURN_RAD = 0.06  # turned against the steering, which proves the heading wrong
AGREEMENT_LENGTH_M = 20  # over which that evidence fades
ACCELERATION_SMOOTHING_S = 0.3
MAX_EPOCH_GAP_S = 1.05
JUMP_MARGIN_M_S = 1.0  # a step that is this much faster than twice the speed is a jump
MAX_COURSE_GAIN = 0.5  # a fix; below it, the gain is the distance moved in metres
_SMOOTH_KINDS = ("rtk_fixed", "rtk_float")  # whose positions show the direction of travel


class GnssOdometry(Struct):
    last: Fix | None = None
    velocity: tuple[float, float] = (0.0, 0.0)  # of the antenna, smoothed
    heading: float | None = None  # roughly, anticlockwise from east
    speed: float = 0.0
    acceleration: float = 0.0
    agreement: float = 0.0  # rad turned with the steering, less that against it
    heading_flipped: bool = False  # until the pilot has had the heading found anew

    def odometry(
        self, fix: Fix, yaw_rate: float, steering: float, profile: Profile
    ) -> Odometry | None:
        """Return the rear axle's speed at this fix, given the gyro's last yaw rate."""
        last, self.last = self.last, fix
        elapsed = remainder(fix.epoch - last.epoch, DAY_S) if last else 0.0
        if last is None or not 0 < elapsed < MAX_EPOCH_GAP_S:
            return None
        stated = hypot(*fix.velocity) if fix.velocity else fix.speed
        measured = displacement(Origin(last.lat, last.lon), fix.lat, fix.lon) / elapsed
        velocity = complex(*self.velocity)
        expected = abs(velocity) + JUMP_MARGIN_M_S if stated is None else stated
        jumped = not abs(measured) < JUMP_MARGIN_M_S + 2 * expected
        if fix.velocity:
            velocity = complex(*fix.velocity)
        elif fix.kind == last.kind and fix.kind in _SMOOTH_KINDS and not jumped:
            velocity += (1 - exp(-elapsed / VELOCITY_SMOOTHING_S)) * (measured - velocity)
        self.velocity = velocity.real, velocity.imag
        size = abs(velocity) if stated is None else stated
        yaw_rate = yaw_rate if size > NOISE_M_S else 0.0
        run = min(size, abs(velocity)) * elapsed
        self._update_heading(fix, velocity, yaw_rate * elapsed, run, elapsed)
        along = abs(velocity) if self.heading is None else (velocity * rect(1, -self.heading)).real
        # In a turn, an antenna that is not over the rear axle has a speed of its own.
        ahead, left, _ = profile.gnss.antenna_m
        rolling = sqrt(max(size**2 - (yaw_rate * ahead) ** 2, 0.0))
        # The stated speed has no sign, and as it pulls away the track is slow to show one.
        rolling *= clamp(along / SURE_SIGN_SPEED_M_S, -1.0, 1.0)
        speed = rolling + yaw_rate * left if size > NOISE_M_S else 0.0
        share = 1 - exp(-elapsed / ACCELERATION_SMOOTHING_S)
        self.acceleration += share * ((speed - self.speed) / elapsed - self.acceleration)
        self.speed = speed
        if fix.heading is None:
            self._compare_with_steering(yaw_rate, steering, elapsed, profile)
        # It goes with the gyro's samples: those in the same sentence, or newer ones.
        age = 0.0 if profile.imu.protocol == "receiver" else profile.gnss.latency_s + elapsed / 2
        return Odometry(fix.time, self.speed and self.speed + age * self.acceleration)

    def _update_heading(
        self, fix: Fix, velocity: complex, turn: float, run: float, elapsed: float
    ) -> None:
        if fix.heading is not None:
            self.heading = fix.heading
        elif self.heading is not None:
            self.heading = wrap(self.heading + turn)
        if fix.heading is not None or run < MIN_COURSE_SPEED_M_S * elapsed:
            return
        course = phase(velocity)
        if self.heading is None:
            self.heading = course
        self.heading += min(run, MAX_COURSE_GAIN) * remainder(course - self.heading, pi)

    def _compare_with_steering(
        self, yaw_rate: float, steering: float, elapsed: float, profile: Profile
    ) -> None:
        steering += profile.steering.offset
        steered = self.speed * tan(steering) / profile.body.wheelbase_m
        self.agreement *= exp(-abs(self.speed) * elapsed / AGREEMENT_LENGTH_M)
        observable = abs(steering) > MIN_STEERING_RAD and abs(self.speed) > MIN_COURSE_SPEED_M_S
        if self.heading is None or not observable:
            return
        # Each counts for no more than the other: a slope turns it unsteered, and the reverse.
        turned = copysign(min(abs(yaw_rate), abs(steered)), yaw_rate * steered) * elapsed
        self.agreement = clamp(self.agreement + turned, -1.0, 2 * CONTRARY_TURN_RAD)
        if self.agreement < -CONTRARY_TURN_RAD:
            self.heading, self.speed, self.acceleration = wrap(self.heading + pi), -self.speed, 0.0
            self.agreement, self.heading_flipped = CONTRARY_TURN_RAD, True
