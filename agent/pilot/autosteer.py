"""Steering alone, on a machine whose driver sets the speed.

Nothing here can brake. So wherever a robot would stop, the steering goes back to the driver.
"""

from math import inf, sqrt

import numpy as np

from agent.control.speed import STEERING_RATE_SHARE
from agent.control.tracking import Tracking
from agent.estimation.period import PERIOD
from agent.geometry.lane import Lane
from agent.pilot.faults import Findings, report
from agent.pilot.follow import Follow
from agent.pilot.modes import Supervisor
from agent.pilot.orders import FollowJob, Job, TrailJob
from agent.pilot.situation import Situation
from agent.pilot.tick import Event
from drivers.readings import Command
from profiles.schema import Profile

RELEASED = "The steering is released: steer by hand."
REVERSING = -0.25  # m/s
TOLERANCE = 1.1  # on a top speed: a foot is not a speed law
LONGEST_SEARCH = 3.0  # m steered without a heading
END_MARGIN = 0.3  # m short of the end, where a driver who brakes for it has arrived
WARNING_TIME = 4.0  # s before a bend
RELEASE_TIME = 1.5  # s before a bend that is far too tight, so that the driver can still brake
FAR_TOO_TIGHT = 2.0  # times the profile's sideways acceleration


class Steered(Follow, kw_only=True):
    """The one kind of job that `refusal` lets through."""

    def set_off(self, at: Situation, resuming: bool) -> str:
        refusal = super().set_off(at, resuming)
        # The driver may have steered a long way since it let go.
        return super().set_off(at, resuming=False) if refusal and resuming else refusal

    def check(self, tracking: Tracking | None, at: Situation) -> Findings:
        found = self._check_driving(tracking, at) if tracking else {}
        return found | super().check(tracking, at)

    def guide(self, tracking: Tracking, at: Situation) -> Command:
        """The command carries the measured speed, for boards that steer only on the move."""
        tracker, speed = self.tracker, max(at.estimate.speed, 0.0)
        tracker.phase, tracker.pacer.reference, self.formation.rates = "running", speed, (speed,)
        lane, towed = tracker.lanes(tracking, at)
        if lane.to_go < END_MARGIN + speed * PERIOD:
            tracker.phase = "finished"
            return Command(0.0, at.estimate.steering, False)
        steering = tracker.steer(tracking, lane, towed, np.full_like(lane.travel, speed), at)
        return Command(speed, steering, True, self.working(at))

    def _check_driving(self, tracking: Tracking, at: Situation) -> Findings:
        tracker, speed = self.tracker, at.estimate.speed
        if found := _check_speed(self.job, at):
            return found
        if not at.estimate.oriented:
            tracker.commanded += abs(speed) * PERIOD
            return {"heading_not_found": ""} if tracker.commanded > LONGEST_SEARCH else {}
        lane, _ = tracker.lanes(tracking, at)
        grip = at.profile.control.max_lateral_acceleration_m_s2
        if speed > (most := _speed_for_bends(lane, speed * RELEASE_TIME, FAR_TOO_TIGHT * grip)):
            most /= sqrt(FAR_TOO_TIGHT)
            return {"too_fast": f"{speed:.1f} m/s, where the bend allows {most:.1f}"}
        reach = speed * WARNING_TIME
        most = min(
            _speed_for_bends(lane, reach, grip), _speed_for_steering(lane, reach, at.profile)
        )
        return {"slow_down": f"to {most:.1f} m/s"} if speed > most else {}


def refusal(job: Job, at: Situation) -> str:
    """Why this job cannot be steered now, if it cannot."""
    if need := _needs_speed_control(job):
        return (
            f"{need} needs control of the speed, and on {at.profile.name} a person sets it "
            "(drive.by_person)."
        )
    return " ".join(report(*each).message for each in _check_speed(job, at).items())


def _needs_speed_control(job: Job) -> str:
    if isinstance(job, TrailJob) or job.team.behind:
        return "Following in a formation"
    if not isinstance(job, FollowJob):
        return "Sweeping"
    if any(leg.direction < 0 for leg in job.route.legs):
        return "Reversing a trailer" if job.point == "trailer" else "A path with a reverse leg"
    if len(job.route.legs) > 1:
        return "A path with a stop point"
    if job.fence is not None:
        return "Keeping inside a geofence"
    return "Driving by the terrain" if job.ground is not None or job.lidar else ""


def _check_speed(job: Job, at: Situation) -> Findings:
    speed = at.estimate.speed
    top = min(at.profile.drive.max_speed_m_s, job.max_speed_m_s or inf, at.cap)
    if speed > TOLERANCE * top + 0.05:
        when = " during another fault" * (top == at.cap)
        return {"too_fast": f"{speed:.1f} m/s, where {top:g} is allowed{when}"}
    return {"reversing": ""} if speed < REVERSING else {}


def _speed_for_steering(lane: Lane, reach: float, profile: Profile) -> float:
    """At which the wheels can swing as the path asks, over any metre, with some rate to spare."""
    marks = np.arange(0.0, min(reach, lane.to_go), 1.0)
    angles = np.arctan(profile.body.wheelbase_m * np.interp(marks, lane.travel, lane.curvature))
    rate = STEERING_RATE_SHARE * profile.steering.max_rate
    return rate / float(np.abs(np.diff(angles)).max(initial=1e-9))


def _speed_for_bends(lane: Lane, reach: float, acceleration: float) -> float:
    near = (lane.travel >= 0) & (lane.travel <= min(reach, lane.to_go))
    return sqrt(acceleration / float(np.abs(lane.curvature[near]).max(initial=1e-9)))


def let_go(supervisor: Supervisor, was_steering: bool) -> None:
    """As soon as it is no longer driving."""
    if was_steering and supervisor.mode != "driving":
        supervisor.engaged = False
        supervisor.reason = supervisor.reason and f"{supervisor.reason} {RELEASED}"
        supervisor.events.append(Event("warning", "steering_released", RELEASED))
