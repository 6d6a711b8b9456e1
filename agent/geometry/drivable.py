"""Decides whether a machine can drive a route. Routes come over the link, so nothing is trusted."""

from math import degrees, hypot, isfinite, pi

import numpy as np

from agent.geometry.angles import wrap
from agent.geometry.curve import COURSE, CURVATURE, EAST, NORTH, SPEED, Curve
from agent.geometry.geodesy import to_globe
from agent.geometry.route import COLUMNS, Leg, Route
from profiles.errors import UserError
from profiles.schema import Profile

MAX_LENGTH = 200_000.0  # m
MAX_LEGS = 10_000
MAX_SAMPLES = 2_500_000
MIN_STEP, MAX_STEP = 0.001, 1.0  # m between samples
MAX_JOIN_GAP = 0.25  # m
MAX_JOIN_ANGLE = 20.0  # degrees
ROW_BYTES = 8 * len(COLUMNS)


def check_route(route: Route, profile: Profile, offset_m: float = 0.0) -> None:
    """Raises UserError with the place and the reason. The offset is to the left of the body."""
    if not isfinite(offset_m):
        raise UserError("The offset is not a finite number.")
    _check_size(route)
    start = 0.0
    before: Curve | None = None
    for leg in route.legs:
        curve = Curve(leg)
        _check_numbers(curve, start)
        fault = (
            (_bad_join(before, curve) if before else None)
            or _inconsistency(curve)
            or _too_tight(curve, profile, offset_m)
        )
        if fault:
            index, reason = fault
            east, north = curve.rows[index, :2].tolist()
            lat, lon = to_globe(route.origin, east, north)
            along = start + index * curve.step
            raise UserError(f"At {along:.1f} m along the path ({lat:.7f}, {lon:.7f}) {reason}.")
        start += curve.length
        before = curve


def _check_size(route: Route) -> None:
    if not (abs(route.origin.lat) < 90 and abs(route.origin.lon) <= 180):
        raise UserError("The path's origin is not a latitude and a longitude.")
    if not route.legs:
        raise UserError("The path is empty.")
    if len(route.legs) > MAX_LEGS:
        raise UserError(f"The path has {len(route.legs)} legs; the limit is {MAX_LEGS}.")
    for number, leg in enumerate(route.legs, 1):
        if damage := _damage(leg):
            raise UserError(f"Leg {number} of the path is damaged: {damage}.")
    if route.length > MAX_LENGTH:
        raise UserError(
            f"The path is {route.length / 1000:.1f} km long; the limit is {MAX_LENGTH / 1000:g} km."
        )
    if sum(len(leg.samples) for leg in route.legs) > MAX_SAMPLES * ROW_BYTES:
        raise UserError(f"The path has more than the limit of {MAX_SAMPLES} samples.")


def _damage(leg: Leg) -> str | None:
    if leg.direction not in (1, -1):
        return "its direction is neither forward nor reverse"
    if not MIN_STEP <= leg.step <= MAX_STEP:
        return f"its samples are {leg.step:g} m apart, not {MIN_STEP:g} to {MAX_STEP:g} m"
    if len(leg.samples) % ROW_BYTES:
        return "its last sample is cut off"
    if len(leg.samples) < 2 * ROW_BYTES:
        return "it has fewer than two samples"
    return None


def _check_numbers(curve: Curve, start: float) -> None:
    # The bound also keeps the later checks from overflowing.
    sane = (np.abs(curve.rows) <= 5 * MAX_LENGTH).all(axis=1)
    if not sane.all():
        along = start + int(sane.argmin()) * curve.step
        raise UserError(f"At {along:.1f} m along the path a number is not finite or is too large.")


def _bad_join(before: Curve, after: Curve) -> tuple[int, str] | None:
    end, start = before.rows[-1], after.rows[0]
    gap = hypot(start[EAST] - end[EAST], start[NORTH] - end[NORTH])
    if gap > MAX_JOIN_GAP:
        return 0, f"a leg starts {gap:.2f} m from where the last one ends"
    flip = pi if before.direction != after.direction else 0.0
    angle = abs(degrees(wrap(start[COURSE] - end[COURSE] + flip)))
    if angle > MAX_JOIN_ANGLE:
        return 0, (
            f"the machine would have to turn {angle:.0f}° on the spot between two legs. "
            "Check the signs of the speeds"
        )
    return None


def _inconsistency(curve: Curve) -> tuple[int, str] | None:
    """Positions, courses and curvatures must describe one curve, or a corner could hide."""
    rows, step = curve.rows, curve.step
    turn = np.diff(rows[:, COURSE])
    course = rows[:-1, COURSE] + turn / 2
    miss = np.hypot(
        np.diff(rows[:, EAST]) - step * np.cos(course),
        np.diff(rows[:, NORTH]) - step * np.sin(course),
    )
    first, second = rows[:-1, CURVATURE], rows[1:, CURVATURE]
    surplus = np.abs(turn / step - (first + second) / 2) - np.abs(second - first) / 2
    stalled = rows[:, SPEED] <= 0
    stalled[[0, -1]] = rows[[0, -1], SPEED] < 0
    for wrong, reason in (
        (miss > 0.05 * step, "the samples' positions disagree with their course and spacing"),
        (surplus > 0.03, "the samples' course disagrees with their curvature"),
        (stalled, "the wanted speed is not above zero"),
    ):
        if wrong.any():
            return int(wrong.argmax()), reason
    return None


def _too_tight(curve: Curve, profile: Profile, offset: float) -> tuple[int, str] | None:
    curvature = curve.rows[:, CURVATURE]
    stretch = 1 - curvature * offset * curve.direction  # driven radius over the path's
    tight = np.abs(curvature) > profile.max_curvature * stretch * (1 + 1e-9)
    if not tight.any():
        return None
    first = int(tight.argmax())
    count = int(np.append(tight[first:], False).argmin())
    index = first + int(np.abs(curvature[first : first + count]).argmax())
    radius = 1 / abs(curvature[index])
    tightest = f"{profile.name} turns no tighter than {1 / profile.max_curvature:.2f} m"
    if not offset:
        return index, f"the turn has a radius of {radius:.2f} m, and {tightest}"
    if stretch[index] <= 0:
        return index, (
            f"the offset of {offset:g} m reaches past the centre of a turn of radius {radius:.2f} m"
        )
    return index, (
        f"the offset of {offset:g} m makes a turn of radius {radius * stretch[index]:.2f} m, "
        f"and {tightest}"
    )
