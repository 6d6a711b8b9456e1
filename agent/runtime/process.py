"""The daemon as a process: the real pilot and devices, signals, log, memory and exit code."""

import asyncio
import atexit
import gc
import os
import queue
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

import structlog

from agent.link.peer_addresses import peer_addresses
from agent.link.peers import PeerLinks
from agent.link.server import OperatorServer
from agent.pilot.pilot import Pilot
from agent.pilot.safety.geofence import prepare_tables
from agent.pilot.safety.job_validation import check_job
from agent.runtime.daemon import LOG_FOLDER, Daemon
from agent.runtime.recording.recorder import Recorder
from agent.runtime.saved_learnt import SavedLearnt
from agent.runtime.saved_peers import SavedPeers
from agent.runtime.saved_state import SavedState
from agent.runtime.saved_stations import SavedStations
from agent.runtime.systemd import SystemdNotifier
from agent.schema.tick import Inputs, Outputs
from drivers.devices import Devices
from drivers.ntrip.uplink import Uplink
from drivers.port_loop import PortLoop
from profiles.schema import Profile

GC_PERIOD_S = 10.0
_STDERR = 2

log = structlog.get_logger()


def run_daemon(
    profile: Profile,
    name: str,
    state_folder: Path,
    endpoint: str,
    keys: Path | None = None,
    log_budget_mb: float = 2000,
    peers: Sequence[str] = (),
) -> int:
    """Run, and return 0 after a signal or 1 after a failure. A wrong set-up raises UserError."""
    with (
        logging_to_stderr(),
        closing(OperatorServer(endpoint, keys)) as server,
        closing(SavedState(state_folder)) as state,
    ):
        addresses = peer_addresses(peers, name, server.endpoint, keys)
        links = PeerLinks(server.authenticator, server.endpoint, name, addresses)
        sources = {address.identity for address in addresses}
        pilot, notifier = Pilot(profile, name), SystemdNotifier.from_environment()
        prepare_tables(profile)
        recorder = Recorder(state_folder / LOG_FOLDER, pilot, log_budget_mb)
        uplink = Uplink(profile, os.environ, lambda news: log.info("receiver", message=news))
        daemon = Daemon(
            profile=profile,
            pilot=pilot,
            make_devices=partial(
                Devices,
                profile,
                on_bytes=recorder.raw,
                to_gnss=uplink.writers,
                to_rover=uplink.rover_writers,
            ),
            check_job=partial(check_job, profile=profile),
            server=server,
            state=state,
            peers=links,
            saved_peers=SavedPeers(state_folder, pilot.known_peers, sources),
            saved_learnt=SavedLearnt(state_folder, pilot.learnt_values, name, profile),
            saved_stations=SavedStations(state_folder, pilot.known_stations, profile.ntrip.source),
        )
        daemon.services.append(recorder.run)
        daemon.after_tick += [recorder.tick, notifier.tick]
        daemon.after_failure.append(recorder.failed_tick)
        daemon.warnings += [lambda: recorder.problem, uplink.warning]
        daemon.uplink = uplink.report
        uplink.send_stations_to(daemon.add_reading)
        daemon.after_tick.append(GcScheduler().tick)
        log.info(
            "started",
            name=name,
            profile=profile.name,
            listen=server.endpoint,
            keys=keys and str(keys),
            peers=[address.text for address in addresses],
            state_dir=str(state_folder),
        )
        try:
            with asyncio.Runner(loop_factory=PortLoop) as runner:
                runner.run(_run_until_signal(daemon, notifier))
        except Exception:
            log.exception("failed", message="zero speed was commanded, and the daemon ends")
            return 1
        log.info("ended")
        return 0


async def _run_until_signal(daemon: Daemon, notifier: SystemdNotifier) -> None:
    def end() -> None:
        daemon.end()
        notifier.stopping()

    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:
        asyncio.get_running_loop().add_signal_handler(number, end)
    await daemon.run()


class GcScheduler:
    """Keeps memory level by collecting garbage at chosen moments. Make it after the set-up.

    Only a full collection empties CPython's lists of spare tuples, which a tick keeps adding to,
    and the interpreter starts one by itself only after thousands of objects have come to stay.
    """

    def __init__(self) -> None:
        # What the imports made lives for ever; a collection that walks it would delay a tick.
        gc.collect()
        gc.freeze()
        atexit.register(gc.unfreeze)  # or the lidar's decoder, never freed, prints a page of leaks
        self._due = 0.0

    def tick(self, inputs: Inputs, _: Outputs) -> None:
        """Collect if due: just after a command has gone out, when the next is furthest off."""
        if inputs.time >= self._due:
            self._due = inputs.time + GC_PERIOD_S
            gc.collect()


class _StderrQueue:
    def __init__(self) -> None:
        self.waiting: queue.Queue[str | None] = queue.Queue(maxsize=1000)

    def put(self, line: str | None) -> None:
        with suppress(queue.Full):
            self.waiting.put_nowait(line)

    debug = info = warning = error = exception = critical = put

    def write_out(self) -> None:
        while (line := self.waiting.get()) is not None:
            with suppress(OSError):
                os.write(_STDERR, f"{line}\n".encode(errors="backslashreplace"))


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Send structlog to stderr through a thread, so a stalled terminal or pipe costs no tick."""
    lines = _StderrQueue()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.format_exc_info,
            # Values are written with repr: a job's name stays on one line, free of escapes.
            structlog.processors.KeyValueRenderer(key_order=["timestamp", "level", "event"]),
        ],
        logger_factory=lambda *_: lines,
    )
    writer = threading.Thread(target=lines.write_out, name="log", daemon=True)
    writer.start()
    try:
        yield
    finally:
        lines.put(None)
        writer.join(timeout=1)
        structlog.reset_defaults()
