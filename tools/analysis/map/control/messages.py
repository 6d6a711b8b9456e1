"""What the page and its server tell each other about control. A robot goes by its --robot."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from tools.analysis.map.scene import CardNote

Text = Annotated[str, Meta(max_length=300)]


class _PageRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    page: Annotated[str, Meta(min_length=1, max_length=64)]  # new each time that the page loads


class PageBeat(_PageRequest, frozen=True):
    """Asks for the state. With a fresh ticket it is also a heartbeat for what the page holds."""

    ticket: Text = ""


class PageStop(_PageRequest, frozen=True):
    robots: tuple[str, ...] | None = None  # None is all
    taken_by: Text = ""  # the run that has this stop already, if it is only asked for again


class PageCancel(_PageRequest, frozen=True):
    robot: str
    job_id: str
    ticket: Text


class PageResume(_PageRequest, frozen=True):
    robot: str
    situation: str  # that the operator was asked about
    ticket: Text
    approach: bool = False


class PreviewSettings(_PageRequest, frozen=True):
    robots: tuple[str, ...]
    choice: Text = ""  # the value of a FileChoice
    origin: Text = ""  # LAT,LON, for a file in metres
    width_m: float | None = None
    speed_m_s: float | None = None
    whole: bool = False
    no_fence: bool = False


class PagePrepare(_PageRequest, frozen=True):
    """Has the robots check and hold previewed jobs. Nothing moves yet."""

    preview: str
    jobs: tuple[Annotated[int, Meta(ge=0)], ...]
    approach: bool = False
    returns: bool = False
    heartbeat_s: float | None = None


class PageStart(_PageRequest, frozen=True):
    offer: str
    ticket: Text


class PageDiscard(_PageRequest, frozen=True):
    pass


class UploadedFile(Struct, frozen=True):
    name: str
    size: Annotated[int, Meta(ge=0)]


class PageUpload(_PageRequest, frozen=True):
    """The first line of an upload. The files' bytes follow it, in this order."""

    files: tuple[UploadedFile, ...]


class StopView(Struct, frozen=True):
    """A stop that the robot has not acknowledged yet."""

    number: int
    age_s: float
    problem: str


class HeartbeatView(Struct, frozen=True):
    page: str
    heartbeat_s: float
    counted: bool  # the robot has taken one within half of that time


class MachineView(Struct, frozen=True):
    """The part of a profile that the preview's form needs."""

    width_m: float | None
    cruise_m_s: float
    by_person: bool


class SituationView(Struct, frozen=True):
    """What the operator is asked about before a resume or a cancel."""

    key: str  # changes with the job, the mode, the faults that stop it and any stop order
    job_id: str  # empty without a job, or once it is finished
    job: str
    heartbeat_s: float | None
    reason: str  # why it stands; empty if there is nothing to resume


class RobotControlView(Struct, frozen=True, kw_only=True):
    label: str
    name: str
    problem: str  # why it takes no orders
    situation: SituationView | None  # None while it is silent
    machine: MachineView | None
    busy: bool
    answer: CardNote | None  # to the last order
    asks_approach: bool
    stop: StopView | None
    heartbeat: HeartbeatView | None


class FileChoice(Struct, frozen=True):
    """One way to use a file: `path#N` drives its entry N, and `field#N` plans inside it."""

    value: str
    label: str


class JobView(Struct, frozen=True):
    robot: str
    text: str
    drawing: int
    problem: str  # why the robot would refuse it
    started: bool


class DraftView(Struct, frozen=True, kw_only=True):
    """The dropped files, and their preview."""

    id: str  # new for each preview
    name: str
    working: bool
    kind: Literal["", "path", "plan", "field"] = ""
    choices: tuple[FileChoice, ...] = ()
    choice: str = ""
    needs_origin: bool = False
    summary: tuple[str, ...] = ()
    notes: tuple[CardNote, ...] = ()
    outline: int | None = None  # the drawing of a field that has no plan
    jobs: tuple[JobView, ...] = ()


class OfferView(Struct, frozen=True):
    """A start that waits for the operator's confirmation."""

    id: str
    state: Literal["checking", "ready", "refused"]
    notes: tuple[CardNote, ...]


class ControlView(Struct, frozen=True, kw_only=True):
    run: str  # new each time that the map is started
    serial: int  # answers can overtake each other
    beat_ticket: str
    order_ticket: str
    robots: list[RobotControlView]
    draft: DraftView | None
    offer: OfferView | None
