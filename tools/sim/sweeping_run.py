"""One team with one sweeping job, from parking to the end."""

import pickle
from collections.abc import Callable, Sequence
from random import Random
from typing import Self

import shapely
from msgspec.structs import replace
from shapely.geometry.base import BaseGeometry

from agent.geometry.fence import area_of, make_fence
from agent.geometry.route import Fence
from agent.pilot.orders import Start, SweepJob
from agent.pilot.sweep.fitness import check_sweep_job
from agent.pilot.sweep.stages import Member, Sweep
from agent.planning.horizon.team import Build, Slot, least_gap
from agent.runtime.planner_work import require_casadi
from profiles.schema import Profile
from tools.sim.course import lay_out, straight
from tools.sim.ground import Ground
from tools.sim.plant import Pose
from tools.sim.quirks import Quirks
from tools.sim.robot import TICK_S
from tools.sim.scenarios import Scenario
from tools.sim.sweeping_score import Disc, SweepScore, Witness
from tools.sim.wlan import GOOD_LINK, Link
from tools.sim.world import Resident, World

OVERLAP_M = 0.25  # of neighbouring blades
_READY_WITHIN_S = 30.0
_STUCK_AFTER_S = 30.0


def echelon(profile: Profile, count: int) -> tuple[Member, ...]:
    """r1 leads on the left, and each blade throws its snow into the path of the next."""
    build = Build.of(profile)
    gap, pitch = least_gap(build, build), build.blade_width_m - OVERLAP_M
    slots = (Slot(gap * index, pitch * ((count - 1) / 2 - index)) for index in range(count))
    return tuple(Member(f"r{number}", build, slot) for number, slot in enumerate(slots, 1))


def fence_of(area: shapely.Polygon) -> Fence:
    return make_fence([shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(area)])


def parked(name: str, profile: Profile, pose: Pose, seed: int, ground: Ground) -> Resident:
    """A machine that differs a little from its profile, and from the others."""
    uniform = Random(f"{seed} {name} quirks").uniform
    quirks = Quirks(
        steering_offset_deg=uniform(-0.8, 0.8),
        steering_lag_factor=uniform(0.9, 1.15),
        drive_lag_factor=uniform(0.9, 1.1),
        drive_gain_factor=uniform(0.98, 1.02),
        odometry_factor=uniform(0.985, 1.015),
    )
    course = lay_out(straight(1.0, 1.0))
    line = course.lines[0]
    line = replace(
        line,
        east=line.east + pose.east,
        north=line.north + pose.north,
        heading=line.heading + pose.heading,
    )
    scenario = Scenario(
        name=name,
        summary="",
        course=replace(course, lines=(line,)),
        ground=ground,
        quirks=quirks,
        parked_along_m=0.0,
        parked_left_m=0.0,
        parked_turned_deg=0.0,
    )
    return Resident(name, profile, scenario)


class SweepRun:
    """Made with the robots parked and ready, and the job on its way to them."""

    def __init__(
        self, job: SweepJob, residents: Sequence[Resident], link: Link = GOOD_LINK, seed: int = 0
    ) -> None:
        require_casadi()
        check_sweep_job(job)
        self.job, self.world = job, World(residents, link, seed)
        robots = self.world.robots
        self.world.run_until(lambda: all(r.status.ready for r in robots.values()), _READY_WITHIN_S)
        self.witness, self.refusals = Witness(self.world), list[str]()
        self.ordered_at = self.moved_at = self.world.time
        for member in job.members:
            robots[member.name].order(Start(job=job))

    @property
    def finished(self) -> list[str]:
        statuses = ((name, robot.status.job) for name, robot in self.world.robots.items())
        return [name for name, job in statuses if job and job.finished]

    @property
    def over(self) -> bool:
        """Nobody is at work, or nobody has moved for a long time."""
        world = self.world
        modes = {
            r.status.mode for name, r in world.robots.items() if name not in world.switched_off
        }
        resting = world.time - self.moved_at
        return resting > (_STUCK_AFTER_S if "driving" in modes else 0.5)

    def tick(self) -> None:
        self.world.tick()
        self.witness.note()
        for name, robot in self.world.robots.items():
            refused = (answer for answer in robot.outputs.answers if not answer.accepted)
            self.refusals += [f"{name} refused an order: {answer.message}" for answer in refused]
        if not self.world.at_rest:
            self.moved_at = self.world.time

    def run_until(self, condition: Callable[[], bool], within_s: float = 600.0) -> Self:
        """Or until it is over."""
        last = self.world.time + within_s
        while not (condition() or self.over or self.world.time >= last):
            self.tick()
        return self

    def run_for(self, seconds: float) -> Self:
        for _ in range(round(seconds / TICK_S)):
            self.tick()
        return self

    def finish(self) -> Self:
        self.moved_at = self.world.time
        return self.run_until(lambda: False)

    def fork(self) -> Self:
        """A copy that goes its own way from here."""
        copy: Self = pickle.loads(pickle.dumps(self))
        return copy

    def score(self, roads: BaseGeometry | None = None, discs: Sequence[Disc] = ()) -> SweepScore:
        """Without `roads`, the strips that the job's stages are to clear."""
        return self.witness.score(roads or strips_of(self.job), area_of(self.job.area), discs)

    def why_not_finished(self) -> str:
        faults = [
            f"{name}: {fault.message}"
            for name, robot in self.world.robots.items()
            for fault in robot.status.faults
        ]
        return next(iter(self.refusals + faults), "It is under way.")


def strips_of(job: SweepJob) -> BaseGeometry:
    sweeps = (stage for stage in job.stages if isinstance(stage, Sweep) and stage.lowered)
    lines = [(shapely.LineString(sweep.axis), sweep.width_m / 2) for sweep in sweeps]
    return shapely.union_all([line.buffer(half, cap_style="flat") for line, half in lines])
