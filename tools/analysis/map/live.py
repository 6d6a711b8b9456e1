"""Robots as they are now. It asks only for status, profile and drawing, which any role may."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import inf, nan

import msgspec
import numpy as np
from msgspec.structs import replace

from agent.runtime.job_preview import with_way
from agent.schema.link import StatusReply
from agent.schema.status import Status
from agent.schema.transit import ArcWay
from profiles.errors import UserError, plain
from profiles.schema import Profile
from tools.analysis.logs.history import MOVING_MODES, gap_columns
from tools.analysis.map import scene
from tools.analysis.map.machine_shape import MachineShape
from tools.analysis.map.scene import CardNote, MapFrame, MapScene, RobotCard, Timeline, pose_of
from tools.analysis.map.track import CoverageTrack
from tools.analysis.status_poller import STATUS_TIMEOUT_S, StatusPoller
from tools.analysis.status_text import peer_problems
from tools.client import KeyRefusedError, RefusedError, Robot

RETRY_S = 5.0  # after a profile or a drawing did not come


class LiveRobot(StatusPoller):
    """Keeps one robot's card and track. An `observer` hears each status, in the polling thread."""

    def __init__(self, label: str, robot: Robot, frame: MapFrame) -> None:
        super().__init__(label, robot)
        self.track = CoverageTrack(STATUS_TIMEOUT_S)
        self._frame = frame
        self._seen = (self.latest[0], RobotCard(name=plain(label)))
        self._errors: deque[tuple[float, float, float]] = deque()
        self.shape: MachineShape | None = None
        self.profile: Profile | None = None
        self.observer: Callable[[Robot, float, Status], None] | None = None
        self._profiled = False
        self._uptime = inf
        self._drawn: tuple[str, int | None, list[CardNote]] = ("", None, [])  # by the job's id
        self._drawn_way: ArcWay | None = None
        self._fetch_notes: list[CardNote] = []
        self._retry_at = -inf

    def poll(self) -> None:
        super().poll()
        when, reply = self.latest
        if self.error or reply is None:
            self.track.end()
            self._profiled = False  # it may come back as another machine
            return
        self._profiled &= reply.daemon.uptime_s >= self._uptime
        self._uptime = reply.daemon.uptime_s
        self._add_status(when, reply)
        if self.observer:
            self.observer(self._robot, when, reply.status)
        if when >= self._retry_at:
            self._fetch_shape_and_job(reply)

    def card(self, now: float) -> RobotCard:
        (when, card), error = self._seen, self.error
        card = replace(card, track_rows=len(self.track))
        if not error and now - when <= STATUS_TIMEOUT_S:
            return card if card.words else replace(card, stale="Calling")
        stale = f"SILENT for {scene.duration_text(now - when)}" if card.words else "NO ANSWER"
        if isinstance(error, KeyRefusedError | RefusedError):
            stale = "REFUSED"
        notes = [CardNote("error", plain(str(error)))] if error else []
        return replace(card, stale=stale, notes=notes)

    def _fetch_shape_and_job(self, reply: StatusReply) -> None:
        """Fetch the profile and the job's drawing once; the drawing again for each new way."""
        job, self._fetch_notes = reply.status.job, []
        try:
            if not self._profiled:
                self.profile = profile = self._robot.profile()
                self.shape = msgspec.convert(profile, MachineShape, from_attributes=True)
                self._profiled = True
            way = job.progress.transit.way if job and job.progress.transit else None
            if job and (job.id, way) != (self._drawn[0], self._drawn_way):
                answer = self._robot.drawing()
                if drawing := answer.drawing:
                    drawn = scene.drawn_job(self._frame, with_way(drawing, way))
                    self._drawn, self._drawn_way = (answer.job_id, *drawn), way
        except (UserError, ValueError) as error:
            lacking = "job" if self._profiled else "outline"
            problem = plain(f"Its {lacking} cannot be drawn: {error}")
            self._fetch_notes = [CardNote("warning", problem)]
            self._retry_at = time.monotonic() + RETRY_S

    def _add_status(self, when: float, reply: StatusReply) -> None:
        status, fields = reply.status, msgspec.to_builtins(reply.status)
        pose, job = status.pose, status.job
        angles = (pose.lat, pose.lon, pose.heading_deg, pose.hitch_deg) if pose else (nan,) * 4
        map_pose = pose_of(self._frame.project_poses(*np.array(angles, dtype=float)[:, None])[0])
        self.track.add(when, map_pose, self.shape, status.implement)

        tracking = status.mode in MOVING_MODES and pose and pose.heading_deg is not None
        lateral = job.lateral_error_m if job and tracking else nan
        self._errors.append((when, lateral, gap_columns(fields).get("gap_error_m", nan)))
        while self._errors[0][0] < when - scene.TRACE_S:
            self._errors.popleft()

        _, drawing, notes = self._drawn if job and job.id == self._drawn[0] else ("", None, [])
        problems = [*reply.daemon.warnings, *peer_problems(reply)]
        warnings = [CardNote("warning", plain(text)) for text in problems]
        words = scene.card_status(fields, status.implement, self.label)
        card = RobotCard(
            name=plain(status.name),
            notes=[*warnings, *self._fetch_notes, *notes],
            words=words,
            mark_places=self._frame.project_marks(words.marks),
            speed_m_s=pose.speed_m_s if pose else None,
            driven_m=job.driven_m if job else None,
            errors=list(self._errors),
            drawing=drawing,
            **scene.shape_fields(map_pose, self.shape),
        )
        self._seen = when, card


class LiveSource:
    """The map's source for live robots."""

    def __init__(self, robots: Mapping[str, Robot]) -> None:
        self.frame = MapFrame()
        self.timeline: Timeline | None = None
        self.robots = [LiveRobot(label, robot, self.frame) for label, robot in robots.items()]
        self.tracks = [robot.track for robot in self.robots]

    @contextmanager
    def polling(self) -> Iterator[None]:
        ending = threading.Event()
        for robot in self.robots:
            threading.Thread(target=robot.run, args=(ending,), daemon=True).start()
        try:
            yield
        finally:
            ending.set()

    def scene(self, at_s: float = 0.0) -> MapScene:
        now = time.monotonic()
        cards = [robot.card(now) for robot in self.robots]
        names = [card.name for card in cards]
        for index, robot in enumerate(self.robots):
            if names.count(names[index]) > 1:
                cards[index] = replace(cards[index], name=f"{names[index]} ({plain(robot.label)})")
        return MapScene(now, time.strftime("%H:%M:%S"), cards)
