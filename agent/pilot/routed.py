"""What the jobs that drive along a route have in common: tracker, formation and guards."""

from math import inf

from msgspec import Struct
from msgspec.structs import replace

from agent.control import speed
from agent.control.tracking import Tracking
from agent.geometry.arrays import Array, clamp
from agent.geometry.curve import Curve, Match
from agent.geometry.geodesy import to_plane
from agent.geometry.lane import Lane
from agent.geometry.route import Route
from agent.geometry.train import Towed
from agent.pilot import trailer_guard
from agent.pilot.faults import Findings
from agent.pilot.orders import FollowJob, Progress, Team, TrailJob
from agent.pilot.situation import Situation
from agent.pilot.status import JobReport, TeamReport
from agent.pilot.sweep.words import Word
from agent.pilot.team.formation import Formation
from agent.pilot.team.membership import absence
from agent.pilot.team.messages import Footing, Shape, Station
from agent.pilot.team.slot import Lead, Mate
from agent.pilot.tracker import LONGEST_CREEP, Tracker
from agent.pilot.watch import Watch
from agent.planning.horizon.plans import Request, Solution
from drivers.readings import Command

CATCH_UP = 1.25  # of the path's speed, at which a follower may close up


class RoutedTask(Struct, kw_only=True, tag=True):
    """A kind of job says what its route is, and where its leader is on it."""

    job: FollowJob | TrailJob
    tracker: Tracker
    formation: Formation
    watch: Watch

    @property
    def route(self) -> Route | None:
        raise NotImplementedError

    def lead(self, at: Situation) -> Lead | None:
        raise NotImplementedError

    def mates(self, at: Situation) -> list[Mate]:
        raise NotImplementedError

    @property
    def finished(self) -> bool:
        return self.tracker.phase == "finished"

    @property
    def pose(self) -> tuple[float, float, float] | None:
        """Where the job takes the machine to be while it has no heading."""
        return self.tracker.pose

    def receive(self, solutions: tuple[Solution, ...]) -> None:
        """A route needs no solver: it asks nothing of one, and has no plan of one to share."""

    def take_requests(self) -> tuple[Request, ...]:
        return ()

    def word(self, now: float) -> Word | None:
        return None

    def match(self, at: Situation) -> Tracking | None:
        route = self.route
        return self.tracker.match(route, at) if route else None

    def check(self, tracking: Tracking | None, at: Situation) -> Findings:
        tracker, creep = self.tracker, LONGEST_CREEP - self.tracker.crept
        found = tracker.check(tracking, at) if tracking else {}
        found |= self.watch.check_fence(self.job, at, tracker.direction, creep)
        found |= trailer_guard.check_angle(at, tracker.direction)
        return found | self._check_team(tracking, at)

    def check_halted(self, at: Situation) -> Findings:
        """Once it has been stopped, only being outside the fence is news."""
        self.formation.membership.update(self.job.team, at)
        self.formation.rates = (abs(at.estimate.speed),)
        found = self.watch.check_fence(self.job, at, self.tracker.direction, 0.0)
        return found if "outside_geofence" in found else {}

    def guide(self, tracking: Tracking, at: Situation) -> Command:
        tracker, formation, route = self.tracker, self.formation, self.route
        assert route is not None  # or there would be no tracking
        (lane, towed), ramp = tracker.lanes(tracking, at), None
        if formation.keeper:
            lane = lane._replace(speed=CATCH_UP * lane.speed * lane.stretch + 0.3)
        limits = speed.speed_limits(lane, self.caps(lane, towed, at), at.profile)
        if formation.keeper:
            lead = self.lead(at)
            wanted = formation.follow_speed(
                tracker, lead, self.mates(at), lane, limits, route.origin, at
            )
            if lead and lead.finished and formation.keeper.resting and at.estimate.speed < 0.015:
                tracker.phase = "finished"
            ahead = limits.clip(max=max(wanted, at.estimate.speed))
        else:
            wanted, ramp = formation.lead_speed(tracker, lane, limits, route.origin, at)
            ahead = limits.clip(max=max(ramp.cap, abs(at.estimate.speed)))
        steering = tracker.steer(tracking, lane, towed, ahead, at)
        command = tracker.roll(route, wanted, lane.to_go, steering, at)
        formation.foretell(tracker, lane, limits, ramp, command, at)
        return Command(command, steering, True, self.working(at) and bool(command))

    def caps(self, lane: Lane, towed: Towed | None, at: Situation) -> float | Array:
        """On the speed, along the lane."""
        return self.watch.caps(self.job, at, self.tracker.direction, lane, towed)

    def working(self, at: Situation) -> bool:
        """Whether the implement is to be on, if the machine is moving."""
        return False

    def take_up(self, shape: Shape, leader_at: float, name: str) -> None:
        for slot in shape.slots:
            if slot.name == name and shape.id != self.formation.shape:
                self.formation.take_up(shape, slot, leader_at, self.tracker)
                behind = self.formation.membership.leader if self.formation.keeper else ""
                team = Team(behind, slot.gap_m if behind else 0.0, self.job.team.members)
                self.job = replace(self.job, offset_m=slot.offset_m, team=team)

    def station(self, at: Situation) -> Station:
        tracker, keeper, route = self.tracker, self.formation.keeper, self.route
        return Station(
            job=self.job.id[-16:],
            leader=self.formation.membership.leader,
            path_length=self.job.length,
            distance=route.along(tracker.leg, tracker.distance) if route else 0.0,
            lateral=clamp(tracker.lateral, -1000, 1000),
            offset=tracker.wanted_offset,
            rates=(0.0,) if self.finished else self.formation.rates,
            finished=self.finished,
            gap=keeper.gap_now if keeper else 0.0,
            leader_cap=keeper.leader_cap if keeper else None,
            acceleration=speed.ACCELERATION_SHARE * at.profile.drive.max_acceleration_m_s2,
            shape=self.formation.shape,
            swerve=tracker.detour.target if tracker.detour else 0.0,
        )

    def report(self) -> JobReport:
        tracker, route = self.tracker, self.route
        return JobReport(
            id=self.job.id,
            name=self.job.name,
            finished=self.finished,
            progress=Progress(tracker.leg, tracker.distance),
            driven_m=route.along(tracker.leg, tracker.distance) if route else 0.0,
            length_m=self.job.length,
            lateral_error_m=tracker.direction * tracker.lateral - tracker.wanted_offset,
            offset_m=tracker.wanted_offset,
            target_speed_m_s=tracker.direction * tracker.pacer.reference,
            heartbeat_s=self.job.heartbeat_s,
        )

    def team_report(self) -> TeamReport | None:
        formation, keeper = self.formation, self.formation.keeper
        if keeper is None and not formation.membership.members:
            return None
        return TeamReport(
            leader=formation.membership.leader,
            members=tuple(sorted(formation.membership.members)),
            gap_m=keeper.gap_now if keeper else 0.0,
            gap_error_m=keeper.error if keeper else 0.0,
            shape=formation.shape,
        )

    def locate(self, footing: Footing, near: float) -> Match | None:
        """A peer on this robot's own copy of the path."""
        route = self.route
        if route is None:
            return None
        point = to_plane(route.origin, footing.lat, footing.lon)
        return Curve(route.legs[0]).match(*point, near) if abs(sum(point)) < inf else None

    def _check_team(self, tracking: Tracking | None, at: Situation) -> Findings:
        formation, team = self.formation, self.job.team
        found = formation.membership.update(team, at)
        if formation.keeper is None:
            formation.waiting = formation.membership.awaited(team, at) or at.held_up
        else:
            found |= self._check_slot(tracking, at)
        if formation.waiting:
            found["waiting_for_team"] = formation.waiting
        elif formation.blocked_by:
            found["peer_in_the_way"] = formation.blocked_by
        return found

    def _check_slot(self, tracking: Tracking | None, at: Situation) -> Findings:
        formation, behind, lead = self.formation, self.job.team.behind, self.lead(at)
        keeper, leader = formation.keeper, formation.membership.leader
        if keeper is None or lead is None or tracking is None:
            formation.waiting = self.why_no_lead(at)
            return {}
        formation.waiting = "" if lead.going else f"{leader} is stopped"
        mates = self.mates(at)
        if behind != leader:
            keeper.inherited = next(
                (mate.station.gap for mate in mates if mate.name == behind), keeper.inherited
            )
        keeper.locate(lead, self.tracker.distance)
        if shape := at.contacts[leader].state.shape:
            self.take_up(shape, lead.distance, at.name)
        ahead = keeper.ahead(mates, self.tracker.wanted_offset, at)
        for name in (leader, ahead.name if ahead else leader):
            if not at.contacts[name].fresh:
                return {"link_lost": name}
        return keeper.check(mates, self.tracker.wanted_offset, at)

    def why_no_lead(self, at: Situation) -> str:
        leader = self.formation.membership.leader
        if leader == at.name:
            return "the robots are told to follow each other in a circle"
        return absence(leader, at)
