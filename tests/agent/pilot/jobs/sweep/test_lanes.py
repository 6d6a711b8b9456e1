"""Lanes that taper, and teams that change lanes together, judged by the simulator's truth."""

import pytest
import shapely
from msgspec.structs import replace

from agent.pilot.safety.job_validation import check_sweep_job
from agent.schema.sweep import Move, Sweep
from agent.schema.vehicles import SweepSlot
from profiles.errors import UserError
from tests.agent.pilot.jobs.sweep.teams import road_job, start, sweep_of, swept_m
from tools.sim.models.truth import WorldPose

pytest.importorskip("casadi")

NARROW = (SweepSlot(0.0, 0.2), SweepSlot(5.8, -0.2))


def tapering(slots=NARROW, length=5.0):
    def stage(start, end, **fields):
        return Sweep(road="road", axis=((start, 0.0), (end, 0.0)), width_m=3.5, **fields)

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
