"""A simulated machine with the real pilot aboard, stepped one tick at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from agent.pilot.pilot import Pilot
from agent.runtime.solver_worker import SolverWorker
from agent.schema.jobs import Job, TrailJob
from agent.schema.orders import Heartbeat, Order
from agent.schema.peers import PeerState, ReceivedState
from agent.schema.solver import PlannerRequest, Solution, TrackingRequest
from agent.schema.status import Status
from agent.schema.tick import Event, Inputs, Outputs
from drivers.readings import Command, PortState, Reading, SendFailure
from profiles.loader import with_scanners_fitted
from profiles.schema import Profile
from tools.sim.models.constants import STEP_S
from tools.sim.models.machine import STEPS_PER_TICK, SimulatedMachine
from tools.sim.models.truth import GroundTruth
from tools.sim.scenarios.scenario import Scenario

TICK_S = STEPS_PER_TICK * STEP_S
# Fixed, so that a run does not depend on how busy the computer is.
HORIZON_TICKS, MANOEUVRE_TICKS = 1, 5


class SolveTiming(NamedTuple):
    manoeuvre: bool  # a whole plan of moving mode, rather than one receding horizon
    cpu_ms: float
    broken: bool


class SimulatedPlanner:
    """The daemon's own solver, answering a tick or more later."""

    def __init__(self, profile: Profile) -> None:
        self.solves: list[SolveTiming] = []
        self.dead = False  # it takes requests, and answers none
        self._profile = profile
        self._worker: SolverWorker | None = None
        self._coming: list[tuple[int, Solution]] = []  # with the ticks to wait

    def ask(self, job: Job | None, requests: tuple[PlannerRequest, ...]) -> None:
        if self.dead or not requests or job is None or isinstance(job, TrailJob):
            return
        if self._worker is None or self._worker.job is not job:
            self._worker = SolverWorker(job, self._profile)
        for request in requests:
            solution = self._worker.solve(request)
            manoeuvre = not isinstance(request, TrackingRequest)
            self.solves.append(SolveTiming(manoeuvre, solution.cpu_ms, solution.broken))
            self._coming.append((MANOEUVRE_TICKS if manoeuvre else HORIZON_TICKS, solution))

    def take(self) -> tuple[Solution, ...]:
        """Return the solutions that are due. Call it once a tick."""
        due = tuple(solution for ticks, solution in self._coming if ticks <= 1)
        self._coming = [(ticks - 1, solution) for ticks, solution in self._coming if ticks > 1]
        return due


class DriftingClock(Struct, frozen=True):
    """A computer's monotonic clock, against the simulation's time."""

    offset_s: float = 0.0
    drift: float = 0.0

    def read(self, time: float) -> float:
        return self.offset_s + time * (1 + self.drift)


TRUE_CLOCK = DriftingClock()


def _untouched(reading: Reading) -> Reading:
    return reading


class Ticking:
    def tick(self) -> object:
        raise NotImplementedError

    def run_for(self, seconds: float) -> None:
        for _ in range(round(seconds / TICK_S)):
            self.tick()

    def run_until(self, condition: Callable[[], bool], within_s: float) -> bool:
        """Tick at least once. False if the time ran out first."""
        for _ in range(max(round(within_s / TICK_S), 1)):
            self.tick()
            if condition():
                return True
        return False


class SimulatedRobot(Ticking):
    """A simulated machine and its pilot.

    `tamper` may alter each reading, or drop it by returning None. `inject` adds one.
    Faults by name go to `machine.faults`. An operator sends the heartbeat that a job asks for.
    `machine_profile` builds the machine from another profile than the one that the pilot is given.

    The pilot sees all times through `clock`; everything outside it is in the simulation's time.
    """

    def __init__(
        self,
        scenario: Scenario,
        profile: Profile,
        seed: int = 0,
        name: str = "r1",
        machine_profile: Profile | None = None,
        clock: DriftingClock = TRUE_CLOCK,
    ) -> None:
        self.clock = clock
        self.machine = SimulatedMachine(scenario, machine_profile or profile, seed, name)
        self.pilot = Pilot(with_scanners_fitted(profile), name)
        self.planner = SimulatedPlanner(profile)
        self.tamper: Callable[[Reading], Reading | None] = _untouched
        self.by_hand: Command | None = None  # a person's, which the base obeys over the pilot's
        self.events: list[tuple[float, Event]] = []
        self._orders: list[Order] = []
        self._injected: list[Reading] = []
        self._heard: list[ReceivedState] = []
        self.restart()

    def restart(self) -> None:
        """Start the pilot afresh, as after a crash. Its saved job is for the caller to restore."""
        self.pilot = Pilot(self.pilot.profile, self.pilot.name)
        now = self.truth.time
        ports = (PortState(now, "gnss"), PortState(now, "imu"), PortState(now, "base"))
        self.outputs = self._decide(Inputs(now, ports))

    @property
    def truth(self) -> GroundTruth:
        return self.machine.plant.truth

    @property
    def status(self) -> Status:
        return self.outputs.status

    def order(self, order: Order) -> None:
        """Queue an order. Its answer is in the outputs of the next tick."""
        self._orders.append(order)

    def inject(self, reading: Reading) -> None:
        self._injected.append(reading)

    def hear(self, time: float, state: PeerState) -> None:
        """Queue a peer's message for the next tick."""
        self._heard.append(ReceivedState(self.clock.read(time), state))

    def tick(self) -> Outputs:
        """Move for one period under the last command, then let the pilot decide."""
        sensed = self._sense()
        if self.tamper is not _untouched:
            sensed = filter(None, map(self.tamper, sensed))
        readings = (*self._injected, *sensed)
        damage, job = self.machine.plant.damage, self.pilot.job
        if damage.frozen:
            self._injected = list(readings)
            self.outputs = Outputs(self.outputs.command, self.status)
            return self.outputs
        if job and job.heartbeat_s is not None and not damage.link_cut:
            self.order(Heartbeat(job_id=job.id))
        orders, heard = tuple(self._orders), tuple(self._heard)
        inputs = Inputs(self.truth.time, readings, orders, heard, self.planner.take())
        self._orders, self._injected, self._heard = [], [], []
        self.outputs = self._decide(inputs)
        return self.outputs

    def _sense(self) -> Iterator[Reading]:
        for _ in range(STEPS_PER_TICK):
            yield from self.machine.step()

    def _actuate(self, command: Command) -> None:
        self.machine.plant.command(self.by_hand or command)

    def _decide(self, inputs: Inputs) -> Outputs:
        outputs = self.pilot.step(self._by_own_clock(inputs))
        self.planner.ask(self.pilot.job, outputs.requests)
        self._actuate(outputs.command)
        if report := outputs.status.job:
            self.machine.scorer.in_transit = report.phase != "work"
        if self.machine.plant.damage.deaf:
            self.inject(SendFailure(inputs.time, "the adapter refused a frame"))
        self.events += [(inputs.time, event) for event in outputs.events]
        return outputs

    def _by_own_clock(self, inputs: Inputs) -> Inputs:
        if self.clock == TRUE_CLOCK:
            return inputs
        readings = tuple(replace(each, time=self.clock.read(each.time)) for each in inputs.readings)
        return replace(inputs, time=self.clock.read(inputs.time), readings=readings)
