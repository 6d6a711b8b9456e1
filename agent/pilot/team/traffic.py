"""Keeps every kind of job apart from every peer: right of way, over collision avoidance."""

from itertools import pairwise
from math import dist, inf
from typing import NamedTuple

from msgspec import Struct, field

from agent.control.standstill import MOVING_M_S
from agent.estimation.position_integrity import UNCHECKED_S
from agent.geometry.geodesy import to_plane
from agent.pilot.context import TickContext
from agent.pilot.safety.collision_avoidance import (
    BLOCKED_DISTANCE_M,
    Obstruction,
    nearest_obstruction,
)
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.team.right_of_way.coordinator import Authority, Intent, RightOfWay
from agent.pilot.team.right_of_way.own_envelope import PlannedRoute
from agent.pilot.team.right_of_way.waiting import STANDOFF_M, wait_chain
from agent.schema.jobs import SweepJob
from agent.schema.peers import LINK_TIMEOUT_S

DEADLOCK_TIMEOUT_S = 6.0  # for which robots must stand waiting for each other
SWEEP_DEADLOCK_TIMEOUT_S = 30.0  # longer than a command centre takes to call a stalled task off
LOOP_M = 10.0  # further by the path than in a straight line, at which teammates are not in file
NOTICE_S = 1.0  # of waiting, before it is a fault: a new job first waits to be acknowledged
PAUSE_S = 3.0  # at rest for a reason of its own, after which a robot gives its turn up
SWEEP_PAUSE_S = 12.0  # the same of a plough, which often stands for its team or a plan
HELD_MARGIN_M_S = 0.15  # above the speed, within which a limit counts as holding the robot up


class TrafficLimit(NamedTuple):
    """What the peers leave of this tick's drive."""

    body_m: float = inf  # free, to the first ground that a peer takes up
    brake_m: float = inf  # free, to that or to the end of the right of way
    speed_m_s: float = inf  # that lets it give way gently


class Traffic(Struct):
    right_of_way: RightOfWay = field(default_factory=RightOfWay)
    waiting_for: str = ""
    faults: ActiveFaults = {}  # of the last tick
    held_since: float | None = None
    cycle_since: float | None = None
    paused_since: float | None = None
    in_doubt_s: float = 0.0  # of the present cycle, spent waiting for a position's doubt to pass

    def update(self, intent: Intent | None, deadlocked: bool, ctx: TickContext) -> TrafficLimit:
        """Run one tick, with or without a job. `deadlocked` is whether that fault is latched."""
        body = Obstruction()
        if intent and intent.swept and intent.swept.oriented and ctx.peers:
            origin, doubt_m = intent.origin, intent.uncertainty_m
            crossing = _teammates_round_a_loop(intent, ctx)
            body = nearest_obstruction(
                intent.swept, origin, intent.teammates, doubt_m, ctx, crossing
            )
        authority = self.right_of_way.update(intent and self._unless_paused(intent, ctx), body, ctx)
        self.faults = {}
        if intent and ctx.mode == "driving":
            self._note_wait(intent, body, authority, ctx)
            if unlocated := [name for name, peer in ctx.peers.items() if not peer.state.footprint]:
                self.faults["peer_unlocated"] = ", ".join(unlocated)
        elif not deadlocked:  # or the others in the cycle would not find it
            self.waiting_for, self.held_since, self.cycle_since = "", None, None
        brake_m = min(body.free_distance_m, authority.free_m + STANDOFF_M / 2)
        return TrafficLimit(body.free_distance_m, brake_m, authority.speed_m_s)

    def _unless_paused(self, intent: Intent, ctx: TickContext) -> Intent:
        """Return the intent; as not going, while its job or its protective field holds it."""
        paused = intent.going and abs(ctx.estimate.speed) < MOVING_M_S and not self.waiting_for
        paused &= not ctx.expected_yaw_rate
        limit_s = SWEEP_PAUSE_S if isinstance(intent.ground, SweepJob) else PAUSE_S
        self.paused_since = (self.paused_since or ctx.now) if paused else None
        if self.paused_since and ctx.now - self.paused_since > limit_s:
            return intent._replace(going=False)
        return intent

    def _note_wait(
        self, intent: Intent, body: Obstruction, authority: Authority, ctx: TickContext
    ) -> None:
        speed = abs(ctx.estimate.speed)
        blocked = speed < MOVING_M_S and body.free_distance_m < BLOCKED_DISTANCE_M
        held = intent.going and authority.speed_m_s < speed + HELD_MARGIN_M_S
        name = authority.name if held else body.name if blocked and intent.going else ""
        self.held_since = (self.held_since or ctx.now) if name else None
        if self.held_since and ctx.now - self.held_since >= NOTICE_S:
            self.faults = self._fault_for(name, negotiated=held, ctx=ctx)
        elif not name and speed < MOVING_M_S:
            name = _teammate_held_up(intent, ctx)
        self.waiting_for = name
        self._find_deadlock(wait_chain(name, ctx), intent, ctx)

    def _find_deadlock(self, chain: list[str], intent: Intent, ctx: TickContext) -> None:
        others = [ctx.peers[name].state for name in chain if name in ctx.peers]
        sweeping = isinstance(intent.ground, SweepJob) or any(
            pair.theirs and pair.theirs.is_area
            for name, pair in self.right_of_way.pairs.items()
            if name in chain
        )
        timeout_s = SWEEP_DEADLOCK_TIMEOUT_S if sweeping else DEADLOCK_TIMEOUT_S
        stood_s = 0.0 if self.cycle_since is None else ctx.now - self.cycle_since
        in_cycle = abs(ctx.estimate.speed) < MOVING_M_S and chain[-1:] == [ctx.name]
        if not in_cycle:
            self.cycle_since = None
        elif self.cycle_since is None:
            self.cycle_since, self.in_doubt_s = ctx.now, 0.0
        elif self._barred_by_doubt(chain, ctx):
            self.in_doubt_s = min(stood_s, UNCHECKED_S)
        # The first to find it stops its team, which breaks the cycle before the rest time out.
        found = any(each.fault in ("peer_deadlock", "team_stop") for each in others)
        if stood_s - self.in_doubt_s > timeout_s - LINK_TIMEOUT_S * found and (in_cycle or found):
            self.faults = {"peer_deadlock": f"it waits for {', which waits for '.join(chain)}"}

    def _barred_by_doubt(self, cycle: list[str], ctx: TickContext) -> bool:
        """Return whether any robot of the cycle is barred only while a position is in doubt."""
        for waiting, barring in pairwise([ctx.name, *cycle]):
            if barring == ctx.name:
                pair = self.right_of_way.pairs.get(waiting)
                return pair is not None and pair.doubtful
            told = ctx.peers[barring].state.right_of_way
            if told and any(each.doubtful and each.name == waiting for each in told.pairs):
                return True
        return False

    def _fault_for(self, name: str, negotiated: bool, ctx: TickContext) -> ActiveFaults:
        peer, clear = ctx.peers[name], f"`fieldflock clear {name}"
        footprint = peer.state.footprint
        no_consent = negotiated and self.right_of_way.lacks_consent(name, ctx.name)
        if no_consent and peer.live and not peer.accounted_for:
            advice = f"if it stands where it last had one, run {clear} --parked`"
            return {
                "peer_in_the_way": f"{name}, which has no position and may have moved; {advice}"
            }
        if no_consent and not peer.live:
            advice = f"link it again, or if it stands for good run {clear} --parked`"
            return {"peer_in_the_way": f"{name}, which cannot be told of this new way; {advice}"}
        if not (peer.live and peer.located):
            where = "it last had a position" if peer.live else "it was last heard or may be by now"
            advice = f"if it has been taken away, run {clear}`"
            return {"peer_in_the_way": f"{name}, where {where}; {advice}"}
        if negotiated and peer.state.mode == "driving":
            return {"giving_way": name}
        if footprint and footprint.yaw is None:
            return {"peer_in_the_way": f"{name}, which may face any way until it is driven 1 m"}
        return {"peer_in_the_way": name}


def _teammates_round_a_loop(intent: Intent, ctx: TickContext) -> list[str]:
    """Return the teammates that are much nearer in a straight line than along their common path."""
    ground, here, found = intent.ground, (ctx.estimate.east, ctx.estimate.north), []
    if not isinstance(ground, PlannedRoute) or ground.laid_m < inf:
        return []
    for name in intent.teammates:
        state = ctx.peers[name].state if name in ctx.peers else None
        if state and state.formation and (footprint := state.footprint):
            excess_m = abs(state.formation.distance - ground.distance_m) - LOOP_M
            place = footprint.lat, footprint.lon
            if excess_m > 0 and dist(here, to_plane(intent.origin, *place)) < excess_m:
                found.append(name)
    return found


def _teammate_held_up(intent: Intent, ctx: TickContext) -> str:
    """Return a teammate that holds this robot up by waiting for a stranger, or for it."""
    for name in sorted(intent.teammates):
        told = ctx.peers[name].state.right_of_way if name in ctx.peers else None
        if told is None or not told.waiting_for:
            continue
        if told.waiting_for != ctx.name and told.waiting_for not in intent.teammates:
            return name
        if told.waiting_for == ctx.name and name in _teammates_round_a_loop(intent, ctx):
            return name
    return ""
