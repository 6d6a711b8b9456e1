"""Lanes that taper, and teams that change lanes together, judged by the simulator's truth."""

import pytest
import shapely
from msgspec.structs import replace

from agent.geometry.fence import polygon_fence
from agent.pilot.jobs.sweep.alignment import Lineup, axis_of, leader_request
from agent.pilot.safety.job_validation import check_sweep_job
from agent.planning.horizon.leader_limits import leader_limits
from agent.schema.solver import ArcTrack, Manoeuvre, MemberPart
from agent.schema.sweep import Move, Sweep
from agent.schema.sweep_messages import VirtualLeaderState
from agent.schema.vehicles import Obstacle, SweepSlot
from profiles.errors import UserError
from tests.agent.pilot.jobs.sweep.teams import road_job, start, sweep_of, swept_m
from tools.sim.models.truth import WorldPose

pytest.importorskip("casadi")

NARROW = (SweepSlot(0.0, 0.2), SweepSlot(5.8, -0.2))


def stage(start, end, **fields):
    return Sweep(road="road", axis=((start, 0.0), (end, 0.0)), width_m=3.5, **fields)


def tapering(slots=NARROW, length=5.0):
    stages = (
        stage(0.0, 5.0),
        stage(5.0, 5.0 + length, slots=slots, tapers=True),
        stage(5.0 + length, 15.0, slots=slots),
    )
    return replace(road_job(2, ((0.0, 0.0), (15.0, 0.0))), stages=stages)


def test_a_team_narrows_with_its_road_and_does_not_stop():
    run = start(tapering())
    run.run_until(lambda: run.world["r1"].truth.east > 0.0)
    speeds = []
    run.run_until(
        lambda: speeds.append(run.world["r2"].truth.speed) or sweep_of(run, "r2").stage > 1
    )
    assert min(speeds) > 1.0
    road = shapely.Polygon(
        [(0, 1.7), (5, 1.7), (10, 1), (15, 1), (15, -1), (10, -1), (5, -1.7), (0, -1.7)]
    )
    score = run.finish().score(road)
    assert (score.coverage_percent, score.collisions) == (100, 0)
    assert (swept_m(run), swept_m(run, "r2")) == pytest.approx((15, 15), abs=0.01)
    assert run.scorer.swept().intersection(shapely.box(11, 1.35, 15, 3)).is_empty


def test_a_taper_after_a_gap_is_driven_as_it_is_reported():
    stages = stage(0.0, 2.0), stage(3.0, 11.0, slots=(SweepSlot(0.0, 1.6),), tapers=True)
    run = start(road_job(1, ((0.0, 0.0), (12.0, 0.0)), verge=4.0, stages=stages))
    run.run_until(lambda: run.world["r1"].truth.east > 0.0)
    run.run_until(lambda: sweep_of(run).stage == 1 and sweep_of(run).along_m > 4.0)
    assert run.world["r1"].status.job.offset_m == pytest.approx(0.8, abs=0.05)
    assert swept_m(run.finish()) == pytest.approx(10.0, abs=0.01)
    lane = shapely.LineString([(3.3, 0.06), (10.7, 1.54)]).buffer(0.75, cap_style="flat")
    assert run.scorer.swept().covers(lane)


def test_a_blade_keeps_to_a_lane_that_leaves_the_axis_with_its_area():
    aside = (SweepSlot(0.0, 1.8),)
    stages = stage(0, 4), stage(4, 16, slots=aside, tapers=True), stage(16, 20, slots=aside)
    lane = shapely.LineString([(-10, 0), (4, 0), (16, 1.8), (30, 1.8)])
    run = start(road_job(1, stages=stages, area=polygon_fence(lane.buffer(1.9)))).finish()
    assert swept_m(run) == pytest.approx(20.0, abs=0.01)
    assert run.score().least_gap_m > 0.6


def funnel():
    """A road of 14 m that narrows to 4 m."""
    job, wide = road_job(2), (SweepSlot(0.0, 2.5), SweepSlot(5.8, -2.5))
    return replace(
        job,
        area=polygon_fence(shapely.box(-16, -7, 17, 7) | shapely.box(0, -2, 46, 2)),
        members=tuple(replace(m, slot=slot) for m, slot in zip(job.members, wide, strict=True)),
        stages=(stage(0, 3), stage(3, 13, slots=NARROW, tapers=True), stage(13, 30, slots=NARROW)),
    )


def test_before_a_taper_the_leader_turns_no_tighter_than_the_wide_team_can():
    job, run = funnel(), Manoeuvre(1, ArcTrack((-4, 0, 0), -4), (MemberPart(0, 0, 9, 0, 0),))
    leader = VirtualLeaderState(0, (0, 1), runs=(run,), at_m=-4.0, planned_m=-1.7)
    lineup = Lineup.of(job, leader)
    request = leader_request("", axis_of(job, 0), lineup, leader, 36.0, 2.0, [])
    assert request.limits == leader_limits(lineup.specs, [2.5, -2.5])


@pytest.mark.slow
def test_a_team_with_no_room_before_a_taper_lines_up_in_the_narrower_lanes():
    parked_cars = tuple(Obstacle(str(east), east, 3.0, 1.2) for east in range(-4, 15, 2))
    job = replace(funnel(), obstacles=parked_cars)
    run = start(job, [WorldPose(-8.0, -1.0, 0.0), WorldPose(-14.0, -1.0, 0.0)]).finish()
    assert (run.finished, run.score().collisions) == (["r1", "r2"], 0)
    assert min(swept_m(run), swept_m(run, "r2")) > 15


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (tapering(length=2.0), "'r1' moves sideways by more than 0.25 m for each metre"),
        (tapering((NARROW[0], SweepSlot(7.0, -0.2))), "'r2' must keep its `behind_m`"),
        (replace(tapering(), stages=tapering().stages[1:]), "no sweep comes before it"),
        (
            replace(tapering(), stages=(Move(east=0, north=0, heading=0), *tapering().stages[1:])),
            "no sweep comes before it",
        ),
    ],
)
def test_a_taper_that_cannot_be_driven_is_refused(job, message):
    with pytest.raises(UserError, match=message):
        check_sweep_job(job)


def test_members_of_one_row_may_not_change_sides_in_a_taper():
    row = (SweepSlot(0.0, 1.5), SweepSlot(0.0, -1.5))
    first, taper, _ = tapering(row[::-1], length=14.0).stages
    with pytest.raises(UserError, match="cross side by side"):
        check_sweep_job(replace(tapering(), stages=(replace(first, slots=row), taper)))


@pytest.mark.slow
def test_ploughs_parked_abreast_change_lanes_together_in_one_manoeuvre():
    job = road_job(2, ((-20.0, 0.0), (10.0, 0.0)), verge=4.0)
    job = replace(job, stages=(replace(job.stages[0], axis=((0.0, 0.0), (10.0, 0.0))),))
    run = start(job, [WorldPose(-6.0, 3.0, 0.0), WorldPose(-6.0, -3.0, 0.0)])
    manoeuvres = set()

    def sweeping():
        leader = run.world["r1"].pilot.state.task.election.leader
        if leader and leader.runs and not leader.sweeping:
            manoeuvres.add((leader.serial, len(leader.runs[0].parts)))
        return sweep_of(run).activity == "sweeping"

    run.tick()
    score = run.run_until(sweeping).finish().score()
    assert [members for _, members in manoeuvres] == [2]
    assert (score.coverage_percent, score.collisions) == (100, 0)
    assert score.least_gap_m > 0.4
