"""A follower's place behind its leader: how fast to drive for it, and what to ask of the leader."""

from math import cos, inf
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agent.control import speed
from agent.control.pacer import coasts_to_end
from agent.control.spacing import Ahead, composite_rate, predict
from agent.geometry.arrays import Array, clamp
from agent.geometry.lane import Lane
from agent.geometry.offset import Offset
from agent.pilot.faults import Findings
from agent.pilot.situation import Situation
from agent.pilot.team import separation
from agent.pilot.team.messages import PLAN_STEP, Footing, Station

AT_REST = 0.03  # m/s
RESERVE = 0.93  # of its top speed that a follower offers; the rest is for closing up
FAR = 1.0  # m behind its slot, beyond which a follower stops when its leader is stopped
MOST_CLOSING = 1.0  # m/s faster than its slot, however far behind it is
SETTLING = 2.0  # s in which the gaps of a chain are passed down it


class Lead(NamedTuple):
    """The leader's last word, along this robot's own copy of the path."""

    distance: float
    rates: tuple[float, ...]
    age: float
    going: bool  # it drives, or has arrived: only then may a follower set off
    finished: bool = False

    def after(self, seconds: float) -> tuple[float, float]:
        run, rate = predict(self.rates, PLAN_STEP, self.age + seconds)
        return self.distance + run, rate


class Mate(NamedTuple):
    """A teammate, the leader included."""

    name: str
    station: Station
    footing: Footing
    distance: float  # along this robot's copy of the path
    age: float


class SlotKeeper(Struct):
    gap: Offset  # as a function of the leader's distance
    inherited: float = 0.0  # the gap of the robot that this one's is counted from
    resting: bool = True
    gap_now: float = 0.0
    error: float = 0.0  # positive: behind its slot
    leader_cap: float | None = None
    unsafe: tuple[float, float] | None = None  # since when it is too near a slot, and how near

    def locate(self, lead: Lead, distance: float) -> None:
        there, _ = lead.after(0.0)
        self.gap_now = self.inherited + self.gap.at(there)[0]
        self.error = there - self.gap_now - distance

    def ahead(self, mates: list[Mate], offset: float, at: Situation) -> Mate | None:
        """The teammate whose slot is next ahead in this lane."""
        before = [mate for mate in self._in_lane(mates, offset, at) if self._spacing(mate) > 0]
        return min(before, key=self._spacing, default=None)

    def check(self, mates: list[Mate], offset: float, at: Situation) -> Findings:
        """Before it sets off the slots get time to settle, and the team waits meanwhile."""
        for mate in self._in_lane(mates, offset, at):
            spacing = self._spacing(mate)
            least = separation.safety_distance(mate.footing.tail, at.profile)
            circling = mate.station.leader == mate.name and mate.station.gap > 0  # it says so
            if 0 <= spacing < least and not circling:
                if self.unsafe is None or abs(spacing - self.unsafe[1]) > 0.3:
                    self.unsafe = at.now, spacing
                if self.resting and at.now - self.unsafe[0] < SETTLING:
                    return {}
                detail = f"{spacing:.1f} m behind {mate.name}; {least:.1f} m is the least"
                return {"slot_unsafe": detail}
        self.unsafe = None
        return {}

    def wanted_speed(
        self, lead: Lead, ahead: Mate | None, lane: Lane, distance: float, at: Situation
    ) -> float | None:
        """For one horizon from now. None asks for a controlled stop."""
        drive, pace = at.profile.drive, at.estimate.speed
        horizon = speed.horizon(drive)
        there, rate = lead.after(horizon)
        end, last_rate = lead.after(2.0)
        left = self.error + end - lead.after(0.0)[0]
        if self.unsafe or (not lead.going and (self.resting or self.error > FAR)):
            self.resting = self.resting or pace < AT_REST
            return None
        if last_rate < AT_REST and rate < 0.15:
            self.resting |= coasts_to_end(left - 0.02, pace, drive)
            self.resting &= not (lead.going and left > 0.3)
        elif lead.going:
            self.resting = False
        if self.resting:
            return 0.0
        slot_rate = rate * (1 - self.gap.at(there)[1])
        near = None
        if ahead and ahead.station.gap > 0:
            its_rate = ahead.station.rates[0]
            straying = its_rate - lead.after(-min(ahead.age, lead.age))[1]
            near = Ahead(
                gap=ahead.distance + its_rate * ahead.age - distance,
                wanted_gap=self._spacing(ahead),
                safety_distance=separation.safety_distance(ahead.footing.tail, at.profile),
                rate=slot_rate + straying,
            )
        wanted = min(composite_rate(self.error, slot_rate, near), slot_rate + MOST_CLOSING)
        wanted *= _stretch(lane, pace * horizon) / level_share(at)
        closing_up = last_rate < AT_REST and near is None
        return max(wanted, speed.DOCKING_SPEED) if closing_up or wanted > 0.02 else 0.0

    def offer(
        self, lead: Lead, ahead: Mate | None, lane: Lane, limits: Array, at: Situation
    ) -> None:
        """Works out the fastest leader that this robot could follow over the next second or so."""
        pace = max(at.estimate.speed, 0.0)
        soon = (lane.travel >= 0) & (lane.travel <= 0.5 + 1.2 * pace)
        convoy = inf
        if ahead:
            footing = ahead.footing
            convoy = separation.convoy_speed(
                self._spacing(ahead), footing.tail, footing.braking, at.profile
            )
        speeds = np.minimum(RESERVE * limits[soon], max(convoy, 0.2))
        gaining = max(-self.gap.at(lead.after(1.0)[0])[1], 0.0)
        able = float((speeds / lane.stretch[soon]).min()) / (1 + gaining)
        # Whatever its limits say, a follower that falls behind is waited for.
        keeping_up = pace / _stretch(lane, 0.0) + 1.2 * (0.7 - self.error)
        early = 0.5 * max(-self.error - 0.3, 0.0)
        self.leader_cap = 0.0 if self.unsafe else clamp(min(able + early, keeping_up), 0.0, 100.0)

    def _spacing(self, mate: Mate) -> float:
        return self.gap_now - mate.station.gap

    def _in_lane(self, mates: list[Mate], offset: float, at: Situation) -> list[Mate]:
        return [
            mate
            for mate in mates
            if separation.share_lane(
                mate.station.offset - offset, mate.footing.half_width, at.profile
            )
        ]


def level_share(at: Situation) -> float:
    """Paths are measured on the map, and speeds along the ground: 3 % apart on a 15° grade."""
    return max(cos(at.estimate.pitch), 0.5)


def _stretch(lane: Lane, travel: float) -> float:
    return float(np.interp(travel, lane.travel, lane.stretch))
