"""The real command centre and simulated ploughs sweep any network of roads, undisturbed."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from agent.schema.vehicles import VehicleSpec
from profiles.schema import Profile
from tools.fleet.centre.jobs import SweepSettings
from tools.fleet.centre.messages import PolledStatus
from tools.planning.allocation.network import RoadNetwork, SkippedRoad
from tools.planning.allocation.records import Leftover
from tools.sim.models.truth import WorldPose
from tools.sim.models.wlan import GOOD_LINK, LinkModel
from tools.sim.runner import Runner
from tools.sim.scenarios.centre_run import MIN_COVERAGE_PERCENT, USUAL_SETTINGS, CentreRun
from tools.sim.scenarios.parking import park
from tools.sim.scenarios.road_sites import parked_ploughs
from tools.sim.scoring.sweep import Collision, SweepScore
from tools.sim.scoring.time_use import TimeShare, TimeUse, TimeUseScorer
from tools.sim.world import World

NEARLY_ALL_PERCENT = 99.5
_GIVEN_UP_AFTER_S = 1500.0  # and this many times the least possible time:
_GIVEN_UP_AFTER_RATIO = 60.0


class RoadsResult(Struct, frozen=True, kw_only=True):
    """These are the keys of `sim roads --json`."""

    format: int = 1
    scenario: str = "roads"
    seed: int
    robots: int
    completed: bool  # the centre ended by itself, leaving only scraps and what obstacles take
    coverage_percent: float  # of the roads in reach, less what obstacles stand on
    collisions: int
    duration_s: float
    solve_p99_ms: float
    as_expected: bool
    area_m2: float
    least_time_s: float  # area / (ploughs x blade x speed)
    time_ratio: float  # the duration, to that
    time_use: dict[TimeUse, TimeShare]
    after_99_5_percent_s: float | None  # None if that much was never swept
    least_gap_m: float
    contacts: tuple[Collision, ...]
    solves: int
    failed_solves: int
    tasks: int
    called_off: int
    left: tuple[Leftover, ...]
    skipped: tuple[SkippedRoad, ...]  # not joined to where the ploughs stand
    notes: tuple[str, ...]  # on how the roads were read
    credit: str  # for the map's data
    cpu_s: float


def standing_fleet(network: RoadNetwork, profile: Profile, count: int) -> dict[str, PolledStatus]:
    """Return what so many ploughs report once they are parked and switched on."""
    poses = park(network, VehicleSpec.of(profile), count)
    run = Runner(World(parked_ploughs(poses, profile, origin=network.origin)))
    run.wait_until_ready()
    return {name: PolledStatus(robot.status, 0) for name, robot in run.world.robots.items()}


class RoadsRun(CentreRun):
    """Made with the ploughs parked at `poses`, or else on the apron or the first road."""

    def __init__(
        self,
        network: RoadNetwork,
        profile: Profile,
        robots: int | Sequence[WorldPose],
        seed: int = 0,
        link: LinkModel = GOOD_LINK,
        settings: SweepSettings = USUAL_SETTINGS,
    ) -> None:
        build = VehicleSpec.of(profile)
        self.poses = park(network, build, robots) if isinstance(robots, int) else tuple(robots)
        network = network.in_reach_of(complex(each.east, each.north) for each in self.poses)
        specs = parked_ploughs(self.poses, profile, seed, network.origin)
        super().__init__(network, specs, seed, link, settings)
        self.time_use = TimeUseScorer(self.world)
        self.roads = network.surface & network.free_ground
        speed = min(settings.speed_m_s, build.max_speed_m_s)
        self.least_time_s: float = self.roads.area / (len(specs) * build.blade_width_m * speed)

    @property
    def over(self) -> bool:
        late = self.world.time >= _GIVEN_UP_AFTER_S + _GIVEN_UP_AFTER_RATIO * self.least_time_s
        return self.between_periods and (self.centre.finished or late)

    def observe(self) -> None:
        super().observe()
        self.time_use.update()

    def score(self) -> SweepScore:
        return self.scorer.score(self.roads, self.network.free_ground)

    def finish(self, watch: Callable[["RoadsRun"], None] = lambda _: None) -> RoadsResult:
        """Run to the end, calling `watch` after each tick."""
        return self.run_to_end(watch).result()

    def result(self) -> RoadsResult:
        score, duration_s = self.score(), self.world.time
        left = tuple(self.centre.leftovers()) if self.centre.finished else ()
        completed, covered = self.completed(left), score.coverage_percent >= MIN_COVERAGE_PERCENT
        nearly_s = self.scorer.time_of_coverage(self.roads, NEARLY_ALL_PERCENT)
        return RoadsResult(
            seed=self.seed,
            robots=len(self.poses),
            completed=completed,
            coverage_percent=score.coverage_percent,
            collisions=score.collisions,
            duration_s=round(duration_s, 1),
            solve_p99_ms=score.solve_p99_ms,
            as_expected=completed and covered and not score.collisions,
            area_m2=round(self.roads.area, 1),
            least_time_s=round(self.least_time_s, 1),
            time_ratio=round(duration_s / self.least_time_s, 1),
            time_use=self.time_use.shares(),
            after_99_5_percent_s=None if nearly_s is None else round(duration_s - nearly_s, 1),
            least_gap_m=score.least_gap_m,
            contacts=score.contacts,
            solves=score.solves,
            failed_solves=score.failed_solves,
            tasks=self.centre.dispatched,
            called_off=self.called_off,
            left=left,
            skipped=self.network.skipped,
            notes=self.network.notes.lines,
            credit=self.network.notes.credit,
            cpu_s=self.cpu_s,
        )
