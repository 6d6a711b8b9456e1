"""One robot's orders. Those that move it are sent once, and yield to any later stop."""

import threading
import time
from collections.abc import Callable, Sequence
from math import inf
from pathlib import Path
from typing import NamedTuple

from agent.schema.status import Status
from profiles.errors import UserError, plain
from tools.analysis.map.control.messages import MachineView, RobotControlView, SituationView
from tools.analysis.map.control.senders import HeartbeatSender, StopSender
from tools.analysis.map.live import LiveRobot
from tools.analysis.map.scene import CardNote, Level
from tools.analysis.status_poller import STATUS_TIMEOUT_S
from tools.analysis.status_waits import describe_protective_field
from tools.client import KeyRefusedError, OutcomeUnknownError, RefusedError, Robot

APPROACH_ADVICE = "--approach"  # in a robot's refusal, where that would help
SKIPS_WORK = "LEAVES OUT"  # in the answer of a robot that joins its path further on
GOOD_NEWS_S = 15.0  # for which it is shown that an order was obeyed
LATE = "The order came late or twice, or a stop overtook it, so it was not sent. Give it again."


class StopCounts(NamedTuple):
    """The stops up to some moment. An order that was asked then is void once either has grown."""

    asked_here: int  # delivered or not
    at_robot: int  # from anyone


class _Observed(NamedTuple):
    asked_at: float
    status: Status
    halts: int

    @property
    def situation(self) -> SituationView:
        status, field = self.status, self.status.protective_field
        job = status.job if status.job and not status.job.finished else None
        reason = ""
        if job and status.mode == "stopped":
            reason = status.stop_reason or "It gives no reason."
        elif job and field and field.state == "waiting" and field.obstacle:
            reason = "" if field.obstacle.in_view else describe_protective_field(field)
        stops = sorted(fault.name for fault in status.faults if fault.effect == "stop")
        key = repr((self.halts, job and job.id, status.mode, bool(reason), stops))
        if not job:
            return SituationView(key, "", "", None, "")
        return SituationView(key, job.id, plain(job.name), job.heartbeat_s, plain(reason))


class RobotControl:
    def __init__(self, live: LiveRobot, fleet: Sequence[LiveRobot], keys: Path | None) -> None:
        self.label, self.live, self._fleet = live.label, live, fleet
        self._keys = keys
        self._observed: _Observed | None = None
        self._problem = ""
        self._answer: tuple[CardNote | None, float] = None, inf  # and until when it is shown
        self._approach_in = ""  # the situation in which the robot advised an approach
        self._ordering = threading.Lock()
        self.stops = StopSender(self.connect(), self.report)
        self.heartbeats = HeartbeatSender(self.connect())
        live.observer = self._observe

    @property
    def name(self) -> str:
        """With its --robot if another has the same, so that a question names only one."""
        if (reply := self.live.latest[1]) is None:
            return plain(self.label)
        name, replies = reply.status.name, (each.latest[1] for each in self._fleet)
        shared = sum(each.status.name == name for each in replies if each) > 1
        return plain(f"{name} ({self.label})" if shared else name)

    def connect(self) -> Robot:
        return Robot(self.label, keys=self._keys)

    def check_key(self) -> str:
        """Raise UserError unless the key may command. Return a warning if the robot is silent."""
        try:
            with self.connect() as robot:
                robot.halts()
        except (RefusedError, KeyRefusedError) as error:
            raise UserError(
                f"--control needs a control key, and {self.label} refuses this one: {error}. "
                "Allow it on the robot with the role control, or leave out --control."
            ) from None
        except UserError as error:
            return f"the key could not be tried on {self.label}: {error}"
        return ""

    def report(self, level: Level, text: str) -> None:
        until = time.monotonic() + GOOD_NEWS_S if level == "info" else inf
        self._answer = CardNote(level, plain(f"{time.strftime('%H:%M:%S')} {text}")), until

    def view(self) -> RobotControlView:
        observed, profile, shape = self._fresh(), self.live.profile, self.live.shape
        situation, machine = observed.situation if observed else None, None
        if profile and shape:
            cruise_m_s = profile.control.cruise_speed_m_s
            machine = MachineView(shape.stated_width, cruise_m_s, profile.drive.by_person)
        return RobotControlView(
            label=self.label,
            name=self.name,
            problem=self._problem,
            situation=situation,
            machine=machine,
            busy=self._ordering.locked(),
            stop=self.stops.view(),  # before the answer, which is there once this has gone
            answer=self._answer[0] if time.monotonic() < self._answer[1] else None,
            asks_approach=bool(situation and situation.key == self._approach_in),
            heartbeat=self.heartbeats.view(),
        )

    def cancel(self, job_id: str, in_time: bool) -> None:
        """Cancel the job that the operator meant. If that is in doubt, only stop the robot."""
        observed = self._fresh()
        certain = in_time and observed is not None and observed.situation.job_id == job_id
        self.stops.ask(cancel=certain)
        if not certain:
            raise UserError(
                f"{self.name} may have another job by now, so it is only stopped. Cancel again."
            )

    def resume(self, page: str, situation: str, approach: bool, deadline: float) -> None:
        observed = self._fresh()
        if observed is None or observed.situation.key != situation:
            raise UserError(f"{self.name} is no longer as it was when you were asked. Look again.")
        counts, job = StopCounts(self.stops.count, observed.halts), observed.situation

        def send(robot: Robot) -> str:
            if observed._replace(status=robot.status().status).situation.key != situation:
                raise UserError("It is no longer as it was when you were asked. Look again.")
            self.check_unstopped(counts, deadline)
            try:
                answer = robot.resume(approach=approach, halts=counts.at_robot)
            except RefusedError as error:
                if not approach and APPROACH_ADVICE in str(error):
                    self._approach_in = situation
                raise
            self._approach_in = ""
            if job.heartbeat_s:
                self.heartbeats.hold(page, job.job_id, job.heartbeat_s)
            return answer

        self.check_unstopped(counts, deadline)
        self.set_moving("resumed", send)

    def check_unstopped(self, counts: StopCounts, deadline: float = inf) -> None:
        """Raise UserError if an order is overtaken or late. The robot's tickets do the rest."""
        if self.stops.view():
            raise UserError(f"{self.name} has a stop that is not acknowledged yet.")
        if self.stops.count != counts.asked_here or time.monotonic() > deadline:
            raise UserError(LATE)

    def set_moving(self, done: str, send: Callable[[Robot], str]) -> None:
        """Send an order from a thread of its own. It never waits behind another."""
        if not self._ordering.acquire(blocking=False):
            raise UserError(f"{self.name} has not answered the last order yet.")
        threading.Thread(target=self._send, args=(done, send), daemon=True).start()

    def close(self) -> None:
        """Stop a robot that is left without its heartbeat, or with an order under way."""
        if self.heartbeats.view() or self._ordering.locked():
            self.stops.ask()
        self.heartbeats.close()

    def _send(self, done: str, send: Callable[[Robot], str]) -> None:
        try:
            with self.connect() as robot:
                answer = send(robot)
            self.report(
                "warning" if SKIPS_WORK in answer else "info", f"{done.capitalize()}: {answer}"
            )
        except OutcomeUnknownError:
            self.stops.ask(reported=False)  # the client has tried only once
            self.report("error", f"Its answer was lost. It may have {done}, so a stop followed.")
        except UserError as error:
            self.report("error", f"Not {done}: {error}")
        finally:
            self._ordering.release()

    def _fresh(self) -> _Observed | None:
        observed = self._observed
        fresh = observed and time.monotonic() - observed.asked_at <= STATUS_TIMEOUT_S
        return observed if fresh else None

    def _observe(self, robot: Robot, asked_at: float, status: Status) -> None:
        self.heartbeats.observe(asked_at, status)
        try:
            self._observed, self._problem = _Observed(asked_at, status, robot.halts()), ""
        except RefusedError as error:
            self._problem = plain(f"This page cannot stop it: {error}.")
        except UserError:
            return  # the card tells of a silence
