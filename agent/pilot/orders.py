"""What an operator can ask of the pilot. Plain data: importing it loads no numpy."""

from msgspec import Struct

from agent.geometry.route import Fence, Route


class FollowJob(Struct, frozen=True, kw_only=True, tag="follow", forbid_unknown_fields=True):
    """Drive a route from where the robot stands to its end."""

    id: str  # unique to this giving of the job
    name: str  # for people: usually the file's name
    route: Route
    offset_m: float = 0.0  # to the left of the direction of travel on forward legs
    max_speed_m_s: float | None = None
    fence: Fence | None = None
    heartbeat_s: float | None = None  # stop when no Heartbeat has come for this long


Job = FollowJob


class Progress(Struct, frozen=True):
    leg: int
    distance_m: float  # along that leg


class _Order(Struct, frozen=True, kw_only=True, tag_field="order", forbid_unknown_fields=True):
    id: str = ""  # comes back in the Answer


class Start(_Order, frozen=True, kw_only=True, tag="start"):
    job: Job


class Stop(_Order, frozen=True, kw_only=True, tag="stop"):
    """Brake along the path and keep the job."""


class Resume(_Order, frozen=True, kw_only=True, tag="resume"):
    """Clear a stop and drive on."""


class Cancel(_Order, frozen=True, kw_only=True, tag="cancel"):
    """Stop, drop the job and hand the base back to its manual controls."""


class Heartbeat(_Order, frozen=True, kw_only=True, tag="heartbeat"):
    """The operator is still watching this job. It never starts a machine."""

    job_id: str


class Restore(_Order, frozen=True, kw_only=True, tag="restore"):
    """From the daemon itself after a restart: hold this job and wait for Resume."""

    job: Job
    progress: Progress


Order = Start | Stop | Resume | Cancel | Heartbeat | Restore


class Answer(Struct, frozen=True):
    id: str
    accepted: bool
    message: str  # a sentence for the operator
