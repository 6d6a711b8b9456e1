"""Which ground a job is shown, and whether the lidar that it relies on is working."""

from agent.estimation.estimate import Estimate
from agent.pilot.faults import Findings
from agent.pilot.orders import FollowJob, Job
from agent.pilot.state import PilotState
from agent.pilot.tasks import Task
from agent.pilot.tick import Inputs
from agent.terrain.ground import Ground, Surveyed
from profiles.schema import Profile


def look(state: PilotState, inputs: Inputs, estimate: Estimate, profile: Profile) -> None:
    job = state.job if state.supervisor.mode == "driving" else None
    blind = isinstance(job, FollowJob) and job.lidar and _raster(job) is None
    state.mapper.update(inputs.time, inputs.readings, estimate, profile, blind)


def ground_for(task: Task, state: PilotState, at: Estimate, profile: Profile) -> Ground | None:
    job = task.job
    if not isinstance(job, FollowJob):
        return None
    if not job.lidar:
        return _raster(job)
    pose = (None if at.oriented else task.pose) or (at.east, at.north, at.yaw)
    return state.mapper.ground(pose, profile, _raster(job))


def check_lidar(job: Job, state: PilotState, now: float, profile: Profile) -> Findings:
    if not (isinstance(job, FollowJob) and job.lidar):
        return {}
    if profile.lidar is None:
        return {"lidar_stale": f"the profile {profile.name} has none"}
    trouble = state.mapper.trouble(now)
    return {"lidar_stale": state.health.ports.get("lidar") or trouble} if trouble else {}


def _raster(job: FollowJob) -> Ground | None:
    """A coarse one would pass the lidar's shadows off as smooth ground."""
    if job.ground is None or (job.lidar and job.ground.slopes_only):
        return None
    return Surveyed(job.ground)
