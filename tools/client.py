"""The Python client of a running daemon (docs/link.md). It loads neither numpy nor asyncio."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

import msgspec
import zmq

from agent.link import messages
from agent.link.endpoints import DEFAULT_ENDPOINT, full_endpoint
from agent.link.messages import Done, Refused, Reply, Request, StatusReply, TrailReply
from agent.link.packed_job import pack_job
from agent.pilot.orders import FollowJob, Job
from profiles.errors import UserError

if TYPE_CHECKING:
    from profiles.schema import Profile

__all__ = ["NoAnswerError", "OutcomeUnknownError", "RefusedError", "Robot", "UserError"]

CHECK_TIMEOUT_S = 60.0  # for the robot to check a long route
TICKET_MARGIN_S = 1.0  # waited beyond a ticket's life, for the answer to travel

Expected = TypeVar("Expected", bound=Reply)


class NoAnswerError(UserError):
    """The robot did not answer in time, or not readably."""


class OutcomeUnknownError(NoAnswerError):
    """A start or resume went unanswered. The text says whether the stop sent after it arrived."""


class RefusedError(UserError):
    """The robot said no. `reason` is a word for programs."""

    def __init__(self, refusal: Refused) -> None:
        super().__init__(refusal.message)
        self.reason = refusal.reason


class Robot:
    """One daemon. Calls block until they are answered. Use one Robot in each thread."""

    def __init__(self, endpoint: str = DEFAULT_ENDPOINT, timeout_s: float = 2.0) -> None:
        self.endpoint = full_endpoint(endpoint)
        self._timeout = timeout_s
        self._socket: zmq.Socket[bytes] | None = None
        self._number = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Drops the connection and anything not yet sent. The next call connects again."""
        if self._socket is not None:
            self._socket.close(linger=0)
            self._socket = None

    def status(self) -> StatusReply:
        return self._ask(messages.GetStatus(), StatusReply)

    def profile(self) -> "Profile":
        from profiles.schema import Profile

        fields = self._ask(messages.GetProfile(), messages.ProfileReply).profile
        try:
            return msgspec.convert(fields, Profile)
        except msgspec.ValidationError as error:
            raise UserError(
                f"the robot's profile is not readable ({error}); "
                "install the same fieldflock on both computers"
            ) from None

    def trail(self, first: int | None = None) -> TrailReply:
        """Recent trusted positions from number `first` on; with None, just the next number."""
        return self._ask(messages.GetTrail(first), TrailReply)

    def follow(
        self, file: str | Path, offset_m: float = 0.0, max_speed_m_s: float | None = None
    ) -> str:
        """Fits the path in `file` to this robot and starts it. Gives the job's id."""
        from agent.geometry.fitting import fit_route
        from tools.formats.paths import read_waypoints

        file = Path(file)
        waypoints = read_waypoints(file)
        profile = self.profile()
        try:
            route = fit_route(waypoints, profile)
        except UserError as error:
            raise UserError(f"{file}: {error}") from None
        job = FollowJob(
            id=os.urandom(8).hex(),
            name=file.name.encode(errors="replace").decode(),
            route=route,
            offset_m=float(offset_m),
            max_speed_m_s=None if max_speed_m_s is None else float(max_speed_m_s),
        )
        self.start(job)
        return job.id

    def start(self, job: Job) -> str:
        """Sends a job, waits while the robot checks it, and starts it."""
        self.status()  # find an absent robot now, not in the long wait for its check
        packed, upload = b"".join(pack_job(job)), os.urandom(8).hex()
        for offset in range(0, len(packed), messages.PART_BYTES):
            data = packed[offset : offset + messages.PART_BYTES]
            last = offset + len(data) == len(packed)
            part = messages.PutJob(upload, offset, len(packed), data)
            self._ask(part, Done, CHECK_TIMEOUT_S if last else 0.0)
        ticket = self._ask(messages.GetTicket(), messages.TicketReply)
        return self._set_moving(messages.StartJob(upload, ticket.ticket), ticket.life_s)

    def resume(self) -> str:
        ticket = self._ask(messages.GetTicket(), messages.TicketReply)
        return self._set_moving(messages.ResumeJob(ticket.ticket), ticket.life_s)

    def stop(self) -> str:
        """Returns once the pilot has taken the order, not once the machine stands."""
        return self._halt(messages.StopJob(), "STOP")

    def cancel(self) -> str:
        return self._halt(messages.CancelJob(), "CANCEL")

    def _halt(self, request: Request, word: str) -> str:
        try:
            return self._ask(request, Done).message
        except (NoAnswerError, RefusedError) as error:
            raise NoAnswerError(
                f"{word} NOT ACKNOWLEDGED: the machine may still be moving. "
                f"Use its emergency stop. ({error})"
            ) from None

    def _set_moving(self, request: Request, ticket_life: float) -> str:
        try:
            # By the time that this gives up the ticket is dead, wherever the order is held up.
            return self._ask(request, Done, ticket_life + TICKET_MARGIN_S).message
        except KeyboardInterrupt:
            self.stop()
            raise
        except NoAnswerError:
            unknown = f"{self.endpoint} did not answer, so it is unknown whether the robot set off."
        try:
            self.stop()
        except NoAnswerError as error:
            raise OutcomeUnknownError(f"{unknown} {error}") from None
        raise OutcomeUnknownError(f"{unknown} A stop was sent after it, and acknowledged.")

    def _ask(self, request: Request, expected: type[Expected], at_least_s: float = 0.0) -> Expected:
        try:
            reply = self._exchange(request, max(self._timeout, at_least_s))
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
            socket.send(messages.encode(self._number, request), zmq.DONTWAIT)
            while (left := deadline - time.monotonic()) > 0 and socket.poll(int(1000 * left) + 1):
                number, reply = messages.decode_reply(socket.recv())
                if number == self._number:
                    return reply
        except (zmq.ZMQError, *messages.UNREADABLE) as error:
            raise NoAnswerError(f"cannot talk to {self.endpoint}: {error}") from None
        raise NoAnswerError(
            f"no answer from {self.endpoint} in {timeout:g} s; is `fieldflock run` running there?"
        )

    def _connect(self) -> "zmq.Socket[bytes]":
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._socket = socket
        socket.linger = 0
        socket.maxmsgsize = messages.MAX_MESSAGE_BYTES
        socket.ipv6 = "[" in self.endpoint
        socket.connect(self.endpoint)
        return socket
