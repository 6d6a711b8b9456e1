"""Formations, trails and sweeping teams meet a robot that is on a job of its own."""

import pytest
import shapely
from msgspec.structs import replace

from agent.geometry.fence import polygon_fence
from agent.schema.jobs import SweepJob, Team, TrailJob
from agent.schema.orders import Reshape, Start
from agent.schema.peers import FormationSlot, Shape
from agent.schema.sweep import Sweep
from drivers.readings import Command
from profiles.loader import load_profile
from tests.agent.meeting import Meeting, lane, through_origin
from tests.agent.teaming import faults
from tools.sim.models.course import FIELD, arc, straight
from tools.sim.models.wlan import LinkOutage
from tools.sim.scenarios.sweep_run import echelon


def column(*others, length_m=50):
    """r1 leads r2 eastwards through the origin, 6 m apart."""
    path = lane(-24, 0, straight(length_m, 2.0))
    return Meeting(replace(path, parked_along_m=7.5), path, *others)


def start_column(world):
    return world.start("r2", team=Team("r1", 6.0)).start("r1")


@pytest.mark.parametrize("before_m", [12, 18, 24])
def test_a_formation_and_a_robot_that_crosses_it_all_get_through(before_m):
    start_column(column(through_origin(90, before_m))).start("r3").cross()


def test_a_change_of_shape_waits_for_a_robot_that_comes_down_the_new_lane():
    oncoming = lane(50 + 2.5j, 180, straight(35, 1.5), arc(5, -90, 1.5), straight(6, 1.5))
    world = start_column(column(oncoming, length_m=70)).start("r3")
    world.run_for(4)
    slots = FormationSlot("r1", 0.0, 0.0), FormationSlot("r2", 6.0, 2.5)
    assert world.ask("r1", Reshape(shape=Shape("wide", slots, 8.0, 10.0, 8.0, 16.0))).accepted
    world.finish(within_s=80)
    assert world["r2"].truth.north == pytest.approx(2.5, abs=0.1)


def test_a_trail_follower_and_a_robot_that_crosses_the_trail_keep_apart():
    world = column(through_origin(90, 22))
    world["r1"].by_hand = Command(1.0, 0.0, True)
    world.run_for(2)
    world.ask("r2", Start(job=TrailJob(id="t", name="trail", origin=FIELD, team=Team("r1", 7.0))))
    world.start("r3")
    for _ in range(300):
        world["r1"].by_hand = Command(1.2, -3 * world["r1"].truth.heading, True)
        world.tick()
    world.finish("r3")
    assert world["r2"].truth.east > 8


def sweeping(crossing):
    """The ploughs r1 and r2 are to sweep 30 m eastwards through the origin."""
    pytest.importorskip("casadi")
    plough = load_profile("plough")
    members = echelon(plough, 2)
    parked = [
        lane(-22 - each.slot.behind_m + 1j * each.slot.left_m, 0, profile="plough")
        for each in members
    ]
    world = Meeting(*parked, crossing)
    stage = Sweep(road="road", axis=((-15.0, 0.0), (15.0, 0.0)), width_m=3.5)
    area = polygon_fence(shapely.box(-36, -4, 30, 4))
    job = SweepJob(
        id="road", name="road", origin=FIELD, members=members, stages=(stage,), area=area
    )
    for member in members:
        world[member.name].order(Start(job=job))
    return world


@pytest.mark.parametrize("before_m", [10, 26])
def test_a_sweeping_team_and_a_robot_that_crosses_its_road_all_finish(before_m):
    sweeping(through_origin(90, before_m)).start("r3").finish(within_s=90)


def test_in_a_cut_a_robot_stays_out_of_a_sweeping_team_s_area():
    world = sweeping(through_origin(90, 40)).start("r3")
    world.run_for(3)
    world.cut(LinkOutage(0.0, robot="r3"))
    world.waits("r3")
    assert world["r3"].truth.north < -4 - world["r3"].pilot.profile.extent[1]
    assert not faults(world)["r1"] & {"link_lost", "peer_deadlock"}


def test_a_formation_that_meets_itself_where_its_path_crosses_stops_and_says_so():
    path = lane(0, 0, straight(37, 2.0), arc(4, 310, 2.0), straight(22, 2.0))
    world = Meeting(replace(path, parked_along_m=27.8), path)
    world.start("r2", team=Team("r1", 26.3)).start("r1")
    assert world.run_until(lambda: "peer_deadlock" in faults(world)["r1"] | faults(world)["r2"], 35)
    assert not world.proximity().too_close


def test_a_robot_that_meets_a_formation_head_on_stops_as_they_do():
    path = lane(-14, 0, straight(40, 2.0))
    world = Meeting(replace(path, parked_along_m=7.5), path, lane(10, 180))
    world.start("r2", team=Team("r1", 6.0)).start("r1", "r3")
    assert world.run_until(lambda: all(world[n].status.mode == "stopped" for n in world.lanes), 25)
    assert "peer_deadlock" in faults(world)["r3"]
