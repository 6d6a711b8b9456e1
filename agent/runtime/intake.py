"""Receives a job in parts and checks it beside the loop, before the pilot sees it."""

import asyncio
from collections import deque
from collections.abc import Callable
from math import isfinite

import structlog

from agent.link.messages import HEARTBEAT_RANGE_S, PART_BYTES, Done, PutJob, Refused, Reply
from agent.link.packed_job import check_size, unpack_job
from agent.link.server import Respond
from agent.pilot.orders import Job, SweepJob, TrailJob
from agent.pilot.team.messages import MOST_PEERS
from profiles.errors import UserError
from profiles.schema import Profile

MAX_NAME_LENGTH = 255
MAX_OFFSET = 1000.0  # m; what a peer message can tell
MAX_WORK_SECTIONS = 10_000
DROPPED = Refused(
    "job", "the job was dropped, because a stop or another job came in; send it again"
)

log = structlog.get_logger()


def check_job(job: Job, profile: Profile) -> None:
    from agent.geometry.drivable import check_route
    from agent.pilot.terrain_job import check_terrain

    if max(len(job.id), len(job.name)) > MAX_NAME_LENGTH:
        raise UserError(f"a job's id and name may have {MAX_NAME_LENGTH} characters at most")
    if not isfinite(job.offset_m):
        raise UserError(f"the offset must be a number of metres, not {job.offset_m}")
    limit = job.max_speed_m_s
    if limit is not None and not (isfinite(limit) and limit > 0):
        raise UserError(f"the speed limit must be above 0 m/s, not {limit}")
    least, most = HEARTBEAT_RANGE_S
    if job.heartbeat_s is not None and not least <= job.heartbeat_s <= most:
        raise UserError(f"the heartbeat must be {least:g} to {most:g} s, not {job.heartbeat_s:g}")
    if len(job.team.members) > MOST_PEERS:
        raise UserError(f"a team has {MOST_PEERS} robots at most")
    if abs(job.offset_m) > MAX_OFFSET:
        raise UserError(f"the offset may be {MAX_OFFSET:g} m at most, not {abs(job.offset_m):g}")
    if isinstance(job, TrailJob):
        return _check_trail_job(job)
    if isinstance(job, SweepJob):
        return _check_sweep_job(job)
    check_route(job.route, profile, job.offset_m, job.point)
    _check_work(job.work, job.length)
    check_terrain(job, profile)
    if job.fence is not None:
        from agent.geometry.fenced import check_fence

        check_fence(job.route, job.fence, profile, job.offset_m, job.point)


def _check_sweep_job(job: SweepJob) -> None:
    from agent.pilot.sweep.fitness import check_sweep_job
    from agent.runtime.planner_work import require_casadi

    require_casadi()
    _check_trail_job(job)
    check_sweep_job(job)


def _check_trail_job(job: TrailJob | SweepJob) -> None:
    if not (abs(job.origin.lat) < 90 and abs(job.origin.lon) <= 180):
        raise UserError("the job's origin is not a latitude and a longitude")
    if job.fence is not None:
        from agent.geometry.fenced import checked_area

        checked_area(job.fence, job.origin)


def _check_work(work: tuple[tuple[float, float], ...], length: float) -> None:
    if len(work) > MAX_WORK_SECTIONS:
        raise UserError(f"the job has {len(work)} work sections; the limit is {MAX_WORK_SECTIONS}")
    previous = 0.0
    for number, (start, end) in enumerate(work, 1):
        if not previous <= start < end <= length + 1e-3:  # false for a NaN too
            raise UserError(
                f"work section {number} runs from {start:g} to {end:g} m; sections must be in "
                f"order, apart, and within the path's {length:.1f} m"
            )
        previous = end


class _Upload:
    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self.size = size
        self.received = 0
        self.parts: deque[bytes] = deque()
        self.checked: Job | None = None

    def read(self, count: int) -> bytes:
        pieces = []
        while count and self.parts:
            part = self.parts.popleft()
            if len(part) > count:
                self.parts.appendleft(part[count:])
            pieces.append(part[:count])
            count -= len(pieces[-1])
        return b"".join(pieces)  # a large join lets go of the interpreter lock


class Intake:
    """Holds one job at a time, which bounds the memory that clients can take."""

    def __init__(self, check: Callable[[Job], None]) -> None:
        self._check = check
        self._upload: _Upload | None = None
        self._checking: asyncio.Task[None] | None = None

    @property
    def busy(self) -> bool:
        return self._checking is not None

    def put(self, part: PutJob, respond: Respond) -> None:
        if self.busy:
            return respond(Refused("busy", "another job is being checked; try again"))
        if part.offset == 0:
            try:
                check_size(part.size)
            except UserError as error:
                return respond(Refused("job", str(error)))
            self._upload = _Upload(part.upload, part.size)
        upload = self._upload
        if upload is None or upload.name != part.upload or upload.checked:
            return respond(DROPPED)
        if (part.offset, len(part.data)) != (
            upload.received,
            min(PART_BYTES, upload.size - upload.received),
        ):
            return respond(Refused("job", f"parts must come in order, {PART_BYTES} bytes each"))
        upload.parts.append(part.data)
        upload.received += len(part.data)
        if upload.received < upload.size:
            return respond(Done())
        self._checking = asyncio.create_task(self._finish(upload, respond))

    def take(self, name: str) -> Job | None:
        """The checked job of that upload, once."""
        upload = self._upload
        if upload is None or upload.name != name or upload.checked is None:
            return None
        self._upload = None
        return upload.checked

    def drop(self) -> None:
        self._upload = None

    async def _finish(self, upload: _Upload, respond: Respond) -> None:
        reply: Reply
        try:
            upload.checked = await asyncio.to_thread(self._open, upload)
            reply = Done() if self._upload is upload else DROPPED
        except UserError as error:
            reply = Refused("job", str(error))
        except Exception as error:
            log.exception("job_check_failed")
            reply = Refused("internal", f"the job could not be checked: {error!r}")
        if isinstance(reply, Refused):
            self.drop()
        self._checking = None
        respond(reply)

    def _open(self, upload: _Upload) -> Job:
        job = unpack_job(upload.read)
        self._check(job)
        return job
