import json

import msgspec
import pytest
from typer.testing import CliRunner

from profiles.errors import UserError
from tests.locations import SAMPLES
from tools.cli.main import build
from tools.sim.bench.files import write_path
from tools.sim.run import SoloResult
from tools.sim.scenarios.solo import SCENARIOS


def run(*words):
    return CliRunner().invoke(build(words[0]), list(map(str, words)))


def test_lists_the_scenarios():
    assert all(name in run("sim").stdout for name in SCENARIOS)


def test_json_repeats_for_a_seed():
    first, again = (json.loads(run("sim", "flat", "--json", "--seed", 3).stdout) for _ in range(2))
    assert first["figures"] == again["figures"]
    assert first["completed"]
    assert first["scored_against"] == "true course"
    assert first["figures"]["travelled_m"] == pytest.approx(35, abs=0.3)


def test_the_keys_of_format_1_are_kept():
    sample = (SAMPLES / "sim-result-1.json").read_bytes()
    kept, now = (
        json.loads(sample),
        msgspec.to_builtins(msgspec.json.decode(sample, type=SoloResult)),
    )
    assert kept.keys() <= now.keys()
    assert kept["figures"].items() <= now["figures"].items()


def test_own_path_with_speed_offset_and_report(tmp_path):
    file = write_path(tmp_path, SCENARIOS["flat"].waypoints(0)).rename(tmp_path / "<i>.csv")
    report = tmp_path / "run.html"
    done = run("sim", "--path", file, "--speed", 2, "--offset=-1", "--json", "--report", report)
    result = json.loads(done.stdout)
    assert done.exit_code == 0
    assert result["scored_against"] == "fitted route"
    assert result["figures"]["top_speed_m_s"] == pytest.approx(2, abs=0.15)
    assert result["figures"]["travelled_m"] == pytest.approx(36.6, abs=0.3)  # outside the bend
    assert "&lt;i&gt;.csv" in report.read_text()


def test_the_exit_code_says_whether_it_ended_as_expected():
    expected = run("sim", "wrong-way")
    assert (expected.exit_code, "Stopped after 0." in expected.stdout) == (0, True)
    refused = run("sim", "flat", "--set", "safety.max_start_distance_m=0.1", "--json")
    assert "did not end as the scenario expects" in str(refused.exception)
    assert json.loads(refused.stdout)["stop_reason"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sim", "slop"], "figure-eight"),
        (["sim", "flat", "--speed", "nan"], "--speed"),
        (["sim", "flat", "--speed", "9"], "3.5 m/s"),
        (["sim", "flat", "--offset", "inf"], "--offset"),
        (["sim", "flat", "--no-prediction"], "--law lenain"),
        (["sim", "flat", "--report", __file__], "not a fieldflock report"),
        (["bench", "--duration", "0"], "--duration"),
    ],
)
def test_bad_options_are_named(words, message):
    error = run(*words).exception
    assert isinstance(error, UserError)
    assert message in str(error)
