"""The 10 Hz control loop, and what runs beside it.

To add to the daemon, put a coroutine in `services`, or a function in `after_tick` or `warnings`.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Coroutine
from importlib.metadata import version
from math import floor

import structlog
from msgspec.structs import replace

from agent.link.peers import PeerLinks
from agent.link.server import OperatorServer, Respond
from agent.pilot.pilot import Pilot
from agent.runtime.job_preview import JobPreview
from agent.runtime.log_server import LogServer
from agent.runtime.order_queue import JobUpload, OrderQueue
from agent.runtime.pose_history import PoseHistory
from agent.runtime.saved_learnt import SavedLearnt
from agent.runtime.saved_peers import SavedPeers
from agent.runtime.saved_state import SavedState
from agent.runtime.saved_stations import SavedStations
from agent.runtime.solver_process import SolverProcess
from agent.schema import link
from agent.schema.jobs import Job
from agent.schema.orders import ClearPeer, Order, Resume, Start
from agent.schema.status import Status
from agent.schema.tick import PERIOD_S, Event, Inputs, Outputs
from drivers.devices import Devices
from drivers.ntrip.report import NtripReport
from drivers.port_loop import catch_up
from drivers.readings import Command, Reading
from profiles.loader import to_table
from profiles.schema import Profile

LOG_FOLDER = "logs"  # in the state folder
MAX_COMMAND_AGE_S = 0.25  # from reading the clock for a tick to sending its command

log = structlog.get_logger()


class RateKeeper:
    """Keeps ticks on a fixed grid, so that delays do not add up. Missed ones are skipped."""

    def __init__(self, start: float, period: float) -> None:
        self.start = start
        self._period = period
        self._slot = 0
        self.ticks = self.late_ticks = self.skipped_ticks = 0
        self.total_work_s = self.max_work_s = self.max_lateness_s = 0.0

    @property
    def due(self) -> float:
        return self.start + self._slot * self._period

    def advance(self, began: float, ended: float) -> None:
        """Count the tick that was due, and pick the next."""
        lateness = began - self.due
        self.ticks += 1
        self.late_ticks += lateness > self._period / 2
        self.max_lateness_s = max(self.max_lateness_s, lateness)
        self.total_work_s += ended - began
        self.max_work_s = max(self.max_work_s, ended - began)

        # Half a period at least from one beginning to the next, or a late tick would be a burst.
        earliest = max(ended, began + self._period / 2)
        slot = max(self._slot, floor((earliest - self.start) / self._period)) + 1
        self.skipped_ticks += slot - self._slot - 1
        self._slot = slot


class Daemon:
    _status: Status  # there from the first tick, which comes before any request

    def __init__(
        self,
        *,
        profile: Profile,
        pilot: Pilot,
        make_devices: Callable[[Callable[[Reading], None]], Devices],
        check_job: Callable[[Job], None],
        server: OperatorServer,
        state: SavedState,
        peers: PeerLinks | None = None,
        saved_peers: SavedPeers | None = None,
        saved_learnt: SavedLearnt | None = None,
        saved_stations: SavedStations | None = None,
        period: float = PERIOD_S,
    ) -> None:
        self._profile = link.ProfileReply.of(to_table(profile))
        self._pilot = pilot
        self._state = state
        self._period = period
        self._version = version("fieldflock")
        self._readings: deque[Reading] = deque()
        self._devices = make_devices(self._readings.append)
        self._orders = OrderQueue(JobUpload(check_job))
        self._poses = PoseHistory()
        self._preview = JobPreview()
        self._logs = LogServer(state.folder / LOG_FOLDER)
        self._restore = state.load(check_job)
        self._rate = RateKeeper(time.monotonic(), period)
        self._command = Command()
        self._server = server
        self._peers = peers
        self._saved_peers = saved_peers
        self._saved_learnt = saved_learnt
        self._saved_stations = saved_stations
        self.solver = SolverProcess(profile)
        self._ticking = asyncio.Event()
        self._ending = asyncio.Event()

        # Each runs until cancelled. If one ends, so does the daemon.
        self.services: list[Callable[[], Coroutine[None, None, None]]] = [
            self._devices.run,
            self._control_loop,
            self._serve,
            server.authenticator.run,
            self.solver.run,
        ]
        if peers:
            self.services.append(peers.run)
        # Called in the control task once the command has gone out. None may block.
        self.after_tick: list[Callable[[Inputs, Outputs], None]] = [self._publish, self._save]
        # Called with the inputs of a tick that raised, before the daemon ends.
        self.after_failure: list[Callable[[Inputs, Exception], None]] = []
        # Each gives a sentence for the status, or nothing.
        self.warnings: list[Callable[[], str]] = [lambda: server.authenticator.problem]
        self.warnings.append(lambda: self.solver.problem)
        for saved in (saved_peers, saved_learnt, saved_stations.file if saved_stations else None):
            if saved:
                self.services.append(saved.run)
                self.warnings.append(saved.problem)
        # How the receiver's corrections and its set-up stand.
        self.uplink: Callable[[], tuple[NtripReport | None, str | None]] = lambda: (None, None)

    async def run(self) -> None:
        """Run until `end` is called or a service fails. The last command is always zero speed."""
        services = [asyncio.create_task(service()) for service in self.services]
        ending = asyncio.create_task(self._ending.wait())
        try:
            done, _ = await asyncio.wait([ending, *services], return_when=asyncio.FIRST_COMPLETED)
        finally:
            try:
                self.end()
            finally:
                for task in (ending, *services):
                    task.cancel()
                await asyncio.gather(ending, *services, return_exceptions=True)
                self._logs.close()
        for task in done - {ending}:
            task.result()
            raise RuntimeError(f"{task.get_coro()} ended by itself")

    def add_reading(self, reading: Reading) -> None:
        """Give the next tick a reading that comes from none of the devices."""
        self._readings.append(reading)

    def end(self) -> None:
        """Command zero speed at once; no tick follows."""
        self._ending.set()
        self._devices.command(_halted(self._command))

    async def _control_loop(self) -> None:
        # The devices get one period to open their ports, or the first command would fail.
        self._rate = RateKeeper(time.monotonic() + self._period, self._period)
        while True:
            await asyncio.sleep(self._rate.due - time.monotonic())
            if self._ending.is_set():
                await asyncio.Future()  # until cancelled
            self._tick()
            self._ticking.set()

    async def _serve(self) -> None:
        await self._ticking.wait()
        await self._server.serve(self._handle)

    def _tick(self) -> None:
        # Readings first: none may be stamped later than the tick that takes it.
        catch_up()
        readings = tuple(self._readings.popleft() for _ in range(len(self._readings)))
        received = self._peers.take() if self._peers else ()
        now = time.monotonic()
        orders = self._orders.take(now)
        if not self._rate.ticks:
            orders = (*self._restoring_orders(), *orders)
        inputs = Inputs(now, readings, orders, received, self.solver.take())
        try:
            outputs = self._pilot.step(inputs)
        except Exception as error:
            for report in self.after_failure:
                report(inputs, error)
            raise
        self._command, self._status = outputs.command, outputs.status
        if (age := time.monotonic() - now) > MAX_COMMAND_AGE_S and outputs.command.moves:
            self._devices.command(_halted(self._command))
            log.warning("tick_stale", message=f"a tick took {age:.2f} s, so zero speed was sent")
        else:
            self._devices.command(outputs.command)
            if self._peers and outputs.announcement:
                self._peers.publish(outputs.announcement)
        if orders:
            outputs = self._remark_on_peers(orders, outputs)
        for observe in self.after_tick:
            observe(inputs, outputs)
        self._rate.advance(now, time.monotonic())

    def _restoring_orders(self) -> tuple[Order, ...]:
        """Return what the last run left: the peers first, so that the job is held among them."""
        peers = self._saved_peers.restore() if self._saved_peers else None
        learnt = self._saved_learnt.restore() if self._saved_learnt else None
        stations = self._saved_stations.restore() if self._saved_stations else None
        job, self._restore = self._restore, None
        return tuple(order for order in (peers, learnt, stations, job) if order)

    def _remark_on_peers(self, orders: tuple[Order, ...], outputs: Outputs) -> Outputs:
        """Warn of each `--peer` that a job sets off without, and log who has been cleared."""
        given, answers, events = {order.id: order for order in orders}, [], [*outputs.events]
        for answer in outputs.answers:
            order = given.get(answer.id) if answer.accepted else None
            if isinstance(order, ClearPeer):
                events.append(Event("info", "peer_cleared", answer.message))
            elif isinstance(order, Start | Resume) and (warning := self._unheard_warning()):
                events.append(Event("warning", "peer_never_heard", warning))
                answer = replace(answer, warnings=(*answer.warnings, warning))
            answers.append(answer)
        return replace(outputs, answers=tuple(answers), events=tuple(events))

    def _unheard_warning(self) -> str:
        remembered = self._saved_peers.remembered if self._saved_peers else frozenset()
        if not (unheard := self._peers.never_heard(remembered) if self._peers else []):
            return ""
        return (
            f"This robot has never heard its --peer {', '.join(unheard)}, "
            f"and cannot keep clear of {'that robot' if len(unheard) == 1 else 'those robots'}."
        )

    def _publish(self, inputs: Inputs, outputs: Outputs) -> None:
        self._orders.answer(outputs.answers)
        self.solver.submit(self._pilot.job, outputs.requests)
        self._poses.add(inputs.time, outputs.status.pose)
        self._preview.update(self._pilot.job, outputs)
        for event in outputs.events:
            getattr(log, event.level)(event.name, message=event.message)

    def _save(self, inputs: Inputs, outputs: Outputs) -> None:
        job, report = self._pilot.job, outputs.status.job
        self._state.update(job, report.progress if job and report and report.id == job.id else None)
        if self._saved_stations:
            self._saved_stations.update()
        if self._saved_learnt:
            self._saved_learnt.update(inputs.time)
        if self._saved_peers:
            self._saved_peers.update(inputs.time, self._peers.sources() if self._peers else {})

    def _handle(self, request: link.Request, respond: Respond) -> None:
        status = self._status
        match request:
            case link.GetStatus():
                respond(link.StatusReply(status, self._report()))
            case link.GetProfile():
                respond(self._profile)
            case link.GetTrail():
                respond(self._poses.read(request.first))
            case link.GetDrawing():
                self._preview.handle(respond)
            case link.ListLogs() | link.ReadLog() | link.DigestLog():
                self._logs.handle(request, respond)
            case _:
                moving = status.mode in ("driving", "stopping")
                self._orders.handle(request, respond, time.monotonic(), moving, status.job)

    def _report(self) -> link.DaemonReport:
        rate = self._rate
        ntrip, receiver_setup = self.uplink()
        return link.DaemonReport(
            version=self._version,
            uptime_s=round(time.monotonic() - rate.start, 1),
            ticks=rate.ticks,
            late_ticks=rate.late_ticks,
            skipped_ticks=rate.skipped_ticks,
            tick_mean_ms=round(1000 * rate.total_work_s / rate.ticks, 2),
            tick_max_ms=round(1000 * rate.max_work_s, 2),
            lateness_max_ms=round(1000 * rate.max_lateness_s, 2),
            warnings=tuple(filter(None, (warning() for warning in self.warnings))),
            peer_links=self._peers.reports() if self._peers else (),
            ntrip=ntrip,
            receiver_setup=receiver_setup,
        )


def _halted(command: Command) -> Command:
    return replace(command.halted(), implement=False)
