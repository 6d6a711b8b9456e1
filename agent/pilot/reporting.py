"""Puts the pilot's state into the words and units of `status`."""

from math import degrees, hypot

from msgspec import UNSET

from agent.estimation.error_bound import ErrorBound
from agent.estimation.localizer import Localizer
from agent.geometry.geodesy import locate
from agent.pilot import learnt
from agent.pilot.context import TickContext
from agent.pilot.peer_table import PeerTrack
from agent.pilot.safety.collision_avoidance import (
    ANTENNA_LEAN_M,
    keeps_to_envelope,
    unheard_reach_m,
)
from agent.pilot.safety.reception import GNSS_GAP_SLOW_S
from agent.pilot.state import PilotState
from agent.schema.status import GnssReport, PeerReport, PoseReport, Status
from drivers.readings import Fix


def make_status(state: PilotState, ctx: TickContext, not_ready: tuple[str, ...]) -> Status:
    state_machine, localizer, task = state.state_machine, state.estimator.localizer, state.task
    return Status(
        name=ctx.name,
        profile=ctx.profile.name,
        mode=state_machine.mode,
        ready=not not_ready,
        not_ready=not_ready,
        stop_reason=state_machine.stop_reason,
        faults=state_machine.fault_reports(),
        pose=_pose(ctx, localizer, _error_bound(state)),
        gnss=_gnss(ctx.now, state.health.fix),
        job=task.report() if task else None,
        learnt=learnt.report(
            state.estimator, state.limiter.dead_zone, state.learnt.restored, ctx.profile
        ),
        team=task.team_report() if task else None,
        peers=tuple(_peer(name, peer, state, ctx) for name, peer in ctx.peers.items()),
        sweep=task.sweep_report() if task else None,
        implement=state.limiter.last_command.implement,
        waiting_for=ctx.waiting_for,
        protective_field=state.protective_field.report if state.job else None,
    )


def _peer(name: str, peer: PeerTrack, own: PilotState, ctx: TickContext) -> PeerReport:
    state, footprint = peer.state, peer.state.footprint
    lost = not (peer.live and peer.located)
    pair = own.peer_manager.traffic.right_of_way.pairs.get(name)
    return PeerReport(
        name=name,
        mode=state.mode,
        age_s=round(peer.age, 2),
        waiting_for=state.right_of_way.waiting_for if state.right_of_way and peer.live else "",
        silent=not peer.live,
        located=peer.located and footprint is not None,
        lat=footprint.lat if footprint else None,
        lon=footprint.lon if footprint else None,
        uncertainty_m=round(peer.uncertainty_m, 2),
        radius_m=round(_taken_radius_m(peer, own, ctx), 2) if lost else 0.0,
        holds_way=lost and pair is not None and pair.theirs is not None,
    )


def _taken_radius_m(peer: PeerTrack, own: PilotState, ctx: TickContext) -> float:
    """Return the radius round a peer's last position within which collision avoidance has it."""
    if (footprint := peer.state.footprint) is None:
        return 0.0
    teammate = own.task and own.job and peer.state.name in own.task.teammates(ctx)
    reach_m = 0.0 if teammate or keeps_to_envelope(peer) else unheard_reach_m(peer, ctx)
    size_m = hypot(max(footprint.tail, footprint.nose), footprint.half_width)
    return size_m + ANTENNA_LEAN_M * (footprint.yaw is None) + peer.uncertainty_m + reach_m


def _error_bound(state: PilotState) -> ErrorBound:
    """Return the estimator's bound, plus the job's jumps: either position may be the truth."""
    bound = state.health.reception.bound
    jumped_m = state.task.monitor.jumped_m if state.task and state.job else 0.0
    return ErrorBound(bound.cross_track_m + jumped_m, bound.radius_m + jumped_m)


def _pose(ctx: TickContext, localizer: Localizer, bound: ErrorBound) -> PoseReport | None:
    estimate, profile = ctx.estimate, ctx.profile
    if localizer.origin is None or localizer.used_at is None:
        return None
    lat, lon, convergence = locate(localizer.origin, estimate.east, estimate.north)
    heading = (90 - degrees(estimate.yaw - convergence)) % 360
    observed = profile.control.law == "lenain"
    return PoseReport(
        lat=lat,
        lon=lon,
        heading_deg=heading if estimate.has_heading else None,
        speed_m_s=estimate.speed,
        roll_deg=degrees(estimate.roll),
        pitch_deg=degrees(estimate.pitch),
        steering_deg=degrees(estimate.steering),
        rear_slip_deg=degrees(estimate.observed_rear_slip if observed else estimate.rear_slip),
        front_slip_deg=degrees(estimate.observed_front_slip if observed else estimate.front_slip),
        hitch_deg=degrees(estimate.hitch) if profile.trailer else None,
        trusted=ctx.now - localizer.used_at <= GNSS_GAP_SLOW_S
        and not localizer.integrity.false_fix,
        error_bound_m=round(bound.radius_m, 3),
        cross_track_bound_m=round(bound.cross_track_m, 3),
        rear_steering_deg=degrees(estimate.rear_steering) if profile.rear_steering else UNSET,
    )


def _gnss(now: float, fix: Fix | None) -> GnssReport | None:
    if fix is None:
        return None
    age_s = now - fix.time
    if fix.kind == "rtk_fixed" and fix.accuracy and not fix.precise:
        error_m = round(fix.accuracy, 3)
        return GnssReport("rtk_float", age_s, fix.satellites, fix.correction_age, error_m)
    return GnssReport(fix.kind, age_s, fix.satellites, fix.correction_age)
