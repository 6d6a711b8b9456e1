"""Scores a run over rough ground: its tilt, and its clearance from the true obstacles."""

from collections.abc import Sequence
from math import degrees, hypot

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from agent.geometry.fence import footprint_corners
from profiles.schema import Profile
from tools.sim.models.obstacles import Obstacle
from tools.sim.models.truth import GroundTruth
from tools.sim.scoring.tracking import TruthSample

_GRID_M = 0.05  # between the points of an outline that are tried
RATE_TOLERANCE = 1.25  # on the profile's rates of roll and pitch


class TerrainFigures(Struct, frozen=True, kw_only=True):
    """How the machine truly rode. Rates are over a tick."""

    aside_max_m: float
    roll_max_deg: float
    pitch_max_deg: float
    roll_rate_max_deg_s: float
    pitch_rate_max_deg_s: float
    crossing_speed_m_s: float | None  # the most, while a wheel climbed or dropped off an obstacle
    clearance_m: float | None  # of the outline, from what cannot be crossed; zero if it touched

    def within(self, profile: Profile) -> bool:
        return (
            self.clearance_m != 0
            and self.roll_max_deg < profile.safety.max_roll_deg
            and self.pitch_max_deg < profile.safety.max_pitch_deg
            and self.roll_rate_max_deg_s < RATE_TOLERANCE * profile.terrain.max_roll_rate_deg_s
            and self.pitch_rate_max_deg_s < RATE_TOLERANCE * profile.terrain.max_pitch_rate_deg_s
        )


def terrain_figures(
    samples: Sequence[TruthSample], obstacles: Sequence[Obstacle], profile: Profile
) -> TerrainFigures:
    truths = [sample.truth for sample in samples]
    time, roll, pitch = np.array([(each.time, each.roll, each.pitch) for each in truths]).T
    rates = np.abs(np.diff([roll, pitch])) / np.diff(time)
    crossable = [each for each in obstacles if each.crossable]
    crossing = [
        abs(truth.speed)
        for truth, rate in zip(truths[1:], rates.max(axis=0), strict=True)
        if rate > rates.max() / 2 and _nearest(truth, crossable) < 2 * profile.body.wheelbase_m
    ]
    return TerrainFigures(
        aside_max_m=max(abs(sample.lateral_m) for sample in samples),
        roll_max_deg=degrees(np.abs(roll).max()),
        pitch_max_deg=degrees(np.abs(pitch).max()),
        roll_rate_max_deg_s=degrees(rates[0].max()),
        pitch_rate_max_deg_s=degrees(rates[1].max()),
        crossing_speed_m_s=max(crossing, default=None),
        clearance_m=_clearance(truths, [each for each in obstacles if not each.crossable], profile),
    )


def _nearest(truth: GroundTruth, obstacles: Sequence[Obstacle]) -> float:
    return min((each.distance(truth.east, truth.north) for each in obstacles), default=np.inf)


def _clearance(
    truths: Sequence[GroundTruth], obstacles: Sequence[Obstacle], profile: Profile
) -> float | None:
    """Return the least distance in m to points round the outlines, the trailer's too."""
    if not obstacles:
        return None
    bodies = [(each.east, each.north, each.heading, profile.body) for each in truths]
    if trailer := profile.trailer:
        nose = max(trailer.length_m - profile.body.wheelbase_m, 0.0)
        towed = replace(profile.body, nose_m=nose, tail_m=trailer.tail_m, width_m=trailer.width_m)
        bodies += [(*t.trailer, t.heading + t.hitch, towed) for t in truths if t.trailer]
    least = np.inf  # the nearest poses are tried first, so that most can be skipped
    for obstacle in obstacles:
        for east, north, yaw, body in sorted(bodies, key=lambda b: obstacle.distance(b[0], b[1])):
            if obstacle.distance(east, north) - hypot(*body.outline[1:]) > least:
                continue
            pose = np.array([east]), np.array([north]), np.array([yaw])
            corners = footprint_corners(*pose, body)[0]
            shares = np.linspace(0, 1, int(sum(body.outline[:2]) / _GRID_M))[:, None, None]
            points = corners + shares * (np.roll(corners, 1, axis=0) - corners)
            least = min(least, *(obstacle.distance(*p) for p in points.reshape(-1, 2).tolist()))
    return float(least)


def terrain_rows(figures: TerrainFigures) -> list[tuple[str, str]]:
    rows = [
        ("off the line", f"{figures.aside_max_m:.2f} m at most"),
        ("roll", f"up to {figures.roll_max_deg:.1f}° and {figures.roll_rate_max_deg_s:.1f}°/s"),
        ("pitch", f"up to {figures.pitch_max_deg:.1f}° and {figures.pitch_rate_max_deg_s:.1f}°/s"),
    ]
    if figures.crossing_speed_m_s is not None:
        rows.append(("crossed at", f"{figures.crossing_speed_m_s:.2f} m/s"))
    if (clearance := figures.clearance_m) is not None:
        rows.append(("obstacle", f"{clearance:.2f} m at the nearest" if clearance else "touched"))
    return rows
