"""Leader-follower formation control: followers limit a leader's speed, and a slot sets theirs.

A robot alone is the leader of nobody.
"""

from math import inf

import numpy as np
from msgspec import Struct

from agent.control.longitudinal.speed import SpeedRamp, allowed_speed, default_ramp
from agent.control.path_tracker import PathTracker
from agent.geometry.arrays import Array, clamp
from agent.geometry.reference_path import LateralOffset, ReferencePath
from agent.pilot.context import TickContext
from agent.pilot.safety import collision_avoidance as collision
from agent.pilot.team.gap_controller import GapController, LeaderState, TeammateState, level_share
from agent.pilot.team.membership import Membership
from agent.pilot.team.slot_check import SlotCheck
from agent.schema.jobs import Team
from agent.schema.peers import MAX_TOLD_SPEED_M_S, FormationSlot, Shape

STOP_SHARE = 0.4  # of the weakest brakes: followers hear of a stop late, and must brake harder
RISE_SHARE = 0.7  # of a follower's usual acceleration: it too starts late, perhaps on a longer lane
MIN_OFFSET_CHANGE_M = 1.0  # of path, over which an offset changes


class FormationController(Struct):
    membership: Membership
    gap_controller: GapController | None  # None in a leader
    shape_id: str = ""
    wait_reason: str = ""  # for whom, and why
    rates: tuple[float, ...] = (0.0,)  # along the path: now, then as planned
    slot_check: SlotCheck | None = None

    @classmethod
    def for_team(cls, team: Team, name: str) -> "FormationController":
        controller = GapController(LateralOffset(team.gap_m), gap_now=team.gap_m)
        return cls(Membership(team.behind or name), controller if team.behind else None)

    def reset(self, ctx: TickContext) -> None:
        self.membership.acknowledge_stops(ctx)
        self.wait_reason = ""
        if self.gap_controller:
            self.gap_controller.resting, self.gap_controller.unsafe = True, None

    def offer_shape(self, shape: Shape, leader_at: float, name: str, tracker: PathTracker) -> None:
        """Begin to check this robot's slot of a shape that the leader sent from `leader_at`."""
        slot = next((slot for slot in shape.slots if slot.name == name), None)
        if slot is None or shape.id == self.shape_id:
            self.slot_check = None
        elif self.slot_check is None or self.slot_check.shape.id != shape.id:
            _, offset = self._blends(shape, slot, leader_at, tracker)
            self.slot_check = SlotCheck(shape, slot, leader_at, offset, max(offset.start, 0.0))

    def take_slot(self, checked: SlotCheck, moves_aside: bool, tracker: PathTracker) -> None:
        """Blend gap and offset into a slot that has passed its check."""
        gap, offset = self._blends(checked.shape, checked.slot, checked.leader_at, tracker)
        self.shape_id, self.slot_check = checked.shape.id, None
        if self.gap_controller:
            self.gap_controller.gap, self.gap_controller.inherited_gap = gap, 0.0
        if moves_aside:
            tracker.nominal_offset = offset

    def _blends(
        self, shape: Shape, slot: FormationSlot, leader_at: float, tracker: PathTracker
    ) -> tuple[LateralOffset, LateralOffset]:
        """Return the gap and the offset that lead from the present slot to a new one."""
        gap, present = LateralOffset(0.0), tracker.nominal_offset
        if self.gap_controller:
            change = self.gap_controller.gap_now - slot.gap_m
            gap = LateralOffset(slot.gap_m, leader_at + shape.gaps_in_m, shape.gaps_over_m, change)
        begins = leader_at + shape.offsets_in_m
        ends = begins + shape.offsets_over_m
        begins, ends = (each - gap.at(each)[0] for each in (begins, ends))
        length, begins = max(ends - begins, MIN_OFFSET_CHANGE_M), max(begins, tracker.distance)
        if present.start <= tracker.distance < present.end:  # it goes on from a change under way
            length, begins = length + begins - tracker.distance, tracker.distance
        here, slope, bend = present.at(tracker.distance)
        return gap, LateralOffset(slot.offset_m, begins, length, here - slot.offset_m, slope, bend)

    def leader_speed(
        self, tracker: PathTracker, path: ReferencePath, limits: Array, ctx: TickContext
    ) -> tuple[float, SpeedRamp]:
        """Return the speed of a robot that follows nobody, and the ramp that gave it."""
        drive, ramp = ctx.profile.drive, default_ramp(ctx.profile.drive)
        for peer in self.membership.teammates(ctx).values():
            follower, footprint = peer.state.formation, peer.state.footprint
            if follower and footprint:
                cap = inf if follower.leader_cap is None else follower.leader_cap
                braking = max(footprint.braking, collision.MIN_PEER_BRAKING_M_S2)
                braking = min(braking, drive.max_braking_m_s2)
                ramp = SpeedRamp(
                    min(ramp.acceleration, RISE_SHARE * follower.acceleration),
                    min(ramp.deceleration, STOP_SHARE * braking),
                    min(ramp.cap, cap * float(path.stretch[path.travel >= 0][0])),
                )
        # With half of the free distance it slows in good time, and gently.
        cap = min(ramp.cap, collision.safe_speed(ctx.free_distance_m / 2, drive))
        if self.wait_reason or ctx.mode != "driving" or cap < collision.MIN_SAFE_SPEED_M_S:
            cap = 0.0
        ramp = SpeedRamp(ramp.acceleration, max(ramp.deceleration, ctx.stop_deceleration), cap)
        limit = allowed_speed(path, limits, 0.0, abs(ctx.estimate.speed), drive)
        return self._guarded(tracker.speed_controller.ramped(limit, ramp, drive), ctx), ramp

    def follower_speed(
        self,
        tracker: PathTracker,
        leader: LeaderState | None,
        teammates: list[TeammateState],
        path: ReferencePath,
        limits: Array,
        ctx: TickContext,
    ) -> float:
        """Return the speed that keeps the slot, within the path's limits and clear of peers."""
        controller, drive, wanted = self.gap_controller, ctx.profile.drive, None
        if controller and leader:
            together = ctx.mode == "stopping" and not leader.going  # all were told to stop
            if self.membership.follower_wait_reason(ctx) and not leader.finished:
                leader = leader._replace(going=False)
            ahead = controller.predecessor(teammates, tracker.target_offset, ctx)
            controller.update_leader_cap(leader, ahead, path, limits, ctx)
            if ctx.mode == "driving" or together:
                wanted = controller.target_speed(leader, ahead, path, tracker.distance, ctx)
            if together and wanted is not None:  # it keeps its slot, but never speeds up for it
                wanted = min(wanted, tracker.speed_controller.reference)
        ramp = SpeedRamp(drive.max_acceleration_m_s2, inf, wanted or 0.0)
        if wanted is None:
            ramp = default_ramp(drive)._replace(cap=0.0)
        limit = allowed_speed(path, limits, 0.0, ctx.estimate.speed, drive)
        return self._guarded(tracker.speed_controller.ramped(limit, ramp, drive), ctx)

    def publish_speed_plan(
        self,
        tracker: PathTracker,
        path: ReferencePath,
        limits: Array,
        ramp: SpeedRamp | None,
        sent: float,
        ctx: TickContext,
    ) -> None:
        """Set the rates that peers are told: a plan if anyone follows, else the present one."""
        speed, drive = abs(ctx.estimate.speed), ctx.profile.drive
        travel, speeds = np.zeros(1), np.array([speed])
        if ramp and self.membership.members:
            if tracker.phase != "running" or ctx.halting:
                ramp = SpeedRamp(0.0, inf, 0.0)
            command = 0.0 if ctx.halting else abs(sent)
            travel, speeds = tracker.speed_controller.forecast(
                path, limits, ramp, float(speed), abs(ctx.expected_speed), command, drive
            )
        rates = level_share(ctx) * speeds[::2] / np.interp(travel[::2], path.travel, path.stretch)
        self.rates = tuple(clamp(rate, 0.0, MAX_TOLD_SPEED_M_S) for rate in rates.tolist())

    def _guarded(self, wanted: float, ctx: TickContext) -> float:
        safe = collision.safe_speed(ctx.free_distance_m, ctx.profile.drive)
        return 0.0 if collision.must_brake(abs(ctx.estimate.speed), safe) else min(wanted, safe)
