"""All that a restarted centre must know. Places are in the plane of `origin`.

This is a stored format: the field names are the keys of the state file.
"""

import fcntl
import secrets
from math import dist, inf
from pathlib import Path
from typing import Literal, Self

import msgspec
import numpy as np
from msgspec import Struct
from shapely import Polygon, make_valid

from agent.geometry.geodesy import to_plane
from agent.schema.route import Origin
from agent.schema.sweep import SweepReport
from agent.schema.vehicles import Metres, Obstacle, Signed, Size, VehicleSpec
from profiles.errors import UserError
from profiles.files import atomic_write
from profiles.text import MEGABYTE, read_text
from tools.planning.allocation.geometry import Points, RoadLine, Shape, polygons, union
from tools.planning.allocation.records import FailedPass, Plough

LEDGER_FORMAT = 1
_NEAR_END_M = 0.5
_SHORTEST_M = 0.05  # of a strip, and of a gap between two


class SweptStrip(Struct, frozen=True, forbid_unknown_fields=True):
    """Ground that a blade has surely cleared."""

    axis: Points
    width_m: Size

    def __post_init__(self) -> None:
        if len(set(self.axis)) < 2:
            raise ValueError("a strip needs two different points")

    @property
    def shape(self) -> Shape:
        line = RoadLine.through(self.axis)
        return line.strip(0.0, line.length, 0.0, self.width_m)


class RobotRecord(Struct, kw_only=True, forbid_unknown_fields=True):
    """What is known of one robot."""

    build: VehicleSpec
    endpoint: str = ""
    place: tuple[Metres, Metres] | None = None  # as last heard
    heading: Signed | None = None
    doubt_m: Size = 0.0  # how far it may stand from there
    halts: int | None = None  # its count of stop and cancel orders, as far as they are explained
    out: str = ""  # why it gets no task until a person says so
    seen_standing: bool = False  # by the operator, since it fell silent
    removed: bool = False  # from the roads, by the operator's word
    errands: int = 0  # since anything was last swept
    failures: int = 0  # tasks in a row in which it did not get anywhere

    def plough(self, name: str) -> Plough | None:
        return self.place and Plough(name, self.build, complex(*self.place), self.heading)


class AssignmentShare(Struct, kw_only=True, forbid_unknown_fields=True):
    """A member's part in a task."""

    end: tuple[Metres, Metres, Signed]  # where it is to come to rest
    left_m: Signed = 0.0
    width_m: Size = 0.0  # that its blade surely clears
    swept: tuple[tuple[float, float], ...] = ()  # along the pass, as it last reported
    finished: bool = False
    tapers: tuple[tuple[Metres, Signed], ...] = ()  # along the pass and `left_m`, if that changes
    planned: tuple[Metres, Metres] | None = None  # along the pass; None: all of it

    @property
    def has_reached_its_end(self) -> bool:
        reached_m = max((to_m for _, to_m in self.swept), default=-inf)
        return self.planned is not None and reached_m > self.planned[1] - _NEAR_END_M

    def strip(self, line: RoadLine, from_m: float, to_m: float) -> SweptStrip:
        knots_m, lefts_m = np.array(self.tapers or [(0.0, self.left_m)]).T
        return SweptStrip(line.tapered(from_m, to_m, knots_m, lefts_m).coordinates, self.width_m)


class Assignment(Struct, kw_only=True, forbid_unknown_fields=True):
    """A task that has been given out, or is just about to be."""

    job_id: str
    purpose: str
    shares: dict[str, AssignmentShare]
    area: tuple[Points, ...]  # the outer ring, then the holes
    duration_s: float
    road: str = ""
    strip: SweptStrip | None = None  # None in an errand
    gain_m2: float = 0.0
    ending: str = ""  # why it is being called off
    at_fault: bool = False  # and whether that counts against trying the same again
    stage_starts: tuple[Metres, ...] = (0.0,)  # along the pass, of each of the job's last stages

    def __post_init__(self) -> None:
        if not self.area or min(map(len, self.area)) < 3:
            raise ValueError("an area needs rings of three points or more")

    @property
    def title(self) -> str:
        return f"{', '.join(self.shares)} {self.purpose}"

    @property
    def ground(self) -> Shape:
        """Its area, mended where rounding to the millimetre has made edges cross."""
        return union(polygons(make_valid(Polygon(self.area[0], self.area[1:]))))

    def strips(self, planned: bool = False) -> list[SweptStrip]:
        """Return what the members have reported as swept, or else what they are to sweep."""
        if self.strip is None:
            return []
        line = RoadLine.through(self.strip.axis)
        return [
            share.strip(line, start, end)
            for share in self.shares.values()
            for start, end in ([share.planned or (0.0, line.length)] if planned else share.swept)
            if end - start > _SHORTEST_M
        ]

    def stretches(self, report: SweepReport) -> tuple[tuple[float, float], ...]:
        """Return what a member reports as swept, along the whole pass."""
        first, found = report.stages - len(self.stage_starts), list[tuple[float, float]]()
        for each in (each for each in report.swept if first <= each.stage < report.stages):
            start_m = self.stage_starts[each.stage - first]
            from_m, to_m = round(start_m + each.from_m, 3), round(start_m + each.to_m, 3)
            if found and abs(from_m - found[-1][1]) < _SHORTEST_M:
                from_m = found.pop()[0]
            found.append((from_m, to_m))
        return tuple(found)


class Ledger(Struct, kw_only=True, forbid_unknown_fields=True):
    format: Literal[1]
    origin: Origin
    run: str  # begins the id of each of its jobs
    jobs: int = 0
    robots: dict[str, RobotRecord] = {}
    tasks: list[Assignment] = []
    swept: list[SweptStrip] = []  # by the tasks that are over
    setbacks: list[FailedPass] = []
    closed: list[str] = []
    obstacles: dict[str, Obstacle] = {}  # told of or seen; those that move are not kept

    def __post_init__(self) -> None:
        if any(name not in self.robots for task in self.tasks for name in task.shares):
            raise ValueError("a task has a member that is not among the robots")

    def forget_work(self) -> None:
        """Forget what was swept, as after new snow. Closed roads, obstacles and robots stay."""
        if self.tasks:
            raise UserError(
                f"a task may still be under way ({self.tasks[0].title}). "
                "Let the centre see it through before starting afresh."
            )
        self.swept, self.setbacks = [], []
        for entry in self.robots.values():
            entry.errands = 0


class _LedgerHeader(msgspec.Struct):
    format: int
    run: str


def new_ledger(origin: Origin, run: str = "") -> Ledger:
    return Ledger(format=1, origin=origin, run=run or f"centre-{secrets.token_hex(4)}")


def read_ledger(file: Path, origin: Origin) -> Ledger:
    """Return the saved ledger, or a new one if there is no such file."""
    if not file.exists():
        return new_ledger(origin)
    text = read_text(file, 100 * MEGABYTE)
    try:
        if (found := msgspec.json.decode(text, type=_LedgerHeader).format) != LEDGER_FORMAT:
            raise UserError(
                f"{file} has format {found}, and this fieldflock reads format {LEDGER_FORMAT}"
            )
        ledger = msgspec.json.decode(text, type=Ledger)
    except (msgspec.DecodeError, RecursionError) as error:
        raise UserError(
            f"{file} is not a centre's state, or is damaged ({error}). "
            "It was left as it is; move it, or name another --state."
        ) from None
    if not dist(to_plane(origin, ledger.origin.lat, ledger.origin.lon), (0, 0)) < 0.01:
        raise UserError(
            f"{file} is of roads whose first point was at ({ledger.origin.lat:.7f}, "
            f"{ledger.origin.lon:.7f}). Put that road first again, or name another --state."
        )
    return ledger


class LedgerStore:
    def __init__(self, file: Path) -> None:
        self.file, self._written = file, b""
        file.parent.mkdir(parents=True, exist_ok=True)
        self._lock = file.with_name(f".{file.name}.lock").open("ab")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise UserError(f"another centre is using {file}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def save(self, ledger: Ledger) -> None:
        data = msgspec.json.encode(ledger) + b"\n"
        if data != self._written:
            atomic_write(self.file, [data], draft=self.file.with_name(f".{self.file.name}.draft"))
            self._written = data
