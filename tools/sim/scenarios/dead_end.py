"""`sim dead-end`: two ploughs sweep into a road too narrow to turn in, turn, and sweep out."""

from math import hypot, radians
from random import Random
from typing import Self

import shapely
from msgspec import Struct
from msgspec.structs import asdict

from agent.geometry.fence import polygon_fence
from agent.schema.jobs import SweepJob
from agent.schema.sweep import Sweep
from profiles.errors import UserError
from profiles.schema import Profile
from tools.sim.models.course import FIELD
from tools.sim.models.ground import GroundModel
from tools.sim.models.truth import WorldPose
from tools.sim.models.wlan import GOOD_LINK, LinkModel
from tools.sim.scenarios.sweep_run import OVERLAP_M, SweepRun, echelon, parked
from tools.sim.scoring.sweep import SweepScore

NAME = "dead-end"
SUMMARY = "two ploughs sweep into a road narrower than their turning circle, turn, and sweep out"
ROAD_M = 24.0  # that is to be swept
VERGE_M = 0.8
TURNING_PLACE_M = 11.0  # between the end of the sweep and the wall; no wider than the road
MIN_COVERAGE_PERCENT = 99.0
_MOUTH_M = 14.0  # before the road, where the team parks and ends


class DeadEndResult(SweepScore, frozen=True, kw_only=True):
    """These are the keys of `sim dead-end --json`."""

    format: int = 1
    scenario: str = NAME
    seed: int
    completed: bool
    stop_reason: str
    as_expected: bool
    drivable_width_m: float
    turning_circle_m: float  # of one machine, from wall to wall
    changes_of_direction: int
    duration_s: float
    real_time_factor: float


class DeadEndSeries(Struct, frozen=True, kw_only=True):
    """With `--runs`: the worst of the runs, and the percentile over all of their solves."""

    format: int = 1
    scenario: str = NAME
    completed: bool
    collisions: int  # in all
    least_gap_m: float
    coverage_percent: float
    solves: int
    failed_solves: int
    solve_p99_ms: float
    way_max_ms: float
    as_expected: bool
    runs: tuple[DeadEndResult, ...]

    @classmethod
    def of(cls, results: list[DeadEndResult], solve_p99_ms: float) -> Self:
        return cls(
            completed=all(each.completed for each in results),
            collisions=sum(each.collisions for each in results),
            least_gap_m=min(each.least_gap_m for each in results),
            coverage_percent=min(each.coverage_percent for each in results),
            solves=sum(each.solves for each in results),
            failed_solves=sum(each.failed_solves for each in results),
            solve_p99_ms=round(solve_p99_ms, 1),
            way_max_ms=max(each.way_max_ms for each in results),
            as_expected=all(each.as_expected for each in results),
            runs=tuple(results),
        )


class DeadEndRun(SweepRun):
    """The road runs east. Its width is that of four blades that overlap, less a little."""

    def __init__(self, profile: Profile, link: LinkModel = GOOD_LINK, seed: int = 0) -> None:
        if profile.blade is None:
            raise UserError(f"the profile {profile.name} has no [blade]; try --profile plough")
        self.seed, self.profile = seed, profile
        members, lane = echelon(profile, 2), profile.blade.width_m - OVERLAP_M
        self.road = shapely.box(0.0, -2 * lane, ROAD_M, 2 * lane)
        self.width = 4 * lane + 2 * VERGE_M
        area = shapely.box(-_MOUTH_M, -self.width / 2, ROAD_M + TURNING_PLACE_M, self.width / 2)
        stages = (
            Sweep(road="in", axis=((0.0, -lane), (ROAD_M, -lane)), width_m=2 * lane),
            Sweep(road="out", axis=((ROAD_M, lane), (0.0, lane)), width_m=2 * lane),
        )
        job = SweepJob(
            id=f"{NAME}-{seed}",
            name=NAME,
            origin=FIELD,
            members=members,
            stages=stages,
            area=polygon_fence(area),
        )
        uniform, specs = Random(f"{seed} parking").uniform, []
        for member in members:
            east = -profile.blade.ahead_m - 3.5 - member.slot.behind_m + uniform(-0.4, 0.4)
            north = member.slot.left_m - lane + uniform(-0.15, 0.3)
            pose = WorldPose(east, north, radians(uniform(-3, 3)))
            specs.append(parked(member.name, profile, pose, seed, GroundModel()))
        super().__init__(job, specs, link, seed)

    def result(self) -> DeadEndResult:
        score, completed = self.score(self.road), len(self.finished) == len(self.job.members)
        speeds = self.scorer.traces()["r1"].speeds
        forward = speeds[abs(speeds) > 0.1] > 0
        _, nose, half_width = self.profile.extent
        clean = not score.collisions and score.coverage_percent >= MIN_COVERAGE_PERCENT
        return DeadEndResult(
            **asdict(score),
            seed=self.seed,
            completed=completed,
            stop_reason="" if completed else self.why_not_finished(),
            as_expected=completed and clean,
            drivable_width_m=round(self.width, 2),
            turning_circle_m=round(2 * hypot(1 / self.profile.max_curvature + half_width, nose), 2),
            changes_of_direction=int((forward[1:] != forward[:-1]).sum()),
            duration_s=round(self.moved_at - self.ordered_at, 1),
            real_time_factor=self.real_time_factor,
        )
