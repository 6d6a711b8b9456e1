"""Small sweeping jobs in the simulator."""

from cmath import rect
from functools import cache

import numpy as np
import shapely

from agent.geometry.fence import polygon_fence
from agent.schema.jobs import SweepJob
from agent.schema.orders import PlaceObstacles
from agent.schema.sweep import Sweep
from profiles.loader import load_profile
from tools.sim.models.course import FIELD
from tools.sim.models.fault_injection import ScheduledFault
from tools.sim.models.ground import GroundModel
from tools.sim.models.truth import WorldPose
from tools.sim.models.wlan import GOOD_LINK
from tools.sim.scenarios.sweep_run import OVERLAP_M, SweepRun, echelon, parked
from tools.sim.scoring.sweep import DiscObstacle

PLOUGH = load_profile("plough")
LANE = PLOUGH.blade.width_m - OVERLAP_M


def bend(before, radius, degrees, after):
    """East from the origin, then to the left."""
    turns = np.radians(np.linspace(0, degrees, 25))
    points = [0j, *(before + 1j * radius * (1 - np.exp(1j * turns)))]
    points.append(points[-1] + rect(after, turns[-1]))
    return tuple((float(point.real), float(point.imag)) for point in points)


def road_job(count=1, axis=((0.0, 0.0), (30.0, 0.0)), verge=0.8, **fields):
    members, width = echelon(PLOUGH, count), count * LANE
    room = members[-1].slot.behind_m + 9.0
    first, *_, before, last = (complex(*point) for point in (axis[0], *axis))
    beyond = last + room * (last - before) / abs(last - before)
    line = shapely.LineString([(first.real - room, first.imag), *axis, (beyond.real, beyond.imag)])
    area = polygon_fence(line.buffer(width / 2 + verge, cap_style="flat"))
    usual = {"area": area, "stages": (Sweep(road="road", axis=axis, width_m=width),)}
    return SweepJob(id="job", name="road", origin=FIELD, members=members, **usual | fields)


def start(job, poses=None, link=GOOD_LINK, seed=0, ground=None):
    """Unless `poses` say otherwise, parked in their slots before a road that runs east."""
    poses = poses or [WorldPose(-4.0 - m.slot.behind_m, m.slot.left_m, 0.0) for m in job.members]
    residents = [
        parked(member.name, PLOUGH, pose, seed, ground or GroundModel())
        for member, pose in zip(job.members, poses, strict=True)
    ]
    return SweepRun(job, residents, link, seed)


@cache
def _under_way(count, length, verge):
    run = start(road_job(count, ((0.0, 0.0), (length, 0.0)), verge))
    return run.run_until(lambda: run.world["r1"].truth.east > 2.0)


def under_way(count, length=24.0, verge=0.8):
    """A team at full speed, with its first blade a few metres along a straight road."""
    return _under_way(count, length, verge).fork()


def place(run, obstacle, name="r1"):
    """Tells one robot of an obstacle, and gives what it truly is."""
    told_at = run.world.time
    run.world[name].order(PlaceObstacles(job_id=run.job.id, obstacles=(obstacle,)))

    def where(time):
        since = time - told_at
        east, north = obstacle.east_m_s * since, obstacle.north_m_s * since
        return (obstacle.east + east, obstacle.north + north) if since >= 0 else None

    return DiscObstacle(obstacle.id, obstacle.radius_m, where)


def break_down(run, name, fault="base_fault", lasts_s=np.inf):
    run.world[name].machine.faults.add(ScheduledFault(fault, 0.0, lasts_s))


def sweep_of(run, name="r1"):
    return run.world[name].status.sweep


def faults_of(run, name="r1"):
    return {fault.name: fault.message for fault in run.world[name].status.faults}


def swept_m(run, name="r1"):
    return sum(each.to_m - each.from_m for each in sweep_of(run, name).swept)
