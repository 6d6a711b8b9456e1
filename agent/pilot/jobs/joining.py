"""Finds where a job joins its path, and tells what it leaves out or drives again there."""

from cmath import rect
from math import degrees, dist, isfinite, radians

from msgspec import Struct

from agent.control.path_tracker import PathTracker
from agent.control.spot_turn import interrupted_turn
from agent.geometry import route_matching
from agent.geometry.arrays import wrap
from agent.geometry.curve import Curve
from agent.geometry.route_matching import RouteMatch
from agent.pilot.context import TickContext
from agent.pilot.jobs.implement_switch import ImplementSwitch
from agent.schema.jobs import FollowJob
from agent.schema.route import Route
from profiles.schema import Profile

SAME_PLACE_M = 0.3
MIN_REMAINING_M = 0.5  # of a route, for a new job to be worth starting


class Remarks(Struct, frozen=True):
    """For the answer to an order that sets a machine off: a sentence or two each, or empty."""

    note: str = ""
    warning: str = ""  # that work is left out


def find_start(
    tracker: PathTracker, route: Route, ctx: TickContext, resuming: bool
) -> RouteMatch | str:
    """Return where on the route the machine can set off from, or why it cannot."""
    estimate, reach = ctx.estimate, ctx.profile.safety.max_start_distance_m
    point, yaw = (estimate.east, estimate.north), estimate.yaw if estimate.has_heading else None
    if not isfinite(sum(point)):
        return "The path is on another part of the globe. Are lat and lon swapped?"
    shift = 0j if estimate.has_heading else complex(*estimate.lever_arm)
    if tracker.on_trailer and (trailer := ctx.profile.trailer):
        reach += ctx.profile.extent[0]  # at either end of a path, one of the two is off it
        if estimate.has_heading:
            point = tracker.axle_pose((*point, estimate.yaw), ctx)[:2]
        else:
            shift = (shift + trailer.hitch_m) * rect(1.0, -estimate.hitch) + trailer.length_m
        yaw = None if yaw is None else yaw + estimate.hitch
    offset, angle = tracker.target_offset, radians(ctx.profile.safety.max_start_angle_deg)
    if not resuming:
        start = route_matching.match_start(route, point, yaw, offset, reach, angle, shift.real)
        if start.gap <= reach and route.length - route.along(*start[:2]) < MIN_REMAINING_M:
            return "The robot stands at the end of the path. Bring it to the start."
        return start_refusal(tracker, route, start, ctx) or start
    if corner := interrupted_turn(route, tracker.leg, ctx.estimate, ctx.profile):
        return corner
    last_m = route.along(tracker.leg, tracker.distance)
    near = route_matching.resume_matches(route, point, shift + 1j * offset, last_m)
    if near := [each for each in near if each.gap <= reach + tracker.start_margin_m]:
        start = next((each for each in near if each.faces(yaw, angle)), near[0])
        return start_refusal(tracker, route, start, ctx) or start
    apart_m = dist(point, Curve(route.legs[tracker.leg]).at(tracker.distance)[:2])
    return (
        f"The robot is {apart_m:.1f} m from where it was interrupted, {last_m:.1f} m along "
        f"the path. Bring it within {ctx.profile.safety.max_start_distance_m:g} m of that pass."
    )


def start_refusal(tracker: PathTracker, route: Route, start: RouteMatch, ctx: TickContext) -> str:
    """Return why the machine is too far off, or turned too far, to start there; or ""."""
    safety, along = ctx.profile.safety, route.along(start.leg, start.distance)
    reach = safety.max_start_distance_m + tracker.start_margin_m
    if start.gap > reach + tracker.on_trailer * ctx.profile.extent[0]:
        gap = f"{start.gap:.1f} m" if start.gap < 1000 else f"{start.gap / 1000:.0f} km"
        return (
            f"The robot is {gap} from the path, which is nearest {along:.1f} m along it. "
            f"Bring it within {reach:g} m."
        )
    yaw = ctx.estimate.yaw + tracker.on_trailer * ctx.estimate.hitch
    turn = abs(degrees(wrap(yaw - start.yaw)))
    if ctx.estimate.has_heading and turn > safety.max_start_angle_deg:
        return (
            f"The robot faces the wrong way: {turn:.0f}° off the path, {along:.1f} m "
            f"along it. Turn it to within {safety.max_start_angle_deg:g}°."
        )
    return ""


def may_approach(job: FollowJob, profile: Profile) -> bool:
    return not (job.team.behind or job.team.members or profile.drive.by_person)


def left_out_m(job: FollowJob, switch: ImplementSwitch, last_m: float, along_m: float) -> float:
    """Return the work that joining at `along_m` leaves out. A path with no sections is all work."""
    if not job.work:
        return max(along_m - last_m, 0.0)
    return switch.unworked_m(job.work, along_m) - switch.skipped_m


def describe_join(
    job: FollowJob, switch: ImplementSwitch, last_m: float | None, along_m: float, profile: Profile
) -> Remarks:
    """Return what to say of a job that joins its path at `along_m`. `last_m` is None in a new one.

    On a path with no work sections, leaving out no more than a start may be off is no warning.
    """
    moved_m = along_m - (last_m or 0.0)
    where = "at its start" if along_m < SAME_PLACE_M else f"{along_m:.1f} m along it"
    note = f"It joins the path {where}"
    if last_m is not None and abs(moved_m) >= SAME_PLACE_M:
        note += f", {abs(moved_m):.1f} m {'past' if moved_m > 0 else 'before'} its last known place"
    note += "."
    if (again_m := switch.worked_ahead_m(job.work, along_m)) >= SAME_PLACE_M:
        note += f" The implement stays off over the {again_m:.1f} m that are worked already."
    elif moved_m <= -SAME_PLACE_M and last_m is not None and not job.work:
        note += " It drives that stretch again."
    missed_m = left_out_m(job, switch, last_m or 0.0, along_m)
    if missed_m < (SAME_PLACE_M if job.work else profile.safety.max_start_distance_m):
        return Remarks(note)
    what = "of work" if job.work else "of the path"
    advice = " With --approach it would have gone back for that." * may_approach(job, profile)
    return Remarks(note, f"That LEAVES OUT {missed_m:.1f} m {what}.{advice}")
