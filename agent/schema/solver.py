"""Requests to the receding-horizon (MPC), manoeuvre and transit solvers, and their answers.

Tracks are in the frame of the direction of travel, so that forward and reverse are one case: in
reverse the course is the body's heading plus pi, and left is the body's right.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from agent.schema.transit import ArcWay
from agent.schema.vehicles import ArrayRecord, Metres, Pose, Signed, Size, SweepSlot, VehicleSpec

HORIZON_STEPS = 14  # of a receding horizon
LENGTH_UNIT, CURVATURE_UNIT, SPEED_UNIT = 1e-3, 1e-5, 1e-2
MAX_ARCS = 256  # in a track, and in a whole answer: they have to fit in a message
PEER_RADIUS_M = 0.25  # round another robot, so that plans stay clear of collision avoidance
FAR_M = 1e6  # along a track: an end that is not known yet

# Length, curvature and speed, in the units above. Whole numbers keep a message short.
Arc = tuple[
    Annotated[int, Meta(ge=1, le=10**7)],
    Annotated[int, Meta(ge=-(10**7), le=10**7)],
    Annotated[int, Meta(ge=1, le=10**4)],
]


class ArcTrack(ArrayRecord, frozen=True):
    start: Pose
    first_m: Metres  # the distance along it at `start`
    arcs: Annotated[tuple[Arc, ...], Meta(max_length=MAX_ARCS)] = ()


class MemberPart(ArrayRecord, frozen=True):
    """What one member does in a manoeuvre. Distances are along the manoeuvre's track.

    It belongs `behind_m` behind the virtual leader, but never before `from_m` or beyond `to_m`.
    That is how members draw level, and fall back again.
    """

    member: Annotated[int, Meta(ge=0, le=63)]
    from_m: Metres
    to_m: Metres
    behind_m: Size
    left_m: Signed
    shift_m: Signed = 0.0  # is added to `left_m`, smoothly over this stretch:
    shift_from_m: Metres = 0.0
    shift_over_m: Annotated[float, Meta(ge=0.1, le=1000)] = 1.0

    def position_m(self, leader_m: float) -> float:
        return min(max(leader_m - self.behind_m, self.from_m), self.to_m)


class Manoeuvre(ArrayRecord, frozen=True):
    """A drive from rest to rest behind one virtual leader.

    That is the front one going forward, and the rear one in reverse. A member with no part in it
    stands still.
    """

    direction: Literal[1, -1]
    track: ArcTrack
    parts: Annotated[tuple[MemberPart, ...], Meta(min_length=1, max_length=64)]

    @property
    def first_m(self) -> float:
        """The distance along the track at which its virtual leader starts."""
        return min(part.from_m + part.behind_m for part in self.parts)


class Rectangle(ArrayRecord, frozen=True):
    """A rectangle about a pose."""

    back: float
    front: float
    right: float  # negative, unless all of it lies to the left
    left: float

    @classmethod
    def of(cls, build: VehicleSpec, direction: int = 1) -> "Rectangle":
        back, front = (build.tail_m, build.nose_m)[::direction]
        return cls(back, front, -build.half_width_m, build.half_width_m)


class ObstacleBox(ArrayRecord, frozen=True):
    """An obstacle: a rectangle about its centre, grown by a radius."""

    east: float
    north: float
    radius: float
    heading: float = 0.0
    half_length: float = 0.0
    half_width: float = 0.0
    east_m_s: float = 0.0
    north_m_s: float = 0.0


class TeammatePlan(ArrayRecord, frozen=True):
    """A teammate's own plan."""

    track: ArcTrack
    along_m: float  # where it is now
    outline: Rectangle


class MotionLimits(ArrayRecord, frozen=True):
    """Limits on the motion of a pose that carries members from `rightmost` to `leftmost`."""

    min_curvature: float
    max_curvature: float
    speed: float  # of any member
    rightmost: float = 0.0
    leftmost: float = 0.0


class TrackingRequest(Struct, frozen=True, kw_only=True, tag="chase"):
    """A request for one MPC horizon, of a virtual leader in sweeping mode or of a follower."""

    id: str
    direction: int = 1
    start: Pose
    curvature: float | None  # at the start; None at rest, where the wheels can be turned
    first_m: float  # that the answer's track is to begin with
    reference: tuple[Pose, ...]  # now, and after each of HORIZON_STEPS steps
    step_s: float
    delay_s: float = 0.0  # from now until it is at `start`
    ahead_m: float = 0.0  # of the pose: the point that is to be on the reference
    outline: Rectangle
    limits: MotionLimits
    widest_detour_m: float
    leading: bool = False  # what it cannot go round is left to the followers
    blocks: tuple[ObstacleBox, ...] = ()
    mates: tuple[TeammatePlan, ...] = ()
    earlier: ArcTrack | None = None  # the last answer, with the same distances, to start from


class ManoeuvreMember(Struct, frozen=True):
    member: int
    build: VehicleSpec
    pose: Pose
    slot: SweepSlot  # at the target


class ManoeuvreRequest(Struct, frozen=True, kw_only=True, tag="way"):
    """A request to bring a team at rest to the first target that has room for it (moving mode)."""

    id: str
    movers: tuple[ManoeuvreMember, ...]
    targets: tuple[Pose, ...]
    radius_m: float
    speed_m_s: float
    blocks: tuple[ObstacleBox, ...] = ()
    run_in_m: float = 0.0  # straight behind a target, within which the team may line up instead
    layouts: tuple[tuple[SweepSlot, ...], ...] = ()  # the movers' slots at each target, in a taper


class TransitRequest(Struct, frozen=True, kw_only=True, tag="transit"):
    """A request for the way of one machine at rest to a pose. Headings are the body's."""

    id: str
    start: Pose
    hitch: float = 0.0
    target: Pose
    curvature: float = 0.0  # that the wheels are set for on the line that leads to the target
    any_heading: bool = False  # only the target's place counts
    blocks: tuple[ObstacleBox, ...] = ()  # robots that stand


SolveRequest = TrackingRequest | ManoeuvreRequest
PlannerRequest = SolveRequest | TransitRequest


class Solution(Struct, frozen=True, kw_only=True, omit_defaults=True):
    id: str  # of the request
    problem: str = ""  # why there is no plan
    broken: bool = False  # the solver failed, rather than found that there is no way
    track: ArcTrack | None = None  # for a TrackingRequest
    blocked: bool = False  # it ends short of the reference, before something in the way
    runs: tuple[Manoeuvre, ...] = ()  # for a ManoeuvreRequest
    target: int = 0  # which one they lead to
    whole: bool = False  # they bring every member there; otherwise ask again after them
    stranded: tuple[int, ...] = ()  # members with no way there, when the others have arrived
    cpu_ms: float = 0.0
    way: ArcWay | None = None  # for a TransitRequest
