"""The score, the picture and the player of a field's replay, on a record with known answers."""

import shutil
from contextlib import closing
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
from msgspec.structs import replace

from tests.tools.analysis.map.browser import Browser
from tools.analysis.report.page import write_report
from tools.analysis.report.plans import FieldworkResult
from tools.sim.demo.field import field_section
from tools.sim.demo.field_run import demo_profile
from tools.sim.report.field_picture import draw_field
from tools.sim.report.fieldwork import captions, field_animation
from tools.sim.report.keyframes import thinned
from tools.sim.scoring.fieldwork import PERSON, FieldRecord, RobotFieldwork, RobotTick

TICKS, ODD_NAME = 300, "<b>&"


def eastward(name, north, cause, says, stands):
    """Return a robot that works 20 m at 1 m/s. In these ticks it says it waits, and stands."""
    ticks, east = [], 0.0
    for tick in range(TICKS):
        speed = float(tick not in stands and east < 19.95)
        waits_for, done = cause if tick in says else "", east > 19.95
        ticks.append(RobotTick(east + 1j * north, 0, speed, east, 0.02, not done, waits_for, done))
        east += speed / 10
    return RobotFieldwork(name, np.array([0, 20]) + 1j * north, np.ones(2), ticks)


@pytest.fixture(scope="module")
def record():
    work = FieldworkResult(
        completed=True,
        stop_reason="",
        covered_percent=99.0,
        least_clearance_m=1.0,
        lateral_max_m=0.02,
        least_distance_m=5.0,
        duration_s=30.0,
        least_outline_distance_m=2.0,
        field_covered_percent=95.0,
    )
    return FieldRecord(
        profile=demo_profile(),
        boundary=np.array([-3 - 3j, 25 - 3j, 25 + 27j, -3 + 27j, -3 - 3j]),
        planned_percent=95.5,
        robots=[
            eastward("r1", 0, PERSON, range(80, 130), range(80, 130)),
            eastward("r2", 5, ODD_NAME, [*range(150, 170), *range(175, 190)], range(150, 190)),
            eastward(ODD_NAME, 10, "r1", range(20, 90), ()),
        ],
        person=10 + 1j * np.interp(np.arange(TICKS), [110, 130], [0, -2.5]),
        person_radius_m=0.2,
        work=work,
    )


def test_a_wait_counts_once_and_only_if_the_robot_truly_slows(record):
    assert [(w.robot, w.cause, w.stood_s) for w in record.waits()] == [
        ("r1", PERSON, pytest.approx(5.0)),
        ("r2", ODD_NAME, pytest.approx(4.0)),
    ]
    said = {caption.text: caption.at_s for caption in captions(record)}
    assert said["r1 sees the person, and stops"] == pytest.approx(8.0)
    assert said["r1 drives on by itself"] == pytest.approx(13.0)
    assert said["r2 has finished"] == pytest.approx(24.0)


def test_a_touch_or_unfinished_work_is_a_failure(record):
    assert record.failure() == ""
    assert record.least_person_gap_m() == pytest.approx(2.5 - 1.5 - 0.2)  # to the implement's tip
    grazed = replace(record, person=np.full(TICKS, 15 - 1.6j))
    assert grazed.failure() == "A robot and the person touched."
    touched = replace(record.work, completed=False, stop_reason="Two robots touched.")
    assert replace(record, work=touched).failure() == "Two robots touched."
    stuck = eastward("r1", 0, "r2", range(50, TICKS), range(50, TICKS))
    assert "r1 had not finished" in replace(record, robots=[stuck]).failure()
    short = replace(record, planned_percent=97.0)
    assert "Only 95.0 %" in short.failure()
    section = field_section(short, field_animation(short))
    assert short.failure() in section.chapters[0].blocks[0]


@pytest.mark.parametrize("seed", range(3))
def test_keyframes_are_few_and_keep_to_their_tolerance(seed):
    steps = np.random.default_rng(seed).normal(0, 0.002, (500, 2))
    times, values = np.arange(500) / 10, steps.cumsum(axis=0).cumsum(axis=0)
    kept = thinned(times, values, 0.05)
    assert len(kept) < 60
    for column in values.T:
        assert np.abs(np.interp(times, times[kept], column[kept]) - column).max() <= 0.05


def test_without_animations_the_picture_shows_the_stop_for_the_person(record):
    svg = fromstring(draw_field(record))
    shown = [
        each.text for each in svg.iter() if "opacity:1;" in each.get("style", "") and each.text
    ]
    assert shown == ["waits for the person", "working", "working"]
    assert not [each for each in svg.iter() if "script" in each.tag or each.get("href")]


PLACE_OF_R2 = """(() => {
    const name = [...document.querySelectorAll("svg text")].find((t) => t.textContent === "r2");
    const { e, f } = document.querySelector("svg").getCTM().inverse().multiply(name.getCTM());
    return [e, -f];
})()"""
SHOWN = """[...document.querySelectorAll("text.moves")]
    .filter((text) => getComputedStyle(text).opacity > 0.5).map((text) => text.textContent)"""


def test_the_page_plays_by_itself_from_a_file_and_obeys_its_controls(record, tmp_path):
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    program = next(found, None) or pytest.skip("no Chromium on PATH to open the report in")
    page = tmp_path / "report.html"
    write_report(page, "demo", "", field_section(record, field_animation(record)).chapters)
    time = "document.querySelector('input').valueAsNumber"
    with closing(Browser(program, tmp_path / "chromium")) as browser:
        browser.resize(768, 1024)
        browser.call("Page.navigate", url=page.as_uri())
        browser.wait_for(f"document.querySelector('.clock')?.textContent && {time} > 0")
        browser.value("document.querySelector('select').value = 20")
        browser.wait_for_text(".play", "Replay")
        assert browser.value(SHOWN) == ["finished"] * 3
        browser.value(
            f"{time} = 17; document.querySelector('input').dispatchEvent(new Event('input'))"
        )
        assert browser.text(".play") == "Play"
        assert browser.value(PLACE_OF_R2) == pytest.approx([15, 5], abs=0.1)
        assert browser.value(SHOWN) == ["working", f"waits for {ODD_NAME}", "working"]
        assert f"r2 gives way to {ODD_NAME}" in browser.text("[aria-current=true]")
        browser.click("[data-at='8.0']")
        assert browser.value(PLACE_OF_R2) == pytest.approx([8, 5], abs=0.1)
        assert browser.value("document.documentElement.scrollWidth") <= 768

        calm = [{"name": "prefers-reduced-motion", "value": "reduce"}]
        browser.call("Emulation.setEmulatedMedia", features=calm)
        browser.call("Page.navigate", url=f"{page.as_uri()}?again")
        browser.wait_for("location.search && document.querySelector('.clock')?.textContent")
        assert browser.text(".play") == "Play"
        assert browser.value(SHOWN)[0] == "waits for the person"
        asked = [each["request"]["url"] for each in browser.happened("Network.requestWillBeSent")]
        assert all(url.startswith((page.as_uri(), "data:")) for url in asked)
        assert not browser.happened("Runtime.exceptionThrown")
