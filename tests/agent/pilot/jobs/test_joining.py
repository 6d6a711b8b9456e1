"""Where a job joins its path when it is given or resumed, and what it says of that."""

from collections import deque
from copy import deepcopy
from math import pi

import pytest
import shapely
from msgspec.structs import replace

from agent.schema.jobs import Progress
from agent.schema.orders import Restore, Resume, Stop
from profiles.loader import load_profile
from tests.agent.driving import ask, parked, scenario_of, stays_put, until_rest
from tests.agent.pilot.jobs.transits import given, least_clearance, moved, restart, saved
from tools.sim.models.course import arc, straight
from tools.sim.models.truth import WorldPose
from tools.sim.run import job_for
from tools.sim.scenarios import fences

# Out along y = 0, and back about 0.6 m to the left after a bulb turn.
BULB = arc(2, -52, 1), arc(2, 284, 1), arc(2, -52, 1)
PASSES = scenario_of(straight(60, 1), *BULB, straight(60, 1))


@pytest.fixture(scope="module")
def hunter():
    return load_profile("hunter2")


@pytest.mark.parametrize("left_m", [0.5, 1.2])
def test_a_new_job_takes_its_start_before_a_nearer_pass(hunter, left_m):
    assert 0.3 < PASSES.course.points()[1][-1] < 1.1
    robot, answer = given(replace(PASSES, parked_along_m=0.1, parked_left_m=left_m), hunter)
    assert (answer.note, answer.warnings) == ("It joins the path at its start.", ())
    robot.run_for(4)
    assert robot.status.mode == "driving"
    assert 1 < robot.status.job.driven_m < 4


def test_a_job_that_joins_further_on_says_how_much_it_leaves_out(hunter):
    scenario = replace(PASSES, parked_along_m=11.0, work=((4.0, 50.0),))
    _, answer = given(scenario, hunter)
    assert answer.note == "It joins the path 11.0 m along it."
    assert "LEAVES OUT 7.0 m of work" in answer.warnings[0]


@pytest.mark.parametrize("short_m", [0.6, 1.5])
def test_parked_short_of_three_laps_it_has_all_three_ahead(aroco, short_m):
    laps = scenario_of(arc(6, 3 * 360, 2), parked_at=WorldPose(-short_m, 0.1, -short_m / 6))
    robot, answer = given(laps, aroco)
    assert answer.note == "It joins the path at its start."
    robot.run_for(4)
    assert robot.status.mode == "driving"
    assert robot.status.job.driven_m < 5


def put_back(profile, east, north=0.05, yaw=0.0, work=((2.0, 59.0),)):
    """Return a robot that was interrupted 45 m along its first pass, and its answer to `resume`."""
    robot = parked(replace(PASSES, parked_at=WorldPose(east, north, yaw)), profile)
    job = replace(job_for(PASSES, profile), work=work)
    assert ask(robot, Restore(job=job, progress=Progress(0, 45.0))).accepted
    return robot, ask(robot, Resume())


@pytest.mark.parametrize("north", [0.05, 0.5])
def test_put_back_on_its_pass_it_resumes_and_works_nothing_twice(hunter, north):
    robot, answer = put_back(hunter, 5.0, north)
    assert "5.0 m along it, 40.0 m before" in answer.note
    assert "stays off over the 40.0 m" in answer.note
    robot.run_for(3)
    restart(robot)
    assert ask(robot, Resume()).accepted
    robot.run_for(3)
    assert robot.status.job.driven_m > 7
    assert not robot.machine.implement.spells


def test_put_further_on_it_skips_work_only_when_asked_again_and_a_restart_remembers(hunter):
    robot, answer = put_back(hunter, 55.0)
    assert not answer.accepted
    assert "would skip 10.0 m of work. `resume --approach` goes back" in answer.message
    assert stays_put(robot, 0.5)
    answer = ask(robot, Resume())
    assert "LEAVES OUT 10.0 m of work" in answer.warnings[0]
    assert any("LEAVES OUT" in event.message for _, event in robot.events)
    assert robot.run_until(lambda: robot.status.implement, 5)
    robot.run_for(0.5)
    restart(robot)
    assert robot.status.job.unworked_m > 10


def test_put_further_on_it_goes_back_for_the_work_with_an_approach(hunter):
    robot, _ = put_back(hunter, 52.0)
    assert not ask(robot, Resume(approach=True)).warnings
    assert robot.run_until(lambda: robot.status.implement, 40)
    assert robot.truth.east == pytest.approx(45, abs=0.4)
    assert robot.status.job.unworked_m == 0


@pytest.mark.parametrize(("east", "work"), [(47.0, (2.0, 59.0)), (55.0, (56.0, 59.0))])
def test_it_resumes_at_once_where_it_may_have_rolled_to_or_has_passed_no_work(hunter, east, work):
    assert put_back(hunter, east, work=(work,))[1].accepted


def test_a_path_with_no_work_sections_tells_of_both_too(hunter):
    assert "drives that stretch again" in put_back(hunter, 30.0, work=())[1].note
    assert "LEAVES OUT 9.0 m of the path" in put_back(hunter, 54.0, work=())[1].warnings[0]


def test_away_from_its_pass_it_is_refused_with_the_distance_and_the_remedy(hunter):
    _, answer = put_back(hunter, 45.0, -9.0)
    assert not answer.accepted
    assert "9.0 m from where it was interrupted, 45.0 m along" in answer.message
    assert "--approach" in answer.message


@pytest.fixture(scope="module")
def fishtail(aroco):
    """A fish-tail with 1 m between its outline and the fence, and robots at places all along it."""
    pieces = straight(4, 1.5), arc(4, 70, 1.5), arc(4, -40, -0.6), arc(4, 70, 1.5), straight(9, 1.5)
    scenario = scenario_of(*pieces, parked_along_m=0.2, parked_left_m=0.0, parked_turned_deg=0.0)
    lane = fences.swept(scenario, aroco.body).buffer(1.0) | shapely.Point(0, 0).buffer(4)
    scenario = replace(scenario, fence=fences.fence_of(lane))
    robot, _ = given(scenario, aroco)
    assert robot.run_until(lambda: robot.status.job.driven_m > 5, 20)
    late, forks = deque([saved(robot)], 10), []
    while robot.status.job.driven_m < 15:
        robot.machine.scorer.take_old(1)
        for _ in range(14):
            late.append(robot.tick().status.job.progress)
        forks.append((deepcopy(robot), late[0]))
    return scenario, forks


@pytest.mark.slow
def test_a_restart_anywhere_in_a_fishtail_by_the_fence_resumes(fishtail):
    scenario, forks = fishtail
    assert {progress.leg for _, progress in forks} == {0, 1, 2}
    for fork, progress in forks:
        restart(robot := deepcopy(fork), progress)
        answer = ask(robot, Resume())
        assert answer.accepted, answer.message
        assert robot.run_until(lambda r=robot: r.status.pose.heading_deg is not None, 8)
        robot.run_for(1)
        assert robot.status.mode == "driving", robot.status.stop_reason
        assert least_clearance(robot, scenario) > 0.7


@pytest.mark.parametrize("turn", [pi, pi / 2, -pi / 2])
def test_turned_on_the_spot_while_it_was_off_it_stops_within_its_creep(fishtail, turn):
    scenario, forks = fishtail
    before = deepcopy(forks[0][0])
    before.order(Stop())
    until_rest(before)
    truth = before.truth
    robot = moved(before, scenario, truth.east, truth.north, truth.heading + turn)
    assert ask(robot, Resume()).accepted
    assert until_rest(robot, 8).travelled_m < 0.55
    restart(robot)
    assert "finding the heading takes" in ask(robot, Resume()).message
