"""One receding horizon after a moving reference: of a follower, or of a sweeping virtual leader.

What comes out of the optimiser is checked against the true shapes, and cut short where it comes
too near: a follower's plan is clear as far as it goes.
"""

import numpy as np

from agent.geometry.arrays import Array, totals
from agent.planning.horizon.arcs import Points, arcs_of, make_arcs
from agent.planning.horizon.detours import Line, first_of, way_round
from agent.planning.horizon.plans import PEER_RADIUS, STEPS, Chase, Solution, Track
from agent.planning.horizon.problem import Problem, Weights, optimise
from agent.planning.horizon.rough_ground import RoughGround
from agent.planning.horizon.surroundings import Boxes, Edges, Planes, gaps_to_all, planes

AVOIDANCE, DETECTION = 0.3, 0.6  # m from the outline: the paper's r_a and r_s
LEAST_GAP = 0.18  # m, at which a plan is cut
STAND_OFF = 2.0  # m before what cannot be passed
SHORTEST_STEP = 0.02  # m; at rest an interior point still creeps

_FOLLOWING = Weights(across=6.0, along=1.0, course=3.0, curvature=1.0, time=0.0, nearness=0.05)
_LEADING = _FOLLOWING._replace(course=0.05, curvature=0.05, along=0.3)
_SMOOTHING = 25.0
_HALVES = np.arange(2 * STEPS + 1) / 2  # the transition points, and the middles between them


def chase(request: Chase, edges: Edges, ground: RoughGround | None = None) -> Solution:
    times, lane = request.delay_s + request.step_s * _HALVES, _lane(request)
    boxes, ground = Boxes.of_blocks(request.blocks, times), None if request.leading else ground
    line, free = way_round(request, edges, boxes, ground, lane)
    if request.leading and free < len(times):
        boxes, free = Boxes.of_blocks((), times), len(times)
    blocked = free < len(times)
    for mate in request.mates:
        arcs = arcs_of(mate.track)
        poses = arcs.sample(arcs.after(mate.along_m, times))
        theirs = Boxes.of_outline(mate.outline, *poses, PEER_RADIUS)
        ahead = ((theirs.centres[0, 0] - line.points[0]) * np.exp(-1j * line.courses[0])).real
        if ahead > -request.outline.back:  # one that is behind keeps clear of this one
            boxes = boxes.joined(theirs)
        if ahead > request.outline.front:  # queue behind it, rather than squeeze past
            free = min(free, first_of(theirs.gaps(request.outline, *line) < 0.0))
    if free < len(times):
        line = line.held_at(line.travel[free] - STAND_OFF)
    if line.travel[-1] < 2 * SHORTEST_STEP:
        return Solution(id=request.id, track=Track(request.start, request.first_m), blocked=blocked)
    controls = optimise(_problem(request, edges, boxes, line))
    if controls is None:
        return Solution(id=request.id, problem="neither solver converged", broken=True)
    speeds, curvatures, limits = controls[:, 0], controls[:, 1], request.limits
    lengths = speeds * request.step_s
    lengths[lengths < SHORTEST_STEP] = 0.0
    if request.leading:  # how fast it may go; how fast it does is up to its slowest follower
        lefts = np.array([[limits.rightmost], [limits.leftmost]])
        speeds = limits.speed / np.maximum((1 - lefts * curvatures).max(axis=0), 1.0)
    else:
        clear, allowed = _clear_steps(request, edges, boxes, ground, lengths, curvatures)
        speeds = np.minimum(np.maximum(speeds, 0.4), allowed)
        blocked |= bool(lengths[clear:].any())
        lengths[clear:] = 0.0
    track = Track(request.start, request.first_m, make_arcs(lengths, curvatures, speeds))
    return Solution(id=request.id, track=track, blocked=blocked)


def _lane(request: Chase) -> Line:
    """The poses that put the point ahead of them on the reference."""
    table, steps = np.array(request.reference), np.arange(STEPS + 1)
    aims = np.interp(_HALVES, steps, table[:, 0] + 1j * table[:, 1])
    courses = np.interp(_HALVES, steps, np.unwrap(np.append(request.start[2], table[:, 2]))[1:])
    return Line(aims - request.ahead_m * np.exp(1j * courses), courses)


def _eased(shares: Array) -> Array:
    return np.asarray((1 - np.cos(np.pi * np.clip(shares, 0.0, 1.0))) / 2)


def _seed(request: Chase, line: Line) -> tuple[Points, Array]:
    """The last plan as far as it goes, while it is still near the reference: the warm start."""
    (points, courses), travel = line, line.travel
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


def _problem(request: Chase, edges: Edges, boxes: Boxes, line: Line) -> Problem:
    (points, courses), limits, ones = line, request.limits, np.ones(STEPS)
    seed, turned = _seed(request, line)
    lengths = np.diff(line.travel[::2])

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
    # Where the reference has stopped, it must not drive on only to get nearer to its line.
    fastest = np.minimum(1.6 * speeds + 0.5 * SHORTEST_STEP / request.step_s, limits.speed)
    return Problem(
        fixed_steps=STEPS,
        start_curvature=at_start,
        seed_points=seed[::2],
        seed_courses=turned[::2],
        seed_controls=np.column_stack([speeds, bends(turned), request.step_s * ones]),
        lowest=np.array([0.0, limits.least_curvature, -np.inf]),
        highest=np.column_stack([fastest, limits.most_curvature * ones, np.inf * ones]),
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
        planes=Planes(found.corners[1:], found.normals[1:], found.offsets[1:]),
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
    poses = arcs.sample(np.interp(_HALVES, np.arange(STEPS + 1), totals(lengths)))
    gaps = gaps_to_all(edges, boxes, request.outline, *poses)
    speeds = ground.speeds(*poses, request.direction) if ground else np.full(len(gaps), np.inf)
    free = first_of((gaps < min(LEAST_GAP, gaps[0] - 0.02)) | (speeds == 0))
    return max(free - 1, 0) // 2, np.minimum.reduce([speeds[:-1:2], speeds[1::2], speeds[2::2]])
