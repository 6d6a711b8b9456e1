"""Where and how a robot waits for the right of way, and who waits for whom."""

from collections.abc import Collection
from functools import cached_property
from math import inf

import numpy as np
from numpy.typing import NDArray

from agent.control.longitudinal import speed as law
from agent.control.standstill import MOVING_M_S
from agent.pilot.context import TickContext
from agent.pilot.peer_table import PeerTrack
from agent.pilot.team.right_of_way.conflicts import CERTAIN, CROSSING, DOUBTFUL, SAME_WAY, Conflicts
from agent.pilot.team.right_of_way.pair import Approach, Pair
from agent.schema.right_of_way import CELL_M

MAX_HORIZON_CELLS = 8192  # to which a request is stretched to get through a crossing or a lane
STANDOFF_M = 1.0  # short of its permit, where a robot waits
ROLL_ON_CELLS = 4  # beyond where it can stop: room for the standoff, and to close up to a slot
REACTION_S = 0.3
MIN_YIELD_SPEED_M_S = 0.5  # to which it slows so as not to have to stop
YIELD_GAP_M = 2.5  # that it then keeps short of ground that the peer has yet to leave

Mask = NDArray[np.bool_]


def _barred_cells(views: Collection[Conflicts], progress: int) -> Mask:
    """Return for each cell from `progress` whether standing there would bar a peer's way."""
    crossings = [view.ours[view.kind == CROSSING] for view in views if len(view.ours)]
    cells = np.concatenate([[], *crossings]).astype(int) - progress
    barred = np.zeros(cells.max(initial=0) + 2 * ROLL_ON_CELLS, dtype=bool)
    barred[cells] = True
    return barred


def _for_waiting(views: dict[str, Conflicts], ctx: TickContext) -> list[Conflicts]:
    """Return the conflicts with a follower's lane barred too: its leader would wait for it."""
    found = []
    for name, view in views.items():
        formation = ctx.peers[name].state.formation
        if len(view.ours) and formation is not None and formation.leader != name:
            found.append(view._replace(kind=np.where(view.kind == SAME_WAY, CROSSING, view.kind)))
        elif len(view.ours):
            found.append(view)
    return found


def next_waiting_place(views: Collection[Conflicts], progress: int, cell: int) -> int:
    """Return the first cell from `cell` before which the robot could wait in nobody's way."""
    first = max(cell - progress - ROLL_ON_CELLS, 0)
    end = first + ROLL_ON_CELLS
    if all(view.first_of_ours(start=progress + first) >= progress + end for view in views):
        return max(cell, progress + min(end, MAX_HORIZON_CELLS))
    crossings = _barred_cells(views, progress)
    while end < MAX_HORIZON_CELLS and (barred := np.flatnonzero(crossings[first:end])).size:
        first += int(barred[-1]) + 1
        first += int(crossings[first:].argmin())
        end = first + ROLL_ON_CELLS
    return max(cell, progress + min(end, MAX_HORIZON_CELLS))


class WaitingPlaces:
    """Where the robot could wait, at this tick. Most ticks need none of it worked out."""

    def __init__(self, views: dict[str, Conflicts], us: Approach, ctx: TickContext) -> None:
        self._given, self._us, self._ctx = views, us, ctx

    @cached_property
    def _views(self) -> list[Conflicts]:
        return _for_waiting(self._given, self._ctx)

    @cached_property
    def _barred(self) -> Mask:
        return _barred_cells(self._views, self._us.progress)

    def last_before(self, cell: int) -> int:
        """Return `cell`, or the last before it that is in nobody's way, or in the fewest ways."""
        place = _last_free_place(self._barred, self._us, cell)
        return _place_in_fewest_ways(self._views, self._us, cell) if place is None else place


def _place_in_fewest_ways(views: Collection[Conflicts], us: Approach, cell: int) -> int:
    gentle, us = us.committed, us._replace(committed=us.hardest)  # rather than a deadlock
    masks = []
    for view in (view for view in views if view.first_of_ours() < cell):
        mask = _barred_cells([view], us.progress)
        # If need be it waits within the margins, but no deeper than doubt forces it to.
        doubtful, certain = (_within(mask, view.of_kind(each), us) for each in (DOUBTFUL, CERTAIN))
        if _last_free_place(doubtful, us, cell) is None and _last_free_place(certain, us, cell):
            cell = min(cell, gentle)
        masks += [mask, doubtful, certain]
    while masks and (sooner := min(_last_free_place(m, us, cell) or cell for m in masks)) < cell:
        cell = sooner
    return cell


def _within(barred: Mask, rows: Conflicts, us: Approach) -> Mask:
    """Return those of the barred cells that are in these rows."""
    cells, chosen = rows.ours.astype(int) - us.progress, np.zeros_like(barred)
    chosen[cells[cells < len(barred)]] = True
    return barred & chosen


def _last_free_place(crossings: Mask, us: Approach, cell: int) -> int | None:
    """Return the last place up to `cell` that is off these cells, if the robot can stop there."""
    end = cell - us.progress
    if not 0 < end <= len(crossings):
        return cell
    while (barred := np.flatnonzero(crossings[max(end - ROLL_ON_CELLS, 0) : end])).size:
        end = max(end - ROLL_ON_CELLS, 0) + int(barred[0])
        if us.progress + end < us.committed:
            return None
    return us.progress + end


def speed_to_pass_behind(
    view: Conflicts, pair: Pair, peer: PeerTrack, distance_m: float, ctx: TickContext
) -> float:
    """Return the speed at which the robot reaches each conflict just after the peer has left it."""
    footprint, yielded = peer.state.footprint, view.first < pair.yielded
    if not (pair.theirs and footprint and yielded.any()) or pair.theirs.is_area:
        return inf
    cleared_m = CELL_M * (np.minimum(view.last[yielded], pair.yielded) + 1 - pair.theirs.progress)
    room_m = CELL_M * view.ours[yielded] - distance_m - STANDOFF_M - YIELD_GAP_M
    speed = max(abs(footprint.speed), MIN_YIELD_SPEED_M_S) * float((room_m / cleared_m).min())
    gently = (
        abs(ctx.estimate.speed)
        - law.BRAKING_SHARE * ctx.profile.drive.max_braking_m_s2 * REACTION_S
    )
    return max(speed, MIN_YIELD_SPEED_M_S, gently)


def is_linked(name: str, ctx: TickContext) -> bool:
    """Return whether messages pass both ways between this robot and a peer, in time."""
    return name in ctx.peers and ctx.peers[name].fresh and name not in ctx.one_way_peers


def wait_chain(name: str, ctx: TickContext) -> list[str]:
    """Return this peer, the one that it stands waiting for, and so on; it may end with us."""
    chain: list[str] = []
    while name and name not in chain:
        chain.append(name)
        state = ctx.peers[name].state if is_linked(name, ctx) else None
        if not (state and state.footprint and (told := state.right_of_way)) or told.cut_off:
            break
        name = told.waiting_for if abs(state.footprint.speed) < MOVING_M_S else ""
    return chain


def waits_for_us(name: str, ctx: TickContext) -> bool:
    return wait_chain(name, ctx)[-1] == ctx.name


def is_stalled(name: str, ctx: TickContext) -> bool:
    """Return whether a peer, or one that it waits for, is cut off or is not about to drive."""
    for each in wait_chain(name, ctx):
        state = ctx.peers[each].state if is_linked(each, ctx) else None
        going = state is not None and state.mode == "driving" and not state.waiting
        if each != ctx.name and (
            not going or (state and state.right_of_way and state.right_of_way.cut_off)
        ):
            return True
    return False
