"""Chooses the height map for a job, and checks the lidar that the job relies on."""

from agent.estimation.estimate import Estimate
from agent.pilot.safety.faults import ActiveFaults
from agent.schema.elevation import Elevation
from agent.schema.jobs import Job, PathJob, maps_by_lidar
from agent.terrain.map.elevation_map import ElevationMap, HeightMap
from agent.terrain.map.fused_map import FusedMap, Pose
from agent.terrain.map.lidar_mapper import LidarMapper
from drivers.readings import scanner_channel
from profiles.schema import Profile


def starts_blind(job: Job | None) -> bool:
    """Return whether the job has only the lidar, which cannot see the ground by the wheels."""
    return isinstance(job, PathJob) and maps_by_lidar(job) and _elevation(job) is None


def select_height_map(
    job: Job,
    mapper: LidarMapper,
    estimate: Estimate,
    assumed_pose: Pose | None,
    profile: Profile,
    last: HeightMap | None,
) -> HeightMap | None:
    """Return the job's raster, the lidar's map laid over that, or None if it uses neither."""
    if not isinstance(job, PathJob):
        return None
    if not maps_by_lidar(job):
        return _raster(job, last)
    if estimate.has_heading or assumed_pose is None:
        assumed_pose = estimate.east, estimate.north, estimate.yaw
    return mapper.height_map(assumed_pose, profile, _raster(job, last))


def lidar_faults(
    job: Job, mapper: LidarMapper, port_problems: dict[str, str], now: float, profile: Profile
) -> ActiveFaults:
    """Return `lidar_stale` if the job needs a lidar that is missing, silent or covered."""
    if not maps_by_lidar(job):
        return {}
    if profile.mapping_scanner is None:
        return {"lidar_stale": f"the profile {profile.name} has none"}
    problem = mapper.lidar_problem(now)
    return (
        {"lidar_stale": port_problems.get(scanner_channel(profile.mapping_scanner)) or problem}
        if problem
        else {}
    )


def _elevation(job: PathJob) -> Elevation | None:
    """Return the job's raster, unless it is coarse and would show lidar shadows as smooth."""
    return None if job.ground is None or (job.lidar and job.ground.slopes_only) else job.ground


def _raster(job: PathJob, last: HeightMap | None) -> ElevationMap | None:
    """Return the map of the job's raster: the last tick's if that was one, for what it has kept."""
    elevation, last = _elevation(job), last.raster if isinstance(last, FusedMap) else last
    if isinstance(last, ElevationMap) and last.elevation is elevation:
        return last
    return ElevationMap(elevation) if elevation else None
