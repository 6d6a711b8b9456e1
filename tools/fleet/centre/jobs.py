"""Turns a task into the job that its members get, and into the ledger's record of it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import shapely
from msgspec.structs import replace

from agent.geometry.fence import polygon_fence
from agent.schema.jobs import SweepJob
from agent.schema.route import Origin
from agent.schema.sweep import Member
from agent.schema.vehicles import VehicleSpec
from tools.fleet.centre.ledger import Assignment, AssignmentShare, SweptStrip
from tools.planning.allocation.allocator import PARKS_WITHIN_M
from tools.planning.allocation.echelon import effective_width
from tools.planning.allocation.records import OVERLAP_M, AllocatedTask


class SweepSettings(NamedTuple):
    overlap_m: float = OVERLAP_M
    speed_m_s: float = 2.0
    parks_within_m: float = PARKS_WITHIN_M


def job_of(
    task: AllocatedTask,
    job_id: str,
    origin: Origin,
    vehicles: Mapping[str, VehicleSpec],
    settings: SweepSettings,
) -> SweepJob:
    """Return the job for every member. The stages that sweep, if there are any, are the last."""
    run, stages = task.sweep, task.stages()
    order = np.argsort([slot.behind_m for slot in stages[0].slots], kind="stable").tolist()
    layouts = [tuple(stage.slots[index] for index in order) for stage in stages]
    names = [task.members[index] for index in order]
    return SweepJob(
        id=job_id,
        name=run.road if run else task.purpose,
        origin=origin,
        members=tuple(map(Member, names, map(vehicles.__getitem__, names), layouts[0])),
        stages=tuple(
            replace(stage, slots=slots * (slots != layouts[0]))
            for stage, slots in zip(stages, layouts, strict=True)
        ),
        area=polygon_fence(task.area),
        speed_m_s=settings.speed_m_s,
        tolerance_m=settings.overlap_m / 2,
    )


def assignment_of(
    task: AllocatedTask, job_id: str, vehicles: Mapping[str, VehicleSpec], settings: SweepSettings
) -> Assignment:
    shares, run = {}, task.sweep
    if run:
        for member, name in enumerate(task.members):
            end, direction = run.pose(member, at_end=True)
            knots_m, lefts_m = run.lanes.knots_m.round(3), run.lanes.lefts_m[:, member]
            tapers = zip(knots_m.tolist(), lefts_m.tolist(), strict=True)
            shares[name] = AssignmentShare(
                end=(end.real, end.imag, float(np.angle(direction))),
                left_m=float(lefts_m[0]),
                width_m=effective_width(vehicles[name], settings.overlap_m),
                tapers=tuple(tapers) if np.ptp(lefts_m) else (),
                planned=run.stretch_m(member),
            )
    elif task.bay:
        place, heading = task.bay
        bay = float(place.real), float(place.imag), heading
        shares[task.members[0]] = AssignmentShare(end=bay)
    rings = (
        shapely.get_coordinates(ring).round(3).tolist() for ring in shapely.get_rings(task.area)
    )
    return Assignment(
        job_id=job_id,
        purpose=task.purpose,
        shares=shares,
        area=tuple(tuple(map(tuple, ring)) for ring in rings),
        duration_s=round(float(task.duration_s), 1),
        road=run.road if run else "",
        strip=SweptStrip(run.axis.coordinates, float(run.width_m)) if run else None,
        gain_m2=run.gain_m2 if run else 0.0,
        stage_starts=tuple(run.lanes.knots_m[:-1].round(3).tolist()) if run else (0.0,),
    )
