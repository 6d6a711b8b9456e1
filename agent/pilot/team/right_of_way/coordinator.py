"""Settles the right of way with all peers, and turns it into one limit on the speed.

`pair` keeps any two robots apart. This module keeps three or more moving: all yield in one total
order of tickets (Lamport's bakery, with priority inheritance), and none waits across another's way.
"""

from collections.abc import Collection
from math import ceil, floor, inf
from typing import NamedTuple
from zlib import crc32

import numpy as np
from msgspec import Struct

from agent.control.longitudinal import speed as law
from agent.control.path_tracker import MAX_CREEP_M
from agent.control.standstill import MOVING_M_S, ROLLING_M_S
from agent.geometry.arrays import Array
from agent.geometry.boxes import outline_of, outline_radius_m
from agent.geometry.curve import SPEED, Curve
from agent.pilot.context import TickContext
from agent.pilot.safety.collision_avoidance import Obstruction
from agent.pilot.safety.swept_outline import SweptOutline, standing_outline
from agent.pilot.team.right_of_way import conflicts as diagram
from agent.pilot.team.right_of_way.conflicts import CERTAIN, NEVER, Conflicts
from agent.pilot.team.right_of_way.envelope import TrajectoryEnvelope, cells_between, pack_area
from agent.pilot.team.right_of_way.own_envelope import EnvelopeBuilder, PlannedRoute
from agent.pilot.team.right_of_way.pair import Approach, Pair
from agent.pilot.team.right_of_way.waiting import (
    REACTION_S,
    ROLL_ON_CELLS,
    STANDOFF_M,
    WaitingPlaces,
    is_linked,
    is_stalled,
    next_waiting_place,
    speed_to_pass_behind,
    waits_for_us,
)
from agent.schema.jobs import SweepJob
from agent.schema.right_of_way import CELL_M, MAX_TICKET, EnvelopeChunk, RightOfWayMessage
from agent.schema.route import Origin

HORIZON_S, MIN_HORIZON_M = 8.0, 12.0  # ahead, in which the right of way is asked for
YIELD_BRAKING_SHARE = 0.5  # of the brakes: with more needed, it is too late to give way
AREA_MARGIN_M = 0.5  # round a robot in an area, whose plan may change as it brakes
CHUNKS_IN_FLIGHT = 6
SIGHT_CELLS = 512  # beyond what it wants, in which conflicts are looked for
DIAGRAMS_PER_TICK = 3  # that are brought up to date, so that many new envelopes make no tick late


class Intent(NamedTuple):
    """What the job tells the right of way, whatever its kind."""

    origin: Origin
    ground: PlannedRoute | SweepJob | None  # None while it does not know its way yet
    swept: SweptOutline | None  # the present plan; None while it is stopped or has none
    going: bool  # it would drive on if no peer held it up
    teammates: Collection[str]  # whom the job itself keeps apart from, and stops for if lost
    uncertainty_m: float  # of the position


class Hold(NamedTuple):
    """What holds the robot up first."""

    cell: int = NEVER
    name: str = ""


class Authority(NamedTuple):
    """How far and how fast the right of way lets the robot drive."""

    free_m: float = inf  # to where it is to wait
    speed_m_s: float = inf
    name: str = ""  # of the peer that it waits or slows for


class RightOfWay(Struct):
    pairs: dict[str, Pair] = {}
    envelope: TrajectoryEnvelope | None = None
    builder: EnvelopeBuilder | None = None
    first_serial: int = 0  # of a new pair: above those of any that was forgotten
    horizon: int = 0
    wanted: int = 0  # the horizon, stretched to where the robot could wait
    waits_at: int = NEVER
    ticket: int | None = None
    turn: int = 0

    def forget(self, name: str) -> None:
        if pair := self.pairs.pop(name, None):
            self.first_serial = max(self.first_serial, pair.serial + 1)

    def lacks_consent(self, name: str, own_name: str) -> bool:
        """Return whether the robot waits only because this peer has not acknowledged its way."""
        pair = self.pairs.get(name)
        return pair is not None and pair.consent(senior=own_name < name) <= (pair.permit or 0)

    def drop_envelope(self) -> None:
        """Give the present envelope up, at rest. The next tick of driving begins another."""
        self.envelope = self.builder = None

    def update(self, intent: Intent | None, body: Obstruction, ctx: TickContext) -> Authority:
        """Run one tick. `body` is the first peer that stands or may come onto the present path."""
        negotiating = [
            name for name, peer in ctx.peers.items() if peer.state.right_of_way and not peer.cleared
        ]
        for name in self.pairs.keys() - negotiating:
            self.forget(name)
        for name in negotiating:
            if name not in self.pairs:
                self.pairs[name] = Pair(serial=self.first_serial)
        self._update_envelope(intent if self.pairs else None, ctx)
        for name, pair in self.pairs.items():
            pair.receive(ctx.peers[name], ctx.name, self.envelope.id if self.envelope else 0)
        if intent is None or self.envelope is None or not self.envelope.chunks:
            for pair in self.pairs.values():
                pair.stand_aside(None)
            self.horizon, self.wanted, self.waits_at, self.ticket = 0, 0, NEVER, None
            return Authority(0.0, 0.0) if intent and self.pairs else Authority()
        return self._negotiate(intent, self.envelope, body, ctx)

    def message(self, ctx: TickContext, waiting_for: str, uncertainty_cm: int) -> RightOfWayMessage:
        """Return this tick's message. Call it once a tick: it picks the next chunk to send."""
        envelope = self.envelope or TrajectoryEnvelope(0)
        answers = (pair.message(name) for name, pair in self.pairs.items())
        return RightOfWayMessage(
            envelope=envelope.id,
            progress=envelope.progress,
            horizon=min(self.wanted, envelope.end),
            end=envelope.end,
            complete=self.builder is not None and self.builder.complete,
            ticket=self.ticket,
            waiting_for=waiting_for,
            cut_off=bool(waiting_for) and not is_linked(waiting_for, ctx),
            uncertainty_cm=uncertainty_cm,
            pairs=tuple(answer for answer in answers if answer),
            chunk=self._next_chunk(envelope, ctx),
        )

    def _update_envelope(self, intent: Intent | None, ctx: TickContext) -> None:
        moved_by_hand = ctx.mode == "stopped" and abs(ctx.estimate.speed) >= MOVING_M_S
        if intent is None or intent.ground is None or moved_by_hand:
            return self.drop_envelope()
        ground, builder, unchanged_to = intent.ground, self.builder, None
        if intent.swept and self.envelope is None:
            unchanged_to = 0
        elif intent.swept and builder and isinstance(ground, PlannedRoute):
            unchanged_to = builder.first_cell_left(ground, intent.uncertainty_m, ctx)
        if unchanged_to is not None:
            # Unlike those of this robot's earlier runs, whose acknowledgements may still come.
            number, self.horizon = 1 + crc32(repr(ctx.now).encode()) % 2**31, 0
            if isinstance(ground, PlannedRoute):
                self.builder = EnvelopeBuilder.start(number, ground, intent.uncertainty_m, ctx)
            else:
                self.builder, self.envelope = None, TrajectoryEnvelope(number)
                self.envelope.add(pack_area(ground.origin, outline_of(ctx.profile), ground.area))
            for pair in self.pairs.values():
                pair.change_envelope(unchanged_to)
        if self.builder and isinstance(ground, PlannedRoute):
            self.builder.extend(ground, ctx)
            self.envelope = self.builder.envelope

    def _next_chunk(self, envelope: TrajectoryEnvelope, ctx: TickContext) -> EnvelopeChunk | None:
        """Return a chunk for the peers that lack one, in turn, by go-back-N."""
        lacking = [
            pair
            for name, pair in self.pairs.items()
            if pair.acknowledged < envelope.end
            and ctx.peers[name].hears_us
            and ctx.peers[name].live
        ]
        if not lacking:
            return None
        self.turn += 1
        pair = lacking[self.turn % len(lacking)]
        lacks = max(pair.acknowledged, envelope.progress)
        due = [chunk for chunk in envelope.chunks if chunk.end > lacks][:CHUNKS_IN_FLIGHT]
        if not due:
            return None
        chunk = next((each for each in due if each.end > pair.next_to_send), due[0])
        for each in lacking:
            if each is pair or chunk.first <= each.next_to_send < chunk.end:
                each.next_to_send = chunk.end
        return chunk

    def _negotiate(
        self, intent: Intent, envelope: TrajectoryEnvelope, body: Obstruction, ctx: TickContext
    ) -> Authority:
        ground = intent.ground
        distance_m = ground.distance_m if isinstance(ground, PlannedRoute) else 0.0
        us = self._approach(intent, envelope, distance_m, ctx)
        views = self._conflicts(intent, envelope, us, ctx)
        self.wanted = self.horizon
        if us.going and not us.in_area:
            place = next_waiting_place(views.values(), us.progress, self.horizon)
            self.wanted = min(place, envelope.end)
        self._update_ticket(views, us, intent.teammates, ctx)

        # Collision avoidance stops it before a body. Here only a crossing just before that matters.
        at_body = Hold()
        if body.name and body.name not in intent.teammates:
            at_body = Hold(floor((distance_m + body.free_distance_m) / CELL_M), body.name)
        hold = self._first_hold(views, us, at_body, intent, ctx)
        self.waits_at = hold.cell
        if hold.cell == NEVER:
            return Authority()
        free_m, drive = hold.cell * CELL_M - distance_m - STANDOFF_M, ctx.profile.drive
        ahead_m = free_m - abs(ctx.estimate.speed) * law.horizon(drive)
        speed = law.approach_speed(ahead_m, drive) if free_m > 0 else 0.0
        if hold.name in views and not is_stalled(hold.name, ctx):
            peer, pair = ctx.peers[hold.name], self.pairs[hold.name]
            speed = min(speed, speed_to_pass_behind(views[hold.name], pair, peer, distance_m, ctx))
        return Authority(free_m, speed, hold.name)

    def _first_hold(
        self,
        views: dict[str, Conflicts],
        us: Approach,
        at_body: Hold,
        intent: Intent,
        ctx: TickContext,
    ) -> Hold:
        """Negotiate with each peer, and return where the robot is to wait.

        Peers that will not move soon come first, since ground beyond them is not asked of others.
        """
        places = WaitingPlaces(views, us, ctx)

        def wait_before(hold: Hold) -> Hold:
            return hold if hold.cell == NEVER else Hold(places.last_before(hold.cell), hold.name)

        holds, moving = [Hold()], [name for name in views if not is_stalled(name, ctx)]
        for name, view in views.items():
            if name in moving:
                holds.append(self._parking_hold(view, name, us, ctx))
            else:
                holds.append(self._settle(name, view, us, self.wanted, intent, ctx))
        reach, before_body = wait_before(min(holds)).cell, wait_before(at_body)
        if at_body.name and is_stalled(at_body.name, ctx):
            reach = min(reach, before_body.cell + 2 * (before_body == at_body))
        wanted = min(self.wanted, max(reach, us.committed))
        asking = us
        if not (us.moving or us.in_area) and reach <= us.committed:  # it cannot set off anyway
            asking, wanted = us._replace(going=False), us.progress
        holds += [self._settle(name, views[name], asking, wanted, intent, ctx) for name in moving]
        return min(wait_before(min(holds)), Hold() if before_body == at_body else before_body)

    def _approach(
        self, intent: Intent, envelope: TrajectoryEnvelope, distance_m: float, ctx: TickContext
    ) -> Approach:
        """Return where the robot is among its cells, and set the horizon."""
        drive, ground = ctx.profile.drive, intent.ground
        speed = max(abs(ctx.estimate.speed), abs(ctx.expected_speed))
        moving, hardest_m = speed > ROLLING_M_S, law.stopping_distance(speed, drive)
        braking = YIELD_BRAKING_SHARE * drive.max_braking_m_s2
        gentle_m = speed * (REACTION_S + drive.lag_s + speed / (2 * braking))
        hardest = floor((distance_m + hardest_m * moving) / CELL_M) + 1
        gentle = floor((distance_m + gentle_m * moving) / CELL_M) + 1
        committed = max(hardest, min(gentle, self.waits_at), envelope.progress + 1)
        if intent.swept is None:
            self.horizon = committed if moving else envelope.progress
        elif not intent.going:
            self.horizon = gentle + ROLL_ON_CELLS
        elif isinstance(ground, PlannedRoute):
            tracker = ground.tracker
            planned = Curve(ground.route.legs[tracker.leg]).at(tracker.distance)[SPEED]
            planned = speed if ground.laid_m < inf else min(planned, drive.max_speed_m_s)
            ahead_m = max(MIN_HORIZON_M, HORIZON_S * max(speed, planned), 2 * gentle_m)
            self.horizon = max(self.horizon, ceil((distance_m + ahead_m) / CELL_M))
        else:
            self.horizon = floor(intent.swept.planned_m / CELL_M) + 1
        if not envelope.is_area:
            self.horizon = min(max(self.horizon, envelope.progress), envelope.end)
        return Approach(
            envelope.progress, committed, moving, intent.going, envelope.is_area, hardest
        )

    def _conflicts(
        self, intent: Intent, envelope: TrajectoryEnvelope, us: Approach, ctx: TickContext
    ) -> dict[str, Conflicts]:
        """Return the conflicts with each peer that the right of way applies to."""
        views, strangers = {}, {}
        for name, pair in self.pairs.items():
            if name in intent.teammates:
                pair.stand_aside(us.committed)
            else:
                strangers[name] = pair
        if not us.in_area:
            for name, pair in strangers.items():
                pair.allow_for(intent.uncertainty_m + ctx.peers[name].uncertainty_m)
            self._update_diagrams(list(strangers.values()), envelope, us, ctx)
        for name, pair in strangers.items():
            theirs, rows, views[name] = pair.theirs, pair.diagram.rows, _NO_CONFLICTS
            if theirs and us.in_area:
                rows = _live_rows(intent, envelope, theirs, ctx)
            if theirs and len(rows):
                views[name] = Conflicts.ahead(rows, us.progress, theirs.progress)
        return views

    def _update_diagrams(
        self, pairs: list[Pair], envelope: TrajectoryEnvelope, us: Approach, ctx: TickContext
    ) -> None:
        """Work on a few diagrams, those that have waited longest first."""
        needed = max(self.horizon, us.committed)
        sight = min(max(self.wanted, needed) + SIGHT_CELLS, envelope.end)
        due = [
            (pair.diagram, pair.theirs)
            for pair in pairs
            if pair.theirs and not pair.diagram.covers(pair.theirs, sight)
        ]
        for each, theirs in sorted(due, key=lambda item: item[0].updated_at)[:DIAGRAMS_PER_TICK]:
            each.update(envelope, theirs, needed, sight, ctx.profile.safety.peer_side_clearance_m)
            each.updated_at = ctx.now

    def _update_ticket(
        self,
        views: dict[str, Conflicts],
        us: Approach,
        teammates: Collection[str],
        ctx: TickContext,
    ) -> None:
        """Draw a ticket near a conflict; take a teammate's, or beat that of a robot we block."""
        if not us.going or not any(view.first_of_ours() < self.wanted for view in views.values()):
            self.ticket = None
            return
        told = {name: pair.told for name, pair in self.pairs.items() if ctx.peers[name].fresh}
        drawn = {name: each.ticket for name, each in told.items() if each.ticket is not None}
        ticket = 1 + max(drawn.values(), default=0) if self.ticket is None else self.ticket
        for name, theirs in drawn.items():
            pair = self.pairs[name]
            if name in teammates:
                ticket = min(ticket, theirs)
            elif pair.told.waiting_for == ctx.name and (pair.blocking or pair.doubtful):
                ticket = min(ticket, theirs - 1)
        self.ticket = min(max(ticket, -MAX_TICKET), MAX_TICKET)

    def _settle(
        self,
        name: str,
        view: Conflicts,
        us: Approach,
        wanted: int,
        intent: Intent,
        ctx: TickContext,
    ) -> Hold:
        """Negotiate with one peer, and return where that holds the robot short of `wanted`."""
        pair, ground = self.pairs[name], intent.ground
        reserved = isinstance(ground, SweepJob) and name in (ground.reserved or ())
        consent = NEVER if reserved else pair.consent(senior=ctx.name < name)
        if pair.theirs and not us.in_area:
            if not pair.diagram.covers(pair.theirs, min(wanted, self.horizon)):
                permit = pair.keep_permit(us, wanted)
                return Hold(permit, name) if permit < wanted else Hold()
            wanted = min(wanted, pair.diagram.our_end)  # conflicts further on are still to be found
        ours, theirs = (inf if each is None else each for each in (self.ticket, pair.told.ticket))
        pair.negotiate(view, us, wanted, outranked=(theirs, name) < (ours, ctx.name))
        permit = pair.extend_permit(view, us, wanted, consent)
        return Hold(permit, name) if permit < wanted else Hold()

    def _parking_hold(self, view: Conflicts, name: str, us: Approach, ctx: TickContext) -> Hold:
        """Return where to let a peer go first, if this robot's job ends on that peer's way."""
        envelope, told = self.envelope, self.pairs[name].told
        if not len(view.ours) or not (envelope and self.builder and self.builder.complete):
            return Hold()
        if view.ours[-1] < envelope.end - 1:
            return Hold()
        certain = view.of_kind(CERTAIN)
        if certain.first_of_ours(start=envelope.end - 1) == NEVER:
            return Hold()
        if told.complete and (certain.last >= told.end - 1).any():  # its job ends on ours, too
            return Hold()
        taken = np.zeros(envelope.end - us.progress + 1, dtype=bool)
        taken[view.ours.astype(int) - us.progress + 1] = True
        entry = us.progress + int(np.flatnonzero(~taken)[-1])
        can_wait = entry >= us.committed and not waits_for_us(name, ctx)
        return Hold(entry, name) if can_wait else Hold()


_NO_CONFLICTS = Conflicts.ahead(diagram.in_order([]), 0, 0)


def _live_rows(
    intent: Intent, envelope: TrajectoryEnvelope, theirs: TrajectoryEnvelope, ctx: TickContext
) -> Array:
    """Return the conflicts of a robot in an area, from its present plan and not from the area."""
    swept = intent.swept or standing_outline(ctx.estimate, ctx.profile)
    marks = CELL_M * np.arange(floor(swept.planned_m / CELL_M) + 2)
    poses = np.searchsorted(swept.travel, marks.clip(max=swept.planned_m))
    margin_m = AREA_MARGIN_M + intent.uncertainty_m
    clearance_m = ctx.profile.safety.peer_side_clearance_m
    if not swept.oriented:
        margin_m += outline_radius_m(outline_of(ctx.profile)) + MAX_CREEP_M
    if theirs.is_area:  # areas from one command centre share edges
        margin_m, clearance_m = 0.0, -diagram.SHARED_EDGE_M
    cells = cells_between(0, swept.boxes(np.s_[:, poses]), np.full(len(poses) - 1, margin_m))
    return diagram.in_order(diagram.find_conflicts(cells, envelope.origin, theirs, 0, clearance_m))
