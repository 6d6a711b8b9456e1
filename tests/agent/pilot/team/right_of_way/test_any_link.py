"""No cut, one-way link, restart or lost fix leads to contact, and none stops more than it must."""

from functools import cache
from math import radians, remainder, tau

import pytest
from msgspec import msgpack
from msgspec.structs import replace

from agent.schema.jobs import Team
from agent.schema.orders import ClearPeer, Restore, RestorePeers, Stop
from agent.schema.peers import PeerState
from drivers.readings import Command
from tests.agent.driving import inject
from tests.agent.meeting import Meeting, lane, through_origin
from tests.agent.teaming import all_stay_put, faults, resume, told
from tools.sim.models.course import arc, straight
from tools.sim.models.wlan import LinkModel, LinkOutage
from tools.sim.robot import TICK_S

CUT_TIMES_S = 0.0, 2.0, 5.0, 9.0


def reboot(world, name):
    robot = world[name]
    job, report = robot.pilot.job, robot.status.job
    peers = robot.pilot.known_peers(robot.clock.read(robot.truth.time))
    world.reboot(name)
    robot.order(RestorePeers(peers=peers))
    if job:
        robot.order(Restore(job=job, progress=report.progress))
    world.tick()


@cache
def approaching(seconds):
    """Two robots that have driven so long towards a shallow crossing. Fork it before use."""
    if not seconds:
        return Meeting(through_origin(0), through_origin(156))
    earlier = max(each for each in CUT_TIMES_S if each < seconds)
    world = approaching(earlier).fork()
    if not earlier:
        world.start()
    world.run_for(seconds - earlier - (0 if earlier else TICK_S))
    return world


@pytest.mark.parametrize("at_s", CUT_TIMES_S)
@pytest.mark.parametrize("cut", [{}, {"robot": "r1", "to": "r2"}, {"robot": "r2", "to": "r1"}])
@pytest.mark.slow
def test_a_cut_at_any_time_ends_without_contact(cut, at_s):
    world = approaching(at_s).fork()
    world.cut(LinkOutage(0.0, 16.0, **cut))
    (world if at_s else world.start()).cross()


def test_messages_that_come_seconds_late_and_out_of_order_do_too():
    link = LinkModel(loss=0.3, delay_s=1.0, jitter_s=0.9, duplicates=0.3)
    world = Meeting(through_origin(0), through_origin(30), link=link)
    world.run_for(3)
    world.start().finish(within_s=90)


def test_robots_whose_ground_does_not_overlap_work_on_through_a_cut():
    turn = straight(40, 3.0), arc(4, 180, 1.5), straight(40, 3.0), straight(4, -1.0)
    world = Meeting(lane(0, 0, *turn), lane(40 - 2.5j, 180, *turn, profile="aroco-trailer")).start()
    world.run_for(6)
    world.cut(LinkOutage(0.0))
    world.run_for(3)
    world.ask("r2", Stop())
    world.run_for(5)
    resume(world, "r2")
    world.finish(within_s=70)


def test_a_robot_that_does_not_hear_this_one_is_kept_clear_of_and_reported():
    world = Meeting(lane(0, 0), lane(14, 0), cuts=[LinkOutage(0.0, robot="r1", to="r2")]).start(
        "r1"
    )
    world.waits("r1")
    assert world["r1"].truth.east > 8
    assert "does not hear this one in time (r2)" in told(world, "r1")


@pytest.fixture
def queued():
    """r1 waits behind r2, which has no job."""
    world = Meeting(lane(0, 0), lane(8, 0)).start("r1")
    world.waits("r1")
    return world


def test_it_drives_on_after_the_robot_ahead(queued):
    queued.start("r2").finish()


def test_a_restart_without_a_fix_frees_no_ground(queued):
    inject(queued["r2"], "gnss_stale+60")
    queued.run_for(0.5)
    reboot(queued, "r2")
    assert all_stay_put(queued, 5)
    assert "where it last had a position" in told(queued, "r1")


def restart_without_a_fix(world, name):
    inject(world[name], "gnss_stale+600")
    world.run_for(0.3)
    reboot(world, name)


@pytest.mark.parametrize(
    ("mover", "other", "restarts_too"),
    [("r1", "r2", False), pytest.param("r2", "r1", True, marks=pytest.mark.slow)],
)
def test_a_robot_that_drove_unheard_and_then_has_no_fix_is_waited_for(mover, other, restarts_too):
    lanes = {mover: through_origin(0, 5), other: through_origin(90, 9)}
    world = Meeting(lanes["r1"], lanes["r2"]).start(mover)
    world.run_for(1.0 * restarts_too)  # the robot whose name sorts last needs its way acknowledged
    world.cut(LinkOutage(0.0, 8.0))
    if restarts_too:  # and so forgets that way
        reboot(world, other)
    assert world.run_until(lambda: world[mover].truth.east > -2, 6)
    restart_without_a_fix(world, mover)
    world.run_for(4)
    world.start(other)
    assert all_stay_put(world, 5)
    assert f"{mover}, which has no position and may have moved" in told(world, other)


def test_a_restart_without_a_fix_stops_no_job_that_is_under_way_but_holds_the_next():
    world = Meeting(lane(9j, 0), lane(0, 0, straight(40, 2.0))).start("r2")
    world.run_for(2)
    restart_without_a_fix(world, "r1")
    assert world.run_until(lambda: world["r2"].truth.east > 16, 10)
    assert world.slowest("r2", 6, 16) > 1.8
    world.ask("r2", Stop())
    world.run_for(4)
    world.start("r2").waits("r2")
    assert world.ask("r2", ClearPeer(name="r1", parked=True)).accepted
    assert world.run_until(lambda: world["r2"].truth.speed > 0.3, 3)


def test_nor_does_this_robot_s_own_restart(queued):
    queued.switched_off.add("r2")
    reboot(queued, "r1")
    queued.run_for(2)
    resume(queued, "r1")
    assert all_stay_put(queued, 5)
    assert "fieldflock clear r2" in told(queued, "r1")


def test_nor_does_resuming(queued):
    queued.switched_off.add("r2")
    queued.run_for(2)
    for _ in range(2):
        queued.ask("r1", Stop())
        queued.run_for(0.5)
        resume(queued, "r1")
        assert all_stay_put(queued, 2)


def test_nor_does_resuming_by_itself(aroco):
    patient = replace(aroco, safety=replace(aroco.safety, resume_after_steady_fix=True))
    world = Meeting(lane(0, 0, profile=patient), lane(8, 0)).start("r1")
    world.waits("r1")
    world.switched_off.add("r2")
    world.run_for(2)
    world["r1"].tamper = lambda each: (
        replace(each, correction_age=60.0) if hasattr(each, "kind") else each
    )
    world.run_for(0.3)
    world["r1"].tamper = lambda each: each
    assert world["r1"].status.mode != "driving"
    assert all_stay_put(world, 10)
    assert world["r1"].status.mode == "driving"


def test_only_a_person_clears_a_silent_robot(queued):
    assert "nothing to clear" in queued.ask("r1", ClearPeer(name="r2")).message
    assert not queued.ask("r1", ClearPeer(name="r9")).accepted
    queued.switched_off.add("r2")
    queued.run_for(2)
    assert queued.ask("r1", ClearPeer(name="r2", parked=True)).accepted
    assert all_stay_put(queued, 2)
    assert queued.ask("r1", ClearPeer(name="r2")).accepted
    assert queued.run_until(lambda: queued["r1"].truth.speed > 0.3, 3)


def test_a_robot_that_dies_short_of_a_crossing_holds_it_until_it_is_declared_parked():
    world = Meeting(through_origin(0, 22), through_origin(90, 26)).start()
    assert world.run_until(lambda: world["r1"].truth.east > -14, 10)
    world.switched_off.add("r1")
    world.waits("r2")
    assert world.ask("r2", ClearPeer(name="r1", parked=True)).accepted
    world.finish("r2")


def test_a_robot_that_is_driven_off_without_a_fix_takes_up_all_that_it_could_have_reached():
    world = Meeting(lane(0, 0), lane(20 - 11.5j, 90))
    inject(world["r2"], "rtk_lost+100")
    world["r2"].by_hand = Command(1.0, 0.0, True)
    world.run_for(10)
    world["r2"].by_hand = Command(0.0, 0.0, True)
    world.start("r1").waits("r1")
    assert world["r1"].status.peers[0].uncertainty_m == pytest.approx(10, abs=1)
    assert world.ask("r1", ClearPeer(name="r2")).accepted
    world.run_for(1)
    assert faults(world)["r1"] == {"peer_unlocated"}


def test_of_two_jobs_given_in_a_cut_only_one_is_begun():
    world = Meeting(through_origin(0), through_origin(90))
    world.cut(LinkOutage(0.0, 25.0))
    world.run_for(2)
    world.start().finish("r1")
    assert (world["r2"].truth.speed, world["r2"].status.waiting_for) == (0, "r1")
    world.cross()


@pytest.mark.parametrize("name", ["r1", "r2"])
def test_a_restart_in_a_cut_does_not_forget_the_other(name):
    world = Meeting(through_origin(0, 22), through_origin(90, 22)).start()
    world.run_for(5)
    world.cut(LinkOutage(0.0, 25.0))
    reboot(world, name)
    world.run_for(4)
    resume(world, name)
    world.cross()


@pytest.mark.parametrize("angle_deg", [25, 90, 150])
def test_a_robot_that_is_driven_by_hand_is_given_way_to(angle_deg):
    world = Meeting(through_origin(0, 22), through_origin(angle_deg, 22)).start("r1")
    world.run_for(2.3)
    for _ in range(200):
        off_course = remainder(radians(angle_deg) - world["r2"].truth.heading, tau)
        world["r2"].by_hand = Command(2.0, 3 * off_course, True)
        world.tick()
    world["r2"].by_hand = Command(0.0, 0.0, True)
    world.finish("r1")


def test_a_restart_does_not_stop_the_circle_round_a_silent_robot_that_is_driven_by_hand():
    cuts = [LinkOutage(0.0, robot="r1", to="r2")]
    world = Meeting(lane(0, 0, straight(60, 2.0)), lane(40 - 40j, 90), cuts=cuts).start("r1")
    world["r2"].by_hand = Command(2.0, 0.0, True)
    world.run_for(3)
    world.cut(LinkOutage(0.0))
    world.run_for(6)
    reboot(world, "r1")
    world.run_for(2)
    resume(world, "r1")
    world.run_for(6)
    assert "clear r2" in told(world, "r1")
    assert world["r1"].truth.speed == 0


def test_a_new_job_that_a_silent_robot_cannot_be_told_of_says_so():
    world = Meeting(lane(200j, 0), lane(0, 0, straight(8, 2.0)))
    world.cut(LinkOutage(0.0))
    world.run_for(2)
    world.start("r2").waits("r2")
    assert "r1, which cannot be told of this new way" in told(world, "r2")
    assert world.ask("r2", ClearPeer(name="r1", parked=True)).accepted
    world.finish("r2")


def test_a_robot_that_waits_behind_the_start_of_its_path_can_be_understood():
    path = replace(lane(0, 0, profile="aroco-trailer"), point="trailer", parked_along_m=0.0)
    world = Meeting(lane(-50j, 0), path).start("r2", team=Team("", 0.0, ("r9",)))
    world.run_for(1.5)
    said = world["r2"].outputs.announcement
    assert msgpack.decode(msgpack.encode(said), type=PeerState).right_of_way == said.right_of_way
