"""What robots tell each other, ten times a second.

Records travel as arrays, to spare the WLAN. New fields go at the end, with defaults. Every number
is bounded, so that a message that decodes holds nothing that is not finite.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from agent.schema.right_of_way import Outline, RightOfWayMessage
from agent.schema.sweep_messages import SweepMessage
from agent.schema.vehicles import ArrayRecord

LINK_TIMEOUT_S = 1.5  # of silence that prediction rides through
MAX_PEERS = 64
MAX_CLOCK_S = 1e10
MAX_TOLD_SPEED_M_S = 100.0  # keeps any speed within the bounds of a message
PLAN_STEP_S = 0.2  # between the rates of a plan

Name = Annotated[str, Meta(max_length=64)]
ClockTime = Annotated[float, Meta(ge=-MAX_CLOCK_S, le=MAX_CLOCK_S)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]
Distance = Annotated[float, Meta(ge=-1e8, le=1e8)]
Span = Annotated[float, Meta(ge=0.1, le=1e4)]
Size = Annotated[float, Meta(ge=0, le=100)]
Small = Annotated[float, Meta(ge=-1000, le=1000)]  # speeds, angles, curvatures, gaps, offsets
MillimetreRate = Annotated[int, Meta(ge=0, le=10**6)]  # whole numbers are shorter
Count = Annotated[int, Meta(ge=0, le=2**40)]


class FormationSlot(ArrayRecord, frozen=True):
    name: Name
    gap_m: Annotated[float, Meta(ge=0, le=1000)]  # behind the leader, along the path
    offset_m: Small  # left of the path


class Shape(ArrayRecord, frozen=True):
    """New slots, and the stretches of the leader's way over which gaps and offsets change."""

    id: Name
    slots: Annotated[tuple[FormationSlot, ...], Meta(max_length=MAX_PEERS)]
    gaps_in_m: Distance  # ahead of where the leader is as this is sent
    gaps_over_m: Span
    offsets_in_m: Distance
    offsets_over_m: Span


class Footprint(ArrayRecord, frozen=True):
    """Where a machine is, and the ground that it takes up."""

    lat: Latitude
    lon: Longitude
    yaw: Small | None  # anticlockwise from true east; None: it may face any way
    speed: Small
    tail: Size  # behind the rear axle, with any trailer
    nose: Size
    half_width: Size
    braking: Annotated[float, Meta(ge=0.01, le=100)]
    outline: Outline | None = None  # where one rectangle is not enough: a trailer, an implement
    hitch: Small = 0  # the trailer's heading minus the machine's
    crab: Small = 0  # its body travels at this angle to the left of its yaw


class RelayedStop(ArrayRecord, frozen=True):
    """The plan of a leader that is stopping, as a follower last heard it."""

    time: ClockTime  # of the leader's message, on the leader's clock
    distance: Distance
    rates_mm_s: Annotated[tuple[MillimetreRate, ...], Meta(min_length=1, max_length=32)]


class FormationState(ArrayRecord, frozen=True):
    """A robot's place in its job and its team. Distances and rates are along the path."""

    job: Name
    leader: Name  # of the whole team; its own name if it follows nobody
    path_length: Distance  # zero on a leader's trail
    distance: Distance
    lateral: Small
    offset: Small  # that it is to keep just now
    # Now, then as planned every PLAN_STEP_S. Only leaders send a plan.
    rates: Annotated[tuple[Small, ...], Meta(min_length=1, max_length=32)]
    finished: bool = False
    gap: Small = 0.0  # that it is to keep to the leader just now
    leader_cap: Small | None = None  # the fastest leader that it can follow
    acceleration: Annotated[float, Meta(ge=0.01, le=100)] = 100.0
    shape: Name = ""  # the last that it has taken up
    next_breadcrumb: Count | None = None  # that it needs of the leader's trail
    swerve: Small = 0.0  # left of its offset, where it is going round something
    leader_stop: RelayedStop | None = None


class Breadcrumbs(ArrayRecord, frozen=True):
    first: Count
    # Latitude, longitude, course from true east, curvature.
    points: Annotated[tuple[tuple[Latitude, Longitude, Small, Small], ...], Meta(max_length=64)]


class BreadcrumbMessage(ArrayRecord, frozen=True):
    """The end of the trail that a robot has driven, with the parts that followers lack."""

    id: ClockTime  # changes when the trail breaks
    oldest: Count
    distance: Distance  # of the machine, from breadcrumb zero
    acceleration: Small
    breadcrumbs: Annotated[tuple[Breadcrumbs, ...], Meta(max_length=4)] = ()
    level_share: Annotated[float, Meta(ge=0, le=1)] = 1.0  # of its speed that shows on the map


class TimeSync(ArrayRecord, frozen=True):
    """One half of a two-way clock comparison, as in NTP, for the peer that it names."""

    name: Name
    boot_time: ClockTime
    min_delay_s: ClockTime  # the least of (my clock on arrival - your clock on sending)


class PeerState(ArrayRecord, frozen=True):
    name: Name
    boot_time: ClockTime  # its first tick: tells one run of a daemon from the next
    time: ClockTime  # on its own monotonic clock
    mode: Literal["idle", "driving", "stopping", "stopped"]
    safety_stops: Count  # so far
    fault: Name = ""  # that made the last one
    time_syncs: Annotated[tuple[TimeSync, ...], Meta(max_length=MAX_PEERS)] = ()
    footprint: Footprint | None = None
    formation: FormationState | None = None
    trail: BreadcrumbMessage | None = None
    shape: Shape | None = None
    peers_heard: Annotated[int, Meta(ge=0, le=MAX_PEERS)] = 0  # they take turns in `time_syncs`
    waiting: bool = False  # for its team, though its mode is "driving"
    sweep: SweepMessage | None = None
    right_of_way: RightOfWayMessage | None = None  # None from a robot of the first release


class KnownPeer(Struct, frozen=True):
    """What a robot keeps of a peer through a restart."""

    name: Name
    footprint: Footprint | None
    uncertainty_m: Annotated[float, Meta(ge=0, le=1e5)]  # with any run since that footprint
    negotiates: bool  # it keeps to the right of way, so it may be counting on this robot's word


class ReceivedState(Struct, frozen=True):
    time: float  # of arrival, on this robot's monotonic clock
    state: PeerState
