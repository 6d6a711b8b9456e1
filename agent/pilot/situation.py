"""All that a job is shown at one tick."""

from typing import NamedTuple

from agent.estimation.estimate import Estimate
from agent.pilot.status import Mode
from agent.pilot.team.roster import Contact
from agent.terrain.ground import Ground
from profiles.schema import Profile


class Situation(NamedTuple):
    now: float
    name: str
    profile: Profile
    estimate: Estimate  # in the plane of the job
    mode: Mode
    halting: bool  # the limiter sends zero speed, whatever is asked
    expected_speed: float  # by the limiter's model of the drive, which trusts no sensor
    cap: float  # on the speed, from faults that slow the machine
    contacts: dict[str, Contact]
    one_way: list[str]  # peers that are heard, but do not hear this robot
    held_up: str  # why a change of shape makes this leader wait
    ground: Ground | None = None  # None: the job takes no notice of the terrain
