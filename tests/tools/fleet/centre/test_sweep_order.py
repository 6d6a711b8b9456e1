"""Wide roads, tours and tight places, with ploughs that have no physics."""

from math import pi

import numpy as np
import pytest
from msgspec.structs import replace

from agent.schema.status import FaultReport
from agent.schema.sweep import Sweep
from agent.schema.vehicles import Obstacle
from tests.tools.fleet.centre.toys import STEP_S, Play
from tools.fleet.centre.summary import summary_of
from tools.planning.allocation.network import Road, RoadNetwork
from tools.sim.models.course import FIELD

ABREAST = [(-6.0, 3.0, 0.0), (-6.0, -3.0, 0.0), (-12.0, 3.0, 0.0), (-12.0, -3.0, 0.0)]


def play_of(roads, poses, **settings):
    return Play(RoadNetwork(FIELD, [Road(*each) for each in roads]), poses, **settings)


def sweeps(play):
    return [job for job in play.jobs if isinstance(job.stages[-1], Sweep)]


def blades_past(play, east):
    """How far north each blade passed this point of a straight road, the earliest first."""
    for job in sweeps(play):
        (west, north), (beyond, _) = job.stages[-1].axis[0], job.stages[-1].axis[-1]
        if min(west, beyond) < east < max(west, beyond):
            for slot in sorted(job.slots(len(job.stages) - 1), key=lambda each: each.behind_m):
                yield north + np.sign(beyond - west) * slot.left_m


@pytest.mark.parametrize(("width", "count"), [(12.0, 3), (7.0, 2), (4.8, 1)])
def test_a_road_wider_than_the_fleet_is_swept_from_the_middle_outwards(width, count):
    play = play_of([("runway", width, 0, ((0, 0), (80, 0)), 4.0, 24.0)], ABREAST[:count]).finish()
    assert summary_of(play.centre).completed
    assert play.unswept_m2() < 0.01
    first, *others = blades_past(play, 40.0)
    south = north = first
    assert abs(first) <= 0.81
    for blade in others:  # each takes up the windrow at the edge of what is clear
        assert 0 < max(south - blade, blade - north) < 1.61
        south, north = min(south, blade), max(north, blade)


def test_a_team_goes_through_changes_of_width_and_a_bend_in_one_task():
    roads = [
        ("a", 4.8, 0, ((0, 0), (40, 0)), 2.5, 24.0),
        ("b", 3.0, 0, ((40, 0), (70, 0), (100, 15)), 2.5, 14.0),
    ]
    play = play_of(roads, ABREAST[:3]).finish()
    (job,) = sweeps(play)
    assert [stage.tapers is True for stage in job.stages] == [False, True, False]
    assert play.said("started")[0].endswith("sweep a, b.")
    assert play.unswept_m2() < 0.01


def test_a_restart_in_a_tour_loses_nothing_that_was_swept():
    roads = [("a", 3.2, 0, ((0, 0), (30, 0)), 3, 20), ("b", 2.0, 0, ((30, 0), (70, 0)), 3, 14)]
    play = play_of(roads, ABREAST[:2])
    play.until(lambda: play["r1"].along > 45)
    play.restart()
    assert summary_of(play.finish().centre).completed
    assert len(sweeps(play)) == 1


def test_the_crescent_outside_a_corner_is_swept_along_an_arc():
    roads = [("l", 3.2, 0, ((0, 0), (30, 0), (30, 30)), 2.0, 20.0)]
    play = play_of(roads, [(-6.0, 0.8, 0.0), (-12.0, -0.8, 0.0)]).finish()
    assert summary_of(play.centre).completed
    assert [len(job.members) for job in sweeps(play)][:2] == [2, 1]
    assert len(sweeps(play)[1].stages[-1].axis) > 5
    assert play.unswept_m2() < 0.5


def test_no_task_is_given_that_would_need_a_turn_where_there_is_no_room():
    play = play_of([("lane", 1.6, 0, ((0, 0), (40, 0)), 0.9, 0.9)], [(4.0, 0.0, 0.0)]).finish()
    assert all(job.stages[-1].axis[0] < job.stages[-1].axis[-1] for job in sweeps(play))
    (left,) = summary_of(play.centre).left
    assert (left.cause, left.from_m) == ("unreachable", 0)
    assert left.to_m < 3.5


def test_ploughs_in_file_on_a_narrow_lane_sweep_all_of_it():
    poses = [(east, 0.0, 0.0) for east in (1.5, 7.5, 13.5)]
    play = play_of([("lane", 3.2, 0, ((0, 0), (40, 0)))], poses).finish()
    assert summary_of(play.centre).completed


def test_a_team_that_finds_no_way_is_called_off_at_once():
    play = play_of([("lane", 1.6, 0, ((0, 0), (40, 0)), 3.0, 12.0)], [(-6.0, 0.0, 0.0)])
    play.step()
    toy = play["r1"]
    toy.stuck, toy.faults = True, (FaultReport("no_way", "warn", "No way on. Clear one.", False),)
    play.until(lambda: play.said("called_off"))
    assert play.now <= 3 * STEP_S
    assert play.said("called_off") == ["r1 sweeps lane: called off, as No way on."]


@pytest.mark.parametrize("placed", [True, False])
def test_a_team_is_not_called_off_at_once_for_a_person_who_stands_in_its_way(placed):
    play = play_of([("lane", 1.6, 0, ((0, 0), (40, 0)), 3.0, 12.0)], [(-6.0, 0.0, 0.0)])
    play.step()
    toy = play["r1"]
    toy.stuck, toy.faults = True, (FaultReport("no_way", "warn", "No way on.", False),)
    if placed:
        toy.told.append(Obstacle("seen:r1-1", 5.0, 0.0, 0.8))
    else:
        toy.faults += (FaultReport("obstacle_in_the_way", "warn", "It is held.", False),)
    play.step(4)
    toy.stuck, toy.faults, toy.stalled_s = False, (), 0.0
    assert summary_of(play.finish().centre).completed
    assert play.said("called_off") == []


def test_a_team_that_the_operator_has_held_gets_time_to_find_a_way_anew():
    play = play_of([("lane", 3.2, 0, ((0, 0), (60, 0)), 3.0, 24.0)], ABREAST[:2])
    play.step()
    play["r1"].faults = (FaultReport("no_way", "warn", "No way on.", False),)
    play.step()
    play["r2"].stop()
    play.step(2)
    assert play.said("waiting")
    play["r2"].resume()
    play.step()
    assert play.said("called_off") == []


def test_a_road_that_widens_at_its_very_start_gets_a_job_that_the_robots_accept():
    roads = [("a", 1.9, 0, ((0, 0), (5, 0)), 5, 24), ("b", 3.2, 0, ((5, 0), (40, 0)), 3, 14)]
    play = play_of(roads, ABREAST[:2]).finish()
    assert len(sweeps(play)) == 1
    assert play.unswept_m2() < 0.01


@pytest.mark.parametrize(("within_m", "detail"), [(40.0, "it stands on lane"), (200.0, "")])
def test_a_plough_parks_off_the_road_if_that_is_near_enough(within_m, detail):
    lane = Road("lane", 1.6, 0, ((0, 0), (-70, 0)), 1.5, 1.5)
    yard = replace(lane, name="yard", axis=((14, 0), (12, 0)), verge_m=5.0, run_off_m=12.0)
    network = RoadNetwork(FIELD, [lane], aprons=[RoadNetwork(FIELD, [yard]).ground])
    play = Play(network, [(6.0, 0.0, pi)], parks_within_m=within_m).finish()
    assert summary_of(play.centre).robots[0].detail == detail


def test_a_team_that_has_swept_its_lanes_is_not_waited_for_as_it_runs_out():
    play = play_of([("lane", 1.6, 0, ((0, 0), (40, 0)), 1.5, 9.0)], [(-6.0, 0.0, 0.0)])
    play.until(lambda: play["r1"].finished)
    toy, since = play["r1"], play.now
    toy.mode, toy.finished, toy.stuck = "driving", False, True
    play.until(lambda: toy.job is None)
    assert play.now - since <= 3 * STEP_S  # one each to see it, to time it and to cancel
    toy.stuck = False
    assert summary_of(play.finish().centre).completed
    assert (play.said("called_off"), play.said("out")) == ([], [])
