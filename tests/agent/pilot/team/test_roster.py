import pytest
from msgspec.structs import replace

from agent.pilot.team.messages import MOST_PEERS, Echo, Heard, PeerState
from agent.pilot.team.roster import LINK_TIMEOUT, REMEMBERED, Roster

DELAY = 0.05


def sent(at, name="r1", born=0.0, ahead=5000.0, echo=True):
    """Sent at this time of ours, by a peer whose clock is `ahead`."""
    echoes = (Echo("me", 0.0, ahead + DELAY),) * echo
    return PeerState(name, born + ahead, at + ahead, "driving", 0, echoes=echoes)


def hear(roster, now, *states):
    roster.hear(now, "me", tuple(Heard(now, state) for state in states))
    return roster.contacts(now, "me")


def talk(roster, first, last, *senders):
    for tick in range(round(10 * first), round(10 * last) + 1):
        hear(roster, tick / 10 + DELAY, *(sent(tick / 10, **each) for each in senders))


@pytest.fixture
def roster():
    roster = Roster(born=0.0)
    talk(roster, 0, 1, {})
    return roster


@pytest.mark.parametrize("ahead", [-1e6, 0.0, 3e8])
def test_the_age_is_true_whatever_the_clocks_say(ahead):
    roster = Roster(born=0.0)
    talk(roster, 0, 1, {"ahead": ahead})
    assert hear(roster, 1.5, sent(1.1, ahead=ahead))["r1"].age == pytest.approx(0.4, abs=0.001)


def test_repeated_and_overtaken_messages_are_ignored(roster):
    late = replace(sent(0.95), mode="stopped")
    contact = hear(roster, 2.0, sent(1.0), late)["r1"]
    assert (contact.state.mode, contact.age) == ("driving", pytest.approx(1.0, abs=0.001))
    assert not hear(roster, 2.6, sent(1.0))["r1"].fresh


def test_a_backlog_is_not_news(roster):
    for tick in range(11, 60):
        contact = hear(roster, tick / 10 + 3, sent(tick / 10))["r1"]
        assert (contact.fresh, contact.state) == (False, sent(1.0))
    assert roster.one_way(8.9) == ["r1"]


def test_a_first_message_proves_nothing_until_the_round_trip_is_short():
    roster = Roster(born=0.0)
    assert not hear(roster, 1.0, sent(0.95, echo=False))
    assert not hear(roster := Roster(born=0.0), 3.0, sent(1.0))
    assert roster.one_way(3.0) == ["r1"]


def test_a_restart_is_taken_up_and_stragglers_of_the_old_run_are_not(roster):
    reborn = {"born": 1.2, "ahead": -70.0}
    talk(roster, 1.3, 1.5, reborn)
    assert hear(roster, 1.6, sent(1.1))["r1"].state == sent(1.5, **reborn)
    assert not roster.clashes(1.6, "me")


@pytest.mark.parametrize("survivor", [0, 1])
def test_namesakes_clash_until_either_is_switched_off(roster, survivor):
    both = [{}, {"ahead": 9.0}]
    talk(roster, 1.1, 5, *both)
    assert roster.clashes(5.05, "me") == ["r1"]
    talk(roster, 5.1, 9, both[survivor])
    assert not roster.clashes(9.05, "me")
    assert roster.contacts(9.05, "me")["r1"].state == sent(9.0, **both[survivor])


def test_a_peer_that_ceases_to_hear_us_is_noticed(roster):
    assert not roster.one_way(1.05)
    talk(roster, 1.1, 3, {"echo": False})
    assert roster.one_way(3.05) == ["r1"]


def test_a_silent_peer_is_forgotten_only_when_reported_or_long_gone(roster):
    roster.forget_silent(60.0)
    assert roster.contacts(60.0, "me")["r1"].age > LINK_TIMEOUT
    roster.forget_silent(REMEMBERED + 2)
    assert not roster.peers


def test_a_full_roster_makes_room_by_dropping_the_long_gone():
    roster = Roster(born=0.0)
    talk(roster, 0, 0, *({"name": f"old{number}"} for number in range(MOST_PEERS)))
    assert "new" not in hear(roster, 1.05, sent(1.0, "new"))
    assert "new" in hear(roster, REMEMBERED + 1.05, sent(REMEMBERED + 1, "new"))
