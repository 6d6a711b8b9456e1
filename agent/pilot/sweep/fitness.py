"""Whether a sweeping job makes sense, and whether it is for this machine."""

from itertools import combinations

import numpy as np
import shapely

from agent.geometry.fence import area_of
from agent.pilot.orders import SweepJob
from agent.pilot.sweep.stages import Move
from agent.planning.horizon.team import Build
from agent.terrain.ground import check_elevation
from profiles.errors import UserError
from profiles.schema import Profile

SAME = 0.02  # m, or a share of a limit, by which a job may flatter a machine
MOST_AREA_POINTS = 200_000
SHORTEST_AXIS = 1.0  # m


def misfit(job: SweepJob, name: str, profile: Profile) -> str:
    """Its teammates plan with the build that the job states, so that must be true."""
    member = next((member for member in job.members if member.name == name), None)
    if member is None:
        return f"{name} is not a member of this job's team."
    if profile.trailer:
        return "A machine with a trailer cannot sweep in a team."
    stated, true = member.build, Build.of(profile)
    sizes = ("tail_m", "nose_m", "half_width_m")
    limits = ("max_curvature", "max_speed_m_s", "max_reverse_speed_m_s")
    wrong = [key for key in sizes if getattr(stated, key) < getattr(true, key) - SAME]
    wrong += [key for key in limits if getattr(stated, key) > getattr(true, key) * (1 + SAME)]
    blade = ("blade_width_m", "blade_ahead_m")
    wrong += [key for key in blade if abs(getattr(stated, key) - getattr(true, key)) > SAME]
    if not wrong:
        return ""
    return (
        f"The job takes {name}'s {wrong[0]} to be {getattr(stated, wrong[0]):.3g}, and its profile "
        f"{profile.name} gives {getattr(true, wrong[0]):.3g}. Plan again with its own profile."
    )


def check_sweep_job(job: SweepJob) -> None:
    names = [member.name for member in job.members]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UserError(f"{twice[0]!r} is in the team twice")
    area = _checked_area(job)
    for index, stage in enumerate(job.stages):
        where = f"stage {index + 1}" + ("" if isinstance(stage, Move) else f" ({stage.road!r})")
        if len(job.slots(index)) != len(names):
            raise UserError(f"{where} has {len(stage.slots)} slots for {len(names)} members")
        _check_slots(job, index, where)
        if isinstance(stage, Move):
            if not shapely.contains_xy(area, stage.east, stage.north):
                raise UserError(f"the target of {where} is outside the job's area")
        elif stage.length < SHORTEST_AXIS:
            raise UserError(f"the axis of {where} is shorter than {SHORTEST_AXIS:g} m")
        elif not area.intersects(shapely.LineString(stage.axis)):
            raise UserError(f"the axis of {where} is outside the job's area")
    if job.ground:
        check_elevation(job.ground)


def _checked_area(job: SweepJob) -> shapely.Polygon:
    rings = job.area.rings
    if not rings or any(len(ring) % 16 or len(ring) < 48 for ring in rings):
        raise UserError("the job's area is not made of rings of three points or more")
    if sum(map(len, rings)) > 16 * MOST_AREA_POINTS:
        raise UserError(f"the job's area has more than {MOST_AREA_POINTS} points; simplify it")
    if not all((np.abs(np.frombuffer(ring, dtype="<f8")) < 1e5).all() for ring in rings):
        raise UserError("the job's area reaches further than 100 km from its origin")
    area = area_of(job.area)
    if not area.is_valid:
        raise UserError(f"the job's area is not a valid polygon: {shapely.is_valid_reason(area)}")
    return area


def _check_slots(job: SweepJob, stage: int, where: str) -> None:
    placed = sorted(
        zip(job.members, job.slots(stage), strict=True), key=lambda each: each[1].behind_m
    )
    for (first, ahead), (second, behind) in combinations(placed, 2):
        beside = (
            abs(ahead.left_m - behind.left_m) - first.build.half_width_m - second.build.half_width_m
        )
        between = behind.behind_m - ahead.behind_m - first.build.tail_m - second.build.nose_m
        if beside < 0.55 and between < 1.5:
            raise UserError(
                f"in {where} the slots of {first.name!r} and {second.name!r} are too "
                "near: leave 0.55 m between them side by side, or 1.5 m one behind the other"
            )
