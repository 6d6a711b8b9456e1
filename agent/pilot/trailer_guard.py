"""Checks of the trailer: its sensor, and how near it is to folding."""

from math import degrees, radians

from agent.estimation.hitch import HitchFilter
from agent.geometry.towing import jack_knife_limit
from agent.pilot.faults import Findings
from agent.pilot.situation import Situation
from profiles.schema import Profile, Trailer

SLOW_SHARE, START_SHARE, STOP_SHARE = 0.85, 0.88, 0.94  # of the limit
CRAWL = 0.3  # m/s


def check_sensor(hitch: HitchFilter) -> Findings:
    stuck = abs(hitch.frozen_swing) > 0.05 or abs(hitch.unexplained) > 0.15
    return {"hitch_stuck": ""} if stuck else {}


def check_angle(at: Situation, direction: int) -> Findings:
    """Driving forward unfolds a trailer, so then only an angle that still grows is a danger."""
    trailer, estimate = at.profile.trailer, at.estimate
    if trailer is None:
        return {}
    limit, angle = _limit(at.profile, trailer, direction), estimate.hitch
    at_rest = angle + estimate.hitch_rate * (at.profile.drive.lag_s + 0.2)
    share = (abs(at_rest) if direction > 0 else max(abs(angle), abs(at_rest))) / limit
    if share < SLOW_SHARE or (direction > 0 and angle * estimate.hitch_rate <= 0.02):
        return {}
    detail = f"{abs(degrees(angle)):.0f}° of {degrees(limit):.0f}°"
    most = STOP_SHARE if abs(estimate.speed) > 0.05 else START_SHARE
    return {"jack_knife" if share > most else "hitch_angle_high": detail}


def speed_cap(at: Situation, direction: int) -> float:
    """Falls to a crawl as the angle nears the one at which the machine is stopped."""
    trailer, top = at.profile.trailer, at.profile.drive.max_speed_m_s
    if trailer is None:
        return top
    share = abs(at.estimate.hitch) / _limit(at.profile, trailer, direction)
    return min(CRAWL + 6.0 * max(SLOW_SHARE - share, 0.0), top)


def _limit(profile: Profile, trailer: Trailer, direction: int) -> float:
    return jack_knife_limit(profile, trailer) if direction < 0 else radians(trailer.max_angle_deg)
