"""People who walk out of view near the way, at another velocity than was last measured."""

import numpy as np
import pytest

from agent.perception.free_space import BEARINGS, VirtualScan
from agent.perception.lost_walker import LostWalker
from agent.perception.obstacle_memory import ObstacleMemory
from agent.perception.tracking import Track
from agent.pilot.safety import field_limits
from agent.pilot.safety.swept_outline import Disc
from tests.agent.pilot.safety.test_field_limits import EASTWARDS, PROFILE, someone
from tests.agent.pilot.safety.test_protective_field import faults, parked, send_off, start
from tools.sim.demo.field_run import demo_profile
from tools.sim.models.scene import CHILD_M, Person
from tools.sim.scenarios.encounter_run import run_encounter
from tools.sim.scoring.people import PersonScorer

WESTWARDS = EASTWARDS._replace(
    boxes=EASTWARDS.boxes._replace(centre=EASTWARDS.boxes.centre - 2 * EASTWARDS.travel),
    course=-1 + 0j,
)


def lost(place, velocity, unseen_s=0.5, driven=0j):
    """The measured velocity has been ruled out, so only the hypotheses are left."""
    seen = someone(place, unseen_s=unseen_s, driven=driven)
    hypotheses = LostWalker.last_seen(0.0, place, velocity).hypotheses(unseen_s)
    return seen._replace(tracks=(seen.tracks[0]._replace(in_view=False, lost=hypotheses),))


def open_view(time, half_width_deg):
    """A scan from the origin that shows nothing, this far to either side of east."""
    reach = 10.0 * (np.abs(np.linspace(-180, 180, BEARINGS, endpoint=False)) <= half_width_deg)
    level = np.zeros(BEARINGS)
    return VirtualScan(time, 0, 0, 0, 0.5, reach, reach, level + 1e3, level, level, (10.0, 0.0))


@pytest.mark.parametrize("swept", [EASTWARDS, WESTWARDS], ids=["forward", "reverse"])
@pytest.mark.parametrize(
    ("place", "velocity", "gives_way"),
    [
        (3 - 3.5j, 0.7 + 1.2j, True),
        (3 - 4j, 0.4j, True),  # they may quicken
        (2 - 2.5j, 1.2 + 0j, True),  # they may bear towards it
        (3 - 2.5j, -1.2j, False),  # they are leaving
        (3 - 6j, 1.2 + 0j, False),
        (-3 + 0.5j, 1.0 + 0j, False),  # in its wake
    ],
)
def test_it_gives_way_wherever_a_lost_walker_could_meet_it(swept, place, velocity, gives_way):
    seen = lost(place * swept.course, velocity * swept.course)
    free = field_limits.free_before_crossing(swept, seen, 1.5, 1.5, PROFILE.drive)
    assert (free.value < 16) == gives_way


@pytest.mark.parametrize("speed", [1.5, 0.0], ids=["under way", "having braked"])
def test_someone_lost_beside_it_is_not_in_its_wake_once_it_has_passed_that_place(speed):
    seen = lost(-2 - 3j, 1.4 + 0.5j, unseen_s=2.5, driven=3.75 + 0j)
    assert field_limits.free_before_crossing(EASTWARDS, seen, speed, 1.5, PROFILE.drive).value < 1


@pytest.mark.parametrize(
    ("velocity", "speed", "for_s"),
    [(1.2 + 0j, 2.0, 8), (-1.2 + 0j, -2.0, 8), (1.2j, 1.0, 4), (-1.2 + 0j, 1.0, 4), (1.2, 0.0, 4)],
    ids=["overtaken", "in reverse", "crossing", "oncoming", "from rest"],
)
def test_only_someone_who_goes_its_way_is_followed_for_longer(velocity, speed, for_s):
    point = np.array([[0.0, -3.4, 1.7, 0, 3, 1, 0, 0, 1, 4]]).T
    measured = velocity.real, velocity.imag
    track = Track(1, [(0.0, 0.0, -3.4)], 0.3, 3.0, measured, moved=True, height_m=1.7)
    memory, followed_s = ObstacleMemory(point, [track], 1), 0.0
    memory.expire(0.0, 0j, 10.0)
    for time in np.arange(0.25, 9.0, 0.25).tolist():
        memory.add_scan(None, [open_view(time, -1)])
        memory.expire(time, complex(speed * time), 10.0)
        followed_s = time if memory.tracks and track.lost else followed_s
    assert followed_s == for_s


@pytest.mark.parametrize(("velocity", "waits"), [(-0.5 + 0j, True), (0.5 + 0j, False)])
def test_a_turn_on_the_spot_waits_for_a_lost_walker_who_may_come(velocity, waits):
    free = field_limits.free_to_turn(Disc(0j, 1.7), lost(4 + 0j, velocity), 1.0)
    assert (free.value == 0) == waits


@pytest.mark.parametrize(("half_width_deg", "remembered"), [(60, True), (180, False)])
def test_a_lost_walker_is_given_up_only_when_every_place_is_seen_empty(half_width_deg, remembered):
    point = np.array([[2.0, -3.4, 1.7, 0, 3, 1, 0, 0, 1, 4]]).T
    track = Track(1, [(0.0, 2.0, -3.4)], 0.3, 3.0, (0.0, 1.2), moved=True, height_m=1.7)
    memory = ObstacleMemory(point, [track], 1)
    for time in np.arange(0.1, 1.0, 0.1).tolist():
        memory.add_scan(None, [open_view(time, half_width_deg)])
        memory.expire(time, 0j, 10.0)
    assert track.velocity == (0, 0)
    assert bool(memory.tracks and track.lost) == remembered


def test_someone_who_is_found_again_has_the_velocity_of_their_way_there():
    walker = LostWalker.last_seen(0.0, 2 - 3j, 1 + 1j)
    track = Track(1, [(0.0, 2.3, -2.7)], moved=True, coasted=True, height_m=1.7, lost=walker)
    track.observe(2 - 2j, 0.3, 1.7, [open_view(1.0, 60)])
    assert (track.velocity, track.lost) == ((0, 1), None)


def test_it_does_not_speed_up_into_someone_who_crosses_from_the_inside_of_a_bend():
    result = run_encounter(225, PROFILE)
    assert result.miss is None
    assert result.least_gap_m > 0.6


def test_it_gives_way_to_someone_who_bears_towards_it_once_out_of_view():
    robot, job = parked("aroco-scanners", speed=1.8)
    start(robot, job)
    robot.run_for(3)
    east = robot.truth.east
    walker = Person.at(east + 5, -2.4).walk_to(east + 8.0, -2.4, 0.9)
    robot.machine.add_person(walker.walk_to(east + 13.5, 0, 1.6))
    scorer = PersonScorer(robot.machine, 0)
    assert not robot.run_until(lambda: scorer.observe() or scorer.contact is not None, 7)
    assert scorer.least_moving_gap_m > 0.6


def test_it_does_not_set_off_into_someone_it_has_overtaken_and_given_way_to():
    robot, job = parked("aroco-scanners", speed=2.9)
    start(robot, job)
    robot.run_for(3.5)
    east = robot.truth.east
    robot.machine.add_person(Person.at(east + 7, -4.4, CHILD_M).walk_to(east + 60, -4.4, 0.6))
    scorer = PersonScorer(robot.machine, 0)
    robot.run_for(1)
    assert robot.run_until(lambda: robot.machine.beams_on[0] == 0, 5)
    send_off(robot, east + 30, 6.7, 1.27)
    assert not robot.run_until(lambda: scorer.observe() or scorer.contact is not None, 7)
    assert scorer.least_moving_gap_m > 0.6
    assert robot.run_until(lambda: robot.truth.speed > 0.2, 4)


def test_a_planar_scanner_takes_two_legs_for_one_walker_and_loses_nobody():
    robot, job = parked(demo_profile(), speed=1.5)
    robot.machine.add_person(Person.at(6, 0))
    start(robot, job)
    assert robot.run_until(lambda: "waiting_for_obstacle" in faults(robot), 8)
    robot.run_for(0.5)
    send_off(robot, 6, 14, 0.7)
    assert robot.run_until(lambda: robot.truth.speed > 0.2, 6)  # 3.4 s to leave the field, and 2 s
    assert len(robot.pilot.state.detector.memory.tracks) == 1
