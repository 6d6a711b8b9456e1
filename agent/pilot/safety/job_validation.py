"""Checks a job before the pilot sees it: that it makes sense, and that this machine can do it.

The robot runs these beside its loop, and the tools run them too. Each `check_` function raises
UserError with a sentence for the operator.
"""

from collections.abc import Callable
from importlib.util import find_spec
from itertools import combinations
from math import isfinite

import numpy as np
import shapely
from msgspec import UNSET
from msgspec.structs import replace

from agent.geometry.curve import leg_between
from agent.geometry.fence import fence_polygon
from agent.geometry.fence_check import check_fence, checked_area
from agent.geometry.route_check import check_route
from agent.geometry.spot_turns import turning_legs
from agent.schema.elevation import check_corridor
from agent.schema.jobs import (
    FollowJob,
    Job,
    PathJob,
    Progress,
    SweepJob,
    TrailJob,
    check_tolerance,
    corridor_of,
    maps_by_lidar,
    position_tolerance_of,
)
from agent.schema.link import HEARTBEAT_RANGE_S
from agent.schema.peers import MAX_PEERS
from agent.schema.sweep import MAX_TAPER_SLOPE, Move, Sweep
from agent.schema.vehicles import VehicleSpec
from agent.terrain.map.elevation_map import check_elevation
from profiles.errors import UserError
from profiles.schema import Profile

MAX_NAME_LENGTH = 255
MAX_OFFSET_M = 1000.0  # what a peer message can tell
MAX_WORK_SECTIONS = 10_000
MAX_AREA_POINTS = 200_000
MAX_AREA_REACH_M = 1e5  # from the job's origin
MIN_AXIS_LENGTH_M = 1.0
MIN_SLOTS_BESIDE_M, MIN_SLOTS_BEHIND_M = 0.55, 1.5  # between outlines; either one is enough
SPEC_TOLERANCE = 0.02  # m, or a share of a limit, by which a job may flatter a machine
_POINT_BYTES = 16  # in a ring: two doubles


def check_job(job: Job, profile: Profile) -> None:
    """Run every check that applies to this kind of job."""
    _check_settings(job)
    if refusal := speed_control_refusal(job, profile):
        raise UserError(refusal)
    if isinstance(job, TrailJob):
        _check_plane(job)
        check_terrain(job, profile)
    elif isinstance(job, SweepJob):
        require_casadi()
        _check_plane(job)
        check_sweep_job(job)
    else:
        check_route(job.route, profile, job.offset_m, job.point)
        _check_work(job.work, job.length)
        check_terrain(job, profile)
        _check_spot_turns(job, profile)
        if job.fence is not None:
            check_fence(job.route, job.fence, profile, job.offset_m, job.point)


def check_saved_job(job: Job, progress: Progress, check: Callable[[Job], None]) -> None:
    """Run `check` on a saved job. An offset from a reshape need only suit the rest of the path."""
    try:
        check(job)
    except UserError:
        if not (
            isinstance(job, FollowJob) and len(job.route.legs) == 1 and progress.distance_m > 0
        ):
            raise
        rest = leg_between(job.route.legs[0], progress.distance_m, job.length)
        check(replace(job, route=replace(job.route, legs=(rest,)), work=()))


def speed_control_refusal(job: Job, profile: Profile) -> str:
    """Return why a machine whose driver sets the speed cannot do this job, or ""."""
    if not (profile.drive.by_person and (need := _needs_speed_control(job))):
        return ""
    return (
        f"{need} needs control of the speed, and on {profile.name} a person sets it "
        "(drive.by_person)."
    )


def _needs_speed_control(job: Job) -> str:
    if isinstance(job, TrailJob) or job.team.behind:
        return "Following in a formation"
    if not isinstance(job, FollowJob):
        return "Sweeping"
    if any(leg.direction < 0 for leg in job.route.legs):
        return "Reversing a trailer" if job.point == "trailer" else "A path with a reverse leg"
    if len(job.route.legs) > 1:
        return "A path with a stop point"
    if job.approach is True or job.return_to is not UNSET:
        return "An approach or a return"
    if job.fence is not None:
        return "Keeping inside a geofence"
    return "Driving by the terrain" if job.ground is not None or job.lidar else ""


def _check_settings(job: Job) -> None:
    if max(len(job.id), len(job.name)) > MAX_NAME_LENGTH:
        raise UserError(f"a job's id and name may have {MAX_NAME_LENGTH} characters at most")
    if not isfinite(job.offset_m):
        raise UserError(f"the offset must be a number of metres, not {job.offset_m}")
    limit = job.max_speed_m_s
    if limit is not None and not (isfinite(limit) and limit > 0):
        raise UserError(f"the speed limit must be above 0 m/s, not {limit}")
    least, most = HEARTBEAT_RANGE_S
    if job.heartbeat_s is not None and not least <= job.heartbeat_s <= most:
        raise UserError(f"the heartbeat must be {least:g} to {most:g} s, not {job.heartbeat_s:g}")
    check_tolerance(position_tolerance_of(job))
    if len(job.team.members) > MAX_PEERS:
        raise UserError(f"a team has {MAX_PEERS} robots at most")
    if abs(job.offset_m) > MAX_OFFSET_M:
        raise UserError(f"the offset may be {MAX_OFFSET_M:g} m at most, not {abs(job.offset_m):g}")


def _check_plane(job: TrailJob | SweepJob) -> None:
    if not (abs(job.origin.lat) < 90 and abs(job.origin.lon) <= 180):
        raise UserError("the job's origin is not a latitude and a longitude")
    if job.fence is not None:
        checked_area(job.fence, job.origin)


def _check_spot_turns(job: FollowJob, profile: Profile) -> None:
    if job.team.behind or job.team.members:
        cause = "in a formation"
    elif job.ground is not None or job.lidar:
        cause = "with --dem or --lidar, which do not judge the ground for such a turn"
    else:
        return
    if legs := turning_legs(job.route, profile):
        along = job.route.along(legs[0], 0.0)
        raise UserError(f"At {along:.1f} m along, the path turns on the spot. It cannot {cause}.")


def _check_work(work: tuple[tuple[float, float], ...], length: float) -> None:
    if len(work) > MAX_WORK_SECTIONS:
        raise UserError(f"the job has {len(work)} work sections; the limit is {MAX_WORK_SECTIONS}")
    previous = 0.0
    for number, (start, end) in enumerate(work, 1):
        if not previous <= start < end <= length + 1e-3:  # false for a NaN too
            raise UserError(
                f"work section {number} runs from {start:g} to {end:g} m; sections must be in "
                f"order, apart, and within the path's {length:.1f} m"
            )
        previous = end


def check_terrain(job: PathJob, profile: Profile) -> None:
    """Check the corridor, the elevation raster and the use of the lidar."""
    check_corridor(corridor_m := corridor_of(job))
    if corridor_m and job.ground is None and not maps_by_lidar(job):
        maps = "--dem FILE or --lidar" if isinstance(job, FollowJob) else "--lidar"
        raise UserError(f"--corridor needs a map of the ground: add {maps}")
    if maps_by_lidar(job) and profile.mapping_scanner is None:
        raise UserError(f"--lidar needs a VLP-16, and the profile {profile.name} has no [lidar]")
    if job.ground is not None:
        check_elevation(job.ground)
        if job.lidar and job.ground.slopes_only:
            raise UserError("a raster of slopes only adds nothing to the lidar: leave out --dem")


def require_casadi() -> None:
    if find_spec("casadi") is None:
        raise UserError("sweeping needs CasADi: pip install 'fieldflock[horizon]'")


def profile_mismatch(job: SweepJob, name: str, profile: Profile) -> str:
    """Return why the sweeping job is not for this machine, or "".

    Its teammates plan with the size and limits that the job states, so those must be true.
    """
    member = next((member for member in job.members if member.name == name), None)
    if member is None:
        return f"{name} is not a member of this job's team."
    if profile.trailer:
        return "A machine with a trailer cannot sweep in a team."
    stated, true = member.build, VehicleSpec.of(profile)
    sizes = ("tail_m", "nose_m", "half_width_m")
    limits = ("max_curvature", "max_speed_m_s", "max_reverse_speed_m_s")
    blade, slack = ("blade_width_m", "blade_ahead_m"), SPEC_TOLERANCE
    wrong = [key for key in sizes if getattr(stated, key) < getattr(true, key) - slack]
    wrong += [key for key in limits if getattr(stated, key) > getattr(true, key) * (1 + slack)]
    wrong += [key for key in blade if abs(getattr(stated, key) - getattr(true, key)) > slack]
    if not wrong:
        return ""
    return (
        f"The job takes {name}'s {wrong[0]} to be {getattr(stated, wrong[0]):.3g}, and its profile "
        f"{profile.name} gives {getattr(true, wrong[0]):.3g}. Plan again with its own profile."
    )


def check_sweep_job(job: SweepJob) -> None:
    """Check the members, the area, and the slots and place of every stage."""
    names = [member.name for member in job.members]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"{twice[0]!r} is in the team twice")
    area = _sweep_area(job)
    for index, stage in enumerate(job.stages):
        where = f"stage {index + 1}" + ("" if isinstance(stage, Move) else f" ({stage.road!r})")
        if len(job.slots(index)) != len(names):
            raise UserError(f"{where} has {len(stage.slots)} slots for {len(names)} members")
        _check_slots(job, index, where)
        if isinstance(stage, Sweep) and stage.tapers is True:
            _check_taper(job, index, stage.length, where)
        if isinstance(stage, Move):
            if not shapely.contains_xy(area, stage.east, stage.north):
                raise UserError(f"the target of {where} is outside the job's area")
        elif stage.length < MIN_AXIS_LENGTH_M:
            raise UserError(f"the axis of {where} is shorter than {MIN_AXIS_LENGTH_M:g} m")
        elif not area.intersects(shapely.LineString(stage.axis)):
            raise UserError(f"the axis of {where} is outside the job's area")
    if job.ground:
        check_elevation(job.ground)


def _sweep_area(job: SweepJob) -> shapely.Polygon:
    rings = job.area.rings
    if not rings or any(len(ring) % _POINT_BYTES or len(ring) < 3 * _POINT_BYTES for ring in rings):
        raise UserError("the job's area is not made of rings of three points or more")
    if sum(map(len, rings)) > _POINT_BYTES * MAX_AREA_POINTS:
        raise UserError(f"the job's area has more than {MAX_AREA_POINTS} points; simplify it")
    if not (np.abs(np.frombuffer(b"".join(rings), dtype="<f8")) < MAX_AREA_REACH_M).all():
        raise UserError("the job's area reaches further than 100 km from its origin")
    area = fence_polygon(job.area)
    if not area.is_valid:
        raise UserError(f"the job's area is not a valid polygon: {shapely.is_valid_reason(area)}")
    return area


def _check_taper(job: SweepJob, stage: int, length_m: float, where: str) -> None:
    if not stage or not isinstance(job.stages[stage - 1], Sweep):
        raise UserError(f"{where} tapers, but no sweep comes before it")
    moves = list(zip(job.members, job.slots(stage - 1), job.slots(stage), strict=True))
    for member, before, after in moves:
        if before.behind_m != after.behind_m:
            raise UserError(f"{where} tapers, so {member.name!r} must keep its `behind_m`")
        if abs(after.left_m - before.left_m) > MAX_TAPER_SLOPE * length_m:
            raise UserError(
                f"in {where} {member.name!r} moves sideways by more than "
                f"{MAX_TAPER_SLOPE:g} m for each metre"
            )
    for one, other in combinations(sorted(moves, key=lambda each: each[1].behind_m), 2):
        between = other[1].behind_m - one[1].behind_m - one[0].build.tail_m - other[0].build.nose_m
        swap = (one[1].left_m - other[1].left_m) * (one[2].left_m - other[2].left_m) < 0
        if swap and between < MIN_SLOTS_BEHIND_M:
            raise UserError(f"in {where} {one[0].name!r} and {other[0].name!r} cross side by side")


def _check_slots(job: SweepJob, stage: int, where: str) -> None:
    placed = zip(job.members, job.slots(stage), strict=True)
    in_order = sorted(placed, key=lambda each: each[1].behind_m)
    for (first, ahead), (second, behind) in combinations(in_order, 2):
        apart = abs(ahead.left_m - behind.left_m)
        beside = apart - first.build.half_width_m - second.build.half_width_m
        between = behind.behind_m - ahead.behind_m - first.build.tail_m - second.build.nose_m
        if beside < MIN_SLOTS_BESIDE_M and between < MIN_SLOTS_BEHIND_M:
            raise UserError(
                f"in {where} the slots of {first.name!r} and {second.name!r} are too near: "
                f"leave {MIN_SLOTS_BESIDE_M:g} m between them side by side, "
                f"or {MIN_SLOTS_BEHIND_M:g} m one behind the other"
            )
