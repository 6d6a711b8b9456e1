"""The job of following a path from a file, alone, as a leader or in a slot behind one."""

from bisect import bisect_right
from math import inf
from typing import Self

import numpy as np
from msgspec.structs import replace

from agent.control.tracking import Tracking
from agent.estimation.period import PERIOD
from agent.geometry.arrays import Array
from agent.geometry.lane import Lane
from agent.geometry.offset import Offset
from agent.geometry.route import Route
from agent.geometry.train import Towed
from agent.pilot import trailer_guard
from agent.pilot.faults import Findings, report, with_effect
from agent.pilot.orders import FollowJob, Progress
from agent.pilot.routed import RoutedTask
from agent.pilot.scout import Scout
from agent.pilot.situation import Situation
from agent.pilot.status import JobReport
from agent.pilot.team.formation import Formation
from agent.pilot.team.roster import Contact
from agent.pilot.team.slot import Lead, Mate
from agent.pilot.tracker import LONGEST_CREEP, Tracker
from agent.pilot.watch import Watch

# By which two robots' fits of one file may differ, in metres.
SAME_LENGTH, SAME_ALONG, SAME_ACROSS = 1.0, 1.2, 0.5


class Follow(RoutedTask, kw_only=True):
    job: FollowJob
    scout: Scout | None = None  # if the job has a map

    @classmethod
    def start(cls, job: FollowJob, progress: Progress, name: str, watch: Watch) -> Self:
        tracker = Tracker(Offset(job.offset_m), on_trailer=job.point == "trailer")
        tracker.begin(job.route, progress.leg, progress.distance_m)
        return cls(job=job, tracker=tracker, formation=Formation.start(job.team, name), watch=watch)

    @property
    def route(self) -> Route:
        return self.job.route

    def set_off(self, at: Situation, resuming: bool) -> str:
        """Gets ready to drive on from where the machine stands, or gives the reason why not."""
        route = self.route
        if self.job.team.behind == at.name:
            return f"{at.name} cannot follow itself."
        if self.job.team.behind and (len(route.legs) > 1 or route.legs[0].direction < 0):
            return "A formation cannot reverse. Give it a path that only goes forward."
        if self.tracker.on_trailer and at.profile.trailer is None:
            return f"The path is for a trailer, and the profile {at.profile.name} has none."
        mapped = self.job.ground is not None or self.job.lidar
        self.tracker.leeway = self.job.corridor_m if mapped and resuming else 0.0
        place = self.tracker.find_place(route, at, resuming)
        if isinstance(place, str):
            return place
        direction = route.legs[place.leg].direction
        found = self.watch.check_fence(self.job, at, direction, LONGEST_CREEP)
        found |= with_effect(trailer_guard.check_angle(at, direction), "stop")
        for name, detail in found.items():
            return report(name, detail).message
        self.tracker.begin(route, place.leg, place.distance)
        self.formation.set_off(at)
        self.scout = Scout() if mapped else None
        return ""

    def check(self, tracking: Tracking | None, at: Situation) -> Findings:
        found = super().check(tracking, at)
        if self.scout and tracking:
            mates, doubt = set(self.formation.membership.members), self.watch.doubt
            found |= self.scout.look(self.job, self.tracker, tracking, mates, doubt, at)
        leader = self._leader(at)
        if leader and self._distance_of(leader) is None:
            return {"different_path": leader.state.name} | found
        return found

    def caps(self, lane: Lane, towed: Towed | None, at: Situation) -> float | Array:
        caps = super().caps(lane, towed, at)
        return np.minimum(caps, self.scout.caps(lane)) if self.scout else caps

    def report(self) -> JobReport:
        report = super().report()
        return replace(report, terrain=self.scout.report) if self.scout else report

    def working(self, at: Situation) -> bool:
        work, tracker = self.job.work, self.tracker
        if not work or at.mode != "driving" or tracker.detour is None:
            return False
        # The command holds for a tick, so it is chosen for the middle of that.
        along = (
            self.route.along(tracker.leg, tracker.distance) + abs(at.estimate.speed) * PERIOD / 2
        )
        index = bisect_right(work, (along, inf))
        return index > 0 and along < work[index - 1][1]

    def lead(self, at: Situation) -> Lead | None:
        leader = self._leader(at)
        distance = self._distance_of(leader) if leader else None
        if leader is None or leader.state.station is None or distance is None:
            return None
        station = leader.state.station
        going = leader.state.mode == "driving" or station.finished
        return Lead(distance, station.rates, leader.age, going, station.finished)

    def mates(self, at: Situation) -> list[Mate]:
        return [
            Mate(name, station, footing, station.distance, contact.age)
            for name, contact in self.formation.membership.teammates(at).items()
            if (station := contact.state.station) and (footing := contact.state.footing)
        ]

    def _leader(self, at: Situation) -> Contact | None:
        """Only once it has been seen at work: a job that it finished earlier draws nobody."""
        membership = self.formation.membership
        known = self.formation.keeper and membership.leader in membership.members
        return at.contacts.get(membership.leader) if known else None

    def _distance_of(self, peer: Contact) -> float | None:
        """None if it is on another path."""
        station, footing = peer.state.station, peer.state.footing
        if station is None or abs(station.path_length - self.job.length) > (
            SAME_LENGTH + 0.002 * self.job.length
        ):
            return None
        if footing is None or peer.state.mode not in ("driving", "stopping"):
            return station.distance
        match = self.locate(footing, station.distance)
        if match is None or abs(match.lateral - station.lateral) > SAME_ACROSS:
            return None
        slack = SAME_ALONG + 0.002 * station.distance
        return match.distance if abs(match.distance - station.distance) < slack else None
