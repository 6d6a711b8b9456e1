"""Robots on separate jobs settle who goes first, and all finish with no operator."""

import pytest
from msgspec.structs import replace

from agent.pilot.team.traffic import DEADLOCK_TIMEOUT_S
from agent.schema.orders import Cancel, ClearPeer, Stop
from drivers.readings import Command
from profiles.loader import load_profile
from profiles.schema import Implement
from tests.agent.driving import inject
from tests.agent.meeting import Meeting, lane, through_origin
from tests.agent.teaming import all_stay_put, faults, resume, told
from tools.sim.models.course import arc, straight
from tools.sim.models.wlan import GOOD_LINK


@pytest.mark.parametrize(
    ("angle_deg", "speed"), [(15, 2.0), (30, 3.3), (45, 2.0), (90, 2.0), (135, 2.0), (156, 3.0)]
)
@pytest.mark.slow
def test_two_that_arrive_together_both_get_through(angle_deg, speed):
    lanes = (through_origin(each, 26, 20, speed) for each in (0, angle_deg))
    world = Meeting(*lanes).start()
    if angle_deg < 90:
        world.finish()
    else:
        world.cross()
    assert world.proximity().least_distance_m > 0.6
    assert world.slowest("r1", 10, 36) > 0.9 * speed  # a tie goes to the first name
    assert world.slowest("r2", 6, 40) > 0.3  # and the other need not stop


def test_the_one_that_yields_says_for_whom():
    world = Meeting(through_origin(0), through_origin(90)).start()
    assert world.run_until(lambda: "giving_way" in faults(world)["r2"], 15)
    world.run_for(0.5)
    assert (world["r2"].status.waiting_for, world["r1"].status.waiting_for) == ("r1", "")
    assert world["r1"].status.peers[0].waiting_for == "r1"


def test_the_first_to_arrive_goes_first_whatever_its_name():
    world = Meeting(through_origin(0, 30), through_origin(90, 24)).start()
    world.cross()
    assert world.slowest("r2", 8, 30) > 1.8


@pytest.mark.slow
def test_robots_in_lanes_of_their_own_pass_at_speed():
    world = Meeting(lane(0, 0), lane(26 + 2j, 180)).start()
    world.finish()
    assert min(world.slowest(name, 7, 22) for name in world.lanes) > 1.8


@pytest.mark.parametrize("count", [3, 5])
def test_many_at_one_crossing_do_not_deadlock(count):
    Meeting(*(through_origin(360 / count * each) for each in range(count))).start().cross()


@pytest.mark.slow
def test_three_round_a_triangle_do_not_lock_it():
    """Each crosses the next 3 m before it is crossed by the last."""
    lanes = [
        replace(each, course=each.course.moved(0, turn * 2.0944))
        for turn in range(3)
        for each in [lane(-18 - 1.5j, 0)]
    ]
    Meeting(*lanes).start().finish()


@pytest.mark.slow
def test_a_faster_robot_follows_a_slower_one_down_a_shared_lane():
    slow = lane(9, 0, straight(22, 1.0), arc(5, 90, 1.0), straight(5, 1.0))
    world = Meeting(lane(0, 0, straight(44, 2.5)), slow).start()
    world.finish()
    assert min(world.slowest("r1", 5, 40), world.slowest("r2", 5, 30)) > 0.4


def test_a_single_lane_is_entered_by_one_at_a_time():
    bends = (
        straight(8, 2.0),
        arc(5, -60, 2.0),
        straight(25, 2.0),
        arc(5, -60, 2.0),
        straight(8, 2.0),
    )
    one = lane(0, 60, *bends)
    east, north = one.course.points()
    middle = complex(east[len(east) // 2], north[len(north) // 2])
    other = replace(one, course=one.course.moved(2 * middle, 3.14159265))
    Meeting(one, other).start().finish(within_s=80)


def test_one_whose_job_ends_on_the_other_s_way_lets_it_go_first():
    Meeting(through_origin(0, 14, 0.5), through_origin(90, 24)).start().finish()


def test_two_go_round_one_circuit_twice():
    circle = lane(0, 0, arc(7, 700, 2.0))
    ahead = replace(circle, course=circle.course.moved(14j, 3.14159265))
    world = Meeting(circle, ahead).start()
    world.finish(within_s=70)
    assert world.slowest("r1", 10, 70) > 1.0


def test_head_on_in_one_lane_both_stop_and_name_each_other():
    world = Meeting(lane(0, 0), lane(28, 180)).start()
    world.waits("r1", "peer_deadlock")
    world.waits("r2", "peer_deadlock", within_s=2)
    assert "it waits for r2, which waits for r1" in told(world, "r1")
    assert "it waits for r1, which waits for r2" in told(world, "r2")
    assert {robot.status.mode for robot in world.robots.values()} <= {"stopping", "stopped"}


@pytest.mark.parametrize("order", [Stop(), Cancel()])
def test_a_robot_that_is_stopped_gives_its_turn_up(order):
    world = Meeting(through_origin(0), through_origin(90)).start()
    assert world.run_until(lambda: "giving_way" in faults(world)["r2"], 15)
    world.ask("r1", order)
    world.finish("r2")
    if order == Stop():
        resume(world, "r1")
        world.cross()


def test_one_that_is_held_up_for_good_leaves_the_crossing_free():
    world = Meeting(through_origin(0), through_origin(90, 22), lane(2.5, 0)).start("r1", "r2")
    world.finish("r2")
    assert world.slowest("r2", 8, 30) > 1.8
    assert world["r1"].status.waiting_for == "r3"


def test_a_trailer_is_let_through_whole():
    towing = lane(
        -14 - 6j, 0, straight(10, 1.5), arc(4, 90, 1.5), straight(18, 1.5), profile="aroco-trailer"
    )
    world = Meeting(towing, lane(18, 180, straight(34, 2.0)), link=GOOD_LINK).start()
    world.finish()
    assert world.proximity().least_distance_m > 0.6


def test_a_wide_implement_takes_up_the_next_lane(aroco):
    boom = replace(aroco, implement=Implement(width_m=6.0))
    world = Meeting(lane(0, 0, profile=boom), lane(20 + 3j, 180)).start("r1")
    world.waits("r1")
    assert world["r1"].truth.east < world["r2"].truth.east - aroco.extent[1]


def test_a_job_that_is_given_across_a_robot_at_speed_does_not_stop_it():
    world = Meeting(through_origin(90, 7), through_origin(0, 24)).start("r2")
    assert world.run_until(lambda: world["r2"].truth.east > -9, 20)
    world.start("r1").cross()
    assert world.slowest("r2", 8, 30) > 0.4


@pytest.mark.parametrize("fix", [True, False])
def test_a_stopped_robot_that_is_driven_aside_frees_its_place(fix):
    world = Meeting(through_origin(0, 10, 5), through_origin(90, 6, 30)).start("r2")
    world.run_until(lambda: world["r2"].truth.north > -1.5, 20)
    if fix:
        world.ask("r2", Stop())
    else:
        inject(world["r2"], "rtk_lost+200")
    world.run_for(3)
    world.start("r1")
    world["r2"].by_hand = Command(2.0, 0.0, True)
    world.run_for(5)
    world["r2"].by_hand = Command(0.0, 0.0, True)
    world.run_for(1.5)
    if not fix:
        assert world.ask("r1", ClearPeer(name="r2")).accepted
    world.finish("r1", within_s=20)


@pytest.mark.parametrize(("start", "heading_deg"), [(3.5 + 2.5j, 180), (6.5 + 11j, 215)])
def test_the_implement_of_a_robot_that_has_no_heading_may_be_anywhere_round_it(start, heading_deg):
    wide = replace(load_profile("aroco-trailer"), implement=Implement(width_m=8.0))
    world = Meeting(lane(start, heading_deg), lane(0, 0, profile=wide)).start("r1")
    world.waits("r1")
    assert "may face any way" in told(world, "r1")


@pytest.fixture(scope="module")
def barred_by_doubt():
    """Two oncoming robots whose lanes are too close for the doubt that an outage has left."""
    lanes = lane(0, 0, straight(34, 2.0)), lane(30 + 2.05j, 180, straight(26, 2.0))
    world = Meeting(*lanes).start(position_tolerance_m=1.0)
    world.run_for(5)
    for robot in world.robots.values():
        inject(robot, "gnss_stale+7")
    world.run_for(9)
    assert world.run_until(lambda: world.at_rest, 15)
    assert "fix_unchecked" in faults(world)["r1"]
    return world


@pytest.mark.slow
def test_robots_that_are_barred_only_by_doubt_drive_on_when_it_has_passed(barred_by_doubt):
    world = barred_by_doubt.fork()
    assert all_stay_put(world, DEADLOCK_TIMEOUT_S + 1)
    world.finish(within_s=45)


@pytest.mark.slow
def test_doubt_puts_a_deadlock_off_for_a_limited_time_only(barred_by_doubt, monkeypatch):
    monkeypatch.setattr("agent.pilot.team.traffic.UNCHECKED_S", 2.0)
    world = barred_by_doubt.fork()
    world.waits("r1", "peer_deadlock", within_s=15)
    world.waits("r2", "peer_deadlock", within_s=2)
