"""The daemon as a process: the real pilot and devices, signals, the log and the exit code."""

import asyncio
import gc
import signal
from contextlib import closing
from functools import partial
from pathlib import Path

import structlog

from agent.link.server import OperatorServer
from agent.pilot.pilot import Pilot
from agent.runtime.daemon import Daemon
from agent.runtime.intake import check_job
from agent.runtime.log import logging_to_stderr
from agent.runtime.saved_state import SavedState
from drivers.devices import Devices
from profiles.schema import Profile

log = structlog.get_logger()


def run_daemon(profile: Profile, name: str, state_folder: Path, endpoint: str) -> int:
    """The exit code: 0 after a signal, 1 after a failure. A wrong set-up raises UserError."""
    with (
        logging_to_stderr(),
        closing(OperatorServer(endpoint)) as server,
        closing(SavedState(state_folder)) as state,
    ):
        daemon = Daemon(
            profile=profile,
            pilot=Pilot(profile, name),
            make_devices=partial(Devices, profile),
            check_job=partial(check_job, profile=profile),
            server=server,
            state=state,
        )
        # What the imports made lives for ever; a collection that walks it would delay a tick.
        gc.collect()
        gc.freeze()
        log.info(
            "started",
            name=name,
            profile=profile.name,
            listen=server.endpoint,
            state_dir=str(state_folder),
        )
        try:
            asyncio.run(_run_until_signal(daemon))
        except Exception:
            log.exception("failed", message="zero speed was commanded, and the daemon ends")
            return 1
        log.info("ended")
        return 0


async def _run_until_signal(daemon: Daemon) -> None:
    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:
        asyncio.get_running_loop().add_signal_handler(number, daemon.end)
    await daemon.run()
