"""The daemon as a process: the real pilot and devices, signals, the log and the exit code."""

import asyncio
import os
import signal
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import structlog

from agent.link.peer_addresses import peer_addresses
from agent.link.peers import Peers
from agent.link.server import OperatorServer
from agent.pilot.pilot import Pilot
from agent.runtime.collector import Collector
from agent.runtime.daemon import LOG_FOLDER, Daemon
from agent.runtime.intake import check_job
from agent.runtime.log import logging_to_stderr
from agent.runtime.notify import Notifier
from agent.runtime.recorder import Recorder
from agent.runtime.saved_state import SavedState
from drivers.devices import Devices
from drivers.ntrip.uplink import Uplink
from profiles.schema import Profile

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
    """The exit code: 0 after a signal, 1 after a failure. A wrong set-up raises UserError."""
    with (
        logging_to_stderr(),
        closing(OperatorServer(endpoint, keys)) as server,
        closing(SavedState(state_folder)) as state,
    ):
        addresses = peer_addresses(peers, name, server.endpoint, keys)
        links = Peers(server.gate, server.endpoint, name, addresses)
        pilot, notifier = Pilot(profile, name), Notifier.from_environment()
        recorder = Recorder(state_folder / LOG_FOLDER, pilot, log_budget_mb)
        uplink = Uplink(profile, os.environ, lambda news: log.info("receiver", message=news))
        daemon = Daemon(
            profile=profile,
            pilot=pilot,
            make_devices=partial(Devices, profile, on_bytes=recorder.raw, to_gnss=uplink.talkers),
            check_job=partial(check_job, profile=profile),
            server=server,
            state=state,
            peers=links,
        )
        daemon.services.append(recorder.run)
        daemon.after_tick += [recorder.tick, notifier.tick]
        daemon.after_failure.append(recorder.failed_tick)
        daemon.warnings += [lambda: recorder.problem, uplink.warning]
        daemon.uplink = uplink.report
        daemon.after_tick.append(Collector().tick)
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
            asyncio.run(_run_until_signal(daemon, notifier))
        except Exception:
            log.exception("failed", message="zero speed was commanded, and the daemon ends")
            return 1
        log.info("ended")
        return 0


async def _run_until_signal(daemon: Daemon, notifier: Notifier) -> None:
    def end() -> None:
        daemon.end()
        notifier.stopping()

    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:
        asyncio.get_running_loop().add_signal_handler(number, end)
    await daemon.run()
