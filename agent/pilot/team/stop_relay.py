"""Followers pass their leader's stop on, so that one who misses the leader's messages brakes too.

Only gap control uses what is passed on, and only to stop sooner. The link timeout and collision
avoidance go by the leader's own messages.
"""

from agent.pilot.context import TickContext
from agent.pilot.team.gap_controller import STOP_LOOKAHEAD_S, LeaderState
from agent.schema.peers import FormationState, RelayedStop

AGE_TOLERANCE_S = 0.4  # by which the age of the leader's last message may be underrated


def stop_to_relay(own: FormationState, ctx: TickContext) -> RelayedStop | None:
    """Return the leader's newest plan while it brakes for a stop."""
    leader = ctx.peers.get(own.leader)
    if leader is None or leader.state.mode != "stopping" or not leader.fresh:
        return None
    if (told := leader.state.formation) is None or max(told.rates) <= 0:
        return None
    rates_mm_s = tuple(round(1000 * max(rate, 0.0)) for rate in told.rates)
    return RelayedStop(leader.state.time, told.distance, rates_mm_s)


def with_relayed_stop(heard: LeaderState, name: str, ctx: TickContext) -> LeaderState:
    """Return what was heard from the leader, or a newer stop of it that a teammate has heard."""
    state, newest = ctx.peers[name].state, None
    after, before = state.time, state.time + heard.age + AGE_TOLERANCE_S
    for peer in ctx.peers.values():
        told = peer.state.formation
        stop = told.leader_stop if told and told.leader == name else None
        if stop and after < stop.time <= before and peer.fresh:
            newest, after = stop, stop.time
    if newest is None or state.formation is None:
        return heard
    relayed_m = newest.distance - state.formation.distance
    relayed = LeaderState(
        distance=heard.distance + relayed_m,
        rates=tuple(rate / 1000 for rate in newest.rates_mm_s),
        age=max(heard.age - (newest.time - state.time), 0.0),
        going=False,
        relayed_m=relayed_m,
    )
    sooner = relayed.predict(STOP_LOOKAHEAD_S)[0] < heard.predict(STOP_LOOKAHEAD_S)[0]
    return relayed if sooner else heard
