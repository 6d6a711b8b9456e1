"""Where operators' orders wait for the next tick, and are answered after it."""

from collections.abc import Iterable
from math import inf

from msgspec import Struct

from agent.link.messages import (
    TICKET_LIFE_S,
    CancelJob,
    Done,
    GetTicket,
    Motion,
    OrderRequest,
    PutJob,
    PutObstacles,
    Refused,
    Reply,
    ReshapeTeam,
    ResumeJob,
    SendHeartbeat,
    StartJob,
    StopJob,
    TicketReply,
)
from agent.link.server import Respond
from agent.link.tickets import Tickets
from agent.pilot.orders import (
    Answer,
    Cancel,
    Heartbeat,
    Order,
    PlaceObstacles,
    Reshape,
    Resume,
    Start,
    Stop,
)
from agent.pilot.status import JobReport
from agent.runtime.intake import DROPPED, Intake

_STALE = Refused(
    "ticket", "the order was ignored: it came late or twice, or a stop overtook it; give it again"
)


class _Waiting(Struct):
    order: Order
    expiry: float
    senders: list[Respond]

    def respond(self, reply: Reply) -> None:
        for respond in self.senders:
            respond(reply)


class Desk:
    """A tick gets at most one stop, cancel, order to move and heartbeat, however many are sent."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._tickets = Tickets()
        self._halts: dict[type[Order], _Waiting] = {}
        self._motion: _Waiting | None = None
        self._beat: _Waiting | None = None
        self._taken: dict[str, _Waiting] = {}
        self._count = 0
        self._halts_had = 0

    def handle(
        self,
        request: OrderRequest,
        respond: Respond,
        now: float,
        moving: bool,
        job: JobReport | None = None,
    ) -> None:
        match request:
            case StopJob():
                self._halt(Stop, respond)
            case CancelJob():
                self._halt(Cancel, respond)
            case GetTicket():
                respond(TicketReply(self._tickets.issue(now), TICKET_LIFE_S, self._halts_had))
            case PutJob() if moving or self._motion:
                # Checking a route competes with the control task, so it is only done at rest.
                respond(Refused("busy", "the robot is driving; stop it before giving another job"))
            case PutJob():
                self._intake.put(request, respond)
            case StartJob() | ResumeJob() | ReshapeTeam() | PutObstacles():
                self._move(request, respond, now)
            case SendHeartbeat():
                respond(self._hear(request, now, job))

    def take(self, now: float) -> tuple[Order, ...]:
        """The orders for the tick at `now`. Any halt among them was sent before the motion."""
        waiting = list(self._halts.values())
        if self._motion and now > self._motion.expiry:
            self._motion.respond(_STALE)
        elif self._motion:
            waiting.append(self._motion)
        if self._beat and now <= self._beat.expiry:
            waiting.append(self._beat)
        self._halts, self._motion, self._beat = {}, None, None
        self._taken = {entry.order.id: entry for entry in waiting}
        return tuple(entry.order for entry in waiting)

    def answer(self, answers: Iterable[Answer]) -> None:
        for answer in answers:
            if entry := self._taken.pop(answer.id, None):
                message = answer.message
                entry.respond(Done(message) if answer.accepted else Refused("pilot", message))

    def _halt(self, kind: type[Stop | Cancel], respond: Respond) -> None:
        self._halts_had += 1
        self._tickets.void_all()
        self._intake.drop()
        if self._motion:
            self._motion.respond(_STALE)
            self._motion = None
        entry = self._halts.setdefault(kind, _Waiting(kind(id=self._next_id()), inf, []))
        entry.senders.append(respond)

    def _move(self, request: Motion, respond: Respond, now: float) -> None:
        expiry = self._tickets.redeem(request.ticket, now)
        if expiry is None:
            respond(_STALE)
        elif self._motion or self._intake.busy:
            respond(Refused("busy", "another order is under way; try again"))
        elif isinstance(request, ResumeJob):
            self._motion = _Waiting(Resume(id=self._next_id()), expiry, [respond])
        elif isinstance(request, ReshapeTeam):
            order = Reshape(id=self._next_id(), shape=request.shape)
            self._motion = _Waiting(order, expiry, [respond])
        elif isinstance(request, PutObstacles):
            placing = PlaceObstacles(
                id=self._next_id(), job_id=request.job_id, obstacles=request.obstacles
            )
            self._motion = _Waiting(placing, expiry, [respond])
        elif job := self._intake.take(request.upload):
            self._motion = _Waiting(Start(id=self._next_id(), job=job), expiry, [respond])
        else:
            respond(DROPPED)

    def _hear(self, request: SendHeartbeat, now: float, job: JobReport | None) -> Reply:
        if job is None or job.id != request.job_id or job.heartbeat_s is None:
            return Refused("pilot", "the robot has no such job that asks for a heartbeat")
        expiry = self._tickets.redeem(request.ticket, now, job.heartbeat_s / 2)
        if expiry is None:
            return Refused("ticket", "the heartbeat was ignored: it came late or twice")
        self._beat = _Waiting(Heartbeat(id=self._next_id(), job_id=job.id), expiry, [])
        return Done()

    def _next_id(self) -> str:
        self._count += 1
        return str(self._count)
