"""The fleet campaign is clean, and finds each safeguard that is taken out of the pilot."""

import json
from functools import cache

import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

from agent.pilot import order_handler
from agent.pilot.peer_table import _PeerEntry
from agent.pilot.safety.stop_deadline import StopDeadline
from agent.pilot.state_machine import StateMachine
from agent.pilot.team.right_of_way.pair import Pair
from profiles.errors import UserError
from tools.cli.main import build
from tools.sim.scenarios.fleet.campaign import run_fleet_trial
from tools.sim.scenarios.fleet.draw import draw_plan

with_all_safeguards = cache(run_fleet_trial)


def sim(*words):
    return CliRunner().invoke(build("sim"), ["sim", *map(str, words)])


def permits_need_no_yield(patch):
    patch.setattr(Pair, "extend_permit", lambda self, conflicts, us, wanted, consent: wanted)


def nobody_yields(patch):
    negotiate = Pair.negotiate

    def stubborn(self, *arguments, **options):
        negotiate(self, *arguments, **options)
        self.yielded = 0

    patch.setattr(Pair, "negotiate", stubborn)


def silence_frees_the_envelope(patch):
    receive = Pair.receive

    def trusting(self, peer, *rest):
        receive(self, peer, *rest)
        if not peer.live:
            self.theirs, self.usable = None, 2**30

    patch.setattr(Pair, "receive", trusting)


def unproven_messages_are_dropped(patch):
    track = _PeerEntry.track

    def proven_only(self, now):
        peer = track(self, now)
        return (
            peer if self.heard_us_once else peer._replace(state=replace(peer.state, footprint=None))
        )

    patch.setattr(_PeerEntry, "track", proven_only)


def no_fix_frees_the_ground(patch):
    def as_told(self, state, arrival):
        self.located = True  # which also drops the envelope of its last run
        return state

    patch.setattr(_PeerEntry, "_with_footprint", as_told)


def consent_needs_no_position(patch):
    track = _PeerEntry.track
    patch.setattr(_PeerEntry, "track", lambda *given: track(*given)._replace(accounted_for=True))


def poses_carry_no_doubt(patch):
    patch.setattr("agent.pilot.pilot.dead_reckoning_error_m", lambda *_: 0.0)


def resuming_forgets_silent_peers(patch):
    start_driving = order_handler._start_driving

    def forgetful(task, state, ctx, *rest):
        for name, peer in ctx.peers.items():
            if task is state.task and not peer.live:
                state.peer_manager.clear(name, False, ctx.now)
        return start_driving(task, state, ctx, *rest)

    patch.setattr(order_handler, "_start_driving", forgetful)


def stops_have_no_deadline(patch):
    patch.setattr(StopDeadline, "update", lambda *_: None)


def stops_do_not_latch(patch):
    update = StateMachine.update

    def restless(self, *arguments):
        update(self, *arguments)
        if self.mode == "stopped" and not self.active:
            self.start_driving("Nothing is wrong.")

    patch.setattr(StateMachine, "update", restless)


# Any change to the draw needs new seeds. Two robots are enough, and the cheapest.
@pytest.mark.parametrize(
    ("take_out", "seed", "failure"),
    [
        (permits_need_no_yield, 86, "contacts"),
        (nobody_yields, 86, "unfinished"),
        (silence_frees_the_envelope, 600, "contacts"),
        (unproven_messages_are_dropped, 159, "contacts"),
        (no_fix_frees_the_ground, 270, "contacts"),
        (consent_needs_no_position, 1100, "contacts"),
        (poses_carry_no_doubt, 302, "contacts"),
        (resuming_forgets_silent_peers, 6, "contacts"),
        (stops_have_no_deadline, 250, "overrun_stops"),
        (stops_do_not_latch, 250, "unasked_motion"),
    ],
)
@pytest.mark.slow
def test_a_seed_is_clean_until_a_safeguard_is_taken_out(take_out, seed, failure, monkeypatch):
    assert with_all_safeguards(seed).failures == []
    take_out(monkeypatch)
    assert getattr(run_fleet_trial(seed), failure)


def test_a_short_campaign_is_clean():
    done = sim("campaign", "--fleet", "--runs", 2, "--seed", 8, "--json")
    summary = json.loads(done.stdout)
    assert (done.exit_code, summary["failures"]) == (0, {})
    assert summary["finished_runs"] == 2
    assert set(summary["layouts"]) == {"formation", "trail"}


@pytest.mark.parametrize(("seed", "layout"), [(2, "crossing"), (13, "sweep")])
@pytest.mark.slow
def test_a_seed_of_three_robots_is_clean(seed, layout):
    trial = run_fleet_trial(seed)
    assert (trial.layout, trial.robots, trial.failures, trial.excuses) == (layout, 3, [], {})


@pytest.mark.parametrize("seed", [1013, 1097])
@pytest.mark.slow
def test_a_position_that_is_in_doubt_after_an_outage_makes_no_deadlock(seed):
    trial = run_fleet_trial(seed)
    assert (trial.failures, trial.excuses) == ([], {})


def test_a_failed_seed_is_named_and_told(monkeypatch):
    permits_need_no_yield(monkeypatch)
    done = sim("campaign", "--fleet", "--runs", 1, "--seed", 86)
    assert done.exit_code == 1
    assert "--fleet --runs 1 --seed 86" in str(done.exception)
    assert all(words in done.stdout for words in ("follows a path", "touched", "ends at"))


def test_an_exception_fails_its_seed_and_no_other(monkeypatch):
    monkeypatch.setattr(Pair, "receive", lambda *_: 1 / 0)
    summary = json.loads(sim("campaign", "--fleet", "--runs", 2, "--json").stdout)
    assert summary["error_seeds"] == [0, 1]
    assert "ZeroDivisionError" in summary["failures"]["1"][0]


def test_wear_changes_nothing_else_of_a_seeds_draw(monkeypatch):
    worn = draw_plan(1)
    monkeypatch.setattr("tools.sim.scenarios.fleet.draw._WORN_EVERY", 1)
    sound = draw_plan(1)
    assert (worn.incidents, worn.link) == (sound.incidents, sound.link)
    for one, other in zip(worn.participants, sound.participants, strict=True):
        assert one.job == other.job
        assert one.spec.scenario.model_errors != other.spec.scenario.model_errors


def test_a_seed_always_draws_the_same():
    one, other = draw_plan(7), draw_plan(7)
    assert (one.lines(), one.incidents) == (other.lines(), other.incidents)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["flat", "--fleet"], "is for `sim campaign`"),
        (["campaign", "--fleet", "--loss", 0], "draws its own machines"),
        (["campaign", "--fleet", "--profile", "aroco"], "draws its own machines"),
    ],
)
def test_bad_options_are_named(words, message):
    error = sim(*words).exception
    assert isinstance(error, UserError)
    assert message in str(error)
