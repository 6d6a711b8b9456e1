"""Gap control in a follower: the speed that keeps its slot, and the cap it asks of the leader.

The law is in `agent.control.longitudinal.spacing`. Distances and rates are along the path.
"""

from math import cos, inf
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agent.control.longitudinal.spacing import Predecessor, composite_rate, predict
from agent.control.longitudinal.speed import DOCKING_SPEED_M_S, coasts_to_end, horizon, speed_within
from agent.control.standstill import FORMATION_REST_M_S, STANDSTILL_M_S
from agent.geometry.arrays import Array, clamp
from agent.geometry.reference_path import LateralOffset, ReferencePath
from agent.pilot.context import TickContext
from agent.pilot.safety.collision_avoidance import convoy_speed, safety_distance_m, share_lane
from agent.pilot.safety.faults import ActiveFaults
from agent.schema.peers import MAX_TOLD_SPEED_M_S, PLAN_STEP_S, Footprint, FormationState

SLOT_SETTLING_S = 2.0  # in which the gaps of a chain are passed down it
SLOT_MOVED_M = 0.3  # a change of spacing that starts that time again
MAX_CATCH_UP_M = 1.0  # behind its slot, beyond which a follower stops when its leader is stopped
MAX_CLOSING_SPEED_M_S = 1.0  # faster than its slot, however far behind it is
STOP_LOOKAHEAD_S = 2.0  # into the leader's plan, to see where it comes to rest
LEADER_STOPPING_M_S = 0.15  # below it, a leader that plans to rest is nearly there
REST_TOLERANCE_M = 0.02  # short of its slot, where a follower may come to rest
REST_BRAKING_SHARE = 0.8  # of its brakes, that it counts on to come to rest in its slot
RESTART_GAP_M = 0.3  # behind its slot, beyond which it sets off again

# The cap on the leader
TOP_SPEED_SHARE = 0.93  # of its top speed that a follower offers; the rest is for closing up
CAP_LOOKAHEAD_M, CAP_LOOKAHEAD_S = 0.5, 1.2  # their sum is the stretch whose limits count
MIN_CONVOY_SPEED_M_S = 0.2
MAX_LAG_M, LAG_GAIN_PER_S = 0.7, 1.2  # further behind its slot than this, it slows the leader
MAX_LEAD_M, LEAD_GAIN_PER_S = 0.3, 0.5  # further ahead than this, it lets the leader go faster
MIN_LEVEL_SHARE = 0.5


class LeaderState(NamedTuple):
    """The leader's last message, along this robot's own copy of the path."""

    distance: float
    rates: tuple[float, ...]
    age: float
    going: bool  # it drives, or has arrived: only then may a follower set off
    finished: bool = False
    relayed_m: float = 0.0  # of `distance`, beyond its last message, by a stop that was passed on

    def predict(self, seconds: float) -> tuple[float, float]:
        """Return the leader's distance and rate this long from now, by its speed plan."""
        run, rate = predict(self.rates, PLAN_STEP_S, self.age + seconds)
        return self.distance + run, rate


class TeammateState(NamedTuple):
    """A teammate, the leader included."""

    name: str
    formation: FormationState
    footprint: Footprint
    distance: float  # along this robot's copy of the path
    age: float


class GapController(Struct):
    gap: LateralOffset  # as a function of the leader's distance
    inherited_gap: float = 0.0  # the gap of the robot that this one's is counted from
    resting: bool = True
    gap_now: float = 0.0
    error: float = 0.0  # m; positive: behind its slot
    leader_cap: float | None = None
    unsafe: tuple[float, float] | None = None  # since when it is too near a slot, and how near

    def update_error(self, leader: LeaderState, distance: float) -> None:
        there, _ = leader.predict(0.0)
        self.gap_now = self.inherited_gap + self.gap.at(there)[0]
        self.error = there - self.gap_now - distance

    def predecessor(
        self, mates: list[TeammateState], offset: float, ctx: TickContext
    ) -> TeammateState | None:
        """Return the teammate whose slot is next ahead in this lane."""
        before = [mate for mate in mates if _in_lane(mate, offset, ctx) and self._spacing(mate) > 0]
        return min(before, key=self._spacing, default=None)

    def check(self, mates: list[TeammateState], offset: float, ctx: TickContext) -> ActiveFaults:
        """Return a fault if the slot is within the safety distance of a teammate's.

        Before it sets off the slots get time to settle, and the team waits meanwhile.
        """
        for mate in mates:
            spacing = self._spacing(mate)
            least = safety_distance_m(mate.footprint.tail, ctx.profile)
            circling = mate.formation.leader == mate.name and mate.formation.gap > 0  # it says so
            if _in_lane(mate, offset, ctx) and 0 <= spacing < least and not circling:
                if self.unsafe is None or abs(spacing - self.unsafe[1]) > SLOT_MOVED_M:
                    self.unsafe = ctx.now, spacing
                if self.resting and ctx.now - self.unsafe[0] < SLOT_SETTLING_S:
                    return {}
                detail = f"{spacing:.1f} m behind {mate.name}; {least:.1f} m is the least"
                return {"slot_unsafe": detail}
        self.unsafe = None
        return {}

    def target_speed(
        self,
        leader: LeaderState,
        ahead: TeammateState | None,
        path: ReferencePath,
        distance: float,
        ctx: TickContext,
    ) -> float | None:
        """Return the speed for one horizon from now, or None to ask for a controlled stop."""
        drive, speed = ctx.profile.drive, ctx.estimate.speed
        if self.unsafe or (not leader.going and (self.resting or self.error > MAX_CATCH_UP_M)):
            self.resting = self.resting or speed < FORMATION_REST_M_S
            return None
        there, rate = leader.predict(horizon(drive))
        end, last_rate = leader.predict(STOP_LOOKAHEAD_S)
        to_go = self.error + end - leader.predict(0.0)[0]
        if last_rate < FORMATION_REST_M_S and rate < LEADER_STOPPING_M_S:
            self.resting |= coasts_to_end(to_go - REST_TOLERANCE_M, speed, drive)
            self.resting &= not (leader.going and to_go > RESTART_GAP_M)
        elif leader.going:
            self.resting = False
        if self.resting:
            return 0.0
        slot_rate = rate * (1 - self.gap.at(there)[1])
        near = None
        if ahead and ahead.formation.gap > 0:  # it is not the leader
            its_rate = ahead.formation.rates[0]
            straying = its_rate - leader.predict(-min(ahead.age, leader.age))[1]
            near = Predecessor(
                gap=ahead.distance + its_rate * ahead.age - distance,
                wanted_gap=self._spacing(ahead),
                safety_distance=safety_distance_m(ahead.footprint.tail, ctx.profile),
                rate=slot_rate + straying,
            )
        wanted = min(composite_rate(self.error, slot_rate, near), slot_rate + MAX_CLOSING_SPEED_M_S)
        wanted *= _stretch(path, speed * horizon(drive)) / level_share(ctx)
        if last_rate < LEADER_STOPPING_M_S < rate:
            # A drive that lags more than the leader's cannot copy the end of its stop.
            left_m = to_go * _stretch(path, 0.0) / level_share(ctx)
            left_m -= (speed + min(wanted, speed)) / 2 * horizon(drive)
            braking = REST_BRAKING_SHARE * drive.max_braking_m_s2
            wanted = min(wanted, speed_within(left_m, braking, drive))
        closing_up = last_rate < FORMATION_REST_M_S and near is None
        return max(wanted, DOCKING_SPEED_M_S) if closing_up or wanted > STANDSTILL_M_S else 0.0

    def update_leader_cap(
        self,
        leader: LeaderState,
        ahead: TeammateState | None,
        path: ReferencePath,
        limits: Array,
        ctx: TickContext,
    ) -> None:
        """Work out the fastest leader that this robot could follow over the next second or so."""
        speed = max(ctx.estimate.speed, 0.0)
        soon = (path.travel >= 0) & (path.travel <= CAP_LOOKAHEAD_M + CAP_LOOKAHEAD_S * speed)
        convoy = inf
        if ahead:
            tail, braking = ahead.footprint.tail, ahead.footprint.braking
            convoy = convoy_speed(self._spacing(ahead), tail, braking, ctx.profile)
        speeds = np.minimum(TOP_SPEED_SHARE * limits[soon], max(convoy, MIN_CONVOY_SPEED_M_S))
        gaining = max(-self.gap.at(leader.predict(1.0)[0])[1], 0.0)
        able = float((speeds / path.stretch[soon]).min()) / (1 + gaining)
        # Whatever its limits say, a follower that falls behind is waited for.
        keeping_up = speed / _stretch(path, 0.0) + LAG_GAIN_PER_S * (MAX_LAG_M - self.error)
        early = LEAD_GAIN_PER_S * max(-self.error - MAX_LEAD_M, 0.0)
        cap = clamp(min(able + early, keeping_up), 0.0, MAX_TOLD_SPEED_M_S)
        self.leader_cap = 0.0 if self.unsafe else cap

    def _spacing(self, mate: TeammateState) -> float:
        return self.gap_now - mate.formation.gap


def _in_lane(mate: TeammateState, offset: float, ctx: TickContext) -> bool:
    return share_lane(mate.formation.offset - offset, mate.footprint.half_width, ctx.profile)


def level_share(ctx: TickContext) -> float:
    """Return the share of the ground speed that shows on the map: 3 % less on a 15° grade."""
    return max(cos(ctx.estimate.pitch), MIN_LEVEL_SHARE)


def _stretch(path: ReferencePath, travel: float) -> float:
    return float(np.interp(travel, path.travel, path.stretch))
