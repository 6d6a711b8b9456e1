"""Plans of whole fields, judged from the files that are written."""

import numpy as np
import pytest
import shapely
from msgspec.structs import replace

from agent.geometry.geodesy import to_plane
from profiles.loader import load_profile
from profiles.schema import Implement
from tests.tools.planning.planned import (
    ORIGIN,
    assert_steerable,
    awkward_field,
    driven_as_written,
    write_field,
)
from tools.analysis.plan_output import write_field_plan
from tools.formats.boundary import read_boundary
from tools.planning.coverage.field import CoverageOptions, plan_field

PLOT = shapely.box(0, 0, 60, 40)
EAST = np.linspace(0, 80, 30)
BANANA = shapely.Polygon([*zip(EAST, 9 * np.sin(EAST / 25), strict=True), (75, 34), (5, 34)])


def whole(width=3.0, **options):
    return CoverageOptions(width=width, speed=1.0, whole=True, **options)


def checked(folder, field, profile, options):
    """Write the plan, and hold it to what every plan promises."""
    boundary = write_field(folder / "field.geojson", field)
    written = write_field_plan(boundary, None, profile, options, folder / "plan.geojson", None)
    driven = [
        driven_as_written(robot.file, profile, options.width, robot.offset_m)
        for robot in written.robots
    ]
    grounds, lengths, outlines = zip(*driven, strict=True)
    ground, safe = shapely.union_all(grounds), field.buffer(-0.5)
    shapely.prepare(safe)
    assert shapely.contains(safe, np.concatenate(outlines)).all()
    assert ground.difference(field).area < 0.01
    assert sum(lengths) * options.width < 1.2 * field.area
    share = 100 * ground.area / field.area
    assert written.report.field_covered_percent == pytest.approx(share, abs=0.4)
    return written


def depth(field, points):
    return shapely.distance(field.boundary, shapely.points(points.real, points.imag))


@pytest.mark.parametrize(("name", "least"), [("aroco", 96), ("aroco-trailer", 95), ("tractor", 92)])
def test_the_hardest_real_parcel_is_worked(shared, tmp_path, name, least):
    boundary = read_boundary(shared / "paths/parcels/de_bb_79.geojson")
    field = boundary.area(type(ORIGIN)(*boundary.outer[0].tolist()))
    written = checked(tmp_path, field, load_profile(name), whole())
    assert written.report.field_covered_percent > least
    assert bool(written.plan.paths[0].line.stops) == (name != "tractor")


@pytest.mark.parametrize(
    ("seed", "kind", "name", "width"),
    [
        (4, "concave", "aroco-trailer", 12.0),
        (13, "narrow", "hunter2", 1.5),
        (10, "holed", "tractor", 12.0),
        (23, "noisy", "robufast", 6.0),
    ],
)
@pytest.mark.slow
def test_an_awkward_field_is_worked(tmp_path, seed, kind, name, width):
    field, profile = awkward_field(np.random.default_rng(seed), kind), load_profile(name)
    written = checked(tmp_path, field, profile, whole(width))
    line = written.plan.paths[0].line
    assert_steerable(line.point, line.speed, profile)
    assert written.report.field_covered_percent > 90


def test_an_implement_in_the_profile_keeps_the_margin_and_the_fence_slows_the_plan(tmp_path, aroco):
    boom = replace(aroco, implement=Implement(width_m=6.0))
    written = checked(tmp_path, PLOT, boom, replace(whole(6.0), speed=3.0, fill_corners=False))
    assert written.report.robots[0].duration_s > 1.05 * written.plan.paths[0].line.times[-1]


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.slow
def test_the_outer_lap_is_last_or_first_and_the_plan_starts_and_ends_at_the_gate(first):
    options = whole(laps_first=first, gate=30 + 45j)
    plan = plan_field(PLOT, load_profile("tractor"), options)
    line = plan.paths[0].line
    worked = line.point[line.work]
    assert depth(PLOT, worked[:500] if first else worked[-500:]).max() < 4
    assert np.abs(line.point[[0, -1]] - (30 + 40j)).max() < 13
    assert plan.worked.area > 0.9 * PLOT.area


def test_corners_are_filled_by_reversing_or_by_loops(aroco):
    for choice, gain in (("auto", 10), ("loop", 4)):
        options = whole(choice=choice, headland=12.0)
        filled = plan_field(PLOT, aroco, options)
        rounded = plan_field(PLOT, aroco, replace(options, fill_corners=False))
        assert filled.worked.area > rounded.worked.area + gain
        assert bool(filled.paths[0].line.stops) == (choice == "auto")


def test_a_corner_with_no_way_in_is_left_out_and_named(tmp_path, aroco):
    field = shapely.union_all([PLOT, shapely.box(60, 19, 66, 21), shapely.box(66, 10, 86, 30)])
    report = checked(tmp_path, field, aroco, whole()).report
    patch = report.left_out[0]
    assert patch.area_m2 == pytest.approx(412, abs=10)
    assert to_plane(ORIGIN, patch.lat, patch.lon)[0] > 60
    assert f"{patch.lat:.7f}" in "\n".join(report.lines())


@pytest.mark.parametrize(("team", "least"), [("echelon", 88), ("blocks", 97)])
@pytest.mark.slow
def test_a_team_shares_the_laps(tmp_path, aroco, team, least):
    field = shapely.Polygon([(0, 0), (80, 0), (85, 60), (5, 65)])
    report = checked(tmp_path, field, aroco, whole(robots=3, team=team)).report
    assert report.field_covered_percent > least
    assert all(robot.laps for robot in report.robots)
    lengths = [robot.length_m for robot in report.robots]
    assert max(lengths) < 1.4 * min(lengths)


@pytest.mark.parametrize("robots", [2, 3])
def test_robots_in_blocks_take_up_the_laps_near_where_their_passes_end(aroco, robots):
    oval = shapely.affinity.scale(shapely.Point(0, 0).buffer(20), 1.7, 1.0)
    plan = plan_field(oval, aroco, whole(robots=robots, fill_corners=False))
    for line in (path.line for path in plan.paths):
        along = np.append(0.0, np.cumsum(line.steps))
        idle = along[line.work_runs[1:, 0]] - along[line.work_runs[:-1, 1]]
        assert idle.max() < oval.length / 4
    assert shapely.area(plan.worked) > 0.95 * oval.area


@pytest.mark.parametrize(
    ("across", "width", "passes", "least"),
    [(4, 3, 1, 60), (7, 3, 2, 70), (22, 12, 2, 83), (30, 28, 1, 80)],
)
@pytest.mark.slow
def test_a_field_too_narrow_for_a_lap_is_worked_from_edge_to_edge(
    tmp_path, aroco, across, width, passes, least
):
    report = checked(tmp_path, shapely.box(0, 0, 80, across), aroco, whole(width)).report
    assert (report.robots[0].passes, report.curved) == (passes, False)
    assert report.field_covered_percent > least
    assert report.needs_heading == (across < 8) == ("by hand" in report.lines()[-1])
    assert "no room for a lap" in report.lines()[1]


def test_a_strip_too_narrow_to_turn_in_gets_one_pass_that_parking_hardly_shortens():
    plan = plan_field(shapely.box(0, 0, 25, 5), load_profile("aroco-trailer"), whole())
    assert len(plan.paths[0].line.work_runs) == 1
    assert plan.worked.area > 3 * 10


def test_a_sliver_beside_the_passes_adds_no_laps(aroco):
    plan = plan_field(shapely.box(0, 0, 36, 30), aroco, replace(whole(), speed=2.0))
    assert plan.paths[0].laps == 2


def test_passes_follow_a_curved_edge_or_a_line(tmp_path, aroco):
    edge = EAST + 9j * np.sin(EAST / 25)
    for options, offset in (({"along_edge": True}, 1.64), ({"guide": edge + 10j}, 0.0)):
        written = checked(tmp_path, BANANA, aroco, whole(fill_corners=False, **options))
        assert written.report.field_covered_percent > 95
        assert written.report.curved
        line, guide = written.plan.paths[0].line, options.get("guide", edge)
        crop = line.point[line.work & (depth(BANANA, line.point) > 8)]
        curve = shapely.LineString(np.column_stack([guide.real, guide.imag]))
        lanes = (shapely.distance(curve, shapely.points(crop.real, crop.imag)) - offset) / 3
        assert np.quantile(np.abs(lanes - lanes.round()), 0.95) < 0.03
