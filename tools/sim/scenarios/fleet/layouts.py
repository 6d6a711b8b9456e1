"""Draws the machines of a fleet run, and lays their courses out so that they meet."""

from cmath import rect
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from math import pi, radians
from random import Random

import shapely
from msgspec.structs import replace

from agent.geometry.fence import fence_polygon, polygon_fence
from agent.schema.jobs import SweepJob, Team, TrailJob
from agent.schema.sweep import Sweep
from profiles.loader import load_profile, override
from profiles.schema import Implement, Profile
from tools.sim.models.course import FIELD, Course, CourseSegment, arc, lay_out, straight
from tools.sim.models.model_errors import ModelErrors
from tools.sim.run import job_for
from tools.sim.scenarios.fleet.plan import Participant, Role
from tools.sim.scenarios.scenario import RobotSpec, Scenario
from tools.sim.scenarios.sweep_run import OVERLAP_M, echelon
from tools.sim.scoring.liveness import ground_ahead
from tools.sim.scoring.proximity import half_width_m

MAX_ROBOTS = 5
_ROBOT_COUNTS = {2: 8, 3: 7, 4: 3, 5: 2}  # with their weights
_MACHINES = {"aroco": 5, "robufast": 5, "aroco-trailer": 4, "amiga": 2, "hunter2": 2, "plough": 1}
_PARKED_ALONG_M = 0.5
_PARKING_ROOM_M = 2.0  # between outlines
_PLACING_TRIES = 200  # each with a longer course
_BEND_RADIUS_M = 7.0
_SWEPT_ROAD_M = 10.0

_shipped = cache(load_profile)


def weighted(random: Random, weights: dict[str, int]) -> str:
    return random.choices(list(weights), list(weights.values()))[0]


def _placed(course: Course, along_m: float, point: complex, heading: float) -> Course:
    """Return the course moved so that, this far along, it passes the point with this heading."""
    place, own_heading = _pose_at(course, along_m)
    turn = heading - own_heading
    return course.moved(point - place * rect(1, turn), turn)


def _pose_at(course: Course, along_m: float) -> tuple[complex, float]:
    leg = course.legs[0]
    index = min(round(along_m / leg.step), len(leg.east) - 1)
    return complex(leg.east[index], leg.north[index]), leg.heading.item(index)


class Site:
    """The machines of a run, as they are added. The first ones' lane runs east through 0."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.participants: list[Participant] = []
        self.meeting_s = random.uniform(4.5, 7.0)  # of driving, after which they all get to 0
        self._count = random.choices(list(_ROBOT_COUNTS), list(_ROBOT_COUNTS.values()))[0]
        # Ties and new jobs are settled by name, so no role may always have the first.
        self._names = random.sample([f"r{n + 1}" for n in range(MAX_ROBOTS)], MAX_ROBOTS)

    def fill(self, layout: str) -> None:
        """Add the machines of a layout, and then robots that cross their ways."""
        LAYOUTS[layout][1](self)
        while len(self.participants) < self._count:
            nobody_drives = not any(each.has_driver for each in self.participants)
            self.add_crossing("by_hand" if nobody_drives and self.random.random() < 0.1 else "path")

    def crossing(self) -> None:
        self._add_on_lane(self._machine())

    def merging(self) -> None:
        """Add two robots, of which one joins the other's lane, and may leave it again."""
        shared_m, leaves = self.random.uniform(3, 8), self.random.random() < 0.7
        self._add_on_lane(self._machine(), shared_m + 14)
        self._add_joining(0j, 0.0, self.random.uniform(15, 45), shared_m, leaves)

    def oncoming(self) -> None:
        """Add two robots that meet: in a single lane, in lanes side by side, or head-on."""
        random, kind = self.random, weighted(self.random, {"single": 6, "beside": 3, "head_on": 1})
        first = self._add_on_lane(self._machine(), 18)
        if kind == "single":
            shared_m = random.uniform(2, 6)
            self._add_joining(shared_m + 0j, pi, random.uniform(40, 70), shared_m, leaves=True)
            return
        profile = self._machine()
        apart_m = half_width_m(first.profile) + half_width_m(profile) + random.uniform(1.0, 2.0)
        course = lay_out(straight(24, self._speed(profile)))
        self._add(profile, _placed(course, 12, 1j * apart_m * (kind == "beside"), pi))

    def shared(self) -> None:
        """Add a robot, and ahead of it in its lane one that is slower, starts late or is parked."""
        random, behind, ahead = self.random, self._machine(), self._machine()
        gap_m = behind.extent[1] + ahead.extent[0] + random.uniform(3, 8)
        course = lay_out(straight(gap_m + 12, self._speed(behind)))
        self._add(behind, course.moved(-gap_m - 4, 0))
        speed = min(self._speed(ahead), random.uniform(1.0, 2.2))
        turning_off = arc(_BEND_RADIUS_M, random.choice((-70, 70)), speed), straight(6, speed)
        course = lay_out(straight(6, speed), *turning_off).moved(-4, 0)
        role: Role = "parked" if random.random() < 0.08 else "path"
        self._add(ahead, course, role, starts_at_s=random.choice((0, random.uniform(6, 16))))

    def formation(self) -> None:
        """Add a column or an echelon; two may also drive abreast."""
        random, profiles = self.random, [self._machine() for _ in range(self._team_size())]
        gaps, offsets = self._gaps(profiles), [0.0] * len(profiles)
        side = random.choice((0, 0, -1, 1))
        for rank in range(1, len(profiles)):
            apart_m = half_width_m(profiles[rank - 1]) + half_width_m(profiles[rank]) + 1.2
            offsets[rank] = offsets[rank - 1] + side * apart_m
        if side and len(profiles) == 2 and random.random() < 0.4:
            gaps[1] = 0.0
        course = self._team_course(profiles, gaps[-1], 14 + abs(offsets[-1]))
        names = self._names[: len(profiles)]
        for rank, (profile, gap_m) in enumerate(zip(profiles, gaps, strict=True)):
            member = self._participant(
                profile, course, "formation", gaps[-1] - gap_m, offsets[rank]
            )
            team = Team(names[0], gap_m) if rank else Team(members=tuple(names))
            assert member.job
            job, goal_m = replace(member.job, team=team), course.length - gap_m
            self.participants.append(replace(member, job=job, goal_m=goal_m, leader=names[0]))

    def trail(self) -> None:
        """Add followers behind a machine that is driven, steers for its driver or has a path."""
        roles: tuple[Role, ...] = "by_hand", "autosteer", "autosteer", "path"
        role = self.random.choice(roles)
        profiles = [self._machine() for _ in range(self._team_size())]
        profiles[0] = _shipped("tractor") if role == "autosteer" else profiles[0]
        gaps, leader = self._gaps(profiles), self._names[0]
        course = self._team_course(profiles, gaps[-1], 14)
        self.participants.append(
            replace(self._participant(profiles[0], course, role, gaps[-1]), leader=leader)
        )
        for profile, gap_m in zip(profiles[1:], gaps[1:], strict=True):
            member = self._participant(profile, course, "trail", gaps[-1] - gap_m)
            job = TrailJob(id=member.name, name="trail", origin=FIELD, team=Team(leader, gap_m))
            goal_m = course.length - gap_m
            self.participants.append(replace(member, job=job, goal_m=goal_m, leader=leader))

    def sweep(self) -> None:
        """Add two ploughs on a short road."""
        plough = _shipped("plough")
        assert plough.blade
        named = zip(echelon(plough, 2), self._names, strict=False)
        members = tuple(replace(member, name=name) for member, name in named)
        lane_m, behind_m = plough.blade.width_m - OVERLAP_M, members[-1].slot.behind_m
        start_m, end_m = -_SWEPT_ROAD_M / 2, _SWEPT_ROAD_M / 2
        area = shapely.box(
            start_m - behind_m - 9, -lane_m - 1.5, end_m + behind_m + 4, lane_m + 1.5
        )
        stage = Sweep(road="road", axis=((start_m, 0.0), (end_m, 0.0)), width_m=2 * lane_m)
        job = SweepJob(
            id="sweep",
            name="sweep",
            origin=FIELD,
            members=members,
            stages=(stage,),
            area=polygon_fence(area),
        )
        for member in members:
            run_up_m = 4 + member.slot.behind_m
            start = complex(start_m - run_up_m - plough.blade.ahead_m, member.slot.left_m)
            course = lay_out(straight(4 + _SWEPT_ROAD_M + behind_m, job.speed_m_s)).moved(start, 0)
            each = self._participant(plough, course, "sweep")
            goal_m = run_up_m + _SWEPT_ROAD_M
            self.participants.append(replace(each, job=job, goal_m=goal_m, leader=members[0].name))
        self._count = max(self._count, 3)

    def driven(self) -> None:
        """Add a robot, and a person who drives across its lane and may stand on it for a while."""
        self._add_on_lane(self._machine())
        self.add_crossing("by_hand")
        if self.random.random() < 0.6:
            robot, person = self.participants
            leg = person.course.legs[0]
            on_lane_m = leg.step * float(abs(leg.north).argmin())
            self.participants = [
                replace(robot, starts_at_s=self.random.uniform(0, 6)),
                replace(person, pause=(on_lane_m - 2, self.random.uniform(5, 10)), starts_at_s=0.0),
            ]

    def add_crossing(self, role: Role) -> None:
        """Add a machine that crosses another's course, and is parked clear of all."""
        random, profile = self.random, self._machine()
        speed = min(self._speed(profile), 2.2 if role == "by_hand" else 4.0)
        may_end_on_a_way = random.random() < 0.1
        for attempt in range(_PLACING_TRIES):
            crossed, room_m = random.choice(self.participants), attempt / 4
            leg = crossed.course.legs[0]
            middle_m = leg.step * float(abs(leg.east + 1j * leg.north).argmin())
            point, heading = _pose_at(crossed.course, max(middle_m + random.uniform(-2, 3), 0))
            angle_deg = random.choice((random.uniform(15, 45), random.uniform(45, 160)))
            before_m = self._approach_m(speed) + room_m
            pieces = straight(before_m, speed), *self._way_out(profile, speed, room_m, role)
            course = _placed(
                lay_out(*pieces),
                before_m,
                point,
                heading + random.choice((-1, 1)) * radians(angle_deg),
            )
            if self._is_clear(profile, course, may_end_on_a_way):
                break
        late_s = random.uniform(0, 8) if random.random() < 0.25 else 0.0
        self._add(profile, course, role, starts_at_s=late_s)

    def _way_out(
        self, profile: Profile, speed: float, room_m: float, role: Role
    ) -> list[CourseSegment]:
        random = self.random
        pieces = [straight(profile.extent[0] + random.uniform(4, 8) + room_m, speed)]
        if random.random() < 0.3:
            pieces.append(
                arc(_BEND_RADIUS_M, random.choice((-1, 1)) * random.uniform(20, 50), speed)
            )
        elif role == "path" and not profile.trailer and random.random() < 0.15:
            pieces.append(straight(2.5, -0.9))
        return pieces

    def _is_clear(self, profile: Profile, course: Course, may_end_on_a_way: bool) -> bool:
        """Return whether a course begins and ends off the others' ways, and theirs off it."""
        way = ground_ahead(profile, course, 0.0)
        for other in self.participants:
            scenario = other.spec.scenario
            start_m, offset_m = scenario.parked_along_m, scenario.offset_m
            theirs = ground_ahead(other.profile, other.course, start_m, other.goal_m, offset_m)
            if isinstance(other.job, SweepJob):
                theirs = fence_polygon(other.job.area)
            places = [(_PARKED_ALONG_M, start_m), (course.length, other.goal_m)]
            for own_m, their_m in places[: 1 if may_end_on_a_way else 2]:
                standing = ground_ahead(other.profile, other.course, their_m, their_m, offset_m)
                if way.distance(standing) < _PARKING_ROOM_M / 2:
                    return False
                if theirs.distance(ground_ahead(profile, course, own_m, own_m)) < _PARKING_ROOM_M:
                    return False
        return True

    def _add_on_lane(self, profile: Profile, after_m: float = 11.0) -> Participant:
        speed = self._speed(profile)
        before_m = self._approach_m(speed) + 2
        course = lay_out(straight(before_m + after_m + profile.extent[0], speed))
        return self._add(profile, course.moved(-before_m, 0))

    def _add_joining(
        self, point: complex, heading: float, angle_deg: float, shared_m: float, leaves: bool
    ) -> None:
        """Add a robot that turns into the lane at this point, and follows it for a stretch."""
        random, profile, first = self.random, self._machine(), self.participants[0]
        speed, side = self._speed(profile), random.choice((-1, 1))
        turning_in = arc(_BEND_RADIUS_M, side * angle_deg, speed)
        aside_m = half_width_m(profile) + half_width_m(first.profile) + _PARKING_ROOM_M
        before_m = max(self._approach_m(speed) - turning_in.length_m, aside_m / radians(angle_deg))
        pieces = [straight(before_m, speed), turning_in, straight(shared_m, speed)]
        if leaves:
            turning_out = arc(_BEND_RADIUS_M, random.choice((-55, 55)), speed)
            pieces += [turning_out, straight(aside_m + profile.extent[0] - 1.5, speed)]
        joins_m = before_m + turning_in.length_m + shared_m / 2
        middle = point + rect(shared_m / 2, heading)
        self._add(profile, _placed(lay_out(*pieces), joins_m, middle, heading))

    def _team_size(self) -> int:
        return max(2, self._count - self.random.choice((0, 1, 1, 2)) - (self._count > 3))

    def _gaps(self, profiles: list[Profile]) -> list[float]:
        """Return how far behind the leader each member is."""
        gaps = [0.0]
        for ahead, behind in pairwise(profiles):
            gaps.append(gaps[-1] + ahead.extent[0] + behind.extent[1] + self.random.uniform(3.5, 5))
        return gaps

    def _team_course(self, profiles: list[Profile], length_m: float, radius_m: float) -> Course:
        """Return a course on which a team this long gets through 0, and then round a bend."""
        speed = min(2.0, *(0.8 * self._speed(each) for each in profiles))
        speed = max(speed, 1.1)
        before_m, bend = length_m + speed * self.meeting_s + 2, self.random.choice((-20, 20))
        course = lay_out(straight(before_m + length_m + 3, speed), arc(radius_m, bend, speed))
        return course.moved(-before_m, 0)

    def _approach_m(self, speed: float) -> float:
        return max(speed * (self.meeting_s + self.random.uniform(-0.5, 0.5)) - speed**2 / 2, 7.0)

    def _speed(self, profile: Profile) -> float:
        return min(self.random.uniform(1.6, 3.3), 0.95 * profile.drive.max_speed_m_s)

    def _machine(self) -> Profile:
        random, profile = self.random, _shipped(weighted(self.random, _MACHINES))
        changes: dict[str, object] = {
            "safety.resume_after_steady_fix": random.random() < 0.35,
            "safety.steady_fix_s": random.uniform(0.5, 3),
            "drive.max_braking_m_s2": profile.drive.max_braking_m_s2 * random.choice((0.7, 1, 1)),
        }
        implement = Implement(width_m=random.uniform(2.5, 6)) if random.random() < 0.15 else None
        return replace(override(profile, changes), implement=implement)

    def _add(
        self, profile: Profile, course: Course, role: Role = "path", starts_at_s: float = 0.0
    ) -> Participant:
        added = replace(self._participant(profile, course, role), starts_at_s=starts_at_s)
        self.participants.append(added)
        return added

    def _participant(
        self,
        profile: Profile,
        course: Course,
        role: Role,
        ahead_m: float = 0.0,
        offset_m: float = 0.0,
    ) -> Participant:
        """Return the next machine, parked this far ahead on its course, with a job to follow it."""
        between, name = self.random.uniform, self._names[len(self.participants)]
        errors = ModelErrors(
            steering_lag_factor=between(0.9, 1.3),
            steering_offset_deg=between(-1, 1),
            drive_lag_factor=between(0.9, 1.1),
            drive_gain_factor=between(0.98, 1.02),
            odometry_factor=between(0.985, 1.015),
            gnss_rate_hz=self.random.choice((5, 10, 10)),
            dual_antenna=self.random.random() < 0.45,
        )
        scenario = Scenario(
            name=name,
            course=course,
            model_errors=errors,
            offset_m=offset_m,
            parked_along_m=_PARKED_ALONG_M + ahead_m,
            parked_left_m=between(-0.15, 0.15),
            parked_turned_deg=between(-3, 3),
        )
        job = job_for(scenario, profile) if role in ("path", "formation", "autosteer") else None
        spec = RobotSpec(name, profile, scenario)
        return Participant(spec=spec, role=role, job=job, goal_m=course.length)


# With their weights. A sweep costs as much as three other runs.
LAYOUTS: dict[str, tuple[int, Callable[[Site], None]]] = {
    "crossing": (22, Site.crossing),
    "merging": (13, Site.merging),
    "oncoming": (12, Site.oncoming),
    "shared": (15, Site.shared),
    "driven": (10, Site.driven),
    "formation": (11, Site.formation),
    "trail": (12, Site.trail),
    "sweep": (5, Site.sweep),
}
