import pytest

from agent.schema.orders import Cancel, Stop
from tests.agent.driving import inject
from tests.agent.teaming import (
    all_stay_put,
    faults,
    gap,
    restart,
    resume,
    told,
    until_moving,
    until_rest,
)
from tools.sim.models.wlan import LinkOutage

NAMES = ("r1", "r2", "r3")


@pytest.mark.parametrize("name", NAMES)
def test_a_safety_stop_stops_all_and_nothing_moves_until_all_are_resumed(cruising, name):
    inject(cruising[name], "base_fault+0.5")
    until_rest(cruising, 4)
    others = [other for other in NAMES if other != name]
    assert all(f"{name}: base_fault" in told(cruising, other) for other in others)
    for each in (*others, name):
        assert all_stay_put(cruising, 1)
        resume(cruising, each)
    until_moving(cruising, 0.5)
    assert not cruising.proximity().too_close


def test_the_operator_stops_and_resumes_the_team_through_its_leader(cruising):
    cruising.ask("r1", Stop())
    until_rest(cruising)
    assert [gap(cruising, "r2"), gap(cruising, "r3")] == pytest.approx([6, 12], abs=0.15)
    assert all_stay_put(cruising, 1)
    resume(cruising, "r1")
    until_moving(cruising, 0.5)


@pytest.mark.parametrize("relayed", [True, False])
def test_a_follower_that_misses_the_leader_s_stop_has_it_from_another(
    cruising, monkeypatch, relayed
):
    if not relayed:
        monkeypatch.setattr("agent.pilot.team.peer_manager.stop_to_relay", lambda *_: None)
    cruising.cut(LinkOutage(0.0, 1.0, "r1", "r3"))
    cruising.ask("r1", Stop())
    until_rest(cruising)
    assert (abs(gap(cruising, "r3") - 12) < 0.15) == relayed
    assert cruising["r2"].outputs.announcement.formation.leader_stop is None


def test_a_stop_that_is_passed_on_does_not_stand_in_for_the_link(cruising):
    cruising.cut(LinkOutage(0.0, 5.0, "r1", "r3"))
    cruising.ask("r1", Stop())
    cruising.run_for(2.0)
    assert "link_lost" in faults(cruising)["r3"]


def test_a_follower_that_is_stopped_is_waited_for(cruising):
    cruising.ask("r2", Stop())
    until_rest(cruising)
    assert "r2 is stopped" in told(cruising, "r1")
    assert not cruising.proximity().too_close
    resume(cruising, "r2")
    until_moving(cruising, 0.5)


@pytest.mark.parametrize("name", ["r1", "r3"])
def test_cancelling_one_stops_the_others_until_they_are_resumed(cruising, name):
    cruising.ask(name, Cancel())
    until_rest(cruising)
    assert all_stay_put(cruising, 1)
    assert "team_broken" in faults(cruising)["r2"]
    resume(cruising, *(other for other in NAMES if other != name))
    went_on = cruising.run_until(lambda: cruising["r2"].truth.speed > 0.3, 2)
    assert went_on == (name != "r1")


def test_a_robot_that_stalls_dead_is_not_run_into(cruising):
    inject(cruising["r2"], "no_progress")
    until_rest(cruising)
    assert "team_stop" in faults(cruising)["r1"]
    assert not cruising.proximity().too_close


def test_a_short_cut_is_ridden_through(cruising):
    cruising.cut(LinkOutage(0.0, 0.7))
    cruising.run_for(5)
    assert faults(cruising) == {name: set() for name in NAMES}
    assert gap(cruising, "r3") == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("who", [(), ("r2",), ("r1", "r2"), ("r3", "r1")], ids=str)
def test_a_long_cut_stops_all_even_if_the_leader_brakes_unheard(cruising, who):
    cruising.cut(LinkOutage(0.0, 3.0, *who))
    if not who:
        inject(cruising["r1"], "base_fault+0.5")
    cruising.run_for(3.0)
    until_rest(cruising)
    assert "link_lost" in set().union(*faults(cruising).values())
    assert all_stay_put(cruising, 1)
    assert {robot.status.mode for robot in cruising.robots.values()} == {"stopped"}
    resume(cruising, *NAMES)
    until_moving(cruising, 0.5)
    assert not cruising.proximity().too_close


@pytest.mark.parametrize("name", ["r1", "r2"])
def test_a_robot_that_restarts_is_waited_for(cruising, name):
    restart(cruising, name)
    until_rest(cruising)
    assert all_stay_put(cruising, 1.5)
    resume(cruising, *NAMES)
    until_moving(cruising, 0.5)
    assert not cruising.proximity().too_close


def test_a_robot_whose_daemon_has_died_is_still_in_the_way(cruising):
    cruising.switched_off.add("r2")
    until_rest(cruising)
    cruising.run_for(1)
    resume(cruising, "r1", "r3")
    assert all_stay_put(cruising, 1)
    assert "r2 is not heard" in told(cruising, "r1")


def test_a_stop_to_every_robot_at_once_keeps_the_gaps(cruising):
    for name in NAMES:
        cruising[name].order(Stop())
    until_rest(cruising, 6)
    assert {cruising[name].status.mode for name in NAMES} == {"stopped"}
    assert gap(cruising, "r2") == pytest.approx(6.0, abs=0.3)
    assert gap(cruising, "r3") == pytest.approx(12.0, abs=0.3)
