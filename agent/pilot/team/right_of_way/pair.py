"""The right-of-way protocol between this robot and one peer. It needs no message to arrive.

Each robot has a permit: the cell of its envelope up to which it may drive. The permits of two
robots never overlap, because of three rules.

1. A robot extends its permit onto the peer's remaining envelope only as far as the peer has
   yielded. It yields only ground that is off its own permit, or off its path while it stands.
2. A yield stands until the peer lowers its request, which it does under a new serial number. So a
   late or repeated message can only yield what has already been yielded.
3. Two new envelopes could overlap unseen. So the robot whose name sorts last drives only on cells
   that the other has acknowledged, and the other keeps off all that it has acknowledged.

A peer without a position may stand anywhere that these rules let it drive to, unheard. So what it
acknowledges then counts only as far as it had been keeping off this robot's way before.

Who goes first affects only whether both get through, so the two may disagree on it for a while.
"""

from typing import NamedTuple

from msgspec import Struct, field

from agent.pilot.peer_table import PeerTrack
from agent.pilot.team.right_of_way.conflicts import CERTAIN, DOUBTFUL, NEVER, Conflicts, Diagram
from agent.pilot.team.right_of_way.envelope import TrajectoryEnvelope
from agent.schema.right_of_way import PairMessage, RightOfWayMessage

LEAVING_CELLS = 3  # within which a robot that drives away gets clear of one close behind it
DOUBT_STEP_M, MAX_DOUBT_M = 0.1, 4.0  # of two positions, as a diagram allows for it
_NOTHING = PairMessage("", 0, 0)


class Approach(NamedTuple):
    """This robot along its own cells."""

    progress: int
    committed: int  # the first cell that it can stop before
    moving: bool
    going: bool  # it would drive on if it could
    in_area: bool  # its envelope is an area, and these cells are those of its present plan
    hardest: int = 0  # the first cell that it can stop before with full brakes


class Pair(Struct):
    boot_time: float = 0.0  # of the peer
    message_time: float | None = None
    told: RightOfWayMessage = field(default_factory=RightOfWayMessage)  # its newest message,
    asked: PairMessage = _NOTHING  # and what that held for this robot
    bound: bool = False  # it has heard this robot at some time, and so keeps to the rules
    synchronised: bool = False  # this run knows all the ground that the peer may count on
    theirs: TrajectoryEnvelope | None = None  # its newest that has begun to arrive
    diagram: Diagram = field(default_factory=Diagram)
    owes_acknowledgement: bool = False
    # Along our envelope:
    acknowledged: int = 0
    usable: int = 0  # acknowledged, at a time when we had all that the peer could drive on
    kept_off: int = 0  # usable ever since the peer last had a position
    next_to_send: int = 0
    serial: int = 0
    requested: int = 0
    wanted: int = 0
    held: int = 0  # what the peer has yielded of the request
    permit: int | None = None
    # Along theirs:
    yielded: int = 0
    blocking: bool = False
    doubtful: bool = False  # it blocks the peer only while a position is in doubt
    giving_way: bool = False

    @property
    def up_to_date(self) -> bool:
        """Whether the cells in the peer's messages are those of `theirs`."""
        return self.theirs is not None and self.theirs.id == self.told.envelope

    def receive(self, peer: PeerTrack, name: str, own_envelope: int) -> None:
        """Take in the peer's newest message, once."""
        state, told = peer.state, peer.state.right_of_way
        if told is None or (state.boot_time, state.time) == (self.boot_time, self.message_time):
            return
        if state.boot_time != self.boot_time:  # it has forgotten our envelope
            self.kept_off = self.usable
            self.acknowledged = self.usable = self.next_to_send = 0
        self.boot_time, self.message_time, self.told = state.boot_time, state.time, told
        self.bound = peer.heard_us_once
        asked = next((each for each in told.pairs if each.name == name), _NOTHING)
        self._receive_envelope(told, located=peer.located)
        self.asked = asked if self.up_to_date else _NOTHING
        if self.up_to_date:
            self.yielded = min(self.yielded, asked.requested)
        if asked.envelope == own_envelope != 0:
            self.acknowledged = asked.known
            if asked.yield_serial == self.serial:
                self.held = max(self.held, min(asked.yielded, self.requested))
        if peer.hears_us and (told.envelope == 0 or self._known() >= max(told.horizon, 1)):
            if peer.accounted_for:
                self.synchronised, self.kept_off = True, self.acknowledged
            self.usable = min(self.acknowledged, self.kept_off)

    def _receive_envelope(self, told: RightOfWayMessage, located: bool) -> None:
        """Follow the peer's envelope. The old one stands until the peer shows where it now is."""
        theirs = self.theirs if self.up_to_date else TrajectoryEnvelope(told.envelope)
        assert theirs is not None
        theirs.advance(told.progress)
        if told.chunk and told.envelope:
            theirs.add(told.chunk)
        if theirs is not self.theirs and (theirs.chunks or (located and not told.envelope)):
            self.theirs, self.diagram, self.yielded = (
                theirs if theirs.chunks else None,
                Diagram(),
                0,
            )
        self.owes_acknowledgement = told.chunk is not None or self._known() < told.end

    def _known(self) -> int:
        return self.theirs.end if self.theirs and self.up_to_date else 0

    def change_envelope(self, unchanged_to: int) -> None:
        """Begin anew for another envelope of ours, which is the old one before this cell."""
        self.diagram, self.permit = Diagram(), self.permit and min(self.permit, unchanged_to)
        self.acknowledged = self.usable = self.kept_off = self.next_to_send = self.wanted = 0
        self.request(0)

    def allow_for(self, doubt_m: float) -> None:
        """Have the conflicts found anew, if the doubt of the two positions has changed."""
        doubt_m = min(doubt_m, MAX_DOUBT_M)
        if not doubt_m <= self.diagram.doubt_m < doubt_m + 2 * DOUBT_STEP_M:
            self.diagram = Diagram(doubt_m=doubt_m and doubt_m + DOUBT_STEP_M)

    def request(self, cell: int) -> None:
        if cell < self.requested:
            self.serial, self.held = self.serial + 1, min(self.held, cell)
        self.requested = cell

    def consent(self, senior: bool) -> int:
        """Return the cell up to which rule 3 lets this robot drive."""
        if not self.bound and not self.told.envelope:  # it has no job, and cannot be asked
            return NEVER
        return NEVER if senior and self.synchronised else self.usable

    def stand_aside(self, permit: int | None) -> None:
        """Ask for nothing and yield nothing new, as without a job or among teammates."""
        self.request(0)
        self.wanted, self.permit = 0, permit
        self.blocking = self.doubtful = self.giving_way = False

    def keep_permit(self, us: Approach, wanted: int) -> int:
        """Return the permit without extending it, while the conflicts are not up to date."""
        rolling_to = us.committed if us.moving else 0
        self.permit = min(rolling_to if self.permit is None else self.permit, wanted)
        return self.permit

    def negotiate(self, conflicts: Conflicts, us: Approach, wanted: int, outranked: bool) -> None:
        """Decide who goes first, yield what can be yielded, and ask for the rest of `wanted`."""
        asked, theirs = self.asked, self.theirs
        self.blocking = asked.wanted > 0 and self._stands_in_the_way(conflicts, us, CERTAIN)
        self.doubtful = asked.wanted > 0 and self.diagram.doubt_m > 0 and not self.blocking
        self.doubtful = self.doubtful and self._stands_in_the_way(conflicts, us, DOUBTFUL)
        if self.blocking != asked.blocking:
            self.giving_way = asked.blocking
        elif self.blocking:  # a robot that works an area may yet find a way round
            self.giving_way = bool(theirs and theirs.is_area) and (outranked or not us.in_area)
        elif self.doubtful != asked.doubtful:
            self.giving_way = asked.doubtful
        else:
            may_wait = not us.going and self.told.ticket is not None
            self.giving_way = asked.wanted > 0 and (outranked or may_wait)

        if not self.giving_way:
            its_body = conflicts.first_of_ours(theirs.progress + 2) if theirs else NEVER
            kept = max(min(wanted, its_body) if self.blocking else wanted, us.committed)
        else:
            kept = us.committed if us.moving else us.progress
        self.yielded = max(
            self.yielded, min(asked.requested, self._known(), conflicts.first_of_theirs(kept))
        )

        needed = wanted
        if self.giving_way:
            needed = min(wanted, conflicts.first_of_ours(max(asked.wanted, self.yielded)))
        entry, most = conflicts.first_of_ours(), 1 if us.in_area else NEVER
        self.wanted = min(wanted, most) if entry < wanted else 0
        waived = self.giving_way and us.in_area  # part of an area cannot be asked for
        self.request(min(needed, most) if entry < needed and not waived else 0)

    def _stands_in_the_way(self, conflicts: Conflicts, us: Approach, kind: int) -> bool:
        if conflicts.first_of_ours() >= us.committed:
            return False
        if not us.moving:
            conflicts = conflicts.of_kind(kind)
        if self.theirs and not self.theirs.is_area:  # close behind a peer is not in its way
            conflicts = conflicts.lasting_to(self.theirs.progress + LEAVING_CELLS)
        return conflicts.first_of_ours(self.asked.wanted) < us.committed

    def extend_permit(self, conflicts: Conflicts, us: Approach, wanted: int, consent: int) -> int:
        """Return the permit. It falls only for a yield, so that news makes no robot brake hard."""
        held = NEVER if us.in_area and self.held else self.held
        free = conflicts.first_of_ours(start=held)
        if us.in_area:  # its cells change with each plan
            permit = free if consent else 0
        else:
            permit = max(min(free, consent), self.keep_permit(us, wanted))
        if self.giving_way:
            permit = min(permit, max(conflicts.first_of_ours(self.asked.wanted), us.committed))
        self.permit = min(permit, wanted, conflicts.first_of_ours(self.yielded))
        return self.permit

    def message(self, name: str) -> PairMessage | None:
        """Return what to tell the peer, or None if there is nothing."""
        in_the_way = self.blocking or self.doubtful
        if not (self.owes_acknowledgement or self.wanted or self.yielded or in_the_way):
            return None
        return PairMessage(
            name=name,
            envelope=self.told.envelope,
            known=self._known(),
            yield_serial=self.asked.serial,
            yielded=min(self.yielded, self.asked.requested),
            serial=self.serial,
            requested=self.requested,
            wanted=self.wanted,
            blocking=self.blocking,
            doubtful=self.doubtful,
        )
