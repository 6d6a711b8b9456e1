"""Makes jobs from users' files, for `follow` and `formation`."""

import os
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from agent.geometry.drivable import check_route
from agent.geometry.route import Origin
from agent.pilot.orders import FollowJob, TrailJob
from agent.pilot.status import Status
from agent.pilot.terrain_job import check_terrain
from agent.terrain.elevation import check_corridor
from profiles.errors import UserError
from profiles.schema import Profile
from tools.formats.boundaries import read_fence
from tools.formats.plans import job_parts
from tools.formats.raster_strip import Dem, read_strip


def new_id() -> str:
    return os.urandom(8).hex()


def path_job(
    file: Path,
    profile: Profile,
    point: str | None = None,
    fence: Path | None = None,
    warn: Callable[[str], None] | None = None,
) -> FollowJob:
    """`fence` takes the place of a plan's own boundary."""
    parts = job_parts(file, profile, point, warn)
    return FollowJob(
        id=new_id(),
        name=file.name.encode(errors="replace").decode(),
        route=parts.route,
        point=parts.point,
        work=parts.work,
        fence=read_fence(fence, parts.route.origin) if fence else parts.fence,
    )


def for_driver(job: FollowJob, profile: Profile, no_fence: bool, fence: Path | None) -> FollowJob:
    """A machine that cannot brake cannot keep to a geofence: its driver must take that on."""
    if no_fence and fence:
        raise UserError("give --fence or --no-fence, not both")
    if no_fence and not profile.drive.by_person:
        raise UserError(
            f"--no-fence is for a machine that a person drives, and {profile.name} drives itself"
        )
    if profile.drive.by_person and job.fence and not (no_fence or fence):
        raise UserError(
            f"{job.name} has a geofence, and {profile.name} cannot brake for one. Add --no-fence, "
            "and watch the boundary yourself."
        )
    return replace(job, fence=None) if no_fence else job


def trail_job(leader: str, status: Status, fence: Path | None = None) -> TrailJob:
    """`status` is the follower's: the job's plane is centred where it stands."""
    if status.pose is None:
        raise UserError(" ".join(status.not_ready) or "The robot has no position yet.")
    origin = Origin(status.pose.lat, status.pose.lon)
    boundary = read_fence(fence, origin) if fence else None
    return TrailJob(id=new_id(), name=f"the trail of {leader}", origin=origin, fence=boundary)


def with_terrain(
    job: FollowJob,
    profile: Profile,
    dem: Dem | None,
    corridor_m: float,
    lidar: bool,
    warn: Callable[[str], None],
) -> FollowJob:
    """The job must already have its offset: the raster's strip is cut for that."""
    check_corridor(corridor_m)
    job = replace(job, corridor_m=float(corridor_m), lidar=lidar)
    if dem is not None:
        check_route(job.route, profile, job.offset_m, job.point)
        job = replace(job, ground=read_strip(dem, job, profile, warn, partly=lidar))
    check_terrain(job, profile)
    return job
