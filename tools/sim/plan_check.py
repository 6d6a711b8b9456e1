"""Drives a written field plan for `plan field --simulate`, and scores the ground truly worked."""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import inf
from typing import NamedTuple

import numpy as np
import shapely
from msgspec.structs import replace

from agent.geometry.boxes import Boxes, Points, outline_of, place_outline
from agent.geometry.geodesy import to_wgs84
from agent.schema.jobs import FollowJob, Team
from agent.schema.orders import Start
from agent.schema.route import Fence, Origin
from profiles.schema import Profile
from tools.analysis.plan_output import WrittenFieldPlan
from tools.analysis.report.plans import FieldworkResult
from tools.analysis.worked_ground import WorkedGround
from tools.formats.jobs import accepted_job, job_parts
from tools.planning.plane import polygons_of, project
from tools.sim.bench.wired import WiredRobot
from tools.sim.by_hand import show_heading
from tools.sim.models.course import Course, course_of
from tools.sim.models.wlan import GOOD_LINK, LinkModel
from tools.sim.runner import Runner
from tools.sim.scenarios import fences
from tools.sim.scenarios.scenario import RobotSpec, Scenario
from tools.sim.scoring.work import true_strips
from tools.sim.world import World

_STUCK_AFTER_S = 60.0
_PROGRESS_TICKS = 100
_MEASURING_TICKS = 1000


class FieldRobot(NamedTuple):
    name: str
    job: FollowJob
    parked_along_m: float  # of its rear axle
    boundary: Fence | None = None  # in the plane of the job, which may leave it to a driver


class FieldRun(Runner):
    """Linked robots that get their parts of a field plan, one a tick, in the order given.

    Each job has its own origin. The truth of all is in `plane`, so that scanners see each other.
    """

    def __init__(
        self,
        workers: Sequence[FieldRobot],
        profile: Profile,
        link: LinkModel = GOOD_LINK,
        seed: int = 0,
    ) -> None:
        self.plane = workers[0].job.origin
        specs = [
            RobotSpec(each.name, profile, parked_scenario(each, self.plane)) for each in workers
        ]
        super().__init__(
            _with_drivers(specs, link) if profile.drive.by_person else World(specs, link, seed)
        )
        self.wait_until_ready()
        for worker in workers:
            job = worker.job
            job = replace(job, fence=job.fence and fences.moved(job.fence, job.origin, self.plane))
            show_heading(self.world, self.world[worker.name], job)
        self.ordered_at = self.moved_at = self.world.time
        self._workers, self.unstarted, self._profile = workers, list(workers), profile
        self._stop_reason, self._errors_m = "", dict[str, float]()  # the worst, while working
        self._clearance_m = self._axles_apart_m = self._outlines_apart_m = inf

    @property
    def over(self) -> bool:
        done = self.world.at_rest and len(self.finished) == len(self._workers)
        return done or bool(self._stop_reason)

    def operate(self) -> None:
        world = self.world
        if self.unstarted:
            due = self.unstarted.pop(0)
            world[due.name].order(Start(job=due.job))

    def observe(self) -> None:
        world = self.world
        self._stop_reason = _trouble(world, self.resting_s)
        for name, robot in world.robots.items():
            if robot.machine.implement.working:
                error_m = abs(world.samples(name)[-1].lateral_m)
                self._errors_m[name] = max(self._errors_m.get(name, 0.0), error_m)
        if world.ticks % _MEASURING_TICKS == 0:
            self._measure()

    def _measure(self) -> None:
        """Take the least distances of the samples so far, and forget those."""
        profile, axles, bodies = self._profile, [], []
        ticks = min(len(self.world.samples(worker.name)) for worker in self._workers)
        for worker in self._workers:
            truths = [sample.truth for sample in self.world.samples(worker.name)[-ticks:]]
            self.world[worker.name].machine.scorer.take_old(1)
            if worker.boundary:
                fence = fences.moved(worker.boundary, worker.job.origin, self.plane)
                least_m = fences.min_clearance(fence, truths, profile.body, profile.trailer)
                self._clearance_m = min(self._clearance_m, least_m)
            places = np.array([complex(truth.east, truth.north) for truth in truths])
            heading, hitch = np.array([(truth.heading, truth.hitch) for truth in truths]).T
            axles.append(places)
            bodies.append(place_outline(outline_of(profile), axles[-1], heading, hitch))
        apart = (float(np.abs(one - other).min()) for one, other in combinations(axles, 2))
        self._axles_apart_m = min([self._axles_apart_m, *apart])
        apart = (_least_distance(*two) for two in combinations(bodies, 2))
        self._outlines_apart_m = min([self._outlines_apart_m, *apart])

    def result(self, written: WrittenFieldPlan) -> FieldworkResult:
        self._measure()
        ground = WorkedGround.of(
            strip._replace(middle=_moved(strip.middle, self.plane, written.origin))
            for worker in self._workers
            for strip in true_strips(self.world[worker.name].machine, written.report.width_m)
        )
        stop_reason = self._stop_reason
        if self._outlines_apart_m == 0:
            stop_reason = "Two robots touched."
        elif self._clearance_m == 0 and not stop_reason:
            stop_reason = "An outline crossed the boundary."
        team, plan = len(self._workers) > 1, written.plan
        return FieldworkResult(
            completed=not stop_reason,
            stop_reason=stop_reason,
            covered_percent=ground.percent_of(
                plan.field if shapely.is_empty(plan.inner) else plan.inner
            ),
            least_clearance_m=round(self._clearance_m, 2),
            lateral_max_m=round(max(self._errors_m.values()), 3) if self._errors_m else None,
            least_distance_m=round(self._axles_apart_m, 2) if team else None,
            duration_s=round(self.world.time - self.ordered_at, 1),
            least_outline_distance_m=round(self._outlines_apart_m, 2) if team else None,
            field_covered_percent=ground.percent_of(plan.field),
            overlap_m2=round(ground.overlap.area, 1),
        )


def _with_drivers(specs: Sequence[RobotSpec], link: LinkModel) -> World:
    """Return a world of machines whose drivers keep to the plan's speeds."""
    world = World((), link)
    for spec in specs:
        world.add(spec.name, WiredRobot(spec.scenario, spec.profile))
        world.rename(spec.name, spec.name)
    return world


def _least_distance(one: Boxes, other: Boxes) -> float:
    """Return how near two outlines [part, tick] came at any one tick."""
    apart = np.abs(one.centre[0] - other.centre[0])
    size = sum(np.abs(each.corners() - each.centre[0, :, None]).max() for each in (one, other))
    near = np.s_[:, apart <= apart.min() + size]
    shapes = [polygons_of(each(near).corners()) for each in (one, other)]
    return float(shapely.distance(shapes[0][:, None], shapes[1]).min())


def parked_scenario(worker: FieldRobot, plane: Origin) -> Scenario:
    """Return the robot's course in this plane, with the machine parked for its job."""
    job = worker.job
    return Scenario(
        name=job.name,
        summary="a planned field",
        course=_in_plane(course_of(job.route), plane),
        offset_m=job.offset_m,
        point=job.point,
    ).parked_for_plan(worker.parked_along_m)


def _in_plane(course: Course, plane: Origin) -> Course:
    if course.origin == plane:
        return course
    start, eastward = _moved(np.array([0j, 1 + 0j]), course.origin, plane)
    turn, legs = float(np.angle(eastward - start)), []
    for leg in course.legs:
        points = _moved(leg.east + 1j * leg.north, course.origin, plane)
        legs.append(replace(leg, east=points.real, north=points.imag, heading=leg.heading + turn))
    return Course(plane, tuple(legs))


def _trouble(world: World, standing_s: float) -> str:
    for name, robot in world.robots.items():
        for answer in robot.outputs.answers:
            if not answer.accepted:
                return f"{name} refused the job: {answer.message}"
        if robot.status.mode == "stopped":
            along = world.samples(name)[-1].along_m
            return f"{name} stopped {along:.0f} m along its plan: {robot.status.stop_reason}"
    return "Nothing moves, and the work is not done." if standing_s > _STUCK_AFTER_S else ""


def _moved(places: Points, old: Origin, new: Origin) -> Points:
    return project(new, *to_wgs84(old, places.real.copy(), places.imag.copy()))


def field_robots(written: WrittenFieldPlan) -> list[FieldRobot]:
    """Make and check the jobs from the files, as `follow` or `formation` would."""
    plan, _, robots, _ = written
    profile, workers = plan.limits.profile, []
    parts = {file: job_parts(file, profile) for file in {robot.file for robot in robots}}
    in_echelon = any(robot.gap_m for robot in robots)
    for robot in reversed(robots):  # followers must come before their leader
        own = parts[robot.file]
        team = Team(robots[0].name, robot.gap_m) if robot.gap_m else Team()
        if in_echelon and not robot.gap_m:
            team = Team(members=tuple(each.name for each in robots))
        job = replace(accepted_job(own, profile, robot.name, robot.offset_m), team=team)
        along = robot.along_m + (plan.limits.implement_behind if own.point == "trailer" else 0.0)
        workers.append(FieldRobot(robot.name, job, along, own.fence))
    return workers


def simulate_plan(written: WrittenFieldPlan, progress: Callable[[float], None]) -> FieldworkResult:
    """Drive the written plan, with all robots started at once."""
    workers, profile = field_robots(written), written.plan.limits.profile

    def watch(run: FieldRun) -> None:
        if run.world.ticks % _PROGRESS_TICKS == 0:
            done = sum(run.world.samples(worker.name)[-1].along_m for worker in workers)
            progress(done / sum(worker.job.length for worker in workers))

    return FieldRun(workers, profile).run_to_end(watch).result(written)
