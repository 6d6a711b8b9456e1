"""The job of following wherever a leader goes, along the trail that it lays."""

import numpy as np
from msgspec import field
from msgspec.structs import replace

from agent.control.tracking import Tracking
from agent.geometry.offset import Offset
from agent.geometry.placing import closest, passes
from agent.geometry.route import Route
from agent.pilot.faults import Findings, report
from agent.pilot.orders import TrailJob
from agent.pilot.routed import RoutedTask
from agent.pilot.situation import Situation
from agent.pilot.team.formation import Formation
from agent.pilot.team.messages import PLAN_STEP, Station, TrailTip
from agent.pilot.team.slot import Lead, Mate
from agent.pilot.team.trail import TrailCopy
from agent.pilot.tracker import LONGEST_CREEP, Tracker
from agent.pilot.watch import Watch

GUESSED_FOR = 0.8  # s for which a driver is taken to keep up an acceleration


class Trailing(RoutedTask, kw_only=True):
    job: TrailJob
    copy: TrailCopy | None = None
    laid: Route | None = None  # the copy, once the machine has found itself on it
    trouble: Findings = field(default_factory=dict)

    @classmethod
    def start(cls, job: TrailJob, name: str, watch: Watch) -> "Trailing":
        formation = Formation.start(job.team, name)
        return cls(job=job, tracker=Tracker(Offset(job.offset_m)), formation=formation, watch=watch)

    @property
    def route(self) -> Route | None:
        return self.laid

    def set_off(self, at: Situation, resuming: bool) -> str:
        """The trail is fetched afresh, so whether it is near is only known a few ticks later."""
        if self.job.team.behind in ("", at.name):
            return "Name another robot to follow."
        for name, detail in self.watch.check_fence(self.job, at, 1, LONGEST_CREEP).items():
            return report(name, detail).message
        self.copy, self.laid, self.trouble = None, None, {}
        self.tracker = Tracker(Offset(self.job.offset_m))
        self.formation.set_off(at)
        if self.formation.keeper:
            self.formation.keeper.gap = Offset(self.job.team.gap_m)
        return ""

    def match(self, at: Situation) -> Tracking | None:
        tip = self._tip(at)
        if self.copy is not None and self.laid and (tip is None or tip.id != self.copy.id):
            self.trouble = {"trail_broken": self.formation.membership.leader}
        elif tip is not None:
            if self.copy is None or not (self.laid or self.copy.can_join(tip)):
                self.copy = TrailCopy.start(tip, self.job.origin)
            self.copy.extend(tip, at.profile.drive.max_speed_m_s)
            if self.laid:
                self._trim(self.copy)
                self.laid = self.copy.route()
            elif self.copy.reaches(tip):
                self._find_place(self.copy.route(), at)
        return super().match(at)

    def check(self, tracking: Tracking | None, at: Situation) -> Findings:
        found = self.trouble | super().check(tracking, at)
        if tracking:
            ahead = self.tracker.distance + np.linspace(0.0, 1.0 + 1.5 * at.estimate.speed, 6)
            bends = tracking.curve.sample(ahead)[:, 3]
            # The line beside a bend is tighter on its inside.
            limit = 1.15 * at.profile.max_curvature
            if (np.abs(bends) > limit * (1 - bends * tracking.offset)).all():
                found["trail_too_tight"] = f"radius {1 / np.abs(bends).max():.1f} m"
        return found

    def lead(self, at: Situation) -> Lead | None:
        tip, leader = self._tip(at), at.contacts.get(self.formation.membership.leader)
        if not (tip and leader and self.copy and self.laid) or tip.id != self.copy.id:
            return None
        state, distance = leader.state, tip.distance - self.copy.start_distance
        pace = state.footing.speed if state.footing else 0.0
        if state.station and state.mode in ("driving", "stopping"):
            rates = state.station.rates if pace > -0.05 else (0.0,)  # a plan has no sign
            return Lead(distance, rates, leader.age, state.mode == "driving")
        times = np.minimum(PLAN_STEP * np.arange(6), GUESSED_FOR)
        guess = np.maximum(pace + tip.acceleration * times, 0.0) * (pace > 0.05) * tip.level_share
        return Lead(distance, tuple(guess.tolist()), leader.age, state.mode == "idle")

    def mates(self, at: Situation) -> list[Mate]:
        if self.copy is None:
            return []
        leader, lead, start = (
            self.formation.membership.leader,
            self.lead(at),
            self.copy.start_distance,
        )
        mates = [
            Mate(name, station, footing, station.distance - start, contact.age)
            for name, contact in self.formation.membership.teammates(at).items()
            if (station := contact.state.station) and (footing := contact.state.footing)
            if name != leader and station.path_length == 0
        ]
        if lead and (footing := at.contacts[leader].state.footing):
            station = Station("", leader, 0.0, lead.distance, 0.0, 0.0, lead.rates)
            mates.append(Mate(leader, station, footing, lead.distance, lead.age))
        return mates

    def station(self, at: Situation) -> Station:
        station = super().station(at)
        if self.copy is None:
            return replace(station, next_crumb=0)
        distance = station.distance + self.copy.start_distance
        return replace(station, distance=distance, next_crumb=self.copy.next_crumb)

    def why_no_lead(self, at: Situation) -> str:
        leader = at.contacts.get(self.formation.membership.leader)
        if leader is None or not leader.fresh:
            return super().why_no_lead(at)
        if leader.state.trail is None:
            return f"{leader.state.name} has no trail yet: drive it a metre forward"
        return f"fetching the trail of {leader.state.name}"

    def _tip(self, at: Situation) -> TrailTip | None:
        leader = at.contacts.get(self.formation.membership.leader)
        return leader.state.trail if leader and (leader.fresh or self.laid) else None

    def _find_place(self, route: Route, at: Situation) -> None:
        estimate = at.estimate
        places = passes(route, 0, (estimate.east, estimate.north), self.job.offset_m)
        place = closest(places, estimate.yaw if estimate.oriented else None)[-1]
        if objection := self.tracker.objection(route, place, at):
            self.trouble = {"trail_out_of_reach": objection.split(". ")[0].lower()}
        else:
            self.laid = route
            self.tracker.begin(route, 0, place.distance)

    def _trim(self, copy: TrailCopy) -> None:
        keeper, dropped = self.formation.keeper, copy.trim(self.tracker.distance)
        if dropped and keeper:
            self.tracker.shorten(dropped)
            keeper.gap = replace(keeper.gap, start=keeper.gap.start - dropped)
