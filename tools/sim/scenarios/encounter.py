"""One random encounter of a robot and a person: who, where, how fast, and on what ground.

Those who walk keep their pace for at least 2.5 s before the robot is due, on a course to meet it,
so nobody leaps out at the last moment.
"""

from cmath import rect
from math import pi, tau
from random import Random
from typing import Literal, Self, get_args

from msgspec import Struct
from msgspec.structs import replace

from profiles.loader import load_profile
from profiles.schema import Profile
from tools.sim.models.course import Course, arc, lay_out, straight
from tools.sim.models.ground import GroundModel, Hillside, Swell, Wave
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.scene import ADULT_M, CHILD_M, Scene
from tools.sim.scenarios.scenario import RobotSpec, Scenario

Setting = Literal[
    "straight",
    "bend",
    "reverse",
    "blind-reverse",
    "trailer",
    "trailer-reverse",
    "blind-trailer-reverse",
    "formation",
]
Behaviour = Literal["stands", "crosses", "head-on"]

MAX_WALKING_M_S = 1.6
_SETTING_WEIGHTS = (5, 5, 3, 1, 2, 1, 0.5, 3)
_SPEEDS_M_S: dict[Setting, tuple[float, float]] = {
    "straight": (1.0, 3.5),
    "bend": (1.0, 3.5),
    "reverse": (0.5, 1.5),
    "blind-reverse": (0.5, 1.5),
    "trailer": (1.0, 3.0),
    "trailer-reverse": (0.5, 0.8),
    "blind-trailer-reverse": (0.5, 0.8),
    "formation": (1.0, 3.3),  # a follower needs some speed in hand
}
_AT_TOP_SPEED = 0.3  # of the robots, and of the people
_LATERAL_M_S2 = 1.4  # a bend is wide enough for the speed that was drawn
_PARKED_M, _CREEP_M, _BEYOND_M = 1.5, 1.5, 20.0


class Encounter(Struct, frozen=True, kw_only=True):
    seed: int
    setting: Setting
    behaviour: Behaviour
    height_m: float
    robot_m_s: float
    person_m_s: float
    # Where they stand or walk, in half widths of the outline to the left of its lane.
    aside: float
    side: Literal[-1, 1]  # from which they cross, or to which they leave; 1 is the body's left
    lead_s: float  # for which they walk before they and the robot are due at one place
    late_s: float  # by which one who crosses is behind that; negative is early
    turns_at_m: float  # one who comes head-on turns aside this near to it; zero: walks into it
    waits_s: float  # before they step out of the way of a robot at rest
    radius_m: float  # of the bend, positive to the left; zero on a straight
    into_bend_m: float  # where they meet
    gap_m: float = 0.0  # the follower's slot
    offset_m: float = 0.0
    meets: str = "r1"

    @classmethod
    def draw(cls, seed: int, profile: Profile) -> Self:
        random = Random(f"{seed} encounter")
        uniform, choice = random.uniform, random.choice

        def up_to(least: float, most: float) -> float:
            return most if random.random() < _AT_TOP_SPEED else round(uniform(least, most), 2)

        [setting] = random.choices(get_args(Setting), _SETTING_WEIGHTS)
        behaviour, drive = choice(get_args(Behaviour)), profile.drive
        top = drive.max_reverse_speed_m_s if "reverse" in setting else drive.max_speed_m_s
        speed = min(up_to(*_SPEEDS_M_S[setting]), top)
        gap_m, offset_m, meets = 0.0, 0.0, "r1"
        if setting == "formation":
            gap_m = round(sum(profile.extent[:2]) + uniform(4, 8), 1)
            offset_m = choice((0, 0, -1, 1)) * round(2 * profile.extent[2] + 1.5, 1)
            meets = choice(("r1", "r2")) if offset_m or behaviour == "crosses" else "r1"
        bends = setting in ("bend", "trailer")
        bends |= setting in ("reverse", "formation") and random.random() < 0.5
        tightest = max(speed**2 / _LATERAL_M_S2, 1.5 / profile.max_curvature)
        radius_m = max(uniform(5, 12), tightest) + 2 * abs(offset_m)
        return cls(
            seed=seed,
            setting=setting,
            behaviour=behaviour,
            height_m=choice((ADULT_M, CHILD_M)),
            robot_m_s=speed,
            person_m_s=up_to(0.5, MAX_WALKING_M_S),
            aside=round(uniform(-1, 1) * (choice((1, 1, 3)) if behaviour == "stands" else 1), 2),
            side=choice((-1, 1)),
            lead_s=round(uniform(3.5, 5), 1),
            late_s=round(uniform(-0.5, 1), 1),
            turns_at_m=choice((0.0, round(uniform(0.7, 2), 1))),
            waits_s=round(uniform(0.5, 2.5), 1),
            radius_m=choice((-1, 1)) * round(radius_m, 1) if bends else 0.0,
            into_bend_m=round(uniform(2, 8), 1),
            gap_m=gap_m,
            offset_m=offset_m,
            meets=meets,
        )

    def __str__(self) -> str:
        who = "a child" if self.height_m == CHILD_M else "an adult"
        does = {"stands": "stands", "crosses": "crosses", "head-on": "comes head-on"}
        pace = "" if self.behaviour == "stands" else f" at {self.person_m_s:g} m/s"
        bend = f", radius {abs(self.radius_m):g} m" if self.radius_m else ""
        robot = f"{self.meets} at {self.robot_m_s:g} m/s ({self.setting}{bend})"
        return f"{who} {does[self.behaviour]}{pace} before {robot}"

    @property
    def reverses(self) -> bool:
        return "reverse" in self.setting

    def machine(self, profile: Profile) -> Profile:
        """Return the profile with the trailer and the rear scanners of this setting."""
        if self.setting == "blind-reverse":
            ahead = (s for s in profile.scanners if abs((s.mounting_deg[2] + 180) % 360 - 180) < 90)
            return replace(profile, scanners=tuple(ahead))
        if "trailer" not in self.setting or profile.trailer:
            return profile
        towing = load_profile("aroco-trailer-scanners")
        over_trailer = towing.scanners if self.setting == "trailer-reverse" else ()
        return replace(profile, trailer=towing.trailer, scanners=profile.scanners + over_trailer)

    def meeting_m(self, profile: Profile) -> float:
        """Return how far along the course they meet: late enough for the robot to be at speed."""
        speed = self.robot_m_s / 2 if "blind" in self.setting else self.robot_m_s
        run_up_m = _CREEP_M + speed**2 / (1.5 * profile.drive.max_acceleration_m_s2)
        edge_m = profile.extent[0 if self.reverses else 1]
        parked_m = _PARKED_M + (self.gap_m if self.meets == "r1" else 0.0)
        return parked_m + edge_m + run_up_m + speed * (self.lead_s + max(-self.late_s, 0))

    def robots(self, profile: Profile) -> list[RobotSpec]:
        """Return the robot, or the leader and its follower, of a profile from `machine`."""
        random = Random(f"{self.seed} ground")
        uniform = random.uniform
        undulation = Wave(uniform(0, 0.05), uniform(8, 15), uniform(0, tau), uniform(0, tau))
        scenario = Scenario(
            name="encounter",
            course=self._course(self.meeting_m(profile)),
            ground=GroundModel(relief=(Swell(), Hillside(uniform(-6, 6)), undulation)),
            scene=Scene(rain=random.choice((0.0, 0.0, 0.0, 0.002))),
            model_errors=ModelErrors(drive_lag_factor=uniform(0.9, 1.2)),
            point="trailer" if self.reverses and profile.trailer else "axle",
            parked_along_m=_PARKED_M + self.gap_m,
            parked_left_m=0.05,
            parked_turned_deg=-1.0,
        )
        specs = [RobotSpec("r1", profile, scenario)]
        if self.setting == "formation":
            behind = replace(scenario, parked_along_m=_PARKED_M, offset_m=self.offset_m)
            specs.append(RobotSpec("r2", profile, behind))
        return specs

    def _course(self, meeting_m: float) -> Course:
        speed = -self.robot_m_s if self.reverses else self.robot_m_s
        beyond_m = _BEYOND_M + self.gap_m
        if not self.radius_m:
            return lay_out(straight(meeting_m + beyond_m, speed))
        before = straight(max(meeting_m - self.into_bend_m, _PARKED_M + self.gap_m + 2), speed)
        bend = arc(abs(self.radius_m), 90 if self.radius_m > 0 else -90, speed)
        return lay_out(before, bend, straight(beyond_m, speed))


def place_on(course: Course, along_m: float, left_m: float) -> tuple[float, float]:
    """Return the place this far along the first leg, and this far to the body's left of it."""
    leg = course.legs[0]
    index = min(max(round(along_m / leg.step), 0), len(leg.east) - 1)
    aside = rect(left_m, leg.heading.item(index) + pi / 2)
    return leg.east.item(index) + aside.real, leg.north.item(index) + aside.imag


def project_on(course: Course, east: float, north: float) -> tuple[float, float]:
    """Return how far along the first leg a place is, and how far to the body's left of it."""
    leg = course.legs[0]
    apart = complex(east, north) - (leg.east + 1j * leg.north)
    index = int(abs(apart).argmin())
    return index * leg.step, (complex(apart[index]) * rect(1, -leg.heading.item(index))).imag
