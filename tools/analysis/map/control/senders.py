"""Sends one robot's stops and heartbeats, each from a thread and a connection of its own."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from agent.schema.link import TICKET_LIFE_S
from agent.schema.status import Status
from profiles.errors import UserError, plain
from tools.analysis.map.control.messages import HeartbeatView, StopView
from tools.analysis.map.scene import Level
from tools.client import Robot

RETRY_DELAY_S = 0.2  # a refused key fails at once

Report = Callable[[Level, str], None]


class StopSender:
    """Repeats a stop until the robot acknowledges one that was sent after the last request."""

    def __init__(self, robot: Robot, report: Report) -> None:
        self.count = 0  # of the stops asked for
        self._robot, self._report = robot, report
        self._changed = threading.Condition()
        self._since: float | None = None
        self._cancel = self._cancel_lost = self._reported = self._closed = False
        self._problem = ""
        threading.Thread(target=self._run, daemon=True).start()

    def ask(self, cancel: bool = False, reported: bool = True) -> None:
        """Return at once. A cancel is tried only once, since later it could hit another job.

        An acknowledgement that is not `reported` leaves the reason for the stop on the card.
        """
        with self._changed:
            self.count += 1
            self._cancel |= cancel
            self._reported |= reported
            self._since = self._since or time.monotonic()
            self._changed.notify_all()

    def view(self) -> StopView | None:
        with self._changed:
            if self._since is None:
                return None
            return StopView(self.count, time.monotonic() - self._since, self._problem)

    def close(self, deadline: float) -> bool:
        """Go on trying until the deadline. Return whether no stop is left unacknowledged."""
        with self._changed:
            settled = self._changed.wait_for(lambda: not self._since, deadline - time.monotonic())
            self._closed = True
            self._changed.notify_all()
        return settled

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._since or self._closed)
                if self._closed:
                    return
                count, cancel, self._cancel = self.count, self._cancel, False
            try:
                with self._robot as robot:  # a connection that has lain idle may be dead
                    answer = robot.cancel() if cancel else robot.stop()
            except UserError as error:
                self._problem = plain(error.__context__ or error)
                self._cancel_lost |= cancel
                time.sleep(RETRY_DELAY_S)
            else:
                self._acknowledged(count, cancel, answer)

    def _acknowledged(self, count: int, cancel: bool, answer: str) -> None:
        if self._cancel_lost and not cancel:
            self._report("warning", f"The cancel was not acknowledged, but a stop was: {answer}")
        elif self._reported:
            self._report("info", f"{'Cancel' if cancel else 'Stop'} acknowledged: {answer}")
        with self._changed:
            self._problem, self._cancel_lost = "", False
            if count == self.count:
                self._since, self._reported = None, False
                self._changed.notify_all()


@dataclass
class _HeldJob:
    page: str
    job_id: str
    heartbeat_s: float
    since: float
    counted_at: float


class HeartbeatSender:
    """Passes on at most one heartbeat for each beat of the page that holds the job."""

    def __init__(self, robot: Robot) -> None:
        self._robot = robot
        self._changed = threading.Condition()
        self._held: _HeldJob | None = None
        self._deadline = -inf  # of the beat that waits to be passed on
        self._closed = False
        threading.Thread(target=self._run, daemon=True).start()

    def hold(self, page: str, job_id: str, heartbeat_s: float) -> None:
        now = time.monotonic()
        with self._changed:
            self._held, self._deadline = _HeldJob(page, job_id, heartbeat_s, now, now), -inf

    def beat(self, page: str, ticket_issued: float) -> None:
        """As on the link, a beat counts only while its ticket is under half the job's time old."""
        with self._changed:
            if (held := self._held) and held.page == page:
                self._deadline = ticket_issued + min(held.heartbeat_s / 2, TICKET_LIFE_S)
                self._changed.notify()

    def observe(self, asked_at: float, status: Status) -> None:
        """Let go of a job that has ended or stopped: whoever resumes it must watch it."""
        job = status.job
        with self._changed:
            if (held := self._held) and asked_at > held.since:
                goes_on = job and job.id == held.job_id and not job.finished
                if not goes_on or status.mode == "stopped":
                    self._held = None

    def view(self) -> HeartbeatView | None:
        if not (held := self._held):
            return None
        counted = time.monotonic() - held.counted_at < held.heartbeat_s / 2
        return HeartbeatView(held.page, held.heartbeat_s, counted)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _run(self) -> None:
        with self._robot as robot:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._deadline > -inf or self._closed)
                    if self._closed:
                        return
                    held, deadline, self._deadline = self._held, self._deadline, -inf
                with suppress(UserError):  # the page shows that none has counted
                    fresh = time.monotonic() <= deadline
                    if held and fresh and robot.heartbeat(held.job_id, held.heartbeat_s):
                        held.counted_at = time.monotonic()
