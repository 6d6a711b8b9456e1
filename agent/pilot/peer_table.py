"""The latest state of each peer, and its true age by two-way time synchronisation, as in NTP.

Clocks need not agree. Each side keeps the least (arrival - sending) that it has seen, which is the
clocks' offset plus the shortest delay, and tells the other. Half the difference of the two is the
offset. Their sum is the shortest round trip, which proves that neither is listening to a backlog.

The ground that is kept for a peer shrinks only by its own position or by a person's word. A message
without a position says no more of that ground than silence does, but for how far its wheels roll.
"""

from math import copysign, inf
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from agent.control.standstill import MOVING_M_S
from agent.geometry.arrays import clamp
from agent.schema.peers import (
    LINK_TIMEOUT_S,
    MAX_CLOCK_S,
    MAX_PEERS,
    MAX_TOLD_SPEED_M_S,
    KnownPeer,
    PeerState,
    ReceivedState,
    TimeSync,
)
from agent.schema.right_of_way import RightOfWayMessage

MAX_ROUND_TRIP_S = 0.8
MAX_CLOCK_DRIFT_S_PER_S = 2e-4  # more than two crystals drift apart
TIME_SYNCS_PER_MESSAGE = 4
SILENT_PEER_MEMORY_S = 600.0  # after which a silent robot may make room in a full table
ONE_WAY_GRACE_S = 5.0  # in which a peer that has just started may not hear this robot yet
RUN_OUT_S = 1.0  # from a robot's last message until its base brakes, if its daemon died then
UNHEARD_SPEED_M_S = 4.0  # in any direction, of a silent peer that keeps to no envelope; or its own
LOCATED_M = 1.0  # of doubt, up to which a position counts as known
MAX_DRIFT_M = 1e5
_NO_RUN = -2e10  # a boot time that no message can have
REMEMBERED_BOOTS = 7  # of one peer, besides the one that has just ended


class PeerTrack(NamedTuple):
    """A peer's newest state. If that has no footprint, it is given the last one, at rest."""

    state: PeerState
    age: float  # seconds since the state was sent; the most, if the round trip is too long to say
    proven: bool = True  # a short round trip shows that this is no backlog
    live: bool = True  # its messages are arriving, however late
    hears_us: bool = True  # this run of it has heard this run of ours
    located: bool = True  # the footprint is the state's own
    uncertainty_m: float = 0.0  # how far from the footprint it may be
    heard_us_once: bool = True  # in any run of either
    cleared: bool = False  # by a person, so that it takes up no ground
    accounted_for: bool = True  # else it has no position, and may have driven a job since its last

    @property
    def fresh(self) -> bool:
        return self.proven and self.age < LINK_TIMEOUT_S


class _PeerEntry(Struct):
    boot_time: float
    newest: float  # its clock in the newest message
    heard_at: float
    delay_in: float  # the least (arrival - sending) of its messages, clock offset included
    delay_out: float | None = None  # the same of ours, as it reports
    state: PeerState | None = None  # the newest
    sent_at: float = 0.0  # when that was sent, on our clock
    retired: dict[str, float] = {}  # the newest clock of each earlier run, by its boot time
    clashed_at: float | None = None
    unechoed: int = 0  # its messages since the last that showed that it hears us
    since: float = 0.0  # when this run of it was first heard
    located: bool = False
    drift_m: float = 0.0  # that it may have gone between its last footprint and its present run
    heard_us_once: bool = False
    cleared: bool = False  # by a person: it takes up no ground until it knows its position again
    may_take_jobs: bool = False  # unheard, by the right of way; not if a person says it is parked

    @property
    def proven(self) -> bool:
        return self.delay_out is not None and self.delay_in + self.delay_out <= MAX_ROUND_TRIP_S

    @property
    def negotiates(self) -> bool:
        return self.heard_us_once and self.state is not None and self.state.right_of_way is not None

    @property
    def planned(self) -> bool:
        """Whether it keeps to an envelope."""
        told = self.state.right_of_way if self.state and self.negotiates else None
        return told is not None and told.envelope != 0

    @property
    def roaming_speed(self) -> float:
        """Its last speed, if it may be driving anywhere; otherwise zero."""
        if self.state is None or (footprint := self.state.footprint) is None or self.planned:
            return 0.0
        if abs(footprint.speed) < MOVING_M_S and self.state.mode != "driving":
            return 0.0
        return copysign(max(abs(footprint.speed), MOVING_M_S), footprint.speed)

    @property
    def uncertainty_m(self) -> float:
        return min(self.drift_m + _told_uncertainty_m(self.state), MAX_DRIFT_M)

    def track(self, now: float) -> PeerTrack:
        assert self.state is not None
        link = self.proven, self.live(now), self.delay_out is not None
        age = max(now - self.sent_at, 0.0)
        place = self.located, self.uncertainty_m
        accounted_for = self.located or not self.may_take_jobs or self.state.footprint is None
        return PeerTrack(
            self.state, age, *link, *place, self.heard_us_once, self.cleared, accounted_for
        )

    def run_out_m(self, seconds: float) -> float:
        """Return how far it may have got from its footprint in this time, and in then braking."""
        footprint = self.state.footprint if self.state else None
        if footprint is None or (speed := abs(footprint.speed)) < MOVING_M_S:
            return 0.0
        return speed * (seconds + RUN_OUT_S) + speed**2 / (2 * footprint.braking)

    def reach_m(self, seconds: float) -> float:
        """Return how far it may be from its footprint after this time unheard."""
        run_m = self.run_out_m(seconds)
        if self.roaming_speed:
            run_m = max(run_m, self.run_out_m(0.0) + UNHEARD_SPEED_M_S * seconds)
        return min(self.uncertainty_m + run_m, MAX_DRIFT_M)

    def as_known(self, seconds: float) -> KnownPeer:
        """Return it after this time unheard: at rest, unless it may be driving anywhere."""
        assert self.state is not None
        footprint = self.state.footprint and replace(self.state.footprint, speed=self.roaming_speed)
        return KnownPeer(self.state.name, footprint, self.reach_m(seconds), self.negotiates)

    def live(self, now: float) -> bool:
        return now - self.heard_at < LINK_TIMEOUT_S

    def deaf(self) -> bool:
        """Return whether it does not hear us, though its echo has had a dozen turns or more."""
        if self.state is None or not self.proven or self.heard_at - self.sent_at > LINK_TIMEOUT_S:
            return True
        return self.unechoed > 12 + 3 * self.state.peers_heard

    def accept_boot(self, message: ReceivedState) -> bool:
        """Switch to the message's run of the daemon, unless it is a straggler or a name clash."""
        state, key = message.state, repr(message.state.boot_time)
        began_at = message.time - (state.time - state.boot_time)
        if key not in self.retired and began_at < self.boot_time + self.delay_in:
            self._retire(state.boot_time, state.time)  # an earlier run, that was never heard
        if key in self.retired:
            # Stragglers of a run that has ended stop coming. A namesake does not.
            if state.time < self.retired[key] + 2 * LINK_TIMEOUT_S:
                return False
            if self.live(message.time):
                self.clashed_at = message.time
                return False
            del self.retired[key]  # the other has gone, and leaves it the name
        self._retire(self.boot_time, self.newest)
        self.boot_time, self.newest, self.since = state.boot_time, -inf, message.time
        self.delay_in, self.delay_out = message.time - state.time, None
        return True

    def _retire(self, boot_time: float, newest: float) -> None:
        kept = dict([*self.retired.items()][-REMEMBERED_BOOTS:])
        self.retired = kept | {repr(boot_time): newest}

    def update(self, message: ReceivedState, own_id: tuple[str, float | None]) -> None:
        """Synchronise the clocks, and keep the state if it is the newest."""
        state, arrival = message.state, message.time
        if state.time <= self.newest:
            return
        drift = MAX_CLOCK_DRIFT_S_PER_S * (arrival - self.heard_at)
        self.delay_in = min(self.delay_in + drift, arrival - state.time)
        self.newest, self.heard_at = state.time, arrival
        self.state = self._with_footprint(state, arrival)
        self.unechoed += 1
        for sync in state.time_syncs:
            if (sync.name, sync.boot_time) == own_id:
                self.delay_out, self.unechoed, self.heard_us_once = sync.min_delay_s, 0, True
        sent_at = state.time + self.delay_in - MAX_ROUND_TRIP_S / 2
        if self.delay_out is not None:
            round_trip = self.delay_in + self.delay_out
            sent_at = state.time + self.delay_in - round_trip / (2 if self.proven else 1)
        self.sent_at = min(sent_at, arrival)

    def _with_footprint(self, state: PeerState, arrival: float) -> PeerState:
        """Return the state, with the last footprint if it has none: no fix frees no ground."""
        last, was_located, self.located = self.state, self.located, state.footprint is not None
        if self.located:
            self.cleared = self.cleared and _told_uncertainty_m(state) > LOCATED_M
            self.may_take_jobs = state.right_of_way is not None
        if self.located or self.cleared or last is None or last.footprint is None:
            self.drift_m = 0.0
            return replace(state, footprint=None) if self.cleared else state
        rolled_m, speed = _told_uncertainty_m(state) - _told_uncertainty_m(last), self.roaming_speed
        if last.boot_time == state.boot_time and not was_located and rolled_m >= 0:
            speed = min(rolled_m / (state.time - last.time), MAX_TOLD_SPEED_M_S)
        else:  # its wheels do not account for the silence. An envelope stays taken too
            self.drift_m = self.reach_m(0.0 if self.planned else arrival - self.sent_at)
        if self.may_take_jobs and state.right_of_way is None:  # it now runs the first release
            state = replace(state, right_of_way=RightOfWayMessage())
        turned = abs(speed) >= MOVING_M_S and self.drift_m + _told_uncertainty_m(state) > LOCATED_M
        yaw = None if turned else last.footprint.yaw
        return replace(state, footprint=replace(last.footprint, yaw=yaw, speed=speed))


def _told_uncertainty_m(state: PeerState | None) -> float:
    return state.right_of_way.uncertainty_cm / 100 if state and state.right_of_way else 0.0


class PeerTable(Struct):
    started_at: float | None = None
    entries: dict[str, _PeerEntry] = {}
    turn: int = 0

    def receive(self, now: float, name: str, messages: tuple[ReceivedState, ...]) -> None:
        if self.started_at is None:
            self.started_at = now
        own_id = name, self.started_at
        for message in messages:
            sender = message.state.name, message.state.boot_time
            if sender != own_id and (peer := self._entry_for(message)):
                peer.update(message, own_id)

    def tracks(self, now: float, name: str) -> dict[str, PeerTrack]:
        """Return every peer that has been heard and not cleared, however long ago."""
        return {other: peer.track(now) for other, peer in self.entries.items() if other != name}

    def one_way_peers(self, now: float, grace_s: float = 0.0) -> list[str]:
        """Return the peers that we hear, but that do not hear us or hear us too late."""
        heard = ((name, peer) for name, peer in self.entries.items() if peer.live(now))
        return [name for name, peer in heard if now - peer.since >= grace_s and peer.deaf()]

    def live_count(self, now: float) -> int:
        return sum(peer.live(now) for peer in self.entries.values())

    def name_clashes(self, now: float, name: str) -> list[str]:
        """Return the names that two robots are using at once."""
        return [
            other
            for other, peer in self.entries.items()
            if now - (peer.heard_at if other == name else peer.clashed_at or -inf) < LINK_TIMEOUT_S
        ]

    def time_syncs(self, now: float) -> tuple[TimeSync, ...]:
        """Return the delays of a few peers in turn, so a large team makes no larger message."""
        live = [item for item in self.entries.items() if item[1].live(now)]
        self.turn += TIME_SYNCS_PER_MESSAGE
        count = min(TIME_SYNCS_PER_MESSAGE, len(live))
        chosen = (live[(self.turn + i) % len(live)] for i in range(count))
        # A delay out of bounds, from one peer's clock, would make the message unreadable to all.
        return tuple(
            TimeSync(name, peer.boot_time, clamp(peer.delay_in, -MAX_CLOCK_S, MAX_CLOCK_S))
            for name, peer in chosen
        )

    def clear(self, name: str, parked: bool, now: float) -> str:
        """Free the ground of a peer that a person has seen to. Return the refusal, or ""."""
        peer = self.entries.get(name)
        if peer is None or peer.state is None:
            return f"No robot called {name} is known here."
        if not peer.live(now):
            del self.entries[name]
            if parked and peer.state.footprint:
                # The person has seen that it went no further than its brakes took it.
                footprint = replace(peer.state.footprint, speed=0.0)
                known = KnownPeer(name, footprint, min(peer.run_out_m(0.0), MAX_DRIFT_M), False)
                self.entries[name] = _silent_entry(known, peer.sent_at)
        elif peer.located and peer.uncertainty_m <= LOCATED_M:
            return f"{name} is heard and gives its position, so there is nothing to clear."
        elif parked and peer.uncertainty_m > LOCATED_M + peer.drift_m:
            return f"{name} says that it has moved since it last had a position."
        elif parked:
            peer.drift_m, peer.may_take_jobs = 0.0, False
        else:
            peer.cleared, peer.state = True, replace(peer.state, footprint=None)
        return ""

    def known(self, now: float, name: str) -> tuple[KnownPeer, ...]:
        """Return what a restart must not forget."""
        return tuple(
            peer.as_known(now - peer.sent_at)
            for other, peer in self.entries.items()
            if peer.state and other != name
        )

    def restore(self, peers: tuple[KnownPeer, ...], now: float) -> None:
        """Take up what the last run knew, under anything that has been heard since."""
        for known in peers:
            if peer := self.entries.get(known.name):
                peer.heard_us_once |= known.negotiates
                if peer.state and peer.state.footprint is None:
                    peer.state = replace(peer.state, footprint=known.footprint)
                    peer.drift_m, peer.may_take_jobs = known.uncertainty_m, known.negotiates
            elif len(self.entries) < MAX_PEERS:
                self.entries[known.name] = _silent_entry(known, now - LINK_TIMEOUT_S)

    def _entry_for(self, message: ReceivedState) -> _PeerEntry | None:
        """Return the sender's entry, new if there is room, or None if the message is dropped."""
        state, arrival = message.state, message.time
        if peer := self.entries.get(state.name):
            return peer if state.boot_time == peer.boot_time or peer.accept_boot(message) else None
        if len(self.entries) >= MAX_PEERS:
            long_silent = [
                (bool(peer.state and peer.state.footprint), peer.heard_at, name)
                for name, peer in self.entries.items()
                if arrival - peer.heard_at >= SILENT_PEER_MEMORY_S
            ]
            if not long_silent:
                return None
            del self.entries[min(long_silent)[-1]]  # if possible, one that takes up no ground
        peer = _PeerEntry(state.boot_time, -inf, arrival, arrival - state.time, since=arrival)
        self.entries[state.name] = peer
        return peer


def _silent_entry(known: KnownPeer, sent_at: float) -> _PeerEntry:
    """Return the entry of a silent peer. Any message of its own begins a new run of it."""
    told = RightOfWayMessage() if known.negotiates else None
    state = PeerState(
        known.name, _NO_RUN, 0.0, "stopped", 0, footprint=known.footprint, right_of_way=told
    )
    peer = _PeerEntry(_NO_RUN, -inf, sent_at - LINK_TIMEOUT_S, 0.0, None, state, sent_at)
    peer.drift_m, peer.heard_us_once = known.uncertainty_m, known.negotiates
    peer.may_take_jobs = known.negotiates
    return peer
