"""The latest word from each peer, and how old it really is.

Clocks need not agree. Each side keeps the least (arrival - sending) that it has seen, which is the
clocks' offset plus the shortest delay, and tells the other. Half the difference of the two is the
offset. Their sum is the shortest round trip, which proves that neither is listening to a backlog.
"""

from math import inf
from typing import NamedTuple

from msgspec import Struct

from agent.pilot.team.messages import MOST_PEERS, Echo, Heard, PeerState

LINK_TIMEOUT = 1.5  # s of silence that prediction rides through
LONGEST_ROUND_TRIP = 0.8  # s
CLOCK_DRIFT = 2e-4  # s a second; more than two crystals drift apart
ECHOES = 4  # in one message
REMEMBERED = 600.0  # s for which a silent robot is taken to stand where it was last heard


class Contact(NamedTuple):
    state: PeerState
    age: float

    @property
    def fresh(self) -> bool:
        return self.age < LINK_TIMEOUT


class _Peer(Struct):
    born: float
    newest: float  # its clock in the newest message
    heard_at: float
    lead_in: float
    lead_out: float | None = None
    state: PeerState | None = None  # the newest that was known to be fresh
    sent_at: float = 0.0  # when that was sent, on our clock
    retired: dict[str, float] = {}  # the newest clock of each earlier run, by its birth
    clashed_at: float | None = None
    unechoed: int = 0  # its messages since the last that showed that it hears us
    reported: bool = False  # to the operator, as silent and in the way

    def live(self, now: float) -> bool:
        return now - self.heard_at < LINK_TIMEOUT

    def deaf(self, now: float) -> bool:
        """Its echo of us has had a dozen turns or more to get through."""
        if self.state is None or now - self.sent_at > LINK_TIMEOUT:
            return True
        return self.unechoed > 12 + 3 * self.state.hears


class Roster(Struct):
    born: float | None = None
    peers: dict[str, _Peer] = {}
    turn: int = 0

    def hear(self, now: float, name: str, messages: tuple[Heard, ...]) -> None:
        if self.born is None:
            self.born = now
        for heard in messages:
            if (heard.state.name, heard.state.born) != (name, self.born):  # not our own
                self._take(heard, name)

    def contacts(self, now: float, name: str) -> dict[str, Contact]:
        """Everyone whose word has ever been good, however long ago."""
        return {
            other: Contact(peer.state, max(now - peer.sent_at, 0.0))
            for other, peer in self.peers.items()
            if peer.state is not None and other != name
        }

    def one_way(self, now: float) -> list[str]:
        """Those that we hear, but that do not hear us or hear us too late."""
        return [name for name, peer in self.peers.items() if peer.live(now) and peer.deaf(now)]

    def count(self, now: float) -> int:
        return sum(peer.live(now) for peer in self.peers.values())

    def clashes(self, now: float, name: str) -> list[str]:
        """Names that two robots are using at once."""
        return [
            other
            for other, peer in self.peers.items()
            if now - (peer.heard_at if other == name else peer.clashed_at or -inf) < LINK_TIMEOUT
        ]

    def echoes(self, now: float) -> tuple[Echo, ...]:
        """A few peers in turn, so that a message is no larger in a large team."""
        live = [item for item in self.peers.items() if item[1].live(now)]
        self.turn += ECHOES
        chosen = (live[(self.turn + i) % len(live)] for i in range(min(ECHOES, len(live))))
        return tuple(Echo(name, peer.born, peer.lead_in) for name, peer in chosen)

    def forget_silent(self, now: float, located: tuple[str, ...] = ()) -> None:
        """On the operator's order to drive.

        A robot whose daemon has just died still stands there. It is forgotten only once the
        operator has been told that it is in the way, or has `located` it, or after a long time.
        """
        self.peers = {
            name: peer
            for name, peer in self.peers.items()
            if peer.live(now)
            or (now - peer.heard_at < REMEMBERED and not (peer.reported or name in located))
        }

    def note_reported(self, name: str, now: float) -> None:
        if (peer := self.peers.get(name)) and not peer.live(now):
            peer.reported = True

    def _take(self, heard: Heard, name: str) -> None:
        state, lead = heard.state, heard.time - heard.state.time
        peer = self.peers.get(state.name)
        if peer is None:
            if len(self.peers) >= MOST_PEERS:
                quietest = min(self.peers, key=lambda other: self.peers[other].heard_at)
                if heard.time - self.peers[quietest].heard_at < REMEMBERED:
                    return
                del self.peers[quietest]
            peer = self.peers[state.name] = _Peer(state.born, -inf, heard.time, lead)
        elif state.born != peer.born:
            if repr(state.born) in peer.retired:
                # Stragglers of a run that has ended stop coming. A namesake does not.
                if state.time < peer.retired[repr(state.born)] + 2 * LINK_TIMEOUT:
                    return
                if peer.live(heard.time):
                    peer.clashed_at = heard.time
                    return
                del peer.retired[repr(state.born)]  # the other has gone, and leaves it the name
            peer.retired = dict([*peer.retired.items()][-7:]) | {repr(peer.born): peer.newest}
            peer.born, peer.newest, peer.lead_in, peer.lead_out = state.born, -inf, lead, None
        if state.time <= peer.newest:
            return
        peer.lead_in = min(peer.lead_in + CLOCK_DRIFT * (heard.time - peer.heard_at), lead)
        peer.newest, peer.heard_at, peer.reported = state.time, heard.time, False
        peer.unechoed += 1
        for echo in state.echoes:
            if (echo.name, echo.born) == (name, self.born):
                peer.lead_out, peer.unechoed = echo.lead, 0
        if peer.lead_out is None or peer.lead_in + peer.lead_out > LONGEST_ROUND_TRIP:
            return
        sent_at = min(state.time + (peer.lead_in - peer.lead_out) / 2, heard.time)
        if heard.time - sent_at < LINK_TIMEOUT:
            peer.state, peer.sent_at = state, sent_at
