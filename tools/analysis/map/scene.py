"""What the page is told of one moment, in the one plane of all robots, live or from logs."""

import threading
from cmath import isfinite
from collections.abc import Iterator, Sequence
from math import nan
from typing import Any, Literal, Protocol

import msgspec
import numpy as np
from msgspec import Struct

from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_plane, to_wgs84
from agent.runtime.job_preview import unpack_line
from agent.schema.link import Drawing
from agent.schema.route import Origin
from agent.schema.status import PeerReport, ProtectiveFieldReport
from profiles.errors import plain
from tools.analysis.map.machine_shape import MachineShape, MapOutline, MapPose, Point, point
from tools.analysis.map.track import CoverageTrack
from tools.analysis.status_text import FIX_NAMES
from tools.analysis.status_waits import (
    describe_lost_peer,
    describe_protective_field,
    describe_waits,
    is_lost,
    rounded_up,
)

TRACE_S = 60.0  # of errors, before the moment shown
COARSE_M = 0.1  # a drawing that is thinned by more says so
MARK_DIGITS = 6  # of a degree: 0.1 m, so that a mark at rest seldom changes

Level = Literal["error", "warning", "info"]


class MapFrame:
    """A tangent plane, centred on the first position that it is given."""

    def __init__(self) -> None:
        self._origin: Origin | None = None
        self._numbers: dict[Drawing, int] = {}
        self._lock = threading.Lock()
        self.drawings: list[bytes] = []  # as JSON

    def project_poses(self, lat: Array, lon: Array, heading_deg: Array, hitch_deg: Array) -> Array:
        """Return rows for `pose_of`, with NaN where a pose is unknown."""
        rows = np.full((len(lat), 4), nan)
        known = np.isfinite(lat + lon)
        if known.any():
            lat, lon = lat[known], lon[known]
            here, northward = self._project(lat, lon), self._project(lat + 1e-5, lon)
            with np.errstate(invalid="ignore"):  # the far side of the globe has no place here
                east, north = (northward - here).T
            yaw = np.arctan2(north, east) - np.radians(heading_deg[known])
            hitch = np.radians(np.nan_to_num(hitch_deg[known]))
            rows[known] = np.column_stack([here, yaw, hitch])
        return rows

    def project_marks(self, marks: Sequence["GroundMark"]) -> list[Point]:
        if not marks:
            return []
        places = self._project(*np.array([(mark.lat, mark.lon) for mark in marks]).T)
        return [point(complex(*place)) for place in places.tolist()]

    def add_drawing(self, drawing: Drawing) -> int:
        """Project a job's drawing, and return its index in `drawings`. A team shares one."""

        def moved(points: Array) -> Array:
            return self._project(*to_wgs84(drawing.origin, points[:, 0], points[:, 1]))

        def flat(rows: Array) -> list[float]:
            numbers: list[float] = rows[np.isfinite(rows).all(axis=1)].round(3).ravel().tolist()
            return numbers

        if drawing not in self._numbers:
            fields: dict[str, object] = {
                kind: [flat(moved(unpack_line(line))) for line in getattr(drawing, kind)]
                for kind in ("path", "work", "fence")
            }
            circles = np.array(drawing.obstacles).reshape(-1, 3)
            fields["obstacles"] = [flat(np.hstack([moved(c), c[:, 2:]])) for c in circles[:, None]]
            with self._lock:
                if drawing not in self._numbers:
                    self.drawings.append(msgspec.json.encode(fields))
                    self._numbers[drawing] = len(self.drawings) - 1
        return self._numbers[drawing]

    def origin_or(self, first: Origin) -> Origin:
        """Return the plane's origin, which is `first` if there was none."""
        with self._lock:
            self._origin = self._origin or first
            return self._origin

    def _project(self, lat: Array, lon: Array) -> Array:
        origin = self._origin or self.origin_or(Origin(float(lat[0]), float(lon[0])))
        return np.column_stack(to_plane(origin, lat, lon))


def pose_of(row: Array) -> MapPose:
    east, north, yaw, hitch = row.tolist()
    return MapPose(complex(east, north), yaw, hitch)


class CardNote(Struct, frozen=True):
    level: Level
    text: str


class GroundMark(Struct, frozen=True):
    """A circle of ground that a robot keeps clear of."""

    kind: Literal["peer", "silent", "unlocated", "obstacle", "moving"]
    name: str  # of a peer
    lat: float
    lon: float
    radius_m: float
    awaited: bool  # the robot waits or slows for it


class CardStatus(Struct, frozen=True, kw_only=True):
    """The part of a status that seldom changes."""

    state: str
    fix: str
    trusted: bool
    job_id: str
    job: str
    finished: bool
    length_m: float
    offset_m: float
    leader: str  # empty unless it follows one
    implement: bool
    notes: tuple[CardNote, ...]
    waiting_for: str
    protective_field: str  # its state; empty without one
    marks: tuple[GroundMark, ...]


class RobotCard(Struct, frozen=True, kw_only=True):
    """One robot. Numbers that are NaN reach the page as null."""

    name: str
    stale: str = ""  # a headline, if all the rest is not of this moment
    notes: Sequence[CardNote] = ()  # the map's own
    words: CardStatus | None = None
    place: Point | None = None
    mark_places: Sequence[Point] = ()  # of `words.marks`
    outline: MapOutline | None = None
    speed_m_s: float | None = None
    driven_m: float | None = None
    errors: Sequence[Sequence[float]] = ()  # rows of time, lateral error and gap error
    working_width_m: float | None = None
    width_stated: bool = False
    drawing: int | None = None
    track_rows: int = 0


class MapScene(Struct, frozen=True):
    time_s: float  # on the clock of tracks and errors
    clock: str
    robots: list[RobotCard]


class TimelineMark(Struct, frozen=True):
    at_s: float  # on the slider
    robot: str
    level: str
    text: str


class Timeline(Struct, frozen=True):
    """What the time slider needs."""

    length_s: float
    marks: list[TimelineMark]
    remarks: list[str]


class MapSource(Protocol):
    frame: MapFrame
    tracks: list[CoverageTrack]
    timeline: Timeline | None  # None when live

    def scene(self, at_s: float) -> MapScene: ...


def card_status(status: dict[str, Any], implement: bool, robot: str = "") -> CardStatus:
    """Summarise a status. It takes plain fields, so that logs of other versions serve too.

    `robot` is the --robot of a live one, for the advice.
    """
    job, gnss, team, pose = (status.get(part) or {} for part in ("job", "gnss", "team", "pose"))
    state, fix, leader = status["mode"], "no fix", team.get("leader", "")
    if state == "idle":
        state = "ready" if status["ready"] else "not ready"
    if gnss and gnss["age_s"] < 1 and gnss["fix"] != "none":
        fix = FIX_NAMES.get(gnss["fix"], gnss["fix"])
    peers = msgspec.convert(status.get("peers", ()), list[PeerReport])
    awaited = status.get("waiting_for", "")
    field = msgspec.convert(status.get("protective_field"), ProtectiveFieldReport | None)
    notes = [*_notes(status), *_peer_notes(status["name"], awaited, peers, robot)]
    if field and field.state != "clear":
        notes.append(CardNote("info", describe_protective_field(field)))
    return CardStatus(
        state=state,
        fix=fix,
        trusted=pose.get("trusted", False),
        job_id=job.get("id", ""),
        job=plain(job.get("name", "")),
        finished=job.get("finished", False),
        length_m=job.get("length_m", 0.0),
        offset_m=round(job.get("offset_m", 0.0), 1),
        leader="" if leader == status["name"] or status["mode"] == "idle" else plain(leader),
        implement=implement,
        notes=tuple(notes),
        waiting_for=plain(awaited),
        protective_field=field.state if field else "",
        marks=(*_peer_marks(awaited, peers), *_obstacle_marks(field)),
    )


def _peer_notes(name: str, awaited: str, peers: list[PeerReport], robot: str) -> Iterator[CardNote]:
    if awaited:
        yield CardNote("info", plain(next(describe_waits(name, awaited, peers))))
    for peer in filter(is_lost, peers):
        yield CardNote("warning", plain(describe_lost_peer(peer, robot)))


def _peer_marks(awaited: str, peers: list[PeerReport]) -> Iterator[GroundMark]:
    for peer in peers:
        if peer.lat is None or peer.lon is None or not (is_lost(peer) or peer.name == awaited):
            continue
        yield GroundMark(
            kind="silent" if peer.silent else "peer" if peer.located else "unlocated",
            name=plain(peer.name),
            lat=round(peer.lat, MARK_DIGITS),
            lon=round(peer.lon, MARK_DIGITS),
            radius_m=rounded_up(peer.radius_m),
            awaited=peer.name == awaited,
        )


def _obstacle_marks(field: ProtectiveFieldReport | None) -> Iterator[GroundMark]:
    if field and (seen := field.obstacle):
        lat, lon = round(seen.lat, MARK_DIGITS), round(seen.lon, MARK_DIGITS)
        kind: Literal["moving", "obstacle"] = "moving" if seen.moving else "obstacle"
        yield GroundMark(kind, "", lat, lon, rounded_up(seen.radius_m), awaited=True)


def _notes(status: dict[str, Any]) -> Iterator[CardNote]:
    levels: dict[str, Level] = {}
    for fault in status["faults"]:
        if fault["active"]:
            levels[fault["message"]] = "error" if fault["effect"] == "stop" else "warning"
        else:
            levels[fault["message"] + " (The stop holds until it is resumed.)"] = "warning"
    told = {fault["message"] for fault in status["faults"]}
    sentences = [status["stop_reason"], (status.get("sweep") or {}).get("stall", "")]
    if status["mode"] == "idle":
        sentences += status["not_ready"]
    levels |= {text: "warning" for text in sentences if text and text not in told}
    for text in sorted(levels, key=lambda text: levels[text] != "error"):
        yield CardNote(levels[text], plain(text))


def drawn_job(frame: MapFrame, drawing: Drawing) -> tuple[int, list[CardNote]]:
    """Add a job's drawing to the frame, and return its index and the notes on its limits."""
    notes = []
    if drawing.tolerance_m > COARSE_M:
        notes.append(f"The job is long, so it is drawn only to {drawing.tolerance_m:.1f} m.")
    if drawing.partial:
        notes.append("The job has too many work sections or fence holes to draw them all.")
    return frame.add_drawing(drawing), [CardNote("info", text) for text in notes]


def shape_fields(pose: MapPose, shape: MachineShape | None) -> dict[str, Any]:
    """Return a card's fields of geometry. With no heading or profile, a robot is only a point."""
    fields: dict[str, Any] = {"place": point(pose.position) if isfinite(pose.position) else None}
    if shape:
        fields["working_width_m"] = shape.working_width
        fields["width_stated"] = shape.stated_width is not None
        if isfinite(pose.position + pose.yaw + pose.hitch):
            fields["outline"] = shape.outline(pose)
    return fields


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
