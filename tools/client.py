"""The Python client of a running daemon (docs/link.md). It loads neither numpy nor asyncio."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

import msgspec
import zmq

from agent.link.connect import HandshakeMonitor, find_robot
from agent.link.endpoints import DEFAULT_ENDPOINT
from agent.schema import link
from agent.schema.elevation import Elevation
from agent.schema.jobs import FollowJob, Job, SweepJob, Team, TrailJob, check_tolerance
from agent.schema.link import Done, LogEntry, Refused, Reply, Request, StatusReply, TrailReply
from agent.schema.peers import FormationSlot, Shape
from agent.schema.route import Fence, Leg, Origin, Route
from agent.schema.sweep import Member, Move, Sweep
from agent.schema.vehicles import Obstacle, SweepSlot, VehicleSpec
from profiles.errors import UserError

if TYPE_CHECKING:
    from profiles.schema import Profile
    from tools.formats.rasters.ground import Dem

__all__ = [  # noqa: RUF022
    "Robot", "LogEntry",
    "UserError", "RefusedError", "NoAnswerError", "KeyRefusedError", "OutcomeUnknownError",
    "Job", "FollowJob", "TrailJob", "SweepJob", "Team", "Shape", "FormationSlot",
    "Origin", "Route", "Leg", "Fence", "Elevation",
    "Member", "VehicleSpec", "SweepSlot", "Sweep", "Move", "Obstacle",
]  # fmt: skip

CHECK_TIMEOUT_S = 60.0  # for the robot to check a long route, or hash a long log
DISK_TIMEOUT_S = 15.0  # for a part of a log, from a slow disk over a slow link
DRAWING_TIMEOUT_S = 5.0
TICKET_MARGIN_S = 1.0  # waited beyond a ticket's life, for the answer to travel
MAX_NAME_LENGTH = 64  # in a peer's message
_NO_FORGET = "This robot's release saves nothing that it learns: restart its daemon instead."
_NO_CLEAR = (
    "this robot's fieldflock is too old to know `clear`, so nothing was done. Update it; "
    "until then, `stop` and `resume` make it forget a silent robot that it is waiting for"
)
_NO_TRANSIT = (
    "this robot's fieldflock is too old for --approach and --return, so nothing was done. Update it"
)

Expected = TypeVar("Expected", bound=Reply)


class NoAnswerError(UserError):
    """The robot did not answer in time, or not readably."""


class KeyRefusedError(NoAnswerError):
    """The robot is there, but the keys do not fit."""


class OutcomeUnknownError(NoAnswerError):
    """An order that can start motion went unanswered. A stop was sent after it: see the text."""


class RefusedError(UserError):
    """The robot said no. `reason` is a word for programs."""

    def __init__(self, refusal: Refused) -> None:
        super().__init__(refusal.message)
        self.reason = refusal.reason


def unacknowledged(word: str, cause: UserError) -> NoAnswerError:
    return NoAnswerError(
        f"{word} NOT ACKNOWLEDGED: the machine may still be moving. "
        f"Use its emergency stop. ({cause})"
    )


@contextmanager
def _naming_old_robots(transit: bool) -> Iterator[None]:
    """Put the refusal of a robot that knows no approach or return into plain words."""
    try:
        yield
    except RefusedError as error:
        if not (transit and "unknown field" in str(error)):
            raise
        raise RefusedError(Refused(error.reason, _NO_TRANSIT)) from None


class Robot:
    """One daemon. Calls block until they are answered. Use one Robot in each thread."""

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        timeout_s: float = 2.0,
        *,
        keys: str | Path | None = None,
    ) -> None:
        folder = keys or os.environ.get("FIELDFLOCK_KEYS")
        self._target = find_robot(endpoint, Path(folder) if folder else None)
        self.endpoint = self._target.endpoint
        self._handshake: HandshakeMonitor | None = None
        self._timeout = timeout_s
        self._socket: zmq.Socket[bytes] | None = None
        self._number = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Drop the connection and anything not yet sent. The next call connects again."""
        self._end_handshake()
        if self._socket is not None:
            self._socket.close(linger=0)
            self._socket = None

    def status(self, at_most_s: float | None = None) -> StatusReply:
        return self._ask(link.GetStatus(), StatusReply, at_most_s=at_most_s or inf)

    def profile(self) -> "Profile":
        from profiles.schema import Profile

        fields = self._ask(link.GetProfile(), link.ProfileReply).table
        try:
            return msgspec.convert(fields, Profile)
        except msgspec.ValidationError as error:
            raise UserError(
                f"the robot's profile is not readable ({error}); "
                "install the same fieldflock on both computers"
            ) from None

    def trail(self, first: int | None = None) -> TrailReply:
        """Return recent trusted positions from number `first` on; with None, the next number."""
        return self._ask(link.GetTrail(first), TrailReply)

    def drawing(self) -> link.DrawingReply:
        """Return the job that the status names, as thinned lines."""
        return self._ask(link.GetDrawing(), link.DrawingReply, DRAWING_TIMEOUT_S)

    def follow(
        self,
        file: str | Path | None,
        offset_m: float = 0.0,
        max_speed_m_s: float | None = None,
        *,
        fence: str | Path | None = None,
        no_fence: bool = False,
        heartbeat_s: float | None = None,
        behind: str = "",
        gap_m: float = 0.0,
        point: str | None = None,
        dem: "str | Path | Dem | None" = None,
        corridor_m: float = 0.0,
        lidar: bool = False,
        protective_field: bool = True,
        tolerance_m: float | None = None,
        warn: Callable[[str], None] = warnings.warn,
        robot_warns: Callable[[str], None] | None = None,
        approach: bool = False,
        returns: bool = False,
        joins: Callable[[str], None] = lambda note: None,
    ) -> str:
        """Fit the path in `file` to this robot and start it. Return the job's id.

        Without a file it follows the trail of the peer `behind`. `warn` is given doubts about the
        path's file and the elevation raster `dem`, and the warnings with which the robot takes the
        job, unless `robot_warns` is there for those. With `tolerance_m` it drives through poor
        reception while the bound on its cross-track error is within that. With `approach` it first
        drives to the path's start, and with `returns` it ends where it stands now. `joins` is given
        the robot's sentence on where it joins the path.
        """
        from agent.geometry.spot_turns import with_arcs_only
        from tools.formats.jobs import (
            for_driver,
            path_job,
            trail_job,
            trail_with_terrain,
            with_terrain,
            with_transits,
        )
        from tools.formats.rasters.ground import Dem
        from tools.planning.formation_shapes import check_forward, check_lone_slot

        check_tolerance(tolerance_m)
        if (approach or returns) and (behind or file is None):
            raise UserError("--approach and --return are for a path that one robot drives alone")
        job: Job
        profile, boundary = self.profile(), None if fence is None else Path(fence)
        if file is not None:
            on_arcs = offset_m or behind or dem or lidar
            job = path_job(
                Path(file), with_arcs_only(profile) if on_arcs else profile, point, boundary, warn
            )
            job = for_driver(job, profile, no_fence, boundary)
            if behind:
                check_forward(job.route)
        elif no_fence:
            raise UserError("--no-fence is for a plan's file; a trail has no geofence of its own")
        elif not behind or point not in (None, "axle"):
            raise UserError("without a path, name a robot to follow; the rear axle takes its trail")
        else:
            job = trail_job(behind, self.status().status, boundary, warn)
        if behind:
            check_lone_slot(
                FormationSlot(self._name_behind(behind), gap_m, offset_m), profile, behind
            )
        job = msgspec.structs.replace(
            job,
            offset_m=float(offset_m),
            max_speed_m_s=None if max_speed_m_s is None else float(max_speed_m_s),
            heartbeat_s=None if heartbeat_s is None else float(heartbeat_s),
            team=Team(behind, float(gap_m)),
            protective_field=msgspec.UNSET if protective_field else False,
            position_tolerance_m=msgspec.UNSET if tolerance_m is None else float(tolerance_m),
        )
        if isinstance(job, FollowJob):
            raster = Dem(Path(dem)) if isinstance(dem, str | Path) else dem
            here = None
            if approach or returns:
                job, here = with_transits(job, self.status().status, approach, returns)
            job = with_terrain(job, profile, raster, corridor_m, lidar, warn, here)
        elif dem:
            raise UserError("--dem needs a path; on a trail, map the ground with --lidar")
        else:
            job = trail_with_terrain(job, profile, corridor_m, lidar)
        with _naming_old_robots(approach or returns):
            done = self._set_off(self.upload(job))
        joins(done.note)
        for warning in done.warnings:
            (robot_warns or warn)(warning)
        return job.id

    def _name_behind(self, leader: str) -> str:
        """Return this robot's name, if it could follow that leader."""
        reply = self.status()
        if leader == reply.status.name:
            raise UserError(f"{leader} cannot follow itself")
        if not reply.daemon.peer_links:
            raise UserError(
                f"{reply.status.name} has no peers; run it and {leader} each with the other "
                "as a --peer"
            )
        return reply.status.name

    def start(self, job: Job) -> str:
        """Send a job, wait while the robot checks it, and start it."""
        return self.set_off(self.upload(job))

    def upload(self, job: Job) -> str:
        """Have the robot check a job and hold it. Return the name that `set_off` needs."""
        from agent.schema.packed_job import pack_job

        self.status()  # find an absent robot now, not in the long wait for its check
        packed, upload = b"".join(pack_job(job)), os.urandom(8).hex()
        for offset in range(0, len(packed), link.PART_BYTES):
            data = packed[offset : offset + link.PART_BYTES]
            last = offset + len(data) == len(packed)
            part = link.PutJob(upload, offset, len(packed), data)
            self._ask(part, Done, CHECK_TIMEOUT_S if last else 0.0)
        return upload

    def halts(self, at_most_s: float = inf) -> int:
        """Return how many stop and cancel orders the daemon has had, also while it had no job."""
        return self._ask(link.GetTicket(), link.TicketReply, at_most_s=at_most_s).halts

    def place_obstacles(self, job_id: str, obstacles: Sequence[Obstacle]) -> str:
        """Add or move obstacles in a sweeping job. A radius of zero removes one."""
        ticket = self._ask(link.GetTicket(), link.TicketReply).ticket
        return self._ask(link.PutObstacles(job_id, tuple(obstacles), ticket), Done).message

    def set_off(self, upload: str, halts: int | None = None) -> str:
        """Start an uploaded job; with `halts`, only if nobody has stopped the robot since then."""
        return self._set_off(upload, halts).message

    def resume(
        self, tolerance_m: float | None = None, *, approach: bool = False, halts: int | None = None
    ) -> str:
        """Drive on. `tolerance_m` is as in `follow`, and holds for the rest of the job.

        With `approach` it first drives to where its work was interrupted. `halts` is as in
        `set_off`.
        """
        check_tolerance(tolerance_m)
        tolerance = msgspec.UNSET if tolerance_m is None else float(tolerance_m)
        ticket = self._ticket_unless_stopped(halts)
        request = link.ResumeJob(ticket.ticket, tolerance, approach or msgspec.UNSET)
        with _naming_old_robots(approach):
            return self._set_moving(request, ticket.life_s).message

    def reshape(self, shape: Shape) -> str:
        """Send a leader a new shape, unchecked: `fieldflock formation` plans safe ones."""
        ticket = self._ask(link.GetTicket(), link.TicketReply)
        request = link.ReshapeTeam(shape, ticket.ticket)
        return self._set_moving(request, ticket.life_s, "the team changes its shape").message

    def clear(self, name: str, parked: bool = False) -> str:
        """Free the ground of a peer that is silent or has no position. This robot may set off.

        With `parked` the peer stands for good where it was last heard; otherwise it has gone.
        """
        if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
            raise UserError(f"{name[:80]!r} is not a robot's name")
        ticket = self._ask(link.GetTicket(), link.TicketReply)
        request = link.ClearRobot(name, ticket.ticket, parked)
        try:
            return self._set_moving(request, ticket.life_s, f"{name} is cleared").message
        except RefusedError as error:
            if error.reason != "malformed":
                raise
            raise RefusedError(Refused(error.reason, _NO_CLEAR)) from None

    def forget(self) -> str:
        """Drop what the robot has learnt of its machine, as after a repair. It must not drive."""
        ticket = self._ask(link.GetTicket(), link.TicketReply)
        try:
            return self._ask(link.Forget(ticket.ticket), link.Done).message
        except RefusedError as error:
            if error.reason != "malformed":
                raise
            raise RefusedError(Refused(error.reason, _NO_FORGET)) from None

    def accept_base_station(self) -> str:
        """Take the RTK base station's new position for right. The robot still waits for resume."""
        ticket = self._ask(link.GetTicket(), link.TicketReply).ticket
        return self._ask(link.AcceptBaseStation(ticket), Done).message

    def stop(self) -> str:
        """Brake. This returns once the pilot has taken the order, not once the machine stands."""
        return self._halt(link.StopJob(), "STOP")

    def cancel(self) -> str:
        return self._halt(link.CancelJob(), "CANCEL")

    def heartbeat(self, job_id: str, heartbeat_s: float) -> bool:
        """Tell the robot that the job is still watched. False if that did not count.

        It gives up on a silent connection early enough for a new one to keep the job going.
        """
        timeout_s = heartbeat_s / 2
        try:
            ticket = self._ask(link.GetTicket(), link.TicketReply, at_most_s=timeout_s)
            self._ask(link.SendHeartbeat(job_id, ticket.ticket), Done, at_most_s=timeout_s)
        except RefusedError as error:
            if error.reason not in ("ticket", "pilot"):
                raise
            return False
        return True

    def logs(self) -> list[LogEntry]:
        """Return the robot's field logs, oldest first. The last is still being written."""
        logs: list[LogEntry] = []
        self.status()  # find an absent robot now, not in the long wait for its disk
        while True:
            after = logs[-1].name if logs else ""
            reply = self._ask(link.ListLogs(after), link.LogsReply, DISK_TIMEOUT_S)
            logs += reply.logs
            if not (reply.more and reply.logs and reply.logs[-1].name > after):
                return logs

    def fetch_log(
        self, log: LogEntry, folder: str | Path = ".", progress: Callable[[int], None] | None = None
    ) -> Path:
        """Copy a log into `folder`, going on from what is there. `progress` is given bytes."""
        from tools.log_download import fetch

        def read(offset: int) -> bytes:
            return self._ask(link.ReadLog(log.name, offset), link.LogPart, DISK_TIMEOUT_S).data

        def digest(size: int) -> str:
            request = link.DigestLog(log.name, size)
            return self._ask(request, link.DigestReply, CHECK_TIMEOUT_S).sha256

        return fetch(log, Path(folder), read, digest, progress or (lambda _: None))

    def _halt(self, request: Request, word: str) -> str:
        try:
            return self._ask(request, Done).message
        except (NoAnswerError, RefusedError) as error:
            raise unacknowledged(word, error) from None

    def _ticket_unless_stopped(self, halts: int | None) -> link.TicketReply:
        ticket = self._ask(link.GetTicket(), link.TicketReply)
        if halts not in (None, ticket.halts):
            raise UserError("somebody has just stopped it")
        return ticket

    def _set_off(self, upload: str, halts: int | None = None) -> Done:
        ticket = self._ticket_unless_stopped(halts)
        return self._set_moving(link.StartJob(upload, ticket.ticket), ticket.life_s)

    def _set_moving(self, request: Request, life_s: float, what: str = "the robot set off") -> Done:
        try:
            # By the time that this gives up the ticket is dead, wherever the order is held up.
            return self._ask(request, Done, life_s + TICKET_MARGIN_S)
        except KeyboardInterrupt:
            self.stop()
            raise
        except NoAnswerError:
            unknown = f"{self.endpoint} did not answer, so it is unknown whether {what}."
        try:
            self.stop()
        except NoAnswerError as error:
            raise OutcomeUnknownError(f"{unknown} {error}") from None
        raise OutcomeUnknownError(f"{unknown} A stop was sent after it, and acknowledged.")

    def _ask(
        self,
        request: Request,
        expected: type[Expected],
        at_least_s: float = 0.0,
        at_most_s: float = inf,
    ) -> Expected:
        try:
            reply = self._exchange(request, min(max(self._timeout, at_least_s), at_most_s))
        except BaseException:
            self.close()  # or ZeroMQ would deliver the request whenever the robot came back
            raise
        if isinstance(reply, Refused):
            raise RefusedError(reply)
        if not isinstance(reply, expected):
            raise NoAnswerError(f"{self.endpoint} answered another question than the one asked")
        return reply

    def _exchange(self, request: Request, timeout: float) -> Reply:
        self._number += 1
        deadline = time.monotonic() + timeout
        try:
            socket = self._socket or self._connect()
            socket.send(link.encode(self._number, request), zmq.DONTWAIT)
            while self._wait(socket, deadline):
                number, reply = link.decode_reply(socket.recv())
                if number == self._number:
                    return reply
        except (zmq.ZMQError, *link.UNREADABLE) as error:
            raise NoAnswerError(f"cannot talk to {self.endpoint}: {error}") from None
        handshake = self._handshake
        cause = handshake.timeout_cause() if handshake else "the link or the daemon is down"
        raise NoAnswerError(
            f"no answer from {self.endpoint} in {timeout:g} s; "
            f"{cause or 'is `fieldflock run` running there?'}"
        )

    def _wait(self, socket: "zmq.Socket[bytes]", deadline: float) -> bool:
        """Whether a reply has come."""
        poller = zmq.Poller()
        poller.register(socket, zmq.POLLIN)
        if self._handshake:
            poller.register(self._handshake.events, zmq.POLLIN)
        while (left := deadline - time.monotonic()) > 0:
            if socket in dict(poller.poll(int(1000 * left) + 1)):
                self._end_handshake()
                return True
            if self._handshake and (refusal := self._handshake.refusal()):
                raise KeyRefusedError(refusal)
        return False

    def _end_handshake(self) -> None:
        if self._handshake:
            self._handshake.close()
            self._handshake = None

    def _connect(self) -> "zmq.Socket[bytes]":
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._socket = socket
        socket.linger = 0
        socket.maxmsgsize = link.MAX_MESSAGE_BYTES
        self._target.secure(socket)
        self._handshake = HandshakeMonitor(socket, self._target)
        socket.connect(self.endpoint)
        return socket
