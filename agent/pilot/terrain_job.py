"""Checks what a job says of the terrain, before the pilot sees it."""

from agent.pilot.orders import FollowJob
from agent.terrain.elevation import check_corridor
from agent.terrain.ground import check_elevation
from profiles.errors import UserError
from profiles.schema import Profile


def check_terrain(job: FollowJob, profile: Profile) -> None:
    check_corridor(job.corridor_m)
    if job.corridor_m and job.ground is None and not job.lidar:
        raise UserError("--corridor needs a map of the ground: add --dem FILE or --lidar")
    if job.lidar and profile.lidar is None:
        raise UserError(f"--lidar needs a [lidar] section, and the profile {profile.name} has none")
    if job.ground is not None:
        check_elevation(job.ground)
        if job.lidar and job.ground.slopes_only:
            raise UserError("a raster of slopes only adds nothing to the lidar: leave out --dem")
