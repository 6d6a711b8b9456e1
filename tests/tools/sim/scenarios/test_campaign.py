import json

import numpy as np
import pytest
import shapely
from typer.testing import CliRunner

from agent.pilot.safety import geofence
from agent.pilot.state_machine import StateMachine
from profiles.errors import UserError
from tools.cli.main import build
from tools.sim.bench.files import write_fence
from tools.sim.models.course import FIELD
from tools.sim.scenarios.campaign import CampaignRun, run_trial
from tools.sim.scenarios.fences import fence_of


def sim(*words):
    return CliRunner().invoke(build("sim"), ["sim", *map(str, words)])


def test_a_short_campaign_is_clean():
    done = sim("campaign", "--runs", 20, "--json")
    summary = json.loads(done.stdout)
    assert done.exit_code == 0
    assert summary["unasked_motion_seeds"] == summary["geofence_crossing_seeds"] == []
    assert summary["runs_within_1_5_m"] >= 10
    assert len(summary["safety_stops"]) >= 8


def test_without_the_guard_it_finds_a_crossing_and_names_the_seed(aroco, monkeypatch):
    monkeypatch.setattr(
        geofence, "clear_of", lambda fence, corners, margin: np.ones(len(corners), bool)
    )
    seeds = *range(19, 40), *range(19)  # the first is known to cross, until the draw changes
    seed = next(seed for seed in seeds if run_trial(seed, aroco).clearance_m == 0)
    done = sim("campaign", "--runs", 1, "--seed", seed)
    assert f"failed for seeds {seed}." in str(done.exception)
    assert "operator: start" in done.stdout


def test_without_the_latch_it_finds_unasked_motion(aroco, monkeypatch):
    judge = StateMachine.update

    def forgetful(self, now, findings, *rest):
        judge(self, now, findings, *rest)
        if self.latched and not findings:
            self.start_driving("The cause has gone.")

    monkeypatch.setattr(StateMachine, "update", forgetful)
    assert any(run_trial(seed, aroco).unasked for seed in range(20))


@pytest.mark.slow
def test_a_pilot_that_overlooks_its_faults_is_found_out(aroco, monkeypatch):
    monkeypatch.setattr("agent.pilot.safety.health.HealthMonitor.check", lambda *_: {})
    assert any(run_trial(seed, aroco).unasked for seed in range(20))


def test_odd_seeds_have_wear_and_poor_reception(aroco):
    runs = [CampaignRun(seed, aroco) for seed in range(6)]
    assert [run.scenario.model_errors.vibration_hz != 29 for run in runs] == [False, True] * 3
    assert any("reception" in line for run in runs for line in run.result().story)


def test_sim_puts_a_scenario_on_a_worn_machine():
    sound, worn = (
        json.loads(sim("flat", "--json", *words).stdout)["figures"]
        for words in ((), ("--wear", "hydraulic"))
    )
    assert worn["top_speed_m_s"] != sound["top_speed_m_s"]
    assert worn["lateral_max_m"] < 0.1


def test_sim_tells_which_fault_stopped_it():
    done = sim("flat", "--fault", "gnss_outlier@3", "--fault", "IMU-stale@5+2", "--json")
    stop = json.loads(done.stdout)["stop"]
    assert (done.exit_code, stop["fault"], stop["injected"]) == (0, "imu_stale", "imu_stale")
    assert 0.8 < stop["distance_m"] < 1.4


def test_sim_stops_before_a_fence_from_a_file(tmp_path):
    done = sim("flat", "--fence", write_fence(tmp_path, fence_of(shapely.box(-5, -5, 9, 5)), FIELD))
    assert done.exit_code != 0  # it did not arrive
    assert "stopped by     geofence_ahead" in done.stdout
    assert "m at the nearest" in done.stdout


@pytest.mark.parametrize("name", ["geofence_ahead", "outside_geofence"])
def test_a_shove_towards_the_fence_stops_it(name):
    result = json.loads(sim("flat", "--fault", f"{name}@9", "--json").stdout)
    assert result["stop"]["fault"] == "geofence_ahead"
    assert result["stop"]["time_s"] < 2.5
    assert result["stop"]["distance_m"] < 3
    assert (result["fence_clearance_m"] == 0) == (name == "outside_geofence")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["flat", "--fault", "gps@3"], "steering_jammed"),
        (["flat", "--fault", "tilt"], "NAME@SECONDS"),
        (["flat", "--fault", "tilt@nan"], "NAME@SECONDS"),
        (["flat", "--fault", "tilt@1+0"], "NAME@SECONDS"),
        (["flat", "--wear", "old"], "used, hydraulic, cheap-imu"),
        (["column", "--wear", "old"], "used, hydraulic, cheap-imu"),
        (["campaign", "--wear", "used"], "--wear is for"),
        (["flat", "--runs", 3], "campaign"),
        (["campaign", "--fault", "tilt@1"], "draws its own"),
    ],
)
def test_bad_options_are_named(words, message):
    error = sim(*words).exception
    assert isinstance(error, UserError)
    assert message in str(error)
