"""Carries out the page's requests. None waits for a robot: the answers come with later states."""

import itertools
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Self

from agent.runtime.order_queue import Tickets
from agent.schema.link import HEARTBEAT_RANGE_S, TICKET_LIFE_S
from profiles.errors import UserError, quoted
from tools.analysis.map.control import messages
from tools.analysis.map.control.draft import FileDraft
from tools.analysis.map.control.offer import OfferedJob, StartOffer
from tools.analysis.map.control.preview import PreviewRobot
from tools.analysis.map.control.robot_control import LATE, RobotControl
from tools.analysis.map.live import LiveSource
from tools.client import unacknowledged
from tools.formats.jobs import new_id
from tools.planning.coverage.options import check_range

CLOSING_S = 2.5  # for which stops are still tried when the map ends
REMEMBERED_ORDERS = 64


class MapController:
    """Tickets do from the page to here what they do on the link: they void a late order."""

    def __init__(self, source: LiveSource, keys: Path | None = None) -> None:
        self.frame = source.frame
        self._robots = {
            live.label: RobotControl(live, source.robots, keys) for live in source.robots
        }
        self._beat_tickets, self._order_tickets = Tickets(), Tickets()
        self._run, self._serials = new_id(), itertools.count()
        # A browser sends a request again if its connection breaks before the answer. To refuse
        # the copy would tell the operator that nothing was done.
        self._obeyed: deque[object] = deque(maxlen=REMEMBERED_ORDERS)
        self._lock = threading.Lock()  # never held while waiting, since a stop takes it
        self._draft: FileDraft | None = None
        self._offer: StartOffer | None = None
        self._closing = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Raise UserError if a stop is left unacknowledged."""
        with self._lock:
            self._closing = True
        for robot in self._robots.values():
            robot.close()
        self.replace_draft(None)
        deadline = time.monotonic() + CLOSING_S
        if names := [each.name for each in self._robots.values() if not each.stops.close(deadline)]:
            raise unacknowledged("STOP", UserError(f"no answer from {', '.join(names)}"))

    def check_keys(self) -> list[str]:
        """Raise UserError if a robot lets this key only look. Return warnings of silent ones."""
        with ThreadPoolExecutor(len(self._robots)) as pool:
            return list(filter(None, pool.map(RobotControl.check_key, self._robots.values())))

    def view(self, page: str) -> messages.ControlView:
        with self._lock:
            draft, offer, now = self._draft, self._offer, time.monotonic()
            return messages.ControlView(
                run=self._run,
                serial=next(self._serials),
                beat_ticket=self._beat_tickets.issue(now),
                order_ticket=self._order_tickets.issue(now),
                robots=[robot.view() for robot in self._robots.values()],
                draft=draft.view() if draft and draft.page == page else None,
                offer=offer.view() if offer and offer.page == page else None,
            )

    def beat(self, request: messages.PageBeat) -> None:
        with self._lock:
            expiry = self._beat_tickets.redeem(request.ticket, time.monotonic())
        if expiry is not None:
            for robot in self._robots.values():
                if not robot.stops.view():  # if the stop cannot get through, the silence may
                    robot.heartbeats.beat(request.page, expiry - TICKET_LIFE_S)

    def stop(self, request: messages.PageStop) -> None:
        if request.taken_by == self._run:
            return
        with self._lock:
            self._void_orders()
            for label in self._robots if request.robots is None else request.robots:
                self._robot(label).stops.ask()

    def cancel(self, request: messages.PageCancel) -> None:
        with self._lock:
            if request in self._obeyed:
                return
            in_time = self._order_tickets.redeem(request.ticket, time.monotonic()) is not None
            self._void_orders()
            self._robot(request.robot).cancel(request.job_id, in_time)
            self._obeyed.append(request)

    def resume(self, request: messages.PageResume) -> None:
        with self._lock:
            if request in self._obeyed:
                return
            deadline, robot = self._redeem(request.ticket), self._robot(request.robot)
            robot.resume(request.page, request.situation, request.approach, deadline)
            self._obeyed.append(request)

    def replace_draft(self, draft: FileDraft | None) -> None:
        with self._lock:
            old, self._draft, self._offer = self._draft, draft, None
        if old:
            old.close()

    def discard(self, request: messages.PageDiscard) -> None:
        if (draft := self._draft) and draft.page == request.page:
            self.replace_draft(None)

    def preview(self, request: messages.PreviewSettings) -> None:
        robots = []
        for control in map(self._robot, dict.fromkeys(request.robots)):
            profile, reply = control.live.profile, control.live.latest[1]
            if profile is None or reply is None:
                raise UserError(f"{control.name} has not told its profile, which a preview needs.")
            robots.append(PreviewRobot(control.label, control.name, profile, reply.status.pose))
        if not robots:
            raise UserError("Choose a robot.")
        with self._lock:
            draft, self._offer = self._draft_of(request.page), None
        draft.preview(request, robots)
        with self._lock:
            self._offer = None  # one may have been made of the last preview meanwhile

    def prepare(self, request: messages.PagePrepare) -> None:
        check_range("The heartbeat", request.heartbeat_s, *HEARTBEAT_RANGE_S, "s")
        with self._lock:
            draft, self._offer = self._draft_of(request.page), None
            chosen = draft.jobs(request.preview, request.jobs)
            if not chosen or len({each.robot for each in chosen}) < len(chosen):
                raise UserError("Choose one job for each robot that is to start.")
            jobs = [
                OfferedJob(self._robot(e.robot), e.job, request, partial(draft.mark_started, e))
                for e in chosen
            ]
            self._offer = StartOffer(request.page, jobs)

    def start(self, request: messages.PageStart) -> None:
        with self._lock:
            if request in self._obeyed:
                return
            deadline, offer = self._redeem(request.ticket), self._offer
            if offer is None or (offer.id, offer.page) != (request.offer, request.page):
                raise UserError(LATE)
            self._offer = None
            offer.start(deadline)
            self._obeyed.append(request)

    def _void_orders(self) -> None:
        self._order_tickets.void_all()
        self._offer = None

    def _redeem(self, ticket: str) -> float:
        deadline = self._order_tickets.redeem(ticket, time.monotonic())
        if deadline is None or self._closing:
            raise UserError(LATE)
        return deadline

    def _robot(self, label: str) -> RobotControl:
        if label not in self._robots:
            raise UserError(f"This map has no robot {quoted(label)}.")
        return self._robots[label]

    def _draft_of(self, page: str) -> FileDraft:
        if self._draft is None or self._draft.page != page:
            raise UserError("The file is gone, since another page has dropped one. Drop it again.")
        return self._draft
