"""Two machines with no dynamics or sensors, under the real right of way, on a link that misbehaves.

Shapely judges them by their true outlines, and shares no geometry with the envelopes.
"""

from cmath import rect
from math import ceil, inf, radians
from random import Random

import numpy as np
import shapely
from msgspec.structs import replace

from agent.control.path_tracker import PathTracker
from agent.estimation.estimate import Estimate
from agent.geometry.reference_path import LateralOffset
from agent.pilot.context import TickContext
from agent.pilot.peer_table import PeerTable
from agent.pilot.safety.collision_avoidance import Obstruction
from agent.pilot.safety.swept_outline import standing_outline
from agent.pilot.team.right_of_way.coordinator import Intent, RightOfWay
from agent.pilot.team.right_of_way.own_envelope import PlannedRoute
from agent.schema.peers import Footprint, PeerState, ReceivedState
from agent.schema.right_of_way import CELL_M
from agent.schema.route import Leg, Route
from profiles.loader import load_profile
from tools.sim.models.course import FIELD
from tools.sim.scoring.proximity import rectangles

PROFILE = load_profile("aroco")
TICK_S, STEP_M, SPEED_M_S = 0.25, 0.25, 2.5
STANDOFF_M = 0.7  # from the other's body, as collision avoidance keeps it
AT_REST = replace(
    Estimate(**dict.fromkeys(Estimate.__struct_fields__, 0.0)), has_position=True, has_heading=True
)
SWEPT = standing_outline(AT_REST, PROFILE)  # of a route, the right of way only asks if there is one


class Way:
    """An arc, as a route and as true outlines."""

    def __init__(self, start, yaw, curvature, steps):
        self.curvature, self.steps, self.length = curvature, steps, steps * STEP_M
        self.yaws = yaw + curvature * STEP_M * np.arange(steps + 1)
        chords = STEP_M * np.exp(0.5j * (self.yaws[1:] + self.yaws[:-1]))
        self.points = start + np.append(0, np.cumsum(chords))
        columns = self.points.real, self.points.imag, self.yaws, curvature, SPEED_M_S
        samples = np.column_stack(np.broadcast_arrays(*columns)).tobytes()
        self.route = Route(FIELD, (Leg(1, STEP_M, samples),))
        tail, nose, half_width = PROFILE.extent
        self.outlines = rectangles(self.points, self.yaws, -tail, nose, half_width)

    def near(self, other, distance_m):
        """Return for [our pose, their pose] whether the outlines are within this distance."""
        near = np.zeros((self.steps + 1, other.steps + 1), dtype=bool)
        tree = shapely.STRtree(other.outlines)
        near[tuple(tree.query(self.outlines, "dwithin", distance_m))] = True
        return near


class Machine:
    def __init__(self, name, way):
        self.name, self.table, self.right_of_way = name, PeerTable(), RightOfWay()
        self.inbox, self.mode, self.stalled = [], "idle", False
        self.has_fix = True
        self.stood = {}  # its true outline, by the time of each message that had a position
        self.placed_at = -inf  # of the other's newest position that has arrived
        self.take(way)

    def take(self, way):
        self.way, self.speed = way, 0.0
        self.tracker = PathTracker(LateralOffset(0.0), phase="running")
        self.right_of_way.drop_envelope()

    def restart(self, now):
        known = self.table.known(now, self.name)
        self.table, self.right_of_way, self.speed = PeerTable(), RightOfWay(), 0.0
        self.table.restore(known, now)
        self.mode = "idle" if self.finished else "stopped"

    @property
    def pose(self):
        return round(self.tracker.distance / STEP_M)

    @property
    def finished(self):
        return self.tracker.distance >= self.way.length

    @property
    def permitted(self):
        """The poses that it may drive to with no further word from the other."""
        pair = next(iter(self.right_of_way.pairs.values()), None)
        end_m = CELL_M * (pair.permit or 0) if pair and self.right_of_way.envelope else 0.0
        ahead = end_m > self.tracker.distance
        return slice(
            ceil(self.tracker.distance / STEP_M), round(end_m / STEP_M) + 1 if ahead else 0
        )

    def tick(self, now, body):
        """Hear, negotiate and move. Return the message to the other."""
        table, name, driving = self.table, self.name, self.mode == "driving"
        due = sorted((each for each in self.inbox if each.time <= now), key=lambda each: each.time)
        self.inbox = [each for each in self.inbox if each.time > now]
        table.receive(now, name, tuple(due))
        ctx = TickContext(
            now=now,
            name=name,
            profile=PROFILE,
            estimate=replace(AT_REST, speed=self.speed),
            mode=self.mode,
            halting=not driving,
            expected_speed=self.speed,
            speed_cap=inf,
            peers=table.tracks(now, name),
            one_way_peers=table.one_way_peers(now),
            reshape_wait_reason="",
        )
        plan = PlannedRoute(self.way.route, self.tracker)
        intent = Intent(FIELD, plan, SWEPT if driving else None, driving, (), 0.0)
        authority = self.right_of_way.update(None if self.mode == "idle" else intent, body, ctx)
        free_m = max(min(authority.free_m, body.free_distance_m), 0.0)
        speed = min(SPEED_M_S, authority.speed_m_s, free_m / TICK_S, self.speed + 0.5)
        held = authority.name if authority.speed_m_s <= speed else body.name if not speed else ""
        footprint = Footprint(FIELD.lat, FIELD.lon, 0.0, self.speed, *PROFILE.extent, 2.0)
        if self.has_fix:
            self.stood[now] = self.way.outlines[self.pose]
        self.placed_at = max([self.placed_at, *(e.state.time for e in due if e.state.footprint)])
        state = PeerState(
            name=name,
            boot_time=table.started_at,
            time=now,
            mode=self.mode,
            safety_stops=0,
            time_syncs=table.time_syncs(now),
            footprint=footprint if self.has_fix else None,
            peers_heard=table.live_count(now),
            right_of_way=self.right_of_way.message(ctx, held if driving else "", 0),
        )
        self.speed = speed if driving and not self.stalled else 0.0
        self.tracker.distance = min(self.tracker.distance + self.speed * TICK_S, self.way.length)
        if self.finished:
            self.mode, self.speed = "idle", 0.0
        return state


class OverlapError(AssertionError):
    """Two robots were both permitted onto the same ground."""


class Encounter:
    """r1 and r2, which have heard each other, are parked on ways that cross at the origin."""

    def __init__(self, seed, loses_fixes=False):
        self.random, self.now, self.loses_fixes = Random(seed), 0.0, loses_fixes
        angle = radians(self.random.choice([-1, 1]) * self.random.uniform(35, 145))
        self.machines = []
        for name, yaw in (("r1", 0.0), ("r2", angle)):
            before = self.random.randrange(32, 48)
            way = Way(-rect(before * STEP_M, yaw), yaw, 0.0, before + 32)
            self.machines.append(Machine(name, way))
        self._compare_ways()
        self.mend_link()
        for _ in range(3):
            self.tick()

    def _compare_ways(self):
        one, other = self.machines
        self.near = one.way.near(other.way, PROFILE.safety.peer_side_clearance_m)

    def mend_link(self):
        self.links = [(0.0, 0.0, 0.0)] * 2  # from each: the share lost, the delay and its spread

    def tick(self):
        one, other = self.machines
        turns = (one, other, self.near, self.links[0]), (other, one, self.near.T, self.links[1])
        for machine, peer, near, (loss, delay_s, spread_s) in turns:
            self.now += TICK_S / 2
            hits, body = np.flatnonzero(near[machine.pose :, peer.pose]), Obstruction()
            if len(hits):
                body = Obstruction(hits[0] * STEP_M - STANDOFF_M, peer.name)
            state = machine.tick(self.now, body)
            for _ in range(1 + (spread_s > 0)):
                if self.random.random() >= loss:
                    arrival = self.now + 0.01 + delay_s + spread_s * self.random.random()
                    peer.inbox.append(ReceivedState(arrival, state))
            if self.near[one.permitted, other.permitted].any():
                raise OverlapError(f"at {self.now} s: poses {one.permitted} and {other.permitted}")
            if not peer.has_fix:
                self._check_keeps_off(machine, peer)

    def _check_keeps_off(self, machine, peer):
        """A peer with no fix must be off the permit, or behind where it was last known to be."""
        way = machine.way.outlines[machine.permitted]
        hits = np.flatnonzero(shapely.intersects(way, peer.way.outlines[peer.pose]))
        known = peer.stood[machine.placed_at]
        if len(hits) and not shapely.dwithin(way[: hits[0] + 1], known, STANDOFF_M).any():
            raise OverlapError(f"at {self.now} s: {machine.name} may drive into {peer.name}")

    def disturb(self, ticks, new_ways):
        """Tick while the link, the orders and the precedence change at random."""
        random = self.random
        for _ in range(ticks):
            for number, machine in enumerate(self.machines):
                if random.random() < 0.12:
                    choices = (0, 0, 0, 0.5, 1), (0, 0, 0.5, 1, 2), (0, 0, 0, 3)
                    self.links[number] = tuple(map(random.choice, choices))
                if not machine.finished:
                    self._meddle(machine, new_ways)
            self.tick()

    def _meddle(self, machine, new_ways):
        random, way = self.random, machine.way
        if self.loses_fixes and random.random() < (0.03 if machine.has_fix else 0.06):
            machine.has_fix = not machine.has_fix
            if not machine.has_fix:
                machine.restart(self.now)
        if not machine.has_fix:
            return
        if random.random() < (0.05 if machine.stalled else 0.3):  # so that the contest lasts
            machine.stalled = not machine.stalled
        if random.random() < (0.06 if machine.mode == "driving" else 0.4):
            machine.mode = "stopped" if machine.mode == "driving" else "driving"
            machine.speed = 0.0
        if machine.right_of_way.ticket is not None and random.random() < 0.3:
            machine.right_of_way.ticket = random.randrange(-5, 5)
        if random.random() < 0.01:
            machine.restart(self.now)
        if random.random() < 0.02 and (steps := way.steps - machine.pose) > 1:
            shape = (random.uniform(-0.15, 0.15), 80) if new_ways else (way.curvature, steps)
            machine.take(Way(way.points[machine.pose], way.yaws[machine.pose], *shape))
            self._compare_ways()

    def finish(self, ticks=200):
        """Let both drive on a good link. Return whether both get to their ends."""
        self.mend_link()
        for machine in self.machines:
            machine.has_fix = True
            machine.stalled, machine.mode = False, "idle" if machine.finished else "driving"
        for _ in range(ticks):
            if all(machine.finished for machine in self.machines):
                return True
            self.tick()
        return False

    def one_could_go_first(self, room_m=1.0):
        """Return whether one could drive to its end as the other stands, and then the other."""
        one, other = self.machines
        near = one.way.near(other.way, room_m)[one.pose :, other.pose :]
        return any(not (each[:, 0].any() or each[-1].any()) for each in (near, near.T))
