"""Formations over mapped ground."""

from types import SimpleNamespace

import numpy as np
from msgspec.structs import replace

from agent.geometry.curve import Curve
from agent.geometry.fitting import fit_route
from agent.geometry.geodesy import to_globe
from agent.geometry.offset import Offset
from agent.pilot.elbow_room import in_peers_lanes
from agent.pilot.team.messages import Footing, Station
from agent.terrain.candidates import fan, gentleness, lay_out
from tools.sim import course
from tools.sim.obstacles import Block, Mound
from tools.sim.scenarios import field_with
from tools.sim.team_run import TeamRun
from tools.sim.team_scenarios import TEAM_SCENARIOS, members_at
from tools.sim.wlan import POOR_LINK

COLUMN = TEAM_SCENARIOS["team-rock"]


def team(length, slots, obstacle):
    line = course.lay_out(course.straight(length, 2))
    stage = replace(COLUMN.stage, course=line, ground=field_with(obstacle))
    run = TeamRun(replace(COLUMN, stage=stage, members=members_at(slots)), POOR_LINK, seed=1)
    return run, run.finish()


def test_three_robots_go_round_a_rock_and_the_shape_comes_back():
    run, result = team(42, [(6, 0), (12, 0)], Mound(22, 0.2, 0.6, 0.7))
    assert result.as_expected
    assert result.obstacle_clearance_m > 0.1
    for trace in run.traces():
        assert np.abs(trace.lateral_error).max() > 1.2
        assert abs(trace.lateral_error[-1]) < 0.05
        assert abs(trace.gap_error[-1]) < 0.15


def test_the_leader_waits_for_a_wingman_that_slows_for_its_own_kerb():
    run, result = team(12, [(3, -7)], Block((7, 50), (-50, -2), 0.1, crossable=True))
    leader, wingman = run.traces()
    assert result.as_expected
    assert leader.speed[np.abs(wingman.along - 6.4) < 0.3].max() < 0.45
    assert np.abs(wingman.gap_error).max() < 1.2


def test_it_takes_the_long_way_round_rather_than_enter_a_peers_lane():
    run, result = team(22, [(2, -2.6)], Mound(14, 0.4, 0.6, 0.7))
    leader, wingman = run.traces()
    assert result.as_expected
    assert leader.lateral_error.min() > -0.1
    assert leader.lateral_error.max() > 1.6
    assert np.abs(wingman.lateral_error[wingman.travelled > 10]).max() < 0.1


def test_a_lane_holds_the_swerve_that_its_robot_has_told_of_and_a_strangers_way(aroco):
    route = fit_route(course.lay_out(course.straight(40, 2)).record(0.25, 0.0, 0), aroco)
    line = Offset(0.0)
    offsets = fan(line, 5.0, 3.0, gentleness(2.0, 0.0, False, aroco), aroco)
    ways = lay_out(Curve(route.legs[0]), line, line, offsets, 5.0, 20.0, 0.0)

    def open_targets(left, swerve, teammates):
        footing = Footing(*to_globe(route.origin, 12.0, left), 0.0, 2.0, 0.4, 1.6, 0.65, 2.0)
        station = Station("", "r1", 40.0, 12.0, left, left, (2.0,), swerve=swerve)
        peer = SimpleNamespace(state=SimpleNamespace(station=station, footing=footing))
        at = SimpleNamespace(profile=aroco, contacts={"r2": peer})
        entered = in_peers_lanes(ways, 0.0, teammates, route.origin, at).any(axis=1)
        return ways.targets[~entered].min(), ways.targets[~entered].max()

    assert open_targets(5.0, 0.0, {"r2"}) == (-3, 3)
    assert open_targets(5.0, -2.1, {"r2"}) == (-3, 0.9)
    assert open_targets(0.0, 0.0, {"r2"}) == (-3, 3)  # a column shares one lane
    assert open_targets(-2.9, 0.0, set()) == (-0.9, 3)
