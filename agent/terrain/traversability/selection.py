"""Scores candidate paths by their ground, and ranks them by cost (Debain et al. 2010, eq. 4).

    cost = area off the line + area of the speed lost + area between it and the present path

The paper stops when no path is clear to its horizon. Here a blocked path only costs more, by how
early it is blocked, so that the machine threads obstacles that no one offset avoids.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from agent.control.longitudinal.speed import STOP_SHARE
from agent.geometry.arrays import Array
from agent.terrain.map.elevation_map import HeightMap, Mask
from agent.terrain.traversability import admissible_speed
from agent.terrain.traversability.admissible_speed import BlockReason, BlockReasons
from agent.terrain.traversability.candidates import CandidatePaths, steering_speeds
from agent.terrain.traversability.filters import steps_along
from agent.terrain.traversability.wheel_contact import POSE_SPACING_M, PoseGrid, wheel_contact
from profiles.schema import Profile

UNSEEN_SPEED_M_S = 0.4  # off ground that the machine stands on but has never seen
STOOD_ON_MARGIN_M = 0.5  # past the machine's length, within which that may lie under it
STOOD_ON_AHEAD_M = 0.2  # the same, under the end that leads
MAX_LOCK_SHARE = 0.8  # of the steering's lock, that a candidate may need
MAX_LATERAL_SLOPE = 0.85  # sideways for each metre along
STEERING_OVERRUN_FACTOR = 1.3  # on the steering's comfortable limits, for a moment
MIN_STEP_SHARE = 0.2  # of the pose spacing: inside the centre of a bend a parallel folds up
# By which a candidate may exceed the present path, or a limit.
CURVATURE_TOLERANCE_PER_M, SLOPE_TOLERANCE = 0.01, 0.05
SPEED_TOLERANCE_M_S, CORRIDOR_TOLERANCE_M = 0.1, 0.05
SLOWED_SHARE = 0.9  # of the path's speed, below which the ground counts as slowing it
# In the criterion's units, for weights of one.
BLOCKED_COST, BLOCKED_COST_PER_M = 400.0, 100.0
TIGHT_COST, TIGHT_COST_PER_M = 120.0, 20.0  # for giving up part of the margin
UNKNOWN_COST_FROM_M = 1.0  # ahead, from where unknown ground in the margin costs something
APPROACH_POSES = 10  # before an obstacle, which are near it anyway and must not count twice
SAME_END_M = 0.5  # a candidate that ends up to this much sooner ends at the same obstacle
MIN_GAIN_M = 3.0  # further that a blocked path must lead, to be worth changing to
MIN_GAIN_ON_SLOPE_M = 10.0  # the same, where both end on a slope: turning up it only puts that off
MIN_SAVING_SHARE = 0.15  # of the present path's cost that a change must save
MIN_SAVING = 1.5
MIN_SAVING_WHEN_LATE = 0.2


class Traversability(NamedTuple):
    """What the ground makes of each pose of each path."""

    speeds: Array  # meaningless where there is a reason
    reasons: BlockReasons
    tight: Mask
    near_unknown: Mask  # unknown ground lies within the margin


class GroundVerdict(NamedTuple):
    """What the ground makes of each pose, wherever the machine is now."""

    speeds: Array
    reasons: BlockReasons
    tight: Mask
    unseen_ahead: Mask
    unseen_beside: Mask


def judge_ground(ground: HeightMap, poses: PoseGrid, profile: Profile) -> GroundVerdict:
    contact = wheel_contact(ground, poses, profile)
    speeds, reasons = admissible_speed.admissible_speeds(contact, poses, profile)
    return GroundVerdict(
        speeds, reasons, contact.tight, contact.unseen_ahead, contact.unseen_beside
    )


def assess_traversability(
    verdict: GroundVerdict, poses: PoseGrid, here: int, profile: Profile
) -> Traversability:
    """Return each pose's speed and any obstacle, from column `here` on, in the verdict's arrays.

    What lies behind or under the machine is no obstacle, and nothing could have seen it.
    """
    (speeds, reasons, tight, unseen_ahead, unseen_beside), body = verdict, profile.body
    if np.count_nonzero(reasons):
        stood_on = reasons == BlockReason.UNKNOWN.value
        stood_on &= poses.travel < sum(body.outline[:2]) + STOOD_ON_MARGIN_M
        stood_on &= ~unseen_ahead | (poses.travel < STOOD_ON_AHEAD_M)
        speeds[reasons > 0] = profile.drive.max_speed_m_s
        speeds[stood_on] = UNSEEN_SPEED_M_S
        reasons[stood_on] = reasons[:, :here] = BlockReason.NONE.value
    np.minimum(speeds, profile.safety.slow_speed_m_s, out=speeds, where=tight)
    return Traversability(speeds, reasons, tight, unseen_beside)


def worst_of(one: Traversability, other: Traversability) -> Traversability:
    reasons = np.where(one.reasons > 0, one.reasons, other.reasons)
    speeds = np.minimum(one.speeds, other.speeds)
    near_unknown = one.near_unknown | other.near_unknown
    return Traversability(speeds, reasons, one.tight | other.tight, near_unknown)


class CandidateScores(NamedTuple):
    """How far and how fast each path can be driven. The first is the present one."""

    speeds: Array  # that the ground allows, as far as the path is clear
    ends: Array  # the first column that cannot be taken, or one past the last
    clear_m: Array  # along the leg to there
    reasons: BlockReasons  # what is there, or what rules the whole path out
    slowed_at_m: float  # to the first ground on the present path that costs it speed


def score_candidates(
    paths: CandidatePaths, terrain: Traversability, last: int, profile: Profile
) -> CandidateScores:
    """Find where each path is first blocked. Columns after `last` lie past the end of the leg."""
    columns = np.arange(len(paths.distance))
    impassable = (terrain.reasons > 0) & (columns <= last)
    blocked = impassable.any(axis=1)
    ends = np.where(blocked, impassable.argmax(axis=1), len(columns))
    reasons = terrain.reasons[np.arange(len(ends)), ends % len(columns)] * blocked
    driven = columns < np.minimum(ends, last + 1)[:, None]
    speeds = np.where(driven, terrain.speeds, profile.drive.max_speed_m_s)
    speeds = admissible_speed.steady_speeds(speeds, profile)
    slowed = (speeds[0] < SLOWED_SHARE * paths.path_speeds) | (terrain.tight[0] & driven[0])
    slowed[: paths.here] = False
    slowed_at_m = POSE_SPACING_M * float(slowed.argmax() - paths.here) if slowed.any() else inf
    return CandidateScores(speeds, ends, POSE_SPACING_M * (ends - paths.here), reasons, slowed_at_m)


def infeasible_reasons(
    paths: CandidatePaths,
    machine: PoseGrid,
    scores: CandidateScores,
    corridor: float,
    speed: float,
    profile: Profile,
) -> BlockReasons:
    """Return why each candidate cannot be driven at all from the machine's `speed`."""
    ahead, drive = slice(paths.here + 2, None), profile.drive
    curvatures, aside = np.abs(machine.curvature[:, ahead]), paths.aside[:, ahead]
    lock = profile.max_curvature
    allowed = np.maximum(MAX_LOCK_SHARE * lock, (curvatures[0] + lock) / 2)
    allowed = np.maximum(allowed, curvatures[0] + CURVATURE_TOLERANCE_PER_M)
    slopes = np.abs(steps_along(aside)) / POSE_SPACING_M
    unsteerable = (curvatures > allowed).any(axis=1)
    unsteerable |= slopes.max(axis=1) > max(MAX_LATERAL_SLOPE, slopes[0, 0] + SLOPE_TOLERANCE)
    unsteerable |= steps_along(paths.poses.travel).min(axis=1) < MIN_STEP_SHARE * POSE_SPACING_M

    steerable = STEERING_OVERRUN_FACTOR * steering_speeds(machine, profile)
    limits = np.minimum(scores.speeds, steerable)[:, ahead]
    room = np.maximum(machine.travel[:, ahead] - speed * drive.lag_s / 2, 0.0)
    slowest = np.sqrt(np.maximum(speed**2 - 2 * STOP_SHARE * drive.max_braking_m_s2 * room, 0.0))
    too_fast = (limits < np.minimum(slowest, limits[0]) - SPEED_TOLERANCE_M_S).any(axis=1)
    outside = np.abs(aside).max(axis=1) > max(corridor, abs(aside[0, 0])) + CORRIDOR_TOLERANCE_M

    reasons = np.zeros(len(curvatures), dtype=np.uint8)
    reasons[too_fast], reasons[outside] = BlockReason.TOO_FAST, BlockReason.CORRIDOR
    reasons[unsteerable] = BlockReason.STEERING
    reasons[0] = BlockReason.NONE
    return reasons


def candidate_costs(
    paths: CandidatePaths,
    machine: PoseGrid,
    terrain: Traversability,
    scores: CandidateScores,
    last: int,
    sight_m: float | None,
    return_m: float,
    profile: Profile,
) -> Array:
    """Return each path's cost: the paper's criterion, and penalties for what blocks or crowds it.

    Unknown ground further off than `sight_m` will yet be seen, and costs nothing. Nor does the end
    of the leg, while there is more than `return_m` to regain the line in.
    """
    weights, part = profile.terrain, slice(paths.here, max(last, paths.here) + 1)
    limits = np.minimum(scores.speeds, steering_speeds(machine, profile))
    limits = np.minimum(limits, paths.path_speeds)
    lost = paths.path_speeds - admissible_speed.limit_for_braking(limits, machine.travel, profile)
    aside = paths.aside[:, part]
    total = weights.deviation_weight * np.abs(aside).sum(axis=1)
    total += weights.speed_weight * lost[:, part].sum(axis=1)
    total += weights.change_weight * np.abs(aside - aside[0]).sum(axis=1)

    clear, blocked = scores.clear_m, scores.reasons > 0
    unseen = (scores.reasons == BlockReason.UNKNOWN.value) & (sight_m is not None)
    same_end = blocked & blocked[0] & (unseen == unseen[0])
    slopes = (scores.reasons >= BlockReason.ROLL.value) & (scores.reasons <= BlockReason.GRIP.value)
    further = np.where(slopes & slopes[0], MIN_GAIN_ON_SLOPE_M, MIN_GAIN_M)
    same_end &= (clear > clear[0] - SAME_END_M) & (clear < clear[0] + further)
    clear = np.where(same_end, clear[0], clear)
    horizon = POSE_SPACING_M * (len(paths.distance) - paths.here)
    penalty = np.where(blocked, BLOCKED_COST + BLOCKED_COST_PER_M * (horizon - clear), 0.0)
    penalty[unseen] = BLOCKED_COST_PER_M * np.maximum((sight_m or 0.0) - clear[unseen], 0.0)
    if scores.reasons[0] == BlockReason.END and clear[0] > return_m:
        # Or it would turn back at the first chance, however close to what it is going round.
        penalty[same_end & (scores.reasons == BlockReason.END.value)] = 0.0
    driven = np.arange(len(paths.distance)) < scores.ends[:, None] - APPROACH_POSES
    tight = POSE_SPACING_M * (terrain.tight & driven)[:, part].sum(axis=1)
    penalty += TIGHT_COST_PER_M * tight + TIGHT_COST * (tight > 0)
    # What is unknown may be a hole: a reason to keep away, but none to leave the present path.
    beside_unknown = terrain.near_unknown & driven & (machine.travel > UNKNOWN_COST_FROM_M)
    near_unknown = beside_unknown[:, part].sum(axis=1)
    penalty += 2 * TIGHT_COST_PER_M * POSE_SPACING_M * np.maximum(near_unknown - near_unknown[0], 0)
    scale = max(weights.deviation_weight, weights.speed_weight / 4)
    total = POSE_SPACING_M * total + scale * penalty
    # No path is preferred among those that end at one obstacle, though it may as well stop on the
    # line. Nor does it turn back before it has seen that the way back is clear.
    back = paths.targets == 0
    pointless = same_end & np.where(unseen, back & (clear < (sight_m or 0.0)), ~back)
    return np.asarray(np.where(pointless, np.maximum(total, total[0]), total))


class SelectionState(NamedTuple):
    """The hysteresis of the choice: how ready the machine is to leave its present path."""

    urgent: bool  # the present one ends at an obstacle
    confirmed: bool  # what troubles it has lasted, and is no flicker of the map
    settled: bool  # it has long been on this one
    late: bool = False  # it leads back to the line, but gets there only after the leg's end


def rank_improvements(costs: Array, targets: list[float], state: SelectionState) -> list[int]:
    """Return the rows that are worth changing to, the best first."""
    present, savings = targets[0], (costs[0] - costs).tolist()

    def worth(target: float, saving: float) -> bool:
        if target == 0 != present:
            return saving > 0
        if target == 0 and state.late:
            return saving > MIN_SAVING_WHEN_LATE
        if state.urgent:
            return saving > MIN_SAVING
        inwards = 0 < target * present < present**2  # it goes back in one move, not by inches
        ready = state.settled if inwards else state.confirmed
        return ready and saving > MIN_SAVING + MIN_SAVING_SHARE * costs[0]

    rows = np.argsort(costs.round(6), kind="stable").tolist()
    return [row for row in rows if worth(targets[row], savings[row])]
