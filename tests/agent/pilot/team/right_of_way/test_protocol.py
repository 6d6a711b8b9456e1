"""The right-of-way protocol under any loss, delay, duplication, order, new job and restart."""

import pytest

from agent.pilot.peer_table import _PeerEntry
from agent.pilot.team.right_of_way import own_envelope
from agent.pilot.team.right_of_way.conflicts import NEVER
from agent.pilot.team.right_of_way.pair import Pair
from tests.agent.pilot.team.right_of_way.kinematic import Encounter, OverlapError

DISTURBED_TICKS = 80


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    """An envelope then takes several messages, as that of a long job does."""
    monkeypatch.setattr(own_envelope, "MAX_CHUNK_CELLS", 20)


@pytest.mark.parametrize("seed", range(12))
def test_permits_never_overlap_and_both_get_through_once_the_link_is_good(seed):
    encounter = Encounter(seed)
    encounter.disturb(DISTURBED_TICKS, new_ways=False)
    assert encounter.finish()


@pytest.mark.parametrize("seed", range(100, 112))
def test_nor_do_they_when_new_jobs_lead_anywhere(seed):
    encounter = Encounter(seed)
    encounter.disturb(DISTURBED_TICKS, new_ways=True)
    assert encounter.finish() or not encounter.one_could_go_first()


def with_lost_fixes(seed):
    """Return an encounter in which one robot drives unheard, and both restart with no fix."""
    encounter = Encounter(seed, loses_fixes=True)
    unheard, stops_at_m = encounter.machines[seed % 2], encounter.random.uniform(-3, 1)
    encounter.links[seed % 2] = (1.0, 0.0, 0.0)
    for machine in encounter.machines:
        machine.mode = "driving"
    for _ in range(30):
        if unheard.tracker.distance < abs(unheard.way.points[0]) + stops_at_m:
            encounter.tick()
    unheard.restart(encounter.now)
    unheard.has_fix = False
    encounter.mend_link()
    encounter.disturb(DISTURBED_TICKS // 2, new_ways=False)
    return encounter


@pytest.mark.parametrize("seed", range(200, 210))
def test_no_permit_leads_into_a_robot_that_has_no_position(seed):
    assert with_lost_fixes(seed).finish()


def test_one_does_if_such_a_robot_can_give_its_consent(monkeypatch):
    def search():
        for seed in range(200, 210):
            with_lost_fixes(seed)

    track = _PeerEntry.track
    monkeypatch.setattr(_PeerEntry, "track", lambda *on: track(*on)._replace(accounted_for=True))
    with pytest.raises(OverlapError, match="may drive into"):
        search()


def keep_the_permit_after_yielding(pair, *arguments, extend=Pair.extend_permit):
    before = pair.permit or 0
    pair.permit = max(extend(pair, *arguments), before)
    return pair.permit


def request_under_one_serial(pair, cell):
    pair.requested, pair.held = cell, min(pair.held, cell)


def need_no_acknowledgement(pair, senior):
    return NEVER


@pytest.mark.parametrize(
    ("rule", "broken"),
    [
        ("extend_permit", keep_the_permit_after_yielding),
        ("request", request_under_one_serial),
        ("consent", need_no_acknowledgement),
    ],
)
def test_permits_do_overlap_without_any_one_of_the_rules(monkeypatch, rule, broken):
    def search():
        for seed in range(45, 345):  # few seeds need the serial number, and one comes soon here
            Encounter(seed).disturb(DISTURBED_TICKS, new_ways=False)

    monkeypatch.setattr(Pair, rule, broken)
    with pytest.raises(OverlapError):
        search()
