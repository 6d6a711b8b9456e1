"""The trajectory optimiser: turns hybrid A*'s coarse path into the minimum-time one near it.

The first horizon has steps of a fixed duration. The second has free ones, which gather where the
manoeuvre needs them, and the cost is their sum. Each step keeps the direction that it had in the
coarse path.
"""

from heapq import heapify, heapreplace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from agent.geometry.arrays import Array
from agent.planning.horizon import distance_field, optimal_control
from agent.planning.horizon.arcs import Points, chord
from agent.planning.horizon.distance_field import gaps_to_all, half_planes
from agent.planning.horizon.optimal_control import CostWeights, OptimalControlProblem
from agent.schema.solver import MotionLimits, Rectangle

FIXED_STEPS, FIXED_STEP_S = 4, 0.25  # the paper's N and its step
STEP_COUNTS = (28, 64)  # N + M
AVOIDANCE_M, DETECTION_M = 0.45, 0.8  # more than the followers', which leaves them room
MIN_GAP_M = 0.22
GAP_TOLERANCE_M = 0.05  # that a team which starts too near may still lose
CHECK_SPACING_M = 0.25
MAX_LINEARISATIONS = 3  # half-planes are true only near the trajectory that they were made for
USUAL_STEP_M, STEPS_PER_PIECE = 1.5, 1.3  # which decide among STEP_COUNTS
MIN_PIECE_M, MIN_SPEED_M_S, MIN_STEP_S = 1e-3, 0.005, 0.02
STEP_GROWTH_FACTOR, STEP_GROWTH_S = 1.5, 0.3  # on a seed's step, for the longest that it may take
_WEIGHTS = CostWeights(
    across=0.02, along=0.02, course=0.02, curvature=0.01, time=1.0, proximity=0.02, end_course=3e3
)
_SMOOTHING = 6.0
_Goal = tuple[complex, float]  # point and heading


class ArcTrajectory(NamedTuple):
    """A start pose of the body, and steps of constant curvature and speed."""

    point: complex
    heading: float
    lengths: Array  # negative in reverse
    curvatures: Array
    speeds: Array

    def poses(self, shares: Array) -> tuple[Points, Array]:
        """Return the points and headings at these shares of each step, as [step, share]."""
        turns = self.lengths * self.curvatures
        headings = self.heading + np.cumsum(turns) - turns
        moves = chord(headings, self.lengths, self.curvatures)
        points, runs = self.point + np.cumsum(moves) - moves, self.lengths[:, None] * shares
        headings, curvatures = headings[:, None], self.curvatures[:, None]
        return points[:, None] + chord(headings, runs, curvatures), headings + runs * curvatures


class TrajectoryConstraints(NamedTuple):
    """The obstacles and limits that a trajectory must keep to."""

    edges: distance_field.BoundaryDistance
    boxes: distance_field.RoundedBoxes
    outline: Rectangle
    team_length: float  # between the two virtual leaders
    forward: MotionLimits
    reverse: MotionLimits
    speed: float

    def top_speeds(self, lengths: Array) -> Array:
        return np.where(lengths > 0, self.forward.speed, self.reverse.speed)

    def speeds(self, lengths: Array, curvatures: Array) -> Array:
        """Return the leader's speeds at which its outermost member keeps to its limit."""
        lefts = np.array([[self.forward.rightmost], [self.forward.leftmost]])
        stretch = np.maximum((1 - lefts * curvatures).max(axis=0), 1.0)
        return np.asarray(np.minimum(self.top_speeds(lengths) / stretch, self.speed))

    def trajectory(
        self, point: complex, heading: float, lengths: Array, curvatures: Array
    ) -> ArcTrajectory:
        return ArcTrajectory(point, heading, lengths, curvatures, self.speeds(lengths, curvatures))

    def run_on_outline(self, length: float) -> Rectangle:
        """Return the ground that the team takes up as it runs on to the end of a leg."""
        outline = self.outline
        if length > 0:
            return replace(outline, front=outline.front + self.team_length)
        return replace(outline, back=outline.back + self.team_length)

    def min_gap(self, trajectory: ArcTrajectory) -> float:
        """Return the least gap to the true shapes, between the transition points too."""
        count = int(np.abs(trajectory.lengths).max() / CHECK_SPACING_M) + 2
        points, headings = trajectory.poses(np.linspace(0, 1, count))
        travel = np.abs(trajectory.lengths)[:, None] * np.linspace(-1, 0, count)
        travel += np.cumsum(np.abs(trajectory.lengths))[:, None]
        _, spaced = np.unique(travel // CHECK_SPACING_M, return_index=True)
        tried = [(self.outline, points.ravel()[spaced], headings.ravel()[spaced])]
        for step in _leg_ends(trajectory.lengths):
            longer = self.run_on_outline(trajectory.lengths[step])
            tried.append((longer, points[step, -1:], headings[step, -1:]))
        return min(float(gaps_to_all(self.edges, self.boxes, *each).min()) for each in tried)


def optimize_trajectory(
    point: complex,
    heading: float,
    pieces: list[tuple[float, float]],
    constraints: TrajectoryConstraints,
    radius: float,
    linearisations: int = MAX_LINEARISATIONS,
) -> ArcTrajectory | None:
    """Return the quickest clear trajectory; failing that the coarse path if clear, or None."""
    kept = (piece for piece in pieces if abs(piece[0]) > MIN_PIECE_M)
    groups = groupby(kept, lambda piece: (piece[0] > 0, piece[1]))
    merged = [(sum(length for length, _ in group), curvature) for (_, curvature), group in groups]
    lengths, curvatures = np.reshape(merged, (-1, 2)).T
    coarse = constraints.trajectory(point, heading, lengths, curvatures)
    if not merged:
        return coarse
    here = np.array([point]), np.array([heading])
    at_start = gaps_to_all(constraints.edges, constraints.boxes, constraints.outline, *here)
    needed = min(MIN_GAP_M, float(at_start[0]) - GAP_TOLERANCE_M)
    points, headings = coarse.poses(np.ones(1))
    goal, trajectory = (points.item(-1), headings.item(-1)), _resample(coarse, constraints)
    for _ in range(linearisations):
        trajectory = trajectory and _solve_minimum_time(trajectory, constraints, goal, radius)
        if trajectory and constraints.min_gap(trajectory) >= needed:
            return trajectory
    return coarse if constraints.min_gap(coarse) >= needed else None


def _leg_ends(lengths: Array) -> list[int]:
    return [*np.flatnonzero(np.diff(lengths > 0)).tolist(), len(lengths) - 1]


def _resample(coarse: ArcTrajectory, constraints: TrajectoryConstraints) -> ArcTrajectory | None:
    """Divide the coarse path into just as many steps as a solver has. None if it has too many."""
    lengths, count = coarse.lengths.tolist(), len(coarse.lengths)
    wanted = FIXED_STEPS + max(np.abs(coarse.lengths).sum() / USUAL_STEP_M, STEPS_PER_PIECE * count)
    size = next((size for size in STEP_COUNTS if size >= wanted), STEP_COUNTS[-1])
    if count > size - FIXED_STEPS:
        return None
    fixed = min(FIXED_STEP_S * coarse.speeds[0], abs(lengths[0]) / (FIXED_STEPS + 1))
    fixed *= np.sign(lengths[0])
    lengths[0] -= FIXED_STEPS * fixed
    parts, longest = [1] * count, [(-abs(length), index) for index, length in enumerate(lengths)]
    heapify(longest)
    for _ in range(size - FIXED_STEPS - count):
        index = longest[0][1]
        parts[index] += 1
        heapreplace(longest, (-abs(lengths[index]) / parts[index], index))
    steps = np.append([fixed] * FIXED_STEPS, np.repeat(np.divide(lengths, parts), parts))
    curvatures = np.repeat(coarse.curvatures, parts)
    curvatures = np.append([coarse.curvatures[0]] * FIXED_STEPS, curvatures)
    return constraints.trajectory(coarse.point, coarse.heading, steps, curvatures)


def _solve_minimum_time(
    seed: ArcTrajectory, constraints: TrajectoryConstraints, goal: _Goal, radius: float
) -> ArcTrajectory | None:
    edges, boxes, limits = constraints.edges, constraints.boxes, constraints.forward
    points, headings = seed.poses(np.array([0.5, 1.0]))
    planes = half_planes(edges, boxes, constraints.outline, points.ravel(), headings.ravel())
    ends, ones = _leg_ends(seed.lengths), np.ones(len(points))
    for step in ends if constraints.team_length else ():
        longer = constraints.run_on_outline(seed.lengths[step])
        at_end = half_planes(edges, boxes, longer, points[step, 1:], headings[step, 1:])
        for column, row in zip(planes, at_end, strict=True):
            column[2 * step + 1] = row[0]
    aims, aim_headings = points[:, 1].copy(), headings[:, 1].copy()
    aims[-1], aim_headings[-1] = goal
    smoothing = _SMOOTHING * ones
    smoothing[[0, *(end + 1 for end in ends[:-1])]] = 0.0  # the wheels are turned at rest
    durations = np.abs(seed.lengths) / seed.speeds
    durations[:FIXED_STEPS] = FIXED_STEP_S
    directions = np.where(seed.lengths > 0, 1.0, -1.0)
    speeds = np.abs(seed.lengths) / durations
    fastest, longest = constraints.speed * ones, STEP_GROWTH_FACTOR * durations + STEP_GROWTH_S
    problem = OptimalControlProblem(
        fixed_steps=FIXED_STEPS,
        start_curvature=float(seed.curvatures[0]),
        seed_points=np.append(seed.point, points[:, 1]),
        seed_courses=np.append(seed.heading, headings[:, 1]),
        seed_controls=np.column_stack([speeds, seed.curvatures, durations]),
        lower_bounds=np.array([MIN_SPEED_M_S, limits.min_curvature, MIN_STEP_S]),
        upper_bounds=np.column_stack([fastest, limits.max_curvature * ones, longest]),
        aims=aims,
        steps={
            "course": aim_headings,
            "curvature": 0 * ones,
            "change": 0 * ones,
            "smoothing": smoothing,
            "direction": directions,
            "duration": durations,
            "top_speed": constraints.top_speeds(seed.lengths),
        },
        planes=planes,
        weights=_WEIGHTS,
        avoidance=AVOIDANCE_M,
        detection=DETECTION_M,
        limits=limits,
        target_radius=radius,
    )
    controls = optimal_control.solve_controls(problem)
    if controls is None:
        return None
    lengths, curvatures = directions * controls[:, 0] * controls[:, 2], controls[:, 1]
    return constraints.trajectory(seed.point, seed.heading, lengths, curvatures)
