import re

import pytest

from profiles.errors import UserError
from tests.tools.cli.test_sim import run


@pytest.mark.slow
def test_three_robots_finish_the_field_and_the_page_stands_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run("demo", "--picture", "field.svg")
    assert done.exit_code == 0, done.exception

    def figure(label):
        return float(re.search(rf"^{label} +([\d.]+)", done.stdout, re.MULTILINE)[1])

    assert figure("Field worked") > 92
    assert figure("Lateral error while working") < 3
    assert figure("Least gap between robots") > 0.3
    assert figure("Least gap to the person") > 0.6
    assert figure("Times that one gave way to another") >= 1
    assert figure("Stops for the person") >= 1
    assert figure("Stops for anything else") == 0
    rows = re.findall(r"^(?:default|Lenain).*? ([\d.]+ cm)", done.stdout, re.MULTILINE)
    assert len(set(rows)) == 4
    page = (tmp_path / "fieldflock-demo" / "report.html").read_text()
    assert all(each in page for each in rows)
    assert "simulated" in page
    assert "drives on by itself" in page
    assert page.index((tmp_path / "field.svg").read_text()) < page.index("<img")
    assert page.count("<img") >= 5
    assert set(re.findall(r'(?:src|href)="(#|data:|)', page)) == {"#", "data:"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--picture", "mine.svg"], "mine.svg exists and is not a fieldflock picture"),
        (["--report", "mine.svg"], "mine.svg exists and is not a fieldflock report"),
        (["--picture", "new.png"], "must end in .svg"),
        (["--picture", "new.svg", "--report", "new.svg"], "Give each its own file"),
    ],
)
def test_a_wrong_destination_is_refused_before_the_run(tmp_path, monkeypatch, options, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.svg").write_text("<svg/>")
    done = run("demo", *options)
    assert isinstance(done.exception, UserError)
    assert said in str(done.exception)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["<svg/>"]
