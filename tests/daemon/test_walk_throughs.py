"""The manual's walk-throughs, run in real time from the `sh` blocks of their pages.

Only the ports differ from the page, since a real daemon may have the default one.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.locations import ROOT
from tools.sim.bench.ports import free_ports

pytestmark = pytest.mark.alone
PORTS = 6  # two for each of three daemons
WITHIN_S = 300


def walk_through(page, folder):
    """Return what the second terminal printed, and the bench's summary of the truth."""
    text = (ROOT / "docs" / page).read_text()
    bench_line, *steps = re.findall(r"^```sh\n(.*?)^```", text, re.S | re.M)
    endpoint = f"tcp://127.0.0.1:{free_ports(PORTS)}"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("FIELDFLOCK_")}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    environment["XDG_CONFIG_HOME"] = str(folder / "no-keys")
    environment["FIELDFLOCK_ROBOT"] = endpoint
    terminal = {"cwd": folder, "env": environment, "text": True, "stdin": subprocess.DEVNULL}
    words = [*shlex.split(bench_line), "--listen", endpoint]
    with subprocess.Popen(words, stdout=subprocess.PIPE, **terminal) as bench:
        try:
            assert any("Ctrl-C ends the bench" in line for line in bench.stdout)
            script = ["bash", "-ex", "-c", "".join(steps)]
            done = subprocess.run(script, capture_output=True, timeout=WITHIN_S, **terminal)
        finally:
            bench.send_signal(signal.SIGINT)
        truth = bench.stdout.read()
    print(done.stdout, done.stderr, truth, sep="\n")
    assert (done.returncode, bench.returncode) == (0, 0)
    return done.stdout, truth


def test_a_first_robot(tmp_path):
    _, truth = walk_through("first-robot.md", tmp_path)
    assert float(re.search(r"(\S+) cm worst", truth)[1]) < 10
    assert float(re.search(r"from the end +(\S+) cm", truth)[1]) < 15
    assert "Stopped by the operator" in (tmp_path / "report.html").read_text()


def test_a_whole_field(tmp_path):
    said, _ = walk_through("first-field.md", tmp_path)
    planned_percent = float(re.search(r"(\S+) % of the field's", said)[1])
    worked = json.loads((tmp_path / "worked.geojson").read_text())["features"][0]["properties"]
    assert planned_percent > 90
    assert worked["field_percent"] == pytest.approx(planned_percent, abs=1)


def test_a_team(tmp_path):
    said, truth = walk_through("first-team.md", tmp_path)
    assert "changes shape" in said
    assert "The team has finished." in said
    least_gap_m, least_offset_m = re.search(r"r2 +(\S+) to \S+ m +(\S+) to", truth).groups()
    assert (float(least_gap_m), float(least_offset_m)) == pytest.approx((0, -2.5), abs=0.5)
