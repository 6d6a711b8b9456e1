"""Receives the peers' messages and makes this robot's own, with or without a job."""

from math import dist, isfinite

from msgspec import Struct, field
from msgspec.structs import replace

from agent.estimation.estimate import Estimate
from agent.estimation.localizer import Localizer
from agent.geometry.arrays import clamp, wrap
from agent.geometry.boxes import outline_of
from agent.geometry.geodesy import locate, to_plane
from agent.geometry.trailer_kinematics import Pose
from agent.pilot.context import TickContext
from agent.pilot.peer_table import ONE_WAY_GRACE_S, PeerTable
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.safety.reception import GNSS_GAP_SLOW_S, ReceptionMonitor
from agent.pilot.state_machine import StateMachine
from agent.pilot.team.breadcrumbs import BreadcrumbPublisher
from agent.pilot.team.reshape import ReshapeBroadcaster
from agent.pilot.team.stop_relay import stop_to_relay
from agent.pilot.team.traffic import Traffic
from agent.schema.peers import (
    MAX_TOLD_SPEED_M_S,
    Footprint,
    FormationState,
    PeerState,
    ReceivedState,
)
from agent.schema.right_of_way import MAX_UNCERTAINTY_CM
from agent.schema.route import Origin
from agent.schema.sweep_messages import SweepMessage
from profiles.schema import Profile

MIN_TOLD_CRAB_RAD = 0.15  # less may only be cancelling the slip on a slope
RECKONING_ERROR_SHARE, RECKONING_BEND_PER_M = 0.05, 0.005  # of the run, and of its square
POOR_FIX_ERROR_M = 10.0  # of a position that is not RTK fixed


class PeerManager(Struct):
    table: PeerTable = field(default_factory=PeerTable)
    breadcrumbs: BreadcrumbPublisher = field(default_factory=BreadcrumbPublisher)
    reshape: ReshapeBroadcaster = field(default_factory=ReshapeBroadcaster)
    traffic: Traffic = field(default_factory=Traffic)

    def receive(self, now: float, name: str, messages: tuple[ReceivedState, ...]) -> ActiveFaults:
        self.table.receive(now, name, messages)
        clashes = self.table.name_clashes(now, name)
        if clashes:
            return {"name_clash": clashes[0]}
        deaf = self.table.one_way_peers(now, ONE_WAY_GRACE_S)
        return {"peer_one_way": ", ".join(deaf)} if deaf else {}

    def clear(self, name: str, parked: bool, now: float) -> str:
        """Free the ground of a peer that a person has seen to. Return the refusal, or ""."""
        if not (refusal := self.table.clear(name, parked, now)):
            self.traffic.right_of_way.forget(name)
        return refusal

    def make_message(
        self,
        ctx: TickContext,
        state_machine: StateMachine,
        footprint: Footprint | None,
        uncertainty_m: float,
        formation: FormationState | None,
        sweep: SweepMessage | None,
    ) -> PeerState:
        """Return this tick's message to the peers. Call it once a tick: it advances a reshape."""
        wanted_crumbs = [
            follower.next_breadcrumb
            for peer in ctx.peers.values()
            if peer.fresh and peer.state.mode in ("driving", "stopping")
            if (follower := peer.state.formation) and follower.leader == ctx.name
            if follower.next_breadcrumb is not None
        ]
        doubt_cm = round(clamp(100 * uncertainty_m, 0, MAX_UNCERTAINTY_CM))
        on_path = formation is not None and ctx.mode in ("driving", "stopping")
        rate = formation.rates[0] if formation and on_path else ctx.estimate.speed
        own = None if "slot_refused" in state_machine.active else formation
        self.reshape.update(rate, own, ctx.peers)
        if formation and (stop := stop_to_relay(formation, ctx)):
            formation = replace(formation, leader_stop=stop)
        return PeerState(
            name=ctx.name,
            boot_time=self.table.started_at or 0.0,
            time=ctx.now,
            mode=state_machine.mode,
            safety_stops=state_machine.safety_stops,
            fault=next(iter(state_machine.latched), ""),
            time_syncs=self.table.time_syncs(ctx.now),
            footprint=footprint,
            formation=formation,
            trail=self.breadcrumbs.make_message(wanted_crumbs),
            shape=self.reshape.message(),
            peers_heard=self.table.live_count(ctx.now),
            waiting="waiting_for_team" in state_machine.active,
            sweep=sweep,
            right_of_way=self.traffic.right_of_way.message(ctx, self.traffic.waiting_for, doubt_cm),
        )


def footprint_of(
    estimate: Estimate, guess: Pose | None, origin: Origin, profile: Profile
) -> Footprint:
    """Return the pose, speed and outline in WGS84. Without a heading, the pose is `guess`."""
    pose = (estimate.east, estimate.north, estimate.yaw) if estimate.has_heading else guess
    lat, lon, convergence = locate(origin, *(pose[:2] if pose else (estimate.east, estimate.north)))
    yaw = wrap(pose[2] - convergence) if pose else None
    speed = clamp(estimate.speed, -MAX_TOLD_SPEED_M_S, MAX_TOLD_SPEED_M_S)
    (tail, nose, half_width), outline = profile.extent, outline_of(profile)
    braking = profile.drive.max_braking_m_s2
    crab = estimate.crab if abs(estimate.crab) > MIN_TOLD_CRAB_RAD else 0  # a whole zero is 1 byte
    if len(outline.parts) == 1:
        return Footprint(lat, lon, yaw, speed, tail, nose, half_width, braking, crab=crab)
    # Robots of the first release read only the one rectangle.
    half_width = max(half_width, *(part.half_width_cm / 100 for part in outline.parts))
    return Footprint(
        lat, lon, yaw, speed, tail, nose, half_width, braking, outline, estimate.hitch, crab
    )


def dead_reckoning_error_m(
    localizer: Localizer, reception: ReceptionMonitor, tolerated: bool, ctx: TickContext
) -> float:
    """Return how far the machine may be from its estimate, for want of a fix.

    The estimator's bound takes the sensors for sound, as they are while an outage is `tolerated`.
    """
    estimate, run_m, fix = ctx.estimate, localizer.distance_since_fix, reception.fix
    if localizer.used_at is not None and ctx.now - localizer.used_at < GNSS_GAP_SLOW_S:
        return reception.uncertainty_m
    error_m = run_m
    if estimate.has_heading:
        error_m = min(RECKONING_ERROR_SHARE * run_m + RECKONING_BEND_PER_M * run_m**2, 2 * run_m)
    error_m = max(0.0 if tolerated else error_m, reception.uncertainty_m)
    # A poor fix still shows a machine that was moved with its wheels off the ground, or unread.
    if fix and localizer.origin and estimate.has_position and fix.time > (localizer.used_at or 0.0):
        seen = to_plane(localizer.origin, fix.lat, fix.lon)
        if (away_m := dist(seen, (estimate.east, estimate.north))) > error_m + POOR_FIX_ERROR_M:
            error_m = away_m + POOR_FIX_ERROR_M
    return error_m if isfinite(error_m) else MAX_UNCERTAINTY_CM / 100
