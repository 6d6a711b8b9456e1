"""A job's part in a team: a leader is paced by its followers, a follower by its slot.

A robot alone is the leader of nobody, and all of this then only keeps it clear of its peers.
"""

from math import inf

import numpy as np
from msgspec import Struct

from agent.control.pacer import Ramp, allowed, usual_ramp
from agent.geometry.arrays import Array, clamp
from agent.geometry.lane import Lane
from agent.geometry.offset import Offset
from agent.geometry.route import Origin
from agent.pilot.orders import Team
from agent.pilot.situation import Situation
from agent.pilot.team import separation
from agent.pilot.team.membership import Membership
from agent.pilot.team.messages import Shape, Slot
from agent.pilot.team.slot import Lead, Mate, SlotKeeper, level_share
from agent.pilot.tracker import Tracker

STOP_SHARE = 0.4  # of the weakest brakes: followers hear of a stop late, and must brake harder
RISE_SHARE = 0.7  # of a follower's usual acceleration: it too starts late, perhaps on a longer lane


class Formation(Struct):
    membership: Membership
    keeper: SlotKeeper | None  # None in a leader
    shape: str = ""
    waiting: str = ""  # for whom, and why
    blocked_by: str = ""
    rates: tuple[float, ...] = (0.0,)  # along the path: now, then as planned

    @classmethod
    def start(cls, team: Team, name: str) -> "Formation":
        keeper = SlotKeeper(Offset(team.gap_m), gap_now=team.gap_m) if team.behind else None
        return cls(Membership(team.behind or name), keeper)

    def set_off(self, at: Situation) -> None:
        self.membership.set_off(at)
        self.waiting = self.blocked_by = ""
        if self.keeper:
            self.keeper.resting, self.keeper.unsafe = True, None

    def take_up(self, shape: Shape, slot: Slot, leader_at: float, tracker: Tracker) -> None:
        """`leader_at` is where the leader was when it sent the shape."""
        self.shape, gap = shape.id, Offset(0.0)
        if self.keeper:
            change = self.keeper.gap_now - slot.gap_m
            gap = Offset(slot.gap_m, leader_at + shape.gaps_in_m, shape.gaps_over_m, change)
            self.keeper.gap, self.keeper.inherited = gap, 0.0
        begins = leader_at + shape.offsets_in_m
        ends = begins + shape.offsets_over_m
        begins, ends = (each - gap.at(each)[0] for each in (begins, ends))
        length, begins = max(ends - begins, 1.0), max(begins, tracker.distance)
        here, slope, bend = tracker.line.at(begins)
        tracker.line = Offset(slot.offset_m, begins, length, here - slot.offset_m, slope, bend)

    def lead_speed(
        self, tracker: Tracker, lane: Lane, limits: Array, origin: Origin, at: Situation
    ) -> tuple[float, Ramp]:
        """The speed for a robot that follows nobody, and the ramp that gave it."""
        drive, ramp = at.profile.drive, usual_ramp(at.profile.drive)
        for contact in self.membership.teammates(at).values():
            station, footing = contact.state.station, contact.state.footing
            if station and footing:
                cap = inf if station.leader_cap is None else station.leader_cap
                ramp = Ramp(
                    min(ramp.rise, RISE_SHARE * station.acceleration),
                    min(ramp.fall, STOP_SHARE * min(footing.braking, drive.max_braking_m_s2)),
                    min(ramp.cap, cap * float(lane.stretch[lane.travel >= 0][0])),
                )
        room = self._room(tracker, lane, origin, at)
        cap = min(ramp.cap, separation.safe_speed(room / 2, drive))  # in good time, and gently
        ramp = ramp._replace(cap=0.0 if self.waiting or at.mode != "driving" or cap < 0.05 else cap)
        limit = allowed(lane, limits, 0.0, abs(at.estimate.speed), drive)
        return _guarded(tracker.pacer.ramped(limit, ramp, drive), room, at), ramp

    def follow_speed(
        self,
        tracker: Tracker,
        lead: Lead | None,
        mates: list[Mate],
        lane: Lane,
        limits: Array,
        origin: Origin,
        at: Situation,
    ) -> float:
        drive, wanted = at.profile.drive, None
        if self.keeper and lead:
            together = at.mode == "stopping" and not lead.going  # the whole team was told to stop
            if self.membership.held(at) and not lead.finished:
                lead = lead._replace(going=False)
            ahead = self.keeper.ahead(mates, tracker.wanted_offset, at)
            self.keeper.offer(lead, ahead, lane, limits, at)
            if at.mode == "driving" or together:
                wanted = self.keeper.wanted_speed(lead, ahead, lane, tracker.distance, at)
            if together and wanted is not None:  # it keeps its slot, but never speeds up for it
                wanted = min(wanted, tracker.pacer.reference)
        ramp = Ramp(drive.max_acceleration_m_s2, inf, wanted or 0.0)
        if wanted is None:
            ramp = usual_ramp(drive)._replace(cap=0.0)
        limit = allowed(lane, limits, 0.0, at.estimate.speed, drive)
        room = self._room(tracker, lane, origin, at)
        return _guarded(tracker.pacer.ramped(limit, ramp, drive), room, at)

    def foretell(
        self,
        tracker: Tracker,
        lane: Lane,
        limits: Array,
        ramp: Ramp | None,
        sent: float,
        at: Situation,
    ) -> None:
        """Sets the rates that peers are told: a plan if anyone follows, else the present one."""
        travel, pace = np.zeros(1), np.array([abs(at.estimate.speed)])
        if ramp and self.membership.members:
            if tracker.phase != "running" or at.halting:
                ramp = Ramp(0.0, inf, 0.0)
            travel, pace = tracker.pacer.forecast(
                lane,
                limits,
                ramp,
                float(pace[0]),
                abs(at.expected_speed),
                0.0 if at.halting else abs(sent),
                at.profile.drive,
            )
        rates = level_share(at) * pace[::2] / np.interp(travel[::2], lane.travel, lane.stretch)
        self.rates = tuple(clamp(rate, 0.0, 100.0) for rate in rates.tolist())

    def _room(self, tracker: Tracker, lane: Lane, origin: Origin, at: Situation) -> float:
        self.blocked_by = ""
        if not at.contacts:
            return inf
        room, name = separation.nearest_obstruction(
            lane, tracker.direction, origin, at.contacts, at.profile
        )
        if room < 0.6 and abs(at.estimate.speed) < 0.1:
            silent = ", where it was last heard; if it has gone, stop and resume"
            self.blocked_by = name + ("" if at.contacts[name].fresh else silent)
        return room


def _guarded(wanted: float, room: float, at: Situation) -> float:
    """Above the speed that is safe there is no ramp: the brakes go full on."""
    safe = separation.safe_speed(room, at.profile.drive)
    return 0.0 if abs(at.estimate.speed) > safe + 0.1 or safe < 0.05 else min(wanted, safe)
