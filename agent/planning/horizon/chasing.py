"""One receding horizon after a moving reference: of a follower, or of a sweeping virtual leader.

An optimiser cannot choose on which side to pass an obstacle, so the reference is first shifted to
the nearer side that has room. What comes out is checked against the true shapes, and cut short
where it comes too near: a plan is clear as far as it goes.
"""

import numpy as np

from agent.geometry.arrays import Array
from agent.planning.horizon.arcs import Points, arcs_of, make_arcs
from agent.planning.horizon.plans import PEER_RADIUS, STEPS, Chase, Solution, Track
from agent.planning.horizon.problem import Problem, Weights, optimise
from agent.planning.horizon.rough_ground import RoughGround
from agent.planning.horizon.surroundings import Boxes, Edges, edge_gaps, gaps_to_all, planes

AVOIDANCE, DETECTION = 0.3, 0.6  # m from the outline: the paper's r_a and r_s
LEAST_GAP = 0.15  # m, at which a plan is cut
DETOUR_GAP = 0.45  # m
DETOUR_GRID = 0.2  # m between the shifts that are tried
STAND_OFF = 1.5  # m before what cannot be passed

_FOLLOWING = Weights(across=6.0, along=1.0, course=3.0, curvature=1.0, time=0.0, nearness=0.05)
_LEADING = _FOLLOWING._replace(course=0.05, curvature=0.05, along=0.3)
_SMOOTHING = 12.0
_HALVES = np.arange(2 * STEPS + 1) / 2  # the transition points, and the middles between them


def chase(request: Chase, edges: Edges, ground: RoughGround | None = None) -> Solution:
    times, outline = request.step_s * _HALVES, request.outline
    table = np.array(request.reference)
    aims = np.interp(_HALVES, np.arange(STEPS + 1), table[:, 0] + 1j * table[:, 1])
    courses = np.unwrap(np.append(request.start[2], table[:, 2]))[1:]
    courses = np.interp(_HALVES, np.arange(STEPS + 1), courses)
    points = aims - request.ahead_m * np.exp(1j * courses)
    boxes = Boxes.of_blocks(request.blocks, times)
    ground = None if request.leading else ground
    shifts, free = _way_round(request, edges, boxes, ground, points, courses)
    if request.leading and free < len(times):
        boxes, free = Boxes.of_blocks((), times), len(times)
    elif shifts.any():
        points = points + 1j * shifts * np.exp(1j * courses)
        courses = courses + np.arctan(
            np.gradient(shifts) / np.gradient(_travel(points) + 1e-6 * _HALVES)
        )
    blocked = free < len(times)
    for mate in request.mates:
        arcs = arcs_of(mate.track)
        theirs = Boxes.of_outline(
            mate.outline, *arcs.sample(arcs.after(mate.along_m, times)), PEER_RADIUS
        )
        ahead = ((theirs.centres[0, 0] - points[0]) * np.exp(-1j * courses[0])).real
        if ahead > -outline.back:  # one that is behind keeps clear of this one
            boxes = boxes.joined(theirs)
        if ahead > outline.front:  # queue behind it, rather than squeeze past
            free = min(free, _first(theirs.gaps(outline, points, courses) < 0.0))
    if free < len(times):
        travel = _travel(points)
        held = np.minimum(travel, max(travel[free] - STAND_OFF, 0.0))
        points, courses = np.interp(held, travel, points), np.interp(held, travel, courses)
    problem = _problem(request, edges, boxes, points, courses)
    controls = optimise(problem)
    if controls is None:
        return Solution(id=request.id, problem="neither solver converged", broken=True)
    lengths = controls[:, 0] * request.step_s
    lengths[lengths < 0.02] = 0.0  # at rest, an interior point still creeps
    speeds, limits = controls[:, 0], request.limits
    if request.leading:  # how fast it may go; how fast it does is up to its slowest follower
        lefts = np.array([[limits.rightmost], [limits.leftmost]])
        speeds = limits.speed / np.maximum((1 - lefts * controls[:, 1]).max(axis=0), 1.0)
    else:
        clear, allowed = _clear_steps(request, edges, boxes, ground, lengths, controls[:, 1])
        speeds = np.minimum(speeds, allowed)
        blocked |= bool(lengths[clear:].any())
        lengths[clear:] = 0.0
    track = Track(request.start, request.first_m, make_arcs(lengths, controls[:, 1], speeds))
    return Solution(id=request.id, track=track, blocked=blocked)


def _travel(points: Points) -> Array:
    return np.append(0.0, np.cumsum(np.abs(np.diff(points))))


def _first(found: np.ndarray) -> int:
    return int(found.argmax()) if found.any() else len(found)


def _way_round(
    request: Chase,
    edges: Edges,
    boxes: Boxes,
    ground: RoughGround | None,
    points: Points,
    courses: Array,
) -> tuple[Array, int]:
    """Sideways shifts of the reference, and how many of its poses are free with them."""
    outline, none = request.outline, np.zeros(len(points))
    hit = boxes.gaps(outline, points, courses) < AVOIDANCE - 0.05
    if not request.leading:
        hit |= edge_gaps(edges, outline, points, courses) < 0.0
    if ground:
        hit |= ground.speeds(points, courses, request.direction) == 0
    if not hit.any():
        return none, len(points)
    travel, lefts = _travel(points), 1j * np.exp(1j * courses)
    now = ((complex(*request.start[:2]) - points[0]) / lefts[0]).real
    first, last = travel[hit][0], travel[hit][-1]
    count = int(request.widest_detour_m / DETOUR_GRID)
    tried = DETOUR_GRID * np.arange(-count, count + 1)
    tried = tried[np.argsort(np.abs(tried) + 2 * np.abs(tried - now), kind="stable")]
    beside = (travel > first - 0.7) & (travel < last + 0.7)
    shifted = points + tried[:, None] * lefts
    roomy = boxes.gaps(outline, shifted, courses)[:, beside].min(axis=1) > DETOUR_GAP
    middles = shifted[:, beside][:, ::2] + lefts[beside][::2] * (outline.left + outline.right) / 2
    roomy[roomy] = edges.gaps(middles[roomy])[0].min(axis=1) > (outline.left - outline.right) / 2
    for index in np.flatnonzero(roomy)[:10]:
        line = shifted[index, beside], courses[beside]
        if edge_gaps(edges, outline, *line).min() > AVOIDANCE and (
            ground is None or ground.speeds(*line, request.direction).all()
        ):
            shift = float(tried[index])
            bend = 0.4 * min(request.limits.most_curvature, -request.limits.least_curvature)
            ramp = ramp_length(shift, bend)
            out = _eased((travel - max(first - ramp, 0.0)) / max(min(first, ramp), 0.1))
            before = now if first < ramp else 0.0
            return before + (shift - before) * out - shift * _eased((travel - last) / ramp), len(
                hit
            )
    return none, _first(hit)


def ramp_length(shift: float, curvature: float) -> float:
    """Of half a cosine wave that shifts a lane this far, and bends no more than this."""
    return max(float(np.pi * np.sqrt(abs(shift) / (2 * curvature))), 0.5)


def _eased(shares: Array) -> Array:
    return np.asarray((1 - np.cos(np.pi * np.clip(shares, 0.0, 1.0))) / 2)


def _seed(request: Chase, points: Points, courses: Array) -> tuple[Points, Array]:
    """The last plan as far as it goes, while it is still near the reference: the warm start."""
    travel = _travel(points)
    start, fading = complex(*request.start[:2]), 1 - _eased(travel / 8.0)
    seed = points + (start - points[0]) * fading
    turned = courses + (request.start[2] - courses[0]) * (1 - _eased(travel / 3.0))
    if request.earlier:
        arcs = arcs_of(request.earlier)
        before, before_courses = arcs.sample(request.first_m + travel)
        before_courses += request.start[2] - before_courses[0]
        covered = request.first_m + travel <= arcs.end
        if covered[1] and np.abs(before - seed)[covered].max() < 0.5:
            seed, turned = (
                np.where(covered, before, seed),
                np.where(covered, before_courses, turned),
            )
    seed[0] = start
    return seed, turned


def _problem(request: Chase, edges: Edges, boxes: Boxes, points: Points, courses: Array) -> Problem:
    limits, ones = request.limits, np.ones(STEPS)
    seed, turned = _seed(request, points, courses)
    lengths = np.diff(_travel(points)[::2])

    def bends(headings: Array) -> Array:
        turns = np.diff(headings[::2]) / np.maximum(lengths, 0.05)
        return np.asarray(np.clip(turns, limits.least_curvature, limits.most_curvature))

    wanted = np.zeros(STEPS) if request.leading else bends(courses)
    at_start = float(wanted[0] if request.curvature is None else request.curvature)
    smoothing = _SMOOTHING * ones
    smoothing[0] *= request.curvature is not None
    aims = (points + request.ahead_m * np.exp(1j * courses))[2::2]
    found = planes(edges, boxes, request.outline, seed, turned)
    speeds = np.minimum(lengths / request.step_s, limits.speed)
    return Problem(
        fixed_steps=STEPS,
        start_curvature=at_start,
        seed_points=seed[::2],
        seed_courses=turned[::2],
        seed_controls=np.column_stack([speeds, bends(turned), request.step_s * ones]),
        lowest=np.array([0.0, limits.least_curvature, -np.inf]),
        highest=np.array([limits.speed, limits.most_curvature, np.inf]),
        steps={
            "east": aims.real,
            "north": aims.imag,
            "course": courses[2::2],
            "curvature": wanted,
            "change": np.diff(wanted, prepend=wanted[0]),
            "smoothing": smoothing,
            "direction": ones,
            "duration": request.step_s * ones,
            "top_speed": limits.speed * ones,
        },
        planes=type(found)(*(column[1:] for column in found)),
        weights=_LEADING if request.leading else _FOLLOWING,
        avoidance=AVOIDANCE,
        detection=DETECTION,
        ahead=request.ahead_m,
        rightmost=limits.rightmost,
        leftmost=limits.leftmost,
    )


def _clear_steps(
    request: Chase,
    edges: Edges,
    boxes: Boxes,
    ground: RoughGround | None,
    lengths: Array,
    curvatures: Array,
) -> tuple[int, Array]:
    """With the speed that the ground allows in each step.

    A machine that starts too near something may go on while it comes no nearer.
    """
    arcs = arcs_of(Track(request.start, 0.0, make_arcs(lengths, curvatures, np.ones(STEPS))))
    poses = arcs.sample(
        np.interp(_HALVES, np.arange(STEPS + 1), np.append(0.0, np.cumsum(lengths)))
    )
    gaps = gaps_to_all(edges, boxes, request.outline, *poses)
    speeds = ground.speeds(*poses, request.direction) if ground else np.full(len(gaps), np.inf)
    free = _first((gaps < min(LEAST_GAP, gaps[0] - 0.02)) | (speeds == 0))
    return max(free - 1, 0) // 2, np.minimum.reduce([speeds[:-1:2], speeds[1::2], speeds[2::2]])
