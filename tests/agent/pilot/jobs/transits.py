"""Helpers for the tests of approaches, returns and resuming."""

import msgspec
import shapely
from msgspec.structs import replace

from agent.schema.jobs import Progress
from agent.schema.orders import Restore, Start
from tests.agent.driving import ask, parked
from tools.sim.models.truth import WorldPose
from tools.sim.run import job_for
from tools.sim.scenarios import fences


def given(scenario, profile, **changes):
    """Return a parked robot, and its answer to the scenario's job."""
    robot = parked(scenario, profile)
    return robot, ask(robot, Start(job=replace(job_for(scenario, profile), **changes)))


def box_fence(west, south, east, north):
    return fences.fence_of(shapely.box(west, south, east, north))


def delay_planner(robot, seconds):
    """Have the answers that are on their way come this much later."""
    planner = robot.planner
    planner._coming = [(ticks + round(10 * seconds), each) for ticks, each in planner._coming]


def saved(robot):
    """Return the progress as a daemon would read it back."""
    return msgspec.json.decode(msgspec.json.encode(robot.status.job.progress), type=Progress)


def restart(robot, progress=None):
    """Restart the daemon, and wait until it could resume."""
    job, progress = robot.pilot.job, progress or saved(robot)
    robot.restart()
    assert ask(robot, Restore(job=job, progress=progress)).accepted
    assert robot.run_until(lambda: robot.status.ready and robot.truth.speed == 0, 10)


def moved(robot, scenario, *pose):
    """Return a robot that was switched off, and switched on again at another pose."""
    other = parked(replace(scenario, parked_at=WorldPose(*pose)), robot.pilot.profile)
    assert ask(other, Restore(job=robot.pilot.job, progress=saved(robot))).accepted
    return other


def place(robot):
    return complex(robot.truth.east, robot.truth.north)


def least_clearance(robot, scenario):
    profile, truths = robot.pilot.profile, [each.truth for each in robot.machine.scorer.samples]
    return fences.min_clearance(scenario.fence, truths, profile.body, profile.trailer)
