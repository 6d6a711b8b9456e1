"""Turns a task into the job that its members get, and into the ledger's record of it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import shapely

from agent.geometry.fence import make_fence
from agent.geometry.route import Origin
from agent.pilot.orders import SweepJob
from agent.pilot.sweep.stages import Member, Move, Stage, Sweep
from agent.planning.allocation.records import OVERLAP_M, Task
from agent.planning.allocation.shapes import Line, places_of
from agent.planning.allocation.teams import sure_width
from agent.planning.horizon.team import Build, Slot
from tools.centre.ledger import Assignment, Share, Strip

_ALONE = Slot(0.0, 0.0)
_NAME_LENGTH = 32


class Settings(NamedTuple):
    overlap_m: float = OVERLAP_M
    speed_m_s: float = 2.0


def job_of(
    task: Task, job_id: str, origin: Origin, builds: Mapping[str, Build], settings: Settings
) -> SweepJob:
    """The stage that sweeps, if there is one, is the last."""
    width = builds[task.members[0]].blade_width_m
    stages: list[Stage] = [
        Sweep(road="transit", axis=line.points, width_m=width, lowered=False)
        for line in task.transits
    ]
    if run := task.sweep:
        stages.append(Sweep(road=_label(run.road), axis=run.axis.points, width_m=run.width_m))
    elif task.bay:
        place, heading = task.bay
        stages.append(Move(east=float(place.real), north=float(place.imag), heading=heading))
    slots = run.slots if run else (_ALONE,)
    members = [
        Member(name, builds[name], Slot(float(slot.behind_m), round(float(slot.left_m), 3)))
        for name, slot in zip(task.members, slots, strict=True)
    ]
    rings = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(task.area)]
    return SweepJob(
        id=job_id,
        name=run.road if run else task.purpose,
        origin=origin,
        members=tuple(sorted(members, key=lambda member: member.slot.behind_m)),
        stages=tuple(stages),
        area=make_fence(rings),
        speed_m_s=settings.speed_m_s,
        tolerance_m=settings.overlap_m / 2,
    )


def assignment_of(
    task: Task, job_id: str, builds: Mapping[str, Build], settings: Settings
) -> Assignment:
    shares, run = {}, task.sweep
    if run:
        beyond = run.axis.length + max(slot.behind_m for slot in run.slots)
        for name, slot in zip(task.members, run.slots, strict=True):
            along = beyond - slot.behind_m - builds[name].blade_ahead_m
            end, direction = run.axis.place(along, slot.left_m), run.axis.direction(along)
            shares[name] = Share(
                end=(end.real, end.imag, float(np.angle(direction))),
                left_m=round(float(slot.left_m), 3),
                width_m=sure_width(builds[name], settings.overlap_m),
            )
    elif task.bay:
        place, heading = task.bay
        shares[task.members[0]] = Share(end=(float(place.real), float(place.imag), heading))
    return Assignment(
        job_id=job_id,
        purpose=task.purpose,
        shares=shares,
        area=tuple(Line(places_of(ring)).points for ring in shapely.get_rings(task.area)),
        duration_s=round(float(task.duration_s), 1),
        road=run.road if run else "",
        strip=Strip(run.axis.points, float(run.width_m)) if run else None,
        gain_m2=run.gain_m2 if run else 0.0,
    )


def _label(road: str) -> str:
    return road[:_NAME_LENGTH]
