"""Staying with a job until it ends, and stopping the robot on Ctrl-C."""

import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from profiles.errors import UserError, plain
from tools.analysis.status_text import describe_job
from tools.cli.terminal import ProgressLine
from tools.client import Robot
from tools.fleet.waiting import wait_for_job


@contextmanager
def handling_signals(handler: Callable[..., object], *numbers: signal.Signals) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


def terminating_as_interrupt(*more: signal.Signals) -> AbstractContextManager[None]:
    """Have Ctrl-C or SIGTERM interrupt once. Someone who presses again must not abort the stop.

    `more` signals do the same, unless they are ignored, as SIGHUP is under nohup.
    """
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        if not interrupted:
            interrupted = True
            raise KeyboardInterrupt

    heeded = [number for number in more if signal.getsignal(number) != signal.SIG_IGN]
    return handling_signals(interrupt, signal.SIGINT, signal.SIGTERM, *heeded)


def attend(robot: Robot, opening: str, job_id: str, heartbeat_s: float | None, wait: bool) -> None:
    """Say that the job has set off, and stay if asked to, or if the job needs a heartbeat."""
    try:
        print(plain(opening), flush=True)
        if heartbeat_s:
            print(f"Sending heartbeats: it stops after {heartbeat_s:g} s without one.", flush=True)
        if wait or heartbeat_s:
            job = wait_for_job(robot, job_id, heartbeat_s, ProgressLine(), describe_job)
            print(plain(describe_job(job)))
    except KeyboardInterrupt:
        raise UserError(f"interrupted, so a stop was sent: {robot.stop()}") from None
