"""Approaches and returns in closed loop, scored from the truth."""

from copy import deepcopy
from math import pi

import numpy as np
import pytest
import shapely
from msgspec.structs import replace

from agent.pilot.pilot import Pilot
from agent.runtime.recording.snapshots import restore_snapshot, take_snapshot
from agent.schema.orders import Cancel, Resume, Start, Stop
from agent.schema.solver import Solution
from agent.schema.transit import ArcWay
from drivers.readings import Command
from profiles.loader import load_profile
from tests.agent.driving import ask, fault_names, inject, scenario_of, stays_put, until_rest
from tests.agent.pilot.jobs.transits import (
    box_fence,
    delay_planner,
    given,
    least_clearance,
    moved,
    place,
    restart,
    saved,
)
from tools.sim.models.course import straight
from tools.sim.models.ground import GroundModel
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.obstacles import Mound
from tools.sim.models.scene import Person, Scene
from tools.sim.models.truth import WorldPose
from tools.sim.run import job_for, simulate
from tools.sim.scenarios.fences import fence_of
from tools.sim.scenarios.scenario import MapSpec, RobotSpec
from tools.sim.world import World

PARKED = WorldPose(2.0, 10.0, 2.6)
FIELD = shapely.box(-12, -6, 20, 16) - shapely.box(-1, 3.5, 6, 5)
TRIP = scenario_of(
    straight(8, 2),
    parked_at=PARKED,
    approach=True,
    returns=True,
    settling_m=0.0,
    fence=fence_of(FIELD),
    work=((0.0, 7.5),),
)
TWO_ANTENNAS = ModelErrors(dual_antenna=True)


def stage_of(robot):
    job = robot.status.job
    return job.phase, job.transit and job.transit.stage


@pytest.fixture(scope="module")
def approaching(aroco):
    robot, answer = given(TRIP, aroco, heartbeat_s=1.0)
    assert "to the start of the path with the implement off" in answer.note
    assert robot.run_until(lambda: robot.status.job.transit.driven_m > 4, 20)
    return lambda: deepcopy(robot)


def worked_spans(*robots):
    """Return from where to where east each spell of true work reached."""
    spells = (rows for robot in robots for rows in robot.machine.implement.spells)
    return [(rows[0, 0], rows[-1, 0]) for rows in spells]


def test_there_and_back_round_a_hole_through_restarts_on_both_ways(approaching):
    robot, percents = approaching(), []
    for phase in ("approach", "return"):
        assert robot.run_until(lambda p=phase: stage_of(robot) == (p, "driving"), 60)
        robot.run_for(3)
        late = saved(robot)
        percents.append(robot.status.job.work_percent)
        robot.run_for(0.9)
        restart(robot, late)
        assert stays_put(robot, 1)
        assert robot.status.job.phase == phase
        assert f"goes on with its {phase}" in ask(robot, Resume()).note
    until_rest(robot)
    assert robot.status.job.finished
    assert percents == [0, 100]
    assert abs(place(robot) - complex(PARKED.east, PARKED.north)) < 0.06
    assert least_clearance(robot, TRIP) > 0.5
    (rows,) = robot.machine.implement.spells
    assert (rows[0, 0], rows[-1, 0]) == pytest.approx((0, 7.5), abs=0.2)
    assert np.abs(rows[:, 1]).max() < 0.04


def test_a_trailer_begins_its_work_on_the_line():
    scenario = replace(TRIP, point="trailer", returns=False, fence=box_fence(-18, -7, 16, 18))
    result = simulate(scenario, load_profile("aroco-trailer"), keep_traces=False).result
    assert result.as_expected
    assert result.figures.lateral_max_m < 0.07
    assert result.transit.implement_m == 0
    assert result.transit.top_speed_m_s < 1.6


@pytest.mark.parametrize("halt", ["stop", "link"])
def test_a_stop_or_a_lost_link_holds_an_approach_until_it_is_resumed(approaching, halt):
    robot = approaching()
    if halt == "stop":
        robot.order(Stop())
    else:
        inject(robot, "heartbeat_lost@0+2")
    until_rest(robot, 5)
    assert stays_put(robot, 1.5)
    driven_m = robot.status.job.transit.driven_m
    assert ask(robot, Resume()).accepted
    assert robot.run_until(lambda: robot.status.job.transit.driven_m > driven_m + 1, 5)


def test_a_way_that_comes_after_a_cancel_moves_nothing(aroco):
    robot, _ = given(replace(TRIP, model_errors=TWO_ANTENNAS), aroco)
    assert robot.outputs.requests
    assert ask(robot, Cancel()).accepted
    assert stays_put(robot, 2)
    assert robot.status.job is None


@pytest.mark.parametrize("halt", ["stop", "link", "restart"])
def test_a_way_that_comes_after_a_halt_moves_nothing_until_it_is_resumed(aroco, halt):
    robot, _ = given(replace(TRIP, model_errors=TWO_ANTENNAS), aroco, heartbeat_s=0.5)
    delay_planner(robot, 1.5)
    if halt == "restart":
        restart(robot)
    elif halt == "stop":
        robot.order(Stop())
    else:
        inject(robot, "heartbeat_lost@0+1")
    assert stays_put(robot, 4)
    assert robot.status.mode == "stopped"
    assert ask(robot, Resume()).accepted
    assert robot.run_until(lambda: robot.status.job.transit.driven_m > 0.5, 8)


def test_pushed_slowly_while_it_plans_it_does_not_set_off(aroco):
    robot, _ = given(replace(TRIP, model_errors=TWO_ANTENNAS), aroco)
    delay_planner(robot, 8)
    robot.by_hand = Command(0.1, 0.0, True)
    robot.run_for(7)
    robot.by_hand = None
    until_rest(robot, 3)
    assert stays_put(robot, 2)
    assert "moved while it planned" in robot.status.stop_reason


def test_after_a_failed_approach_it_skips_no_work_unasked(aroco):
    beside = replace(AHEAD, course=scenario_of(straight(30, 1)).course, work=((0.0, 30.0),))
    robot, _ = given(
        replace(beside, parked_at=WorldPose(12, 0.5, 0), model_errors=TWO_ANTENNAS), aroco
    )
    (request,) = robot.outputs.requests
    robot.pilot.state.task.receive_solutions((Solution(id=request.id, problem="none fits"),))
    until_rest(robot, 2)
    assert "would skip 12.0 m of work" in ask(robot, Resume()).message
    assert "LEAVES OUT 12.0 m" in ask(robot, Resume()).warnings[0]


def test_moved_off_its_way_it_plans_anew_and_joins_no_other_part_of_the_path(approaching):
    robot = moved(approaching(), TRIP, 6.0, -0.2, 0.0)  # on the path, 6 m along
    assert "to the start of the path" in ask(robot, Resume()).note
    assert robot.run_until(lambda: robot.status.job.phase == "work", 50)
    assert abs(place(robot)) < 0.06


def test_a_snapshot_in_an_approach_drives_on_bit_for_bit(approaching):
    robot, twin = approaching(), approaching()
    twin.pilot = Pilot(
        robot.pilot.profile, "r1", restore_snapshot(take_snapshot(robot.pilot.state))
    )
    assert all(robot.tick() == twin.tick() for _ in range(10))


@pytest.fixture(scope="module")
def interrupted(aroco):
    scenario = scenario_of(straight(16, 2), work=((3.0, 15.0),), fence=box_fence(-10, -12, 26, 8))
    robot, _ = given(scenario, aroco)
    assert robot.run_until(lambda: robot.truth.east > 9, 20)
    robot.order(Stop())
    until_rest(robot)
    return scenario, robot


@pytest.mark.parametrize("where", ["in the yard", "restarted there"])
def test_resuming_by_an_approach_leaves_no_gap_and_works_nothing_twice(interrupted, where):
    scenario, before = interrupted
    robots = (
        [before, moved(before, scenario, 1, -6, -0.3)] if "yard" in where else [deepcopy(before)]
    )
    if where == "restarted there":
        restart(robots[0])
    answer = ask(robots[-1], Resume(approach=True))
    assert answer.accepted
    assert not answer.warnings
    until_rest(robots[-1])
    (first, stopped), (resumed, last) = worked_spans(*robots)
    assert (first, resumed, last) == pytest.approx((3, stopped, 15), abs=0.2)
    assert robots[-1].status.job.unworked_m == 0


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"parked_at": WorldPose(0, 25, 0)}, "9.0 m outside the job's geofence, and never drives"),
        ({"parked_at": WorldPose(0, 14, 0)}, "finding the heading takes"),
        ({"parked_at": WorldPose(0, 31, 0), "fence": None}, "31.0 m from the start of the path"),
        ({"parked_at": WorldPose(-25, 0, 0), "fence": None}, "The path ends 33.0 m from here"),
    ],
)
def test_what_cannot_be_done_is_refused_before_it_moves(aroco, changes, reason):
    robot, answer = given(replace(TRIP, **changes), aroco)
    assert not answer.accepted
    assert reason in answer.message
    assert stays_put(robot, 0.5)


def test_a_machine_that_a_person_drives_has_no_approach():
    _, answer = given(replace(TRIP, fence=None), load_profile("tractor"))
    assert "An approach or a return needs control of the speed" in answer.message


def test_with_no_way_it_stops_where_it_stands_and_says_why(aroco):
    neck = shapely.box(-9, -4, 14, 4) | shapely.box(1.2, 4, 2.8, 6) | shapely.box(-9, 6, 14, 16)
    robot, _ = given(replace(TRIP, fence=fence_of(neck), model_errors=TWO_ANTENNAS), aroco)
    until_rest(robot, 3)
    assert fault_names(robot) == {"no_approach"}
    assert "too narrow" in robot.status.stop_reason
    assert abs(place(robot) - complex(PARKED.east, PARKED.north)) < 0.01


def test_with_no_way_back_the_job_is_not_called_finished(aroco):
    scenario = scenario_of(straight(5, 2), returns=True)
    robot, _ = given(scenario, aroco)
    robot.planner.dead = True
    assert robot.run_until(lambda: robot.outputs.requests, 20)
    robot.pilot.state.task.transit.asked_at -= 119
    until_rest(robot, 2)
    assert fault_names(robot) == {"no_return"}
    assert "does not answer" in robot.status.stop_reason
    assert not robot.status.job.finished


@pytest.mark.parametrize(
    ("pieces", "reason"),
    [
        (((10.0, 0.0),), "outside the geofence|within 0.3 m of the geofence"),
        (((1.0, 0.0),), "ends 9.0 m"),
        (((2 * pi, 1.0), (10.0, 0.0)), "turns no tighter"),
    ],
)
def test_the_pilot_checks_the_planners_way(aroco, pieces, reason):
    fence = fence_of(shapely.box(-20, -9, 20, 9) - shapely.box(-5, -1, -4, 1))
    parked_at = WorldPose(-10.0, 0.0, 0.0)
    scenario = replace(TRIP, fence=fence, parked_at=parked_at, model_errors=TWO_ANTENNAS)
    robot, _ = given(scenario, aroco)
    (request,) = robot.outputs.requests
    robot.planner.take()
    way = ArcWay((*request.start[:2], request.target[2]), 0.0, pieces)
    robot.pilot.state.task.receive_solutions((Solution(id=request.id, way=way),))
    assert stays_put(robot, 1)
    assert any(each in robot.status.stop_reason for each in reason.split("|"))


AHEAD = scenario_of(straight(4, 2), approach=True, parked_at=WorldPose(-18.0, 0.0, 0.0))


def test_without_a_fence_it_reaches_a_start_at_the_end_of_its_range(aroco):
    robot, _ = given(
        replace(AHEAD, parked_at=WorldPose(-29.8, 0, 0), model_errors=TWO_ANTENNAS), aroco
    )
    assert robot.run_until(lambda: stage_of(robot) == ("approach", "driving"), 2)


def two_robots(aroco, other):
    specs = [RobotSpec("r1", aroco, AHEAD), RobotSpec("r2", aroco, other)]
    world = World(specs)
    assert world.run_until(
        lambda: all(r.status.ready and r.status.peers for r in world.robots.values()), 5
    )
    world.run_for(0.5)
    return world


def test_it_does_not_creep_blind_beside_another_robot(aroco):
    world = two_robots(aroco, replace(AHEAD, parked_at=WorldPose(-18.0, 2.5, 0.0)))
    answer = world.ask("r1", Start(job=job_for(AHEAD, aroco)))
    assert "could meet an obstacle (the robot r2)" in answer.message


@pytest.mark.parametrize("crossing", [False, True])
@pytest.mark.slow
def test_it_keeps_clear_of_a_robot_that_stands_on_its_way_or_crosses_it(aroco, crossing):
    across = scenario_of(straight(18, 1.5), parked_along_m=0.5 if crossing else 9.0)
    across = replace(across, course=across.course.moved(-9 - 9j, pi / 2))
    world = two_robots(aroco, across)
    assert world.ask("r1", Start(job=job_for(AHEAD, aroco))).accepted
    if crossing:
        world.run_for(1.5)
        assert world.ask("r2", Start(job=job_for(across, aroco))).accepted
    assert world.run_until(lambda: world["r1"].truth.east > -7, 40)
    assert world["r1"].status.job.phase == "approach"
    assert world.proximity().least_distance_m > 0.6


def test_two_robots_that_set_off_together_plan_round_each_other(aroco):
    back = replace(AHEAD, course=AHEAD.course.moved(-26 + 0j, pi), parked_at=WorldPose(-7, 0, pi))
    world = two_robots(aroco, back)
    for name, scenario in (("r1", AHEAD), ("r2", back)):
        world[name].order(Start(job=job_for(scenario, aroco)))
    assert world.run_until(lambda: world["r1"].truth.east > world["r2"].truth.east + 4, 40)
    assert world.proximity().least_distance_m > 0.6


def test_resumed_it_plans_round_a_robot_that_has_parked_on_its_way(aroco):
    across = scenario_of(straight(6, 1.5))
    across = replace(across, course=across.course.moved(-7 - 6j, pi / 2))
    world = two_robots(aroco, across)
    robot = world["r1"]
    assert world.ask("r1", Start(job=job_for(AHEAD, aroco))).accepted
    assert world.run_until(lambda: stage_of(robot) == ("approach", "driving"), 10)
    robot.order(Stop())
    assert world.ask("r2", Start(job=job_for(across, aroco))).accepted
    assert world.run_until(lambda: world["r2"].status.job.finished, 20)
    assert world.ask("r1", Resume()).accepted
    assert world.run_until(lambda: robot.truth.east > -6, 25)
    assert world.proximity().least_distance_m > 0.6


def test_with_a_map_it_goes_round_a_rock_that_is_far_from_the_path(aroco):
    ground = GroundModel(obstacles=(Mound(-10, 0.0, 0.6, 0.7),))
    mapped = MapSpec(0.0, cell_m=0.2)
    scenario = replace(AHEAD, ground=ground, mapped=mapped, fence=box_fence(-23, -6, 8, 6))
    robot, _ = given(scenario, aroco)
    assert robot.run_until(lambda: robot.truth.east > -10, 20), robot.status.stop_reason
    assert abs(robot.truth.north) > 0.6 + aroco.body.outline[2]


def test_it_stops_for_a_person_on_its_way():
    profile, scene = load_profile("aroco-scanners"), Scene(people=(Person.at(-11, 0),))
    robot, _ = given(replace(AHEAD, scene=scene), profile)
    assert robot.run_until(lambda: "waiting_for_obstacle" in fault_names(robot), 20)
    assert robot.truth.east + profile.body.outline[1] < -11 - 0.8
    assert robot.status.job.phase == "approach"
