"""The airport's machinery on a site that is small enough for a test."""

import json
from functools import partial

import pytest
from typer.testing import CliRunner

from profiles.errors import UserError
from profiles.loader import load_profile
from tools.cli.main import build
from tools.planning.allocation.network import Road
from tools.sim.families import sweeping as verb
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios import airport
from tools.sim.scenarios.airport import AirportRun
from tools.sim.scenarios.road_sites import RoadSite

pytest.importorskip("casadi")

LANE = RoadSite(
    "",
    (Road("lane", 1.6, 0, ((0, 0), (18, 0)), 4.0, 16.0),),
    (WorldPose(-5.5, 0.0, 0.0), WorldPose(29.0, 0.0, 3.14)),
)
DEAD_END = RoadSite(
    "",
    (Road("dead end", 1.6, 0, ((0, 0), (10, 0)), 2.0, 12.0),),
    (WorldPose(-4.5, 0.0, 0.0), WorldPose(-10.0, 0.0, 0.0)),
)


@pytest.mark.slow
def test_the_strip_of_a_plough_that_has_lost_power_is_swept_up_to_it(monkeypatch, tmp_path):
    monkeypatch.setattr(airport, "BREAKS_BETWEEN_S", (7.0, 7.0))
    monkeypatch.setattr(airport, "OPERATOR_LOOKS_S", 5.0)
    monkeypatch.setattr(verb, "AirportRun", partial(AirportRun, site=LANE))
    words = ["sim", "airport", "--json", "--seed", "0", "--report", str(tmp_path / "a.html")]
    done = CliRunner().invoke(build("sim"), words)
    result = json.loads(done.stdout)
    assert (result["breakdown"]["robot"], result["breakdown"]["kind"]) == ("r1", "power_cut")
    assert (result["completed"], result["collisions"]) == (True, 0)
    (left,) = result["left"]
    assert (left["cause"], left["message"]) == ("blocked", "r1 is in the way")
    assert result["tow"] is None  # it can be passed
    assert left["to_m"] - left["from_m"] < 4.5
    assert 75 < result["reported_percent"] <= result["coverage_percent"] < 95
    assert isinstance(done.exception, UserError)  # on so short a road that is more than 1 %
    assert (tmp_path / "a.html").read_text().count("<img") == 3


def test_a_plough_that_fails_in_a_dead_end_is_towed_away_and_the_rest_is_swept(monkeypatch):
    monkeypatch.setattr(airport, "BREAKS_BETWEEN_S", (4.0, 4.0))
    monkeypatch.setattr(airport, "TOWING_TAKES_S", 4.0)
    run = AirportRun(load_profile("plough"), seed=1, site=DEAD_END)
    run.incidents.remove(run.crossing)
    result = run.finish()
    assert (result.breakdown.kind, result.tow.robot) == ("base_fault", result.breakdown.robot)
    assert result.tow.coverage_before_percent < 60
    assert (result.as_expected, result.left) == (True, ())
