"""The planners alone, judged by shapely and by plain integration."""

from math import pi

import numpy as np
import pytest
import shapely
from msgspec.structs import replace

from agent.geometry.fence import polygon_fence
from agent.planning.horizon import optimal_control
from agent.planning.horizon.arcs import arcs_of, make_arcs
from agent.planning.horizon.distance_field import RoundedBoxes
from agent.planning.horizon.leader_limits import CURVATURE_SHARE, leader_limits, team_outline
from agent.planning.horizon.solver import HorizonSolver
from agent.schema.elevation import KEY_STRIDE
from agent.schema.solver import (
    HORIZON_STEPS,
    ArcTrack,
    ManoeuvreMember,
    ManoeuvreRequest,
    MotionLimits,
    ObstacleBox,
    Rectangle,
    TeammatePlan,
    TrackingRequest,
)
from agent.schema.vehicles import SweepSlot, VehicleSpec
from profiles.loader import load_profile
from tools.formats.rasters.tiles import fill_tiles

PLOUGH = load_profile("plough")
BUILD = VehicleSpec.of(PLOUGH)
OUTLINE = Rectangle.of(BUILD)
ROAD = shapely.box(-15, -4.3, 40, 4.3)
ECHELON = SweepSlot(0.0, 0.875), SweepSlot(5.8, -0.875)


def solve(request, area=ROAD, ground=None):
    return HorizonSolver(polygon_fence(area), ground, PLOUGH).solve(request)


def shapes(outline, points, courses):
    back, front, right, left = outline.back, outline.front, outline.right, outline.left
    corners = np.array(
        [-back + 1j * right, front + 1j * right, front + 1j * left, -back + 1j * left]
    )
    placed = points[:, None] + corners * np.exp(1j * courses)[:, None]
    return shapely.polygons(np.stack([placed.real, placed.imag], axis=-1))


def driven(track, outline=OUTLINE):
    arcs = arcs_of(track)
    return shapes(outline, *arcs.sample(np.arange(track.first_m, arcs.end, 0.05)))


def along_lane(left=-1.0, **fields):
    usual = {
        "id": "a",
        "start": (0.0, left, 0.0),
        "curvature": 0.0,
        "first_m": 0.0,
        "reference": tuple((1.2 * step, left, 0.0) for step in range(HORIZON_STEPS + 1)),
        "step_s": 0.6,
        "outline": OUTLINE,
        "limits": MotionLimits(-0.3, 0.3, 3.0),
        "widest_detour_m": 8.0,
    }
    return TrackingRequest(**usual | fields)


def test_arcs_agree_with_fine_integration():
    random = np.random.default_rng(1)
    lengths, bends = random.integers(1, 40, 12) / 10, random.integers(-30, 30, 12) / 100
    bends[3] = 0.0
    arcs = arcs_of(ArcTrack((2.0, -1.0, 0.7), 5.0, make_arcs(lengths, bends, np.ones(12))))
    turns = np.repeat(bends, np.rint(lengths * 1000).astype(int)) / 1000
    end = 2 - 1j + np.exp(1j * (0.7 + np.cumsum(turns) - turns / 2)).sum() / 1000
    assert arcs.at(arcs.end)[0] == pytest.approx(end, abs=1e-6)
    point, course, _ = arcs.at(11.3)
    assert arcs.match(point + 0.4j * np.exp(1j * course), 10.5) == pytest.approx(
        (11.3, 0.4), abs=0.01
    )
    assert arcs_of(arcs.between(8.25, 14.0)).at(11.3)[0] == pytest.approx(point, abs=2e-3)


def test_no_follower_is_asked_for_more_than_it_can_steer():
    random = np.random.default_rng(2)
    for _ in range(200):
        builds = [replace(BUILD, max_curvature=bend) for bend in random.uniform(0.1, 0.6, 3)]
        lefts = random.uniform(-6, 6, 3)
        limits, most = leader_limits(builds, lefts), np.array([b.max_curvature for b in builds])
        for bend in (limits.min_curvature, limits.max_curvature):
            shares = np.abs(bend / (1 - lefts * bend)) / (CURVATURE_SHARE * most)
            assert shares.max() < 1 + 1e-9
            # It is no tighter than it need be.
            assert shares.max() > 1 - 1e-9 or abs(bend) == pytest.approx(
                CURVATURE_SHARE * most.max()
            )


def test_gaps_are_exact_for_discs_and_never_too_large_for_boxes():
    random = np.random.default_rng(3)
    points, courses = (
        random.normal(0, 4, 300) + 4j * random.normal(size=300),
        random.uniform(-4, 4, 300),
    )
    outlines, now = shapes(OUTLINE, points, courses), np.zeros(1)
    to_disc = RoundedBoxes.of_obstacles([ObstacleBox(1.0, 0.5, 0.7)], now).gaps(
        OUTLINE, points, courses
    )
    true = shapely.distance(outlines, shapely.Point(1.0, 0.5))
    assert to_disc[true > 0] == pytest.approx(true[true > 0] - 0.7)
    to_box = RoundedBoxes.of_obstacles([ObstacleBox(0, 0, 0.0, pi / 2, 2.0, 1.0)], now).gaps(
        OUTLINE, points, courses
    )
    true = shapely.distance(outlines, shapely.box(-1, -2, 1, 2))
    assert (to_box <= true + 1e-9).all()
    assert ((to_box > 0) == (true > 0)).all()


def test_a_follower_passes_on_the_side_that_has_room():
    answer = solve(along_lane(-2.0, blocks=(ObstacleBox(11.0, -1.8, 0.6),)))
    outlines = driven(answer.track)
    assert not answer.blocked
    assert shapely.distance(outlines, shapely.Point(11.0, -1.8)).min() > 0.6 + 0.25
    assert shapely.contains(ROAD.buffer(-0.25), outlines).all()
    assert shapely.bounds(outlines[-1])[0] > 12


def test_a_plan_ends_short_of_a_closed_road():
    answer = solve(along_lane(blocks=(ObstacleBox(15.0, 0.0, 3.5),)))
    assert answer.blocked
    assert 0.5 < shapely.distance(driven(answer.track), shapely.Point(15, 0)).min() - 3.5 < 3


def test_a_follower_queues_behind_a_slow_teammates_plan():
    slow = ArcTrack((7.0, -1.0, 0.0), 0.0, make_arcs(np.array([4.0]), np.zeros(1), np.array([0.5])))
    outlines = driven(solve(along_lane(mates=(TeammatePlan(slow, 0.0, OUTLINE),))).track)
    _, south, east, north = shapely.total_bounds(outlines)
    assert 4 < east < 11 - BUILD.tail_m - 0.5
    assert (south, north) == pytest.approx((-2, 0), abs=0.05)


def test_ipopt_takes_over_when_fatrop_fails(monkeypatch):
    request, usual, asked = along_lane(start=(0.0, -1.5, 0.1)), optimal_control.solver_for, []
    first = arcs_of(solve(request).track)

    def failing(**arguments):
        raise RuntimeError("no")

    def solver_for(count, fixed, method):
        asked.append(method)
        return (failing, {}) if method in broken else usual(count, fixed, method)

    monkeypatch.setattr(optimal_control, "solver_for", solver_for)
    broken = {"fatrop"}
    assert arcs_of(solve(request).track).points == pytest.approx(first.points, abs=0.02)
    assert asked == ["fatrop", "ipopt"]
    broken = {"fatrop", "ipopt"}
    assert solve(request).broken


def test_the_leader_puts_the_blades_on_a_bend_and_takes_the_team_round_a_small_obstacle():
    lefts, ahead = [slot.left_m for slot in ECHELON], BUILD.blade_ahead_m
    team = {
        "leading": True,
        "ahead_m": ahead,
        "outline": team_outline([BUILD] * 2, lefts),
        "limits": leader_limits([BUILD] * 2, lefts),
        "widest_detour_m": 2.0,
        "start": (-ahead, 0.0, 0.0),
    }
    turns = np.maximum(1.2 * np.arange(HORIZON_STEPS + 1) - 3.6, 0) / 10
    aims = 1.2 * np.minimum(np.arange(HORIZON_STEPS + 1), 3) + 10j * (1 - np.exp(1j * turns))
    bend = along_lane(reference=tuple(zip(aims.real, aims.imag, turns, strict=True)), **team)
    arcs = arcs_of(solve(bend, shapely.box(-20, -20, 40, 40)).track)
    points, courses = arcs.sample(np.arange(7.0, arcs.end, 0.2))
    assert np.abs(points + ahead * np.exp(1j * courses) - (3.6 + 10j)) == pytest.approx(
        10, abs=0.06
    )
    assert np.abs(points[-1] - (3.6 + 10j)) < 9.8  # so the axles cut the corner

    track = solve(along_lane(0.0, blocks=(ObstacleBox(12.0, -1.7, 0.4),), **team)).track
    assert shapely.distance(driven(track, team["outline"]), shapely.Point(12, -1.7)).min() > 0.6


def moved(runs, movers):
    """Each member's outlines, step by step of the leaders, and where it ends."""
    poses = {mover.member: [(complex(*mover.pose[:2]), mover.pose[2])] for mover in movers}
    for run in runs:
        last, parts = max(p.to_m + p.behind_m for p in run.parts), {p.member: p for p in run.parts}
        leader = np.append(np.arange(run.first_m, last, 0.1), last)
        for member, so_far in poses.items():
            new = [so_far[-1]] * len(leader)
            if part := parts.get(member):
                places = np.array([part.position_m(each) for each in leader])
                points, courses = arcs_of(run.track).member_poses(part, places)
                new = list(zip(points, courses + pi * (run.direction < 0), strict=True))
                assert abs(new[0][0] - so_far[-1][0]) < 0.3
                bends = np.abs(np.diff(courses)) / np.maximum(np.abs(np.diff(points)), 1e-9)
                assert bends.max() < BUILD.max_curvature
            so_far += new
    columns = [map(np.array, zip(*each, strict=True)) for each in poses.values()]
    return [shapes(OUTLINE, *each) for each in columns], [each[-1] for each in poses.values()]


def way(poses, target, **fields):
    movers = tuple(ManoeuvreMember(i, BUILD, pose, ECHELON[i]) for i, pose in enumerate(poses))
    return ManoeuvreRequest(
        id="w", movers=movers, targets=(target,), radius_m=0.0, speed_m_s=2.0, **fields
    )


@pytest.mark.parametrize(
    ("area", "target"),
    [
        (ROAD, (30.0, 1.75, pi)),  # a dead end
        (
            shapely.union(shapely.box(0, -4.3, 60, 4.3), shapely.box(49, 0, 60, 45)),
            (54.5, 35, pi / 2),
        ),
    ],
)
def test_a_team_reaches_its_target_together_and_touches_nothing(area, target):
    request = way([(32.0, -0.875, 0.0), (26.2, -2.625, 0.0)], target)
    answer = solve(request, area)
    (first, second), ends = moved(answer.runs, request.movers)
    assert answer.whole
    assert shapely.contains(area.buffer(-0.2), [first, second]).all()
    assert shapely.distance(first, second).min() > 0.5
    for (point, heading), slot in zip(ends, ECHELON, strict=True):
        wanted = complex(*target[:2]) + complex(-slot.behind_m, slot.left_m) * np.exp(
            1j * target[2]
        )
        assert abs(point - wanted) < 0.15
        assert np.exp(1j * heading) == pytest.approx(np.exp(1j * target[2]), abs=0.03)
    if area is ROAD:
        assert np.count_nonzero(np.diff([run.direction for run in answer.runs])) >= 3
        assert max(part.behind_m for part in answer.runs[len(answer.runs) // 2].parts) == 0


def test_scattered_members_go_one_at_a_time():
    request = way([(0.0, 2.0, pi), (5.0, -2.0, 0.0)], (30.0, 0.0, 0.0))
    answer = solve(request, shapely.box(-15, -8, 40, 8))
    (first, second), ends = moved(answer.runs, request.movers)
    assert not answer.whole
    assert shapely.distance(first, second).min() > 0.4
    assert [end[0] for end in ends] == pytest.approx([30 + 0.875j, 5 - 2j], abs=0.1)


def test_a_way_that_does_not_exist_is_told_as_such():
    poses = [(0.0, 0.875, 0.0), (-5.8, -0.875, 0.0)]
    closed = solve(way(poses, (30.0, 0.0, 0.0), blocks=(ObstacleBox(12.0, 0.0, 4.0),)))
    assert (closed.problem, closed.broken, closed.runs) == (
        "no way to its target was found",
        False,
        (),
    )
    assert "no room" in solve(way(poses, (39.0, 0.0, 0.0))).problem


def test_ground_that_the_terrain_rules_out_is_an_obstacle():
    rock = shapely.box(10.0, -2.2, 11.0, -1.2)
    keys = np.array([row * KEY_STRIDE + column for row in range(-2, 2) for column in range(-3, 10)])
    ground = fill_tiles(keys, lambda east, north: 0.6 * shapely.contains_xy(rock, east, north), 0.1)
    followed = driven(solve(along_lane(), ground=ground).track)
    request = way([(0.0, -1.5, 0.0)], (22.0, -2.375, 0.0))
    (moving,), _ = moved(solve(request, ground=ground).runs, request.movers)
    for outlines in (followed, moving):
        assert shapely.distance(outlines, rock).min() > 0.2
        assert shapely.bounds(outlines[-1])[0] > 12


def test_a_member_with_no_way_is_named_once_the_others_are_there():
    poses = [(30.0, 0.875, 0.0), (-5.8, -0.875, 0.0)]
    answer = solve(way(poses, (30.0, 0.0, 0.0), blocks=(ObstacleBox(12.0, 0.0, 4.0),)))
    assert (answer.stranded, answer.runs) == ((1,), ())
