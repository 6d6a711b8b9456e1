"""The real command centre over simulated ploughs, while a vehicle crosses and one breaks down."""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from math import inf
from random import Random
from typing import Literal, Self

from msgspec import Struct
from shapely.geometry.base import BaseGeometry

from agent.geometry.geodesy import to_wgs84
from profiles.schema import Profile
from tools.fleet.centre.service import ask_for_help
from tools.fleet.centre.summary import summary_of
from tools.planning.allocation.records import Leftover
from tools.sim.models.course import FIELD
from tools.sim.models.fault_injection import ScheduledFault
from tools.sim.models.wlan import GOOD_LINK, LinkModel
from tools.sim.scenarios.centre_run import MIN_COVERAGE_PERCENT, CentreRun
from tools.sim.scenarios.road_sites import AIRPORT, RoadSite
from tools.sim.scoring.sweep import Collision, DiscObstacle, SweepScore, SweepScorer
from tools.sim.world import World

BREAKS_BETWEEN_S = (5.0, 120.0)
OPERATOR_LOOKS_S = 15.0  # after a plough has died, until somebody has been to see where it stands
POINTING_ERROR_M = 0.1
TOWING_TAKES_S = 20.0
MAX_DURATION_S = 1500.0


def _degrees(place: complex) -> str:
    lat, lon = to_wgs84(FIELD, place.real, place.imag)
    return f"{lat:.8f} {lon:.8f}"


def _place(world: World, name: str) -> complex:
    return complex(world[name].truth.east, world[name].truth.north)


class CrossingVehicle:
    """A vehicle that drives north over the main runway just as the first team gets there.

    Its driver gives way to nothing that moves, and turns back only from a plough that stands in
    its path. The operator tells the centre of it whenever its velocity changes.
    """

    RADIUS_M = 1.0
    _REACH_M = 12.0  # south and north of the runway's axis

    def __init__(self, seed: int) -> None:
        uniform = Random(f"{seed} vehicle").uniform
        self._east, self._speed = uniform(25.0, 60.0), uniform(1.0, 2.0)
        self._sets_off_at_m = self._east - 2.0 * self._REACH_M / self._speed + uniform(-3.0, 6.0)
        self._legs: list[tuple[float, complex | None, complex]] = []  # from a time: place, velocity
        self.turned_back = False

    @property
    def disc(self) -> DiscObstacle:
        return DiscObstacle("vehicle", self.RADIUS_M, self.place)

    def place(self, time: float) -> tuple[float, float] | None:
        index = bisect_right(self._legs, time, key=lambda leg: leg[0]) - 1
        if index < 0 or (start := self._legs[index][1]) is None:
            return None
        place = start + self._legs[index][2] * (time - self._legs[index][0])
        return place.real, place.imag

    def advance(self, world: World) -> list[str]:
        """Move on to the world's time, and return what the operator types."""
        if not self._legs:
            on_runway = (r.truth for r in world.robots.values() if abs(r.truth.north) < 4.0)
            if any(each.east > self._sets_off_at_m and each.speed > 1.0 for each in on_runway):
                return self._drive(world, complex(self._east, -self._REACH_M), 1j * self._speed)
        elif now := self.place(world.time):
            here, velocity = complex(*now), self._legs[-1][2]
            if abs(here.imag) > self._REACH_M + 0.1:
                self._legs.append((world.time, None, 0j))
                return ["clear vehicle"]
            if not self.turned_back and any(self._barred_by(world, n, here) for n in world.robots):
                self.turned_back = True
                return self._drive(world, here, -velocity)
        return []

    def _barred_by(self, world: World, name: str, here: complex) -> bool:
        tail, nose, side = world[name].pilot.profile.extent
        seen, reach = here - _place(world, name), self.RADIUS_M + 0.2
        in_path = -tail - reach < seen.real < nose + reach
        return in_path and 0 < -seen.imag < side + reach + 0.8 and not world[name].truth.speed

    def _drive(self, world: World, place: complex, velocity: complex) -> list[str]:
        self._legs.append((world.time, place, velocity))
        return [f"obstacle vehicle {_degrees(place)} {self.RADIUS_M} 0 {velocity.imag:.3f}"]


class BreakdownReport(Struct, frozen=True):
    time_s: float
    robot: str
    kind: Literal["base_fault", "power_cut"]
    hosted: bool  # the virtual leader of a team of several


class Breakdown:
    """A moving plough fails for good. It stays where it is, unless a `Tow` takes it."""

    def __init__(self, seed: int) -> None:
        self._random = Random(f"{seed} breakdown")
        self._due_s = self._random.uniform(*BREAKS_BETWEEN_S)
        self.report: BreakdownReport | None = None
        self._seen = False

    def advance(self, world: World) -> list[str]:
        """Move on to the world's time, and return what the operator types."""
        report, random = self.report, self._random
        if report is None and world.time >= self._due_s:
            self._strike(world)
        elif report and report.kind == "power_cut" and not self._seen:
            self._seen = world.time >= report.time_s + OPERATOR_LOOKS_S
            if self._seen:
                error = complex(*(random.uniform(-1, 1) * POINTING_ERROR_M for _ in range(2)))
                return [f"stands {report.robot} {_degrees(_place(world, report.robot) + error)}"]
        return []

    def _strike(self, world: World) -> None:
        moving = {n: r.status.sweep for n, r in world.robots.items() if abs(r.truth.speed) > 0.3}
        if not moving:
            return
        hosts = [n for n, each in moving.items() if each and each.host == n and len(each.crew) > 1]
        name = self._random.choice(hosts if hosts and self._random.random() < 0.3 else [*moving])
        if self._random.random() < 0.5:
            world.switched_off.add(name)
            self.report = BreakdownReport(round(world.time, 1), name, "power_cut", name in hosts)
        else:
            world[name].machine.faults.add(ScheduledFault("base_fault", 0.0, inf))
            self.report = BreakdownReport(round(world.time, 1), name, "base_fault", name in hosts)


class TowReport(Struct, frozen=True):
    time_s: float  # when the centre asked for it
    robot: str
    coverage_before_percent: float  # what the run would have ended with


class Tow:
    """A plough that cuts a road off is switched off at once, and later it is gone."""

    def __init__(self, name: str, scorer: SweepScorer, roads: BaseGeometry) -> None:
        self._scorer, self._done = scorer, False
        self.report = TowReport(round(scorer.world.time, 1), name, scorer.coverage_percent(roads))
        scorer.world.switched_off.add(name)

    def advance(self, world: World) -> list[str]:
        """Move on to the world's time, and return what the operator types."""
        if self._done or world.time < self.report.time_s + TOWING_TAKES_S:
            return []
        self._done = True
        self._scorer.remove(self.report.robot)
        return [f"clear {self.report.robot}"]


class AirportResult(Struct, frozen=True, kw_only=True):
    """These are the keys of `sim airport --json`."""

    format: int = 1
    scenario: str = "airport"
    seed: int
    completed: bool  # the centre ended by itself, leaving only what lies round the broken plough
    collisions: int
    coverage_percent: float
    solve_p99_ms: float
    as_expected: bool
    reported_percent: float  # what the centre believes
    least_gap_m: float
    contacts: tuple[Collision, ...]
    solves: int
    failed_solves: int
    way_max_ms: float
    tasks: int
    called_off: int  # tasks that the centre gave up and planned again
    breakdown: BreakdownReport | None
    tow: TowReport | None  # only if the broken plough cut a road off
    vehicle_turned_back: bool
    left: tuple[Leftover, ...]
    duration_s: float
    cpu_s: float


class AirportSeries(Struct, frozen=True, kw_only=True):
    """With `--runs`: the worst figures of any run, and all the collisions."""

    format: int = 1
    scenario: str = "airport"
    completed: bool
    collisions: int
    coverage_percent: float
    solve_p99_ms: float
    as_expected: bool
    least_gap_m: float
    runs: tuple[AirportResult, ...]

    @classmethod
    def of(cls, runs: list[AirportResult]) -> Self:
        return cls(
            completed=all(run.completed for run in runs),
            collisions=sum(run.collisions for run in runs),
            coverage_percent=min(run.coverage_percent for run in runs),
            solve_p99_ms=max(run.solve_p99_ms for run in runs),
            as_expected=all(run.as_expected for run in runs),
            least_gap_m=min(run.least_gap_m for run in runs),
            runs=tuple(runs),
        )


class AirportRun(CentreRun):
    """The centre's run on a site, with the incidents that its operator tells it of."""

    def __init__(
        self, profile: Profile, seed: int = 0, link: LinkModel = GOOD_LINK, site: RoadSite = AIRPORT
    ) -> None:
        super().__init__(site.network, site.robot_specs(profile, seed), seed, link)
        self.crossing, self.breakdown = CrossingVehicle(seed), Breakdown(seed)
        self.incidents: list[CrossingVehicle | Breakdown | Tow] = [self.crossing, self.breakdown]
        self.tow: Tow | None = None
        self._awaits_tow = False

    @property
    def over(self) -> bool:
        done = self.centre.finished and not self._awaits_tow
        return self.between_periods and (done or self.world.time >= MAX_DURATION_S)

    def typed(self) -> Iterable[str]:
        return (line for incident in self.incidents for line in incident.advance(self.world))

    def operate(self) -> None:
        super().operate()
        if self.between_periods:
            self._answer_requests()

    def score(self) -> SweepScore:
        return self.scorer.score(self.network.surface, self.network.ground, [self.crossing.disc])

    def finish(self, watch: Callable[["AirportRun"], None] = lambda _: None) -> AirportResult:
        self.run_to_end(watch)
        score, summary = self.score(), summary_of(self.centre)
        completed = self.completed(summary.left)
        covered = score.coverage_percent >= MIN_COVERAGE_PERCENT
        return AirportResult(
            seed=self.seed,
            completed=completed,
            collisions=score.collisions,
            coverage_percent=score.coverage_percent,
            solve_p99_ms=score.solve_p99_ms,
            as_expected=completed and covered and not score.collisions,
            reported_percent=summary.swept_percent,
            least_gap_m=score.least_gap_m,
            contacts=score.contacts,
            solves=score.solves,
            failed_solves=score.failed_solves,
            way_max_ms=score.way_max_ms,
            tasks=self.centre.dispatched,
            called_off=self.called_off,
            breakdown=self.breakdown.report,
            tow=self.tow.report if self.tow else None,
            vehicle_turned_back=self.crossing.turned_back,
            left=summary.left,
            duration_s=round(self.world.time, 1),
            cpu_s=self.cpu_s,
        )

    def _answer_requests(self) -> None:
        broken = self.breakdown.report
        requests = ask_for_help(self.centre)
        self._awaits_tow = any(broken and each.subject == broken.robot for each in requests)
        if broken and self._awaits_tow and self.tow is None:
            self.tow = Tow(broken.robot, self.scorer, self.network.surface)
            self.incidents.append(self.tow)
