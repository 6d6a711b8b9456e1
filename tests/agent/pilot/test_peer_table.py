from cmath import rect
from math import tau
from random import Random

import pytest
from msgspec.structs import replace

from agent.pilot.peer_table import SILENT_PEER_MEMORY_S, UNHEARD_SPEED_M_S, PeerTable
from agent.schema.peers import (
    LINK_TIMEOUT_S,
    MAX_PEERS,
    Footprint,
    PeerState,
    ReceivedState,
    TimeSync,
)
from agent.schema.right_of_way import RightOfWayMessage

DELAY = 0.05


def sent(at, name="r1", born=0.0, ahead=5000.0, echo=True):
    """Sent at this time of ours, by a peer whose clock is `ahead`."""
    echoes = (TimeSync("me", 0.0, ahead + DELAY),) * echo
    return PeerState(name, born + ahead, at + ahead, "driving", 0, time_syncs=echoes)


def hear(table, now, *states):
    table.receive(now, "me", tuple(ReceivedState(now, state) for state in states))
    return table.tracks(now, "me")


def talk(table, first, last, *senders):
    for tick in range(round(10 * first), round(10 * last) + 1):
        hear(table, tick / 10 + DELAY, *(sent(tick / 10, **each) for each in senders))


@pytest.fixture
def table():
    table = PeerTable(started_at=0.0)
    talk(table, 0, 1, {})
    return table


@pytest.mark.parametrize("ahead", [-1e6, 0.0, 3e8])
def test_the_age_is_true_whatever_the_clocks_say(ahead):
    table = PeerTable(started_at=0.0)
    talk(table, 0, 1, {"ahead": ahead})
    assert hear(table, 1.5, sent(1.1, ahead=ahead))["r1"].age == pytest.approx(0.4, abs=0.001)


def test_repeated_and_overtaken_messages_are_ignored(table):
    late = replace(sent(0.95), mode="stopped")
    track = hear(table, 2.0, sent(1.0), late)["r1"]
    assert (track.state.mode, track.age) == ("driving", pytest.approx(1.0, abs=0.001))
    assert not hear(table, 2.6, sent(1.0))["r1"].fresh


def test_a_backlog_is_not_news(table):
    for tick in range(11, 60):
        track = hear(table, tick / 10 + 3, sent(tick / 10))["r1"]
        assert (track.fresh, track.age) == (False, pytest.approx(3.0, abs=0.01))
    assert table.one_way_peers(8.9) == ["r1"]


def test_a_first_message_proves_nothing_until_the_round_trip_is_short():
    table = PeerTable(started_at=0.0)
    assert not hear(table, 1.0, sent(0.95, echo=False))["r1"].fresh
    late = hear(table := PeerTable(started_at=0.0), 3.0, sent(1.0))["r1"]
    assert (late.fresh, late.age) == (False, pytest.approx(2 + DELAY))
    assert table.one_way_peers(3.0) == ["r1"]


def test_a_restart_is_taken_up_and_stragglers_of_the_old_run_are_not(table):
    reborn = {"born": 1.2, "ahead": -70.0}
    talk(table, 1.3, 1.5, reborn)
    assert hear(table, 1.6, sent(1.1))["r1"].state == sent(1.5, **reborn)
    assert not table.name_clashes(1.6, "me")


@pytest.mark.parametrize("survivor", [0, 1])
def test_namesakes_clash_until_either_is_switched_off(table, survivor):
    both = [{}, {"ahead": 9.0}]
    talk(table, 1.1, 5, *both)
    assert table.name_clashes(5.05, "me") == ["r1"]
    talk(table, 5.1, 9, both[survivor])
    assert not table.name_clashes(9.05, "me")
    assert table.tracks(9.05, "me")["r1"].state == sent(9.0, **both[survivor])


def test_a_peer_that_ceases_to_hear_us_is_noticed(table):
    assert not table.one_way_peers(1.05)
    talk(table, 1.1, 3, {"echo": False})
    assert table.one_way_peers(3.05) == ["r1"]


def test_a_silent_peer_is_kept_until_it_is_cleared(table):
    later = 2 * SILENT_PEER_MEMORY_S
    assert table.tracks(later, "me")["r1"].age > LINK_TIMEOUT_S
    assert not table.clear("r1", False, later)
    assert not table.entries


def test_a_full_roster_makes_room_by_dropping_the_long_gone():
    table = PeerTable(started_at=0.0)
    talk(table, 0, 0, *({"name": f"old{number}"} for number in range(MAX_PEERS)))
    assert "new" not in hear(table, 1.05, sent(1.0, "new"))
    assert "new" in hear(table, SILENT_PEER_MEMORY_S + 1.05, sent(SILENT_PEER_MEMORY_S + 1, "new"))


def placed(state, place=0j, speed=0.0, rolled_m=0.0, envelope=0):
    """Return the state of an idle robot. The table only keeps a place, so degrees can be metres."""
    footprint = None if place is None else Footprint(place.imag, place.real, 0, speed, 1, 1, 1, 2)
    told = RightOfWayMessage(envelope, uncertainty_cm=round(100 * rolled_m))
    return replace(state, mode="idle", footprint=footprint, right_of_way=told)


def test_a_full_roster_first_drops_a_robot_that_takes_up_no_ground():
    table = PeerTable(started_at=0.0)
    hear(table, 0.05, placed(sent(0.0, "parked")))
    talk(table, 1, 1, *({"name": f"old{number}"} for number in range(MAX_PEERS - 1)))
    later = SILENT_PEER_MEMORY_S + 2
    assert {"new", "parked"} <= hear(table, later, sent(later, "new")).keys()


def test_a_straggler_of_an_earlier_run_that_was_never_heard_is_not_taken_for_a_restart():
    table, reborn = PeerTable(started_at=0.0), {"born": 5.2, "ahead": -70.0}
    talk(table, 5.3, 5.5, reborn)
    assert hear(table, 5.6, sent(5.0))["r1"].state == sent(5.5, **reborn)


def test_a_restart_without_a_fix_keeps_the_circle_of_a_robot_that_was_driven_unheard(table):
    hear(table, 1.15, placed(sent(1.1), speed=0.5))
    track = hear(table, 11.15, placed(sent(11.1, born=11.0), None))["r1"]
    assert track.uncertainty_m == pytest.approx(10 * UNHEARD_SPEED_M_S, abs=1)
    assert track.state.footprint.yaw is None


@pytest.mark.parametrize("downgraded", [False, True])
def test_only_a_position_or_a_person_accounts_for_a_robot_that_could_have_taken_a_job(
    table, downgraded
):
    def without_a_fix(at, born):
        state = placed(sent(at, born=born), None)
        return replace(state, right_of_way=None) if downgraded else state

    assert hear(table, 1.15, placed(sent(1.1)))["r1"].accounted_for
    track = hear(table, 5.05, without_a_fix(5.0, 5.0))["r1"]
    assert (track.accounted_for, track.state.right_of_way) == (False, RightOfWayMessage())
    for order in (1, -1):  # this robot restarts, and hears it before or after it has read its file
        reborn, known = PeerTable(started_at=0.0), table.known(5.1, "me")
        steps = (
            lambda table=reborn, known=known: table.restore(known, 5.1),
            lambda table=reborn: hear(table, 5.15, without_a_fix(5.1, 5.0)),
        )
        for step in steps[::order]:
            step()
        assert not reborn.tracks(5.2, "me")["r1"].accounted_for
    assert not table.clear("r1", True, 5.1)
    assert hear(table, 5.25, without_a_fix(5.2, 5.0))["r1"].accounted_for
    hear(table, 5.35, placed(sent(5.3, born=5.0)))
    assert not hear(table, 9.05, without_a_fix(9.0, 9.0))["r1"].accounted_for


@pytest.mark.parametrize("seed", range(40))
def test_a_robot_that_is_driven_by_hand_stays_within_the_ground_that_is_kept_for_it(seed):
    """Whatever is lost or overtaken, whoever restarts, and whenever it has no fix."""
    random, table, on_the_way = Random(seed), PeerTable(started_at=0.0), []
    place, course, speed, born, rolled_m, has_fix, loss = 0j, 0.0, 1.0, 0.0, 0.0, True, 0.0
    hear(table, DELAY, placed(sent(0.0), place, speed))
    for tick in range(1, 200):
        now = tick / 10
        if random.random() < 0.05:
            course, speed = random.uniform(0, tau), random.uniform(0.3, UNHEARD_SPEED_M_S)
            loss = random.choice([0.0, 0.5, 1.0])
        place += rect(speed / 10, course)
        rolled_m = 0.0 if has_fix else rolled_m + speed / 10
        if random.random() < 0.03:
            born, rolled_m, has_fix = now, 0.0, random.random() < 0.3
        has_fix |= random.random() < 0.01
        state = placed(sent(now, born=born), place if has_fix else None, speed, rolled_m)
        if random.random() >= loss:
            on_the_way.append((tick + random.choice([0, 0, 0, 1, 3]), state))
        if random.random() < 0.02:
            known, table = table.known(now, "me"), PeerTable(started_at=0.0)
            table.restore(known, now)
        hear(table, now + DELAY, *(state for due, state in on_the_way if due == tick))
        (peer,) = table.known(now + DELAY, "me")
        unproven_m = UNHEARD_SPEED_M_S * 0.3  # the first message of a run may be that late
        away_m = abs(place - complex(peer.footprint.lon, peer.footprint.lat))
        assert away_m <= peer.uncertainty_m + unproven_m
