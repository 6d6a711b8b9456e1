import json
import os
import subprocess
import sys
from math import inf, nan

import pytest

from tools.cli.main import VERBS, main
from tools.cli.terminal import print_json


@pytest.fixture
def fieldflock(monkeypatch, capsys):
    def call(*words):
        monkeypatch.setattr(sys, "argv", ["fieldflock", *words])
        code = 0
        try:
            main()
        except SystemExit as ending:
            code = ending.code
        return code, *capsys.readouterr()

    return call


def in_a_process(words, after="", **options):
    script = f"import sys; from tools.cli.main import main; main(); {after}"
    command = [sys.executable, "-c", script, *words]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, check=False, **options)


def test_the_overview_loads_no_verb():
    after = "print(*sys.modules, file=sys.stderr)"
    done = in_a_process(["--help"], after, stdout=subprocess.PIPE)
    assert all(f"\n  {verb} " in done.stdout for verb in VERBS)
    assert not {"typer", "numpy"} & set(done.stderr.split())


@pytest.mark.parametrize("verb", VERBS)
def test_each_verb_has_help(fieldflock, verb):
    code, out, _ = fieldflock("help", verb)
    assert code == 0
    assert out.startswith(f"Usage: fieldflock {verb} ")
    assert fieldflock(verb, "-h")[1] == out
    assert "...\n" not in out.partition("Commands:")[2]


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["sotp"], "Did you mean stop?"),
        (["STOP"], "Did you mean stop?"),
        (["--robot", "r1", "stop"], "fieldflock stop --robot"),
        (["\x1b[2J"], "no verb '\\x1b[2J'"),
    ],
)
def test_a_wrong_verb_says_that_nothing_was_done(fieldflock, words, advice):
    code, out, error = fieldflock(*words)
    assert (code, out) == (2, "")
    assert advice in error
    assert "nothing was done" in error


def test_a_closed_pipe_ends_it_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    done = in_a_process(["--help"], stdout=writing)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, "")


def test_json_is_strict_and_ascii(capsys):
    print_json({"name": "allée \udcff", "figures": (nan, -inf, 0.1)})
    out = capsys.readouterr().out
    assert out.isascii()
    assert json.loads(out) == {"name": "allée \udcff", "figures": [None, None, 0.1]}
