"""What guards every kind of job: its geofence, and its operator's heartbeat."""

from functools import lru_cache
from math import dist, inf

from msgspec import Struct
from msgspec.structs import replace

from agent.geometry.arrays import Array
from agent.geometry.lane import Lane
from agent.geometry.towing import trailer_pose
from agent.geometry.train import Towed
from agent.pilot import geofence, trailer_guard
from agent.pilot.faults import Findings
from agent.pilot.orders import Job
from agent.pilot.situation import Situation
from profiles.schema import Profile


class Watch(Struct):
    heard_at: float = 0.0  # the operator
    trusted_shift: tuple[float, float] = (0.0, 0.0)  # the locator's, when the job was given
    doubt: float = 0.0  # m that the position has jumped since

    def note_shift(self, shift: tuple[float, float]) -> None:
        self.doubt = dist(shift, self.trusted_shift)

    def check_heartbeat(self, job: Job, now: float) -> Findings:
        lost = job.heartbeat_s is not None and now - self.heard_at > job.heartbeat_s
        return {"heartbeat_lost": f"for {job.heartbeat_s:g} s"} if lost else {}

    def check_fence(self, job: Job, at: Situation, direction: int, creep: float) -> Findings:
        """`creep` is how far the machine may yet go without a heading."""
        estimate, point = at.estimate, (at.estimate.east, at.estimate.north)
        if job.fence is None:
            return {}
        if not estimate.oriented:
            return geofence.check_without_heading(job.fence, point, creep, self.doubt, at.profile)
        pace = max(abs(estimate.speed), abs(at.expected_speed))
        pose = (*point, estimate.yaw)
        found = geofence.check(job.fence, pose, direction, pace, self.doubt, at.profile)
        if at.profile.trailer and not found:
            pose = trailer_pose(pose, estimate.hitch, at.profile.trailer)
            found = geofence.check(job.fence, pose, direction, pace, self.doubt, _towed(at.profile))
        return found

    def caps(
        self, job: Job, at: Situation, direction: int, lane: Lane, towed: Towed | None
    ) -> float | Array:
        """The most that the machine, the job, the faults and the fence allow along the lane."""
        drive, estimate = at.profile.drive, at.estimate
        top = min(at.cap, trailer_guard.speed_cap(at, direction), job.max_speed_m_s or inf)
        if direction < 0:
            top = min(top, drive.max_reverse_speed_m_s)
        if not estimate.oriented:
            return min(top, at.profile.control.creep_speed_m_s)
        if job.fence is None:
            return top
        pose = estimate.east, estimate.north, estimate.yaw
        fenced = geofence.speed_caps(job.fence, pose, direction, lane, self.doubt, at.profile)
        if at.profile.trailer and towed:
            pose = trailer_pose(pose, estimate.hitch, at.profile.trailer)
            behind = towed.lane._replace(travel=lane.travel, to_go=lane.to_go)
            fenced = fenced.clip(
                max=geofence.speed_caps(
                    job.fence, pose, direction, behind, self.doubt, _towed(at.profile)
                )
            )
        return fenced.clip(max=top)


@lru_cache(maxsize=4)
def _towed(profile: Profile) -> Profile:
    """The trailer as a machine of its own: its own outline, turning as its tug can."""
    trailer = profile.trailer
    assert trailer is not None
    nose = max(trailer.length_m - profile.body.wheelbase_m, 0.0)
    body = replace(profile.body, tail_m=trailer.tail_m, nose_m=nose, width_m=trailer.width_m)
    return replace(profile, body=body)
