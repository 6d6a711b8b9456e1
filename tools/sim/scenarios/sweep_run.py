"""One team with one sweeping job, from parking to the end."""

from collections.abc import Sequence
from random import Random
from typing import Self

import shapely
from msgspec.structs import replace
from shapely.geometry.base import BaseGeometry

from agent.geometry.fence import fence_polygon
from agent.pilot.safety.job_validation import check_sweep_job, require_casadi
from agent.schema.jobs import SweepJob
from agent.schema.orders import Start
from agent.schema.route import Origin
from agent.schema.sweep import Member, Sweep
from agent.schema.vehicles import SweepSlot, VehicleSpec, min_gap_m
from profiles.schema import Profile
from tools.sim.models.course import FIELD, lay_out, straight
from tools.sim.models.ground import GroundModel
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.truth import WorldPose
from tools.sim.models.wlan import GOOD_LINK, LinkModel
from tools.sim.runner import Runner
from tools.sim.scenarios.scenario import RobotSpec, Scenario
from tools.sim.scoring.sweep import DiscObstacle, SweepScore, SweepScorer
from tools.sim.world import World

OVERLAP_M = 0.25  # of neighbouring blades
_STUCK_AFTER_S = 30.0
_DONE_AFTER_S = 0.5


def echelon(profile: Profile, count: int) -> tuple[Member, ...]:
    """Return a team led from the left: each blade throws its snow into the path of the next."""
    build = VehicleSpec.of(profile)
    gap, pitch = min_gap_m(build, build), build.blade_width_m - OVERLAP_M
    slots = (SweepSlot(gap * index, pitch * ((count - 1) / 2 - index)) for index in range(count))
    return tuple(Member(f"r{number}", build, slot) for number, slot in enumerate(slots, 1))


def parked(
    name: str,
    profile: Profile,
    pose: WorldPose,
    seed: int,
    ground: GroundModel,
    origin: Origin = FIELD,
) -> RobotSpec:
    """Return a parked machine that differs a little from its profile, and from the others."""
    uniform = Random(f"{seed} {name} quirks").uniform
    errors = ModelErrors(
        steering_offset_deg=uniform(-0.8, 0.8),
        steering_lag_factor=uniform(0.9, 1.15),
        drive_lag_factor=uniform(0.9, 1.1),
        drive_gain_factor=uniform(0.98, 1.02),
        odometry_factor=uniform(0.985, 1.015),
    )
    course = lay_out(straight(1.0, 1.0))
    leg = course.legs[0]
    east, north = leg.east + pose.east, leg.north + pose.north
    leg = replace(leg, east=east, north=north, heading=leg.heading + pose.heading)
    scenario = Scenario(
        name=name,
        course=replace(course, origin=origin, legs=(leg,)),
        ground=ground,
        model_errors=errors,
        parked_along_m=0.0,
        parked_left_m=0.0,
        parked_turned_deg=0.0,
    )
    return RobotSpec(name, profile, scenario)


class SweepRun(Runner):
    """A sweep's run. Made with the robots parked and ready, and the job on its way to them."""

    def __init__(
        self, job: SweepJob, specs: Sequence[RobotSpec], link: LinkModel = GOOD_LINK, seed: int = 0
    ) -> None:
        require_casadi()
        check_sweep_job(job)
        super().__init__(World(specs, link, seed))
        self.wait_until_ready()
        self.job, self.scorer = job, SweepScorer(self.world)
        for member in job.members:
            self.world[member.name].order(Start(job=job))

    @property
    def over(self) -> bool:
        """Whether nobody is at work, or nobody has moved for a long time."""
        driving = any(robot.status.mode == "driving" for robot in self.world.running.values())
        return self.resting_s > (_STUCK_AFTER_S if driving else _DONE_AFTER_S)

    def observe(self) -> None:
        self.scorer.update()

    def finish(self) -> Self:
        self.moved_at = self.world.time
        return self.run_until(lambda: False)

    def score(
        self, roads: BaseGeometry | None = None, discs: Sequence[DiscObstacle] = ()
    ) -> SweepScore:
        """Score the sweep of `roads`, or else of the strips that the job's stages are to clear."""
        return self.scorer.score(roads or strips_of(self.job), fence_polygon(self.job.area), discs)


def strips_of(job: SweepJob) -> BaseGeometry:
    sweeps = (stage for stage in job.stages if isinstance(stage, Sweep) and stage.lowered)
    lines = [(shapely.LineString(sweep.axis), sweep.width_m / 2) for sweep in sweeps]
    return shapely.union_all([line.buffer(half, cap_style="flat") for line, half in lines])
