"""The real command centre over simulated ploughs."""

from collections import Counter
from collections.abc import Iterable, Sequence
from time import process_time

from agent.pilot.safety.job_validation import require_casadi
from agent.schema.orders import Answer, Cancel, PlaceObstacles, Start
from agent.schema.vehicles import VehicleSpec
from tools.fleet.centre import messages
from tools.fleet.centre.commands import handle_command
from tools.fleet.centre.dispatcher import Dispatcher
from tools.fleet.centre.jobs import SweepSettings
from tools.fleet.centre.ledger import RobotRecord, new_ledger
from tools.fleet.centre.service import PERIOD_S
from tools.planning.allocation.network import RoadNetwork
from tools.planning.allocation.records import Leftover
from tools.sim.models.wlan import GOOD_LINK, LinkModel
from tools.sim.robot import TICK_S
from tools.sim.runner import Runner
from tools.sim.scenarios.scenario import RobotSpec
from tools.sim.scoring.sweep import SweepScorer
from tools.sim.world import World

MIN_COVERAGE_PERCENT = 99.0
PERIOD_TICKS = round(PERIOD_S / TICK_S)
USUAL_SETTINGS = SweepSettings()
_BEYOND_HELP = {"blocked", "small"}


class CentreRun(Runner):
    """A run whose operator is the command centre, which acts once in each of its periods."""

    def __init__(
        self,
        network: RoadNetwork,
        specs: Sequence[RobotSpec],
        seed: int = 0,
        link: LinkModel = GOOD_LINK,
        settings: SweepSettings = USUAL_SETTINGS,
    ) -> None:
        require_casadi()
        self._began_cpu_s, self.seed, self.network = process_time(), seed, network
        super().__init__(World(specs, link, seed))
        ledger = new_ledger(network.origin, "sim")
        ledger.robots = {s.name: RobotRecord(build=VehicleSpec.of(s.profile)) for s in specs}
        self.centre = Dispatcher(network, ledger, settings)
        self.scorer = SweepScorer(self.world)
        self.notices: list[messages.Notice] = []
        self._halts: Counter[str] = Counter()

    @property
    def between_periods(self) -> bool:
        return self.world.ticks % PERIOD_TICKS == 0

    @property
    def called_off(self) -> int:
        """How many tasks the centre gave up and planned again."""
        return sum(notice.kind == "called_off" for notice in self.notices)

    @property
    def cpu_s(self) -> float:
        return round(process_time() - self._began_cpu_s, 1)

    def completed(self, left: Iterable[Leftover]) -> bool:
        """Return whether the centre ended by itself, leaving only scraps and what is stood on."""
        return self.centre.finished and all(each.cause in _BEYOND_HELP for each in left)

    def typed(self) -> Iterable[str]:
        """Return what the person at the centre types in this period."""
        return ()

    def reports(self) -> dict[str, messages.PolledStatus]:
        robots = self.world.running.items()
        return {name: messages.PolledStatus(r.status, self._halts[name]) for name, r in robots}

    def operate(self) -> None:
        if not self.between_periods:
            return
        centre, reports = self.centre, self.reports()
        for line in self.typed():
            centre.notices.say("operator", handle_command(centre, line))
        for order in centre.step(self.world.time, reports):
            self._carry_out(order)

    def on_refusal(self, name: str, answer: Answer) -> None:
        self.centre.refused(answer.id, name, answer.message)

    def observe(self) -> None:
        if self.between_periods:
            self.notices += self.centre.notices.take()
        self.scorer.update()

    def step(self) -> None:
        """Run for one period of the centre."""
        self.run_for(PERIOD_S)

    def _carry_out(self, order: messages.FleetOrder) -> None:
        world = self.world
        match order:
            case messages.Dispatch(job, halts):
                for name in halts:
                    if name in world.switched_off:
                        self.centre.refused(job.id, name, "no answer")
                    else:
                        world[name].order(Start(id=job.id, job=job))
            case messages.Withdraw(name):
                world[name].order(Cancel())
                self._halts[name] += 1
                self.centre.withdrawn(name)
            case messages.ObstacleUpdate(names, job_id, obstacles):
                for name in (name for name in names if name not in world.switched_off):
                    world[name].order(PlaceObstacles(job_id=job_id, obstacles=obstacles))
