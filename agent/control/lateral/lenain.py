"""The steering law of Lenain et al. 2012 (section III-A), with a varying offset.

The chained form makes the error e obey e'' + Kd e' + Kp e = 0 in distance. The terms in the
curvature's slope and the offset's bend, which the paper leaves out, are needed for that. In
reverse only the curvature term changes sign.

Singular where the machine is on the path's centre of curvature, or moves square to the path.
Both are clamped here; the pilot has stopped the machine long before either.

A trailer is reversed by the two strategies of Cariou et al. 2010 (section 3.2), which build on it.

It departs from the papers as printed in these ways too:

- The offset is a function of distance, since a function of time is singular at rest.
- The predicted angle is the arctangent of wheelbase x curvature, and is added to the deviation
  term. The printed equations omit the arctangent, and multiply.
- Negating the whole angle in reverse, as Cariou's text says, would double the effect of slip.
- The printed sign of Cariou's equation (11) is corrected.
"""

from math import atan, atan2, cos, sin, tan

import numpy as np
from msgspec import Struct

from agent.control.lateral.tracking import TrackingState
from agent.estimation.estimate import Estimate
from agent.geometry.arrays import clamp
from agent.geometry.curve import CURVATURE, MIN_STRETCH
from agent.geometry.reference_path import ReferencePath
from agent.geometry.trailer_kinematics import TrailerPath, angle_for_trailer
from agent.schema.tick import PERIOD_S
from profiles.schema import Profile, Trailer

Slips = tuple[float, float]  # the rear and front sideslip angles
REFERENCE_DECAY = 0.2  # of the gap to the future steering angle, left after each tick
MAX_COURSE_ERROR_RAD = 1.4
CURVATURE_STEP_M = 0.25  # either way, for the curvature's slope

TRAILER_KD_PER_M = 0.4  # at 0.7 the steering's rate limit jack-knifes it at 1 m/s
MAX_GAIN_PER_TRAILER = 5  # the hitch law's gain, for each trailer's length rolled
STEADY_HITCH_RAD, STEADY_DISTANCE_M = 0.03, 0.5  # the planned angle changes less than this in that


def chained_form(tracking: TrackingState, rear_slip: float, kd: float) -> tuple[float, float]:
    """Return the curvature to drive in two parts: the path's, and that which cuts the error."""
    match, curve = tracking.match, tracking.curve
    course = clamp(tracking.angle + rear_slip, -MAX_COURSE_ERROR_RAD, MAX_COURSE_ERROR_RAD)
    stretch = max(1 - match.curvature * match.lateral, MIN_STRETCH)
    ahead = curve.at(match.distance + CURVATURE_STEP_M)[CURVATURE]
    behind = curve.at(match.distance - CURVATURE_STEP_M)[CURVATURE]
    wanted = (
        tracking.offset_bend
        - kd * (stretch * tan(course) - tracking.offset_slope)
        - kd**2 / 4 * tracking.cross_track_error
        + (ahead - behind) / (2 * CURVATURE_STEP_M) * match.lateral * tan(course)
        + match.curvature * stretch * tan(course) ** 2
    )
    return match.curvature * cos(course) / stretch, wanted * cos(course) ** 3 / stretch**2


def steering_parts(
    tracking: TrackingState, rear_slip: float, front_slip: float, wheelbase: float, kd: float
) -> tuple[float, float]:
    """Return the paper's trajectory and deviation terms, whose sum is the steering angle."""
    following, correcting = chained_form(tracking, rear_slip, kd)
    scale = tracking.curve.direction * wheelbase / cos(rear_slip)
    u, w = scale * following, tan(rear_slip) + scale * correcting
    return atan(u), atan2(w, 1 + u * u + u * w) - front_slip


class CurvatureServo(Struct):
    """Predictive curvature servoing: starts to steer for a bend one actuator lag before it.

    Its model of the steering, two equal lags, is driven by its own output alone. Started from the
    measured angle, it would count the deviation term twice.
    """

    inner: float = 0.0
    angle: float = 0.0

    def step(self, target: float, lag: float) -> float:
        """Return the command that best takes the modelled angle to `target` over the horizon."""
        share = PERIOD_S / (PERIOD_S + lag / 2)
        inner, free, unit_inner, unit = self.inner, self.angle, 0.0, 0.0
        matched = weight = 0.0
        for ahead in range(1, horizon_ticks(lag) + 1):
            inner, unit_inner = inner - share * inner, unit_inner + share * (1 - unit_inner)
            free, unit = free + share * (inner - free), unit + share * (unit_inner - unit)
            reference = target - REFERENCE_DECAY**ahead * (target - self.angle)
            matched, weight = matched + unit * (reference - free), weight + unit * unit
        command = matched / weight
        self.inner += share * (command - self.inner)
        self.angle += share * (self.inner - self.angle)
        return command


def horizon_ticks(lag: float) -> int:
    """Return a horizon equal to the lag: one as long as the settling time turns in too early."""
    return max(round(lag / PERIOD_S), 1)


def slip_angles(estimate: Estimate, profile: Profile) -> Slips:
    """Return the observer's rear and front slip angles, or zeros if it is switched off."""
    observed = estimate.observed_rear_slip, estimate.observed_front_slip
    return observed if profile.control.observer else (0.0, 0.0)


def steer(
    tracking: TrackingState, estimate: Estimate, servo: CurvatureServo, profile: Profile
) -> float:
    """Return the steering angle in rad from the chained-form law."""
    control, wheelbase, lag = profile.control, profile.body.wheelbase_m, profile.steering.lag_s
    (rear, front), kd = slip_angles(estimate, profile), control.lenain_kd_per_m
    trajectory, deviation = steering_parts(tracking, rear, front, wheelbase, kd)
    if control.prediction:
        ahead = tracking.match.distance + abs(estimate.speed) * horizon_ticks(lag) * PERIOD_S
        curvature = tracking.curve.at(ahead)[CURVATURE]
        curvature /= max(1 - curvature * tracking.offset, MIN_STRETCH)
        target = atan(tracking.curve.direction * wheelbase * curvature / cos(rear))
        trajectory = servo.step(target, lag)
    return trajectory + deviation - profile.steering.offset


def steer_to_hitch_angle(
    wanted: float, angle: float, direction: int, slips: Slips, wheelbase: float, trailer: Trailer
) -> float:
    """Return the steering that closes the hitch angle on `wanted` steadily: Cariou's equation (10).

    Its gain is taken per metre, which removes the paper's division by the speed. It is singular
    where length + overhang x cos(angle) is zero, which no trailer longer than the overhang is.
    """
    rear, front = slips
    gain = 1 / max(trailer.hitch_m, trailer.length_m / MAX_GAIN_PER_TRAILER)
    closing = direction * trailer.length_m * gain * (wanted - angle)
    steered = -(sin(angle - rear) + closing) / (trailer.length_m + trailer.hitch_m * cos(angle))
    return atan(tan(rear) + wheelbase * steered / cos(rear)) - front


def hitch_setpoint(
    tracking: TrackingState, path: ReferencePath, towed: TrailerPath, trailer: Trailer
) -> float | None:
    """Return the hitch angle to hold, or None while the machine's own path law is to steer."""
    direction = tracking.curve.direction
    if towed.is_controlled:  # the trailer as a virtual vehicle, steered by its hitch
        curvature = sum(chained_form(tracking, 0.0, TRAILER_KD_PER_M))
        return float(angle_for_trailer(np.array(direction * curvature), trailer))
    here, soon = np.interp([0.0, STEADY_DISTANCE_M], path.travel, towed.hitch).tolist()
    return soon if direction < 0 and abs(soon - here) < STEADY_HITCH_RAD else None
