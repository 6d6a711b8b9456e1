"""Autosteer: steering alone, on a machine whose driver sets the speed.

Nothing here can brake. So wherever a robot would stop, the steering goes back to the driver.
"""

from math import inf, sqrt

import numpy as np

from agent.control.lateral.tracking import TrackingState
from agent.control.longitudinal.speed import STEERING_RATE_SHARE
from agent.geometry.reference_path import ReferencePath
from agent.pilot.context import TickContext
from agent.pilot.jobs.follow_path import FollowPathTask
from agent.pilot.safety.faults import ActiveFaults, fault_report
from agent.pilot.safety.job_validation import speed_control_refusal
from agent.pilot.safety.swept_outline import PathAhead
from agent.pilot.state_machine import StateMachine
from agent.schema.jobs import Job
from agent.schema.tick import PERIOD_S, Event
from drivers.readings import Command
from profiles.schema import Profile

RELEASED = "The steering is released: steer by hand."
REVERSING_SPEED_M_S = -0.25
SPEED_FACTOR, SPEED_MARGIN_M_S = 1.1, 0.05  # allowed on a top speed: a foot is not a speed law
MAX_HEADING_SEARCH_M = 3.0  # steered without a heading
END_MARGIN_M = 0.3  # short of the end, where a driver who brakes for it has arrived
WARNING_TIME_S = 4.0  # before a bend
RELEASE_TIME_S = 1.5  # before a bend that is far too tight, so that the driver can still brake
RELEASE_ACCELERATION_FACTOR = 2.0  # times the profile's sideways acceleration


class AutosteerTask(FollowPathTask, kw_only=True):
    """Steers along a path: the one kind of job that `refusal` lets through."""

    def activate(self, ctx: TickContext, resuming: bool) -> str:
        refusal = super().activate(ctx, resuming)
        # The driver may have steered a long way since it let go.
        return super().activate(ctx, resuming=False) if refusal and resuming else refusal

    def check(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        faults = self._check_driving(tracking, ctx) if tracking else {}
        return faults | super().check(tracking, ctx)

    def compute_command(
        self, tracking: TrackingState, ahead: PathAhead | None, ctx: TickContext
    ) -> Command:
        """Return the steering with the measured speed, for boards that steer only on the move."""
        tracker, speed = self.tracker, max(ctx.estimate.speed, 0.0)
        tracker.phase, tracker.speed_controller.reference = "running", speed
        self.formation.rates = (speed,)
        assert ahead is not None
        path, towed = ahead.path, ahead.towed
        if path.to_go < END_MARGIN_M + speed * PERIOD_S:
            tracker.phase = "finished"
            return Command(0.0, ctx.estimate.steering, False)
        speeds = np.full_like(path.travel, speed)
        steering = tracker.steering_command(tracking, path, towed, speeds, ctx).front
        switching = self._switch(lambda seconds: speed * seconds, ctx)  # the driver keeps the speed
        return Command(speed, steering, True, switching.on)

    def _check_driving(self, tracking: TrackingState, ctx: TickContext) -> ActiveFaults:
        tracker, speed = self.tracker, ctx.estimate.speed
        if faults := _check_speed(self.job, ctx):
            return faults
        if not ctx.estimate.has_heading:
            tracker.commanded_m += abs(speed) * PERIOD_S
            return {"heading_not_found": ""} if tracker.commanded_m > MAX_HEADING_SEARCH_M else {}
        path, _ = tracker.reference_paths(tracking, ctx)
        grip = ctx.profile.control.max_lateral_acceleration_m_s2
        limit = _speed_for_bends(path, speed * RELEASE_TIME_S, RELEASE_ACCELERATION_FACTOR * grip)
        if speed > limit:
            limit /= sqrt(RELEASE_ACCELERATION_FACTOR)
            return {"too_fast": f"{speed:.1f} m/s, where the bend allows {limit:.1f}"}
        reach = speed * WARNING_TIME_S
        limit = _speed_for_bends(path, reach, grip)
        limit = min(limit, _speed_for_steering(path, reach, ctx.profile))
        return {"slow_down": f"to {limit:.1f} m/s"} if speed > limit else {}


def refusal(job: Job, ctx: TickContext) -> str:
    """Return why this job cannot be steered now, or ""."""
    if need := speed_control_refusal(job, ctx.profile):
        return need
    return " ".join(fault_report(*each).message for each in _check_speed(job, ctx).items())


def _check_speed(job: Job, ctx: TickContext) -> ActiveFaults:
    speed = ctx.estimate.speed
    top = min(ctx.profile.drive.max_speed_m_s, job.max_speed_m_s or inf, ctx.speed_cap)
    if speed > SPEED_FACTOR * top + SPEED_MARGIN_M_S:
        when = " during another fault" * (top == ctx.speed_cap)
        return {"too_fast": f"{speed:.1f} m/s, where {top:g} is allowed{when}"}
    return {"reversing": ""} if speed < REVERSING_SPEED_M_S else {}


def _speed_for_steering(path: ReferencePath, reach: float, profile: Profile) -> float:
    """Return the speed at which the steering keeps up over any metre, with rate to spare."""
    marks = np.arange(0.0, min(reach, path.to_go), 1.0)
    angles = np.arctan(profile.body.wheelbase_m * np.interp(marks, path.travel, path.curvature))
    rate = STEERING_RATE_SHARE * profile.steering.max_rate
    return rate / float(np.abs(np.diff(angles)).max(initial=1e-9))


def _speed_for_bends(path: ReferencePath, reach: float, acceleration: float) -> float:
    near = (path.travel >= 0) & (path.travel <= min(reach, path.to_go))
    return sqrt(acceleration / float(np.abs(path.curvature[near]).max(initial=1e-9)))


def release_steering(state_machine: StateMachine, was_steering: bool) -> None:
    """Hand the steering back to the driver as soon as the mode is no longer "driving"."""
    if was_steering and state_machine.mode != "driving":
        state_machine.engaged = False
        if state_machine.stop_reason:
            state_machine.stop_reason += f" {RELEASED}"
        state_machine.events.append(Event("warning", "steering_released", RELEASED))
