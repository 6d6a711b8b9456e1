"""Puts the pilot's state into the words and units of `status`."""

from math import degrees

from agent.estimation import pose_filter
from agent.estimation.estimate import Estimate
from agent.estimation.locator import Locator
from agent.geometry.geodesy import convergence, to_globe
from agent.pilot.health import GAP_NOTICE
from agent.pilot.situation import Situation
from agent.pilot.state import PilotState
from agent.pilot.status import GnssReport, LearntReport, PoseReport, Status
from agent.pilot.sweep.task import Sweeping
from agent.pilot.team.fellowship import peer_reports
from drivers.readings import Fix
from profiles.schema import Profile


def status(state: PilotState, at: Situation, blockers: tuple[str, ...]) -> Status:
    supervisor, locator, task = state.supervisor, state.estimator.locator, state.task
    return Status(
        name=at.name,
        profile=at.profile.name,
        mode=supervisor.mode,
        ready=not blockers,
        not_ready=blockers,
        stop_reason=supervisor.reason,
        faults=supervisor.reports(),
        pose=_pose(at.now, at.estimate, locator, at.profile),
        gnss=_gnss(at.now, state.health.fix),
        job=task.report() if task else None,
        learnt=_learnt(at.estimate, locator),
        team=task.team_report() if task else None,
        peers=peer_reports(at),
        sweep=task.sweep_report() if isinstance(task, Sweeping) else None,
        implement=state.limiter.last.implement,
    )


def _pose(now: float, estimate: Estimate, locator: Locator, profile: Profile) -> PoseReport | None:
    if locator.origin is None or locator.used_at is None:
        return None
    lat, lon = to_globe(locator.origin, estimate.east, estimate.north)
    heading = (90 - degrees(estimate.yaw - convergence(locator.origin, lat, lon))) % 360
    observed = profile.control.law == "lenain"
    return PoseReport(
        lat=lat,
        lon=lon,
        heading_deg=heading if estimate.oriented else None,
        speed_m_s=estimate.speed,
        roll_deg=degrees(estimate.roll),
        pitch_deg=degrees(estimate.pitch),
        steering_deg=degrees(estimate.steering),
        rear_slip_deg=degrees(estimate.observed_rear_slip if observed else estimate.rear_slip),
        front_slip_deg=degrees(estimate.observed_front_slip if observed else estimate.front_slip),
        hitch_deg=degrees(estimate.hitch) if profile.trailer else None,
        trusted=now - locator.used_at <= GAP_NOTICE,
    )


def _gnss(now: float, fix: Fix | None) -> GnssReport | None:
    if fix is None:
        return None
    return GnssReport(
        fix=fix.kind,
        age_s=now - fix.time,
        satellites=fix.satellites,
        correction_age_s=fix.correction_age,
    )


def _learnt(estimate: Estimate, locator: Locator) -> LearntReport:
    state = locator.filter.state
    return LearntReport(
        steering_offset_deg=degrees(estimate.steering_offset),
        steering_lag_s=estimate.actuator.lag,
        slip_deg_per_m_s2=degrees(estimate.compliance),
        gyro_bias_deg_s=degrees(state[pose_filter.GYRO_BIAS]),
        odometry_scale=state[pose_filter.SCALE],
        gnss_latency_s=state[pose_filter.LATENCY],
    )
