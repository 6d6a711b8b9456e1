"""The parts of a `SweepJob`, and what a robot tells of it.

Places are metres east and north in the plane of the job's origin. Headings are radians
anticlockwise from east.
"""

from itertools import pairwise
from math import dist
from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from agent.schema.peers import Name
from agent.schema.vehicles import Limit, Metres, Obstacle, Signed, Size, SweepSlot, VehicleSpec

MAX_MEMBERS = 16
MAX_STAGES = 200
MAX_OBSTACLES = 256  # in a job
MAX_PLACED_OBSTACLES = 32  # by order and by scanners, at one time
MAX_TAPER_SLOPE = 0.25  # m sideways for each metre along


class Member(Struct, frozen=True, forbid_unknown_fields=True):
    name: Name  # of its daemon
    build: VehicleSpec
    slot: SweepSlot  # in every stage that states no slots of its own


class _Stage(Struct, frozen=True, kw_only=True, tag_field="stage", forbid_unknown_fields=True):
    slots: tuple[SweepSlot, ...] = ()  # one for each member, in order; empty: the members' own


class Sweep(_Stage, frozen=True, kw_only=True, tag="sweep"):
    """Drive along `axis`, from its first point to its last, each blade `left_m` to the left of it.

    A team that is not lined up on the axis first moves to its start by itself, turning round or
    gathering as it must: no `Move` is needed before a `Sweep`. If there is no room there it joins
    further on. A sweep that begins where the last one ended, with the same slots and within 30° of
    its direction (100° if neither is `lowered`), goes on with no stop. So does one that `tapers`.

    Each blade is down from the axis's start to its end. So the job's area needs room before the
    start and beyond the end: the largest `behind_m`, a machine's length and a metre. Where the
    area ends sooner the team stops short, and what is left is missing from `swept`. The area must
    also reach 0.6 m or more beyond the outermost blades. Corners are cut to the radius that the
    team can drive: its largest `left_m` plus 1.2 turning radii. Round them more widely than that.
    """

    road: Name  # for people
    axis: Annotated[tuple[tuple[Metres, Metres], ...], Meta(min_length=2)]
    width_m: Size  # of the strip about the axis that this stage is to clear
    lowered: bool = True  # False: only travel along the axis, with the blades up
    # True: along this axis each blade moves evenly from its `left_m` in the stage before to that in
    # this one. The rows (`behind_m`) stay as they are.
    tapers: bool | UnsetType = UNSET

    @property
    def length(self) -> float:
        return sum(dist(*pair) for pair in pairwise(self.axis))


class Move(_Stage, frozen=True, kw_only=True, tag="move"):
    """Bring the virtual leader into a circle, facing `heading`, by the quickest way; blades up.

    The members end at rest in their slots, along the straight line behind the leader. They may
    start anywhere. Those that are lined up move together, closed up if there is little room;
    otherwise they go one at a time. The way is looked for within 60 m of the box round start and
    target: send a team further by a `Sweep` that is not `lowered`.
    """

    east: Metres
    north: Metres
    heading: Signed
    radius_m: Limit = 0.5


Stage = Sweep | Move


class Swept(Struct, frozen=True, forbid_unknown_fields=True):
    """A stretch of a stage's axis that one robot's blade has cleared, by its own estimate.

    The blade was down, and its middle within the job's `tolerance_m` of the robot's `left_m`.
    """

    stage: int  # index into the job's stages
    from_m: float  # along the axis, from its first point
    to_m: float


# gathering: waiting for members, or finding its heading. planning: at rest, waiting for a way.
# left: the team has gone on without this robot, which rejoins if it is resumed nearby.
Activity = Literal["gathering", "planning", "moving", "sweeping", "left", "finished"]


class SweepReport(Struct, frozen=True, kw_only=True):
    """`Status.sweep`. It stays after the job has finished, until the next job or a restart.

    `Status.job` has the job's id, and `finished`. A robot that makes a safety stop is left behind
    and the rest carry on; one that the operator stops makes the team wait.
    """

    stage: int  # index into the job's stages; their number once it has finished
    stages: int
    activity: Activity
    along_m: float  # of this robot's blade on the stage's axis; zero in a Move
    host: str  # of the virtual leader; empty until there is one
    crew: tuple[str, ...]  # the members that are still at work, this one included if it is
    swept: tuple[Swept, ...]  # by this robot in this job, in order; kept through a restart
    stalled_s: float  # for which the team has made no progress; zero below 15 s
    stall: str  # why, as far as this robot knows; empty unless `stalled_s` is above zero
    solves: int  # answered since the job was given or restored
    failed_solves: int
    obstacles: tuple[str, ...]  # the ids of those placed by order, or by a member's scanner
    seen: tuple[Obstacle, ...] = ()  # by this robot's scanners; with no radius, it has gone
