"""Judges ways by their ground, and weighs them by the criterion of Debain et al. 2010 (4).

    cost = area off the line + area of the speed lost + area between it and the present way

The paper stops when no way is clear to its horizon. Here a blocked way only costs more, by how
early it is blocked, so that the machine threads obstacles that no one offset avoids.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from agent.control.speed import STOP_SHARE
from agent.geometry.arrays import Array
from agent.terrain.admissible import Reason, Reasons, admissible, braked, steadied
from agent.terrain.candidates import Ways, steering_speeds
from agent.terrain.ground import Ground, Mask
from agent.terrain.stance import SPACING, Poses, stand
from profiles.schema import Profile

UNSEEN_SPEED = 0.4  # m/s off ground that the machine stands on but has never seen
MOST_LOCK = 0.8  # share of it that a way may need
STEEPEST = 0.85  # sideways for each metre along
OVERRUN = 1.3  # by which the comfortable limits of the steering may be passed for a moment
# In the criterion's units, for weights of one.
BLOCKED, BLOCKED_A_METRE = 400.0, 100.0
TIGHT, TIGHT_A_METRE = 120.0, 20.0  # for giving up part of the margin
WORTH_GOING = 3.0  # m further that a blocked way must lead, to be worth changing to
WORTH_CLIMBING = 10.0  # the same, where both end on a slope: turning up it only puts that off
WORTH_CHANGING = 0.15  # share of the present way's cost that a change must save
LEAST_SAVING = 1.5


class Going(NamedTuple):
    """What the ground makes of each pose of each way."""

    speeds: Array  # meaningless where there is a reason
    reasons: Reasons
    tight: Mask
    dim: Mask  # unknown ground lies within the margin


def going(ground: Ground, poses: Poses, here: int, profile: Profile) -> Going:
    """What lies behind or under the machine is no obstacle, and nothing could have seen it."""
    stance = stand(ground, poses, profile)
    speeds, reasons = admissible(stance, poses, profile)
    tail, nose, _ = profile.body.outline
    unknown = reasons == Reason.UNKNOWN
    stood_on = unknown & (poses.travel < tail + nose + 0.5)
    stood_on &= ~stance.unseen_ahead | (poses.travel < 0.2)
    reasons[stood_on] = Reason.NONE
    speeds[reasons > 0] = profile.drive.max_speed_m_s
    speeds[stood_on] = UNSEEN_SPEED
    reasons[:, :here] = Reason.NONE
    speeds[stance.tight] = speeds[stance.tight].clip(max=profile.safety.slow_speed_m_s)
    return Going(speeds, reasons, stance.tight, stance.unseen_beside)


def together(one: Going, other: Going) -> Going:
    reasons = np.where(one.reasons > 0, one.reasons, other.reasons)
    speeds = np.minimum(one.speeds, other.speeds)
    return Going(speeds, reasons, one.tight | other.tight, one.dim | other.dim)


class Verdicts(NamedTuple):
    """A row for each way; the first is the present one."""

    speeds: Array  # that the ground allows, as far as the way is clear
    ends: Array  # the first column that cannot be taken, or one past the last
    clear: Array  # m along the leg to there
    reasons: Reasons  # what is there, or what rules the whole way out
    trouble: float  # m to the first ground on the present way that costs it speed


def judge(ways: Ways, found: Going, last: int, profile: Profile) -> Verdicts:
    """Columns after `last` lie past the end of the leg."""
    columns = np.arange(len(ways.distance))
    zeros = (found.reasons > 0) & (columns <= last)
    blocked = zeros.any(axis=1)
    ends = np.where(blocked, zeros.argmax(axis=1), len(columns))
    reasons = found.reasons[np.arange(len(ends)), ends % len(columns)] * blocked
    driven = columns < np.minimum(ends, last + 1)[:, None]
    speeds = steadied(np.where(driven, found.speeds, profile.drive.max_speed_m_s), profile)
    slowed = (speeds[0] < 0.9 * ways.wanted) | (found.tight[0] & driven[0])
    slowed[: ways.here] = False
    trouble = SPACING * float(slowed.argmax() - ways.here) if slowed.any() else inf
    return Verdicts(speeds, ends, SPACING * (ends - ways.here), reasons, trouble)


def rule_out(
    ways: Ways, machine: Poses, verdicts: Verdicts, corridor: float, pace: float, profile: Profile
) -> Reasons:
    """Why each new way cannot be driven at all. `pace` is the machine's speed."""
    ahead, drive = slice(ways.here + 2, None), profile.drive
    bends, aside = np.abs(machine.curvature[:, ahead]), ways.aside[:, ahead]
    lock = np.maximum(MOST_LOCK * profile.max_curvature, (bends[0] + profile.max_curvature) / 2)
    slopes = np.abs(np.diff(aside)) / SPACING
    unsteerable = (bends > np.maximum(lock, bends[0] + 0.01)).any(axis=1)
    unsteerable |= slopes.max(axis=1) > max(STEEPEST, slopes[0, 0] + 0.05)
    # Inside the centre of a bend a parallel folds up.
    unsteerable |= np.diff(ways.poses.travel).min(axis=1) < 0.2 * SPACING

    limits = np.minimum(verdicts.speeds, OVERRUN * steering_speeds(machine, profile))[:, ahead]
    room = np.maximum(machine.travel[:, ahead] - pace * drive.lag_s / 2, 0.0)
    slowest = np.sqrt(np.maximum(pace**2 - 2 * STOP_SHARE * drive.max_braking_m_s2 * room, 0.0))
    hasty = (limits < np.minimum(slowest, limits[0]) - 0.1).any(axis=1)
    outside = np.abs(aside).max(axis=1) > max(corridor, abs(aside[0, 0])) + 0.05

    reasons = np.zeros(len(bends), dtype=np.uint8)
    reasons[hasty], reasons[outside] = Reason.TOO_FAST, Reason.CORRIDOR
    reasons[unsteerable] = Reason.STEERING
    reasons[0] = Reason.NONE
    return reasons


def costs(
    ways: Ways,
    machine: Poses,
    found: Going,
    verdicts: Verdicts,
    last: int,
    sight: float | None,
    way_back: float,
    profile: Profile,
) -> Array:
    """With a `sight`, unknown ground further off than that will yet be seen, and costs nothing.

    Nor does the end of the leg, while there is more than `way_back` metres to regain the line in.
    """
    weights, part = profile.terrain, slice(ways.here, max(last, ways.here) + 1)
    limits = np.minimum(verdicts.speeds, steering_speeds(machine, profile))
    lost = ways.wanted - braked(np.minimum(limits, ways.wanted), machine.travel, profile)
    aside = ways.aside[:, part]
    total = weights.deviation_weight * np.abs(aside).sum(axis=1)
    total += weights.speed_weight * lost[:, part].sum(axis=1)
    total += weights.change_weight * np.abs(aside - aside[0]).sum(axis=1)

    clear, blocked = verdicts.clear, verdicts.reasons > 0
    hopeful = (verdicts.reasons == Reason.UNKNOWN) & (sight is not None)
    alike = blocked & blocked[0] & (hopeful == hopeful[0])
    slopes = (verdicts.reasons >= Reason.ROLL) & (verdicts.reasons <= Reason.GRIP)
    further = np.where(slopes & slopes[0], WORTH_CLIMBING, WORTH_GOING)
    alike &= (clear > clear[0] - 0.5) & (clear < clear[0] + further)
    clear = np.where(alike, clear[0], clear)
    horizon = SPACING * (len(ways.distance) - ways.here)
    penalty = np.where(blocked, BLOCKED + BLOCKED_A_METRE * (horizon - clear), 0.0)
    penalty[hopeful] = BLOCKED_A_METRE * np.maximum((sight or 0.0) - clear[hopeful], 0.0)
    if verdicts.reasons[0] == Reason.END and clear[0] > way_back:
        # Or it would turn back at the first chance, however close to what it is going round.
        penalty[alike & (verdicts.reasons == Reason.END)] = 0.0
    # Whatever blocks a way is also near it for the last stretch, which must not count twice.
    driven = np.arange(len(ways.distance)) < verdicts.ends[:, None] - 10
    tight = SPACING * (found.tight & driven)[:, part].sum(axis=1)
    penalty += TIGHT_A_METRE * tight + TIGHT * (tight > 0)
    # What is unknown may be a hole: a reason not to go near it, but none to leave the present way.
    dim = (found.dim & driven & (machine.travel > 1.0))[:, part].sum(axis=1)
    penalty += 2 * TIGHT_A_METRE * SPACING * np.maximum(dim - dim[0], 0)
    scale = max(weights.deviation_weight, weights.speed_weight / 4)
    total = SPACING * total + scale * penalty
    # Ways that end at the same obstacle are not shopped among, though it may as well stop on the
    # line. Nor does it turn back before it has seen that the way back is clear.
    back = ways.targets == 0
    pointless = alike & np.where(hopeful, back & (clear < (sight or 0.0)), ~back)
    return np.asarray(np.where(pointless, np.maximum(total, total[0]), total))


class Mood(NamedTuple):
    """How ready it is to change its way."""

    urgent: bool  # the present one ends at an obstacle
    sure: bool  # what troubles it has lasted, and is no flicker of the map
    settled: bool  # it has long been on this one


def better(cost: Array, targets: list[float], mood: Mood) -> list[int]:
    """The ways worth changing to, the best first."""
    held = targets[0]

    def worth(target: float, saving: float) -> bool:
        if target == 0 != held:
            return saving > 0
        if mood.urgent:
            return saving > LEAST_SAVING
        inwards = 0 < target * held < held**2  # it goes back in one move, not by inches
        ready = mood.settled if inwards else mood.sure
        return ready and saving > LEAST_SAVING + WORTH_CHANGING * cost[0]

    rows = np.argsort(cost.round(6), kind="stable").tolist()
    return [row for row in rows if worth(targets[row], cost[0] - cost[row])]
