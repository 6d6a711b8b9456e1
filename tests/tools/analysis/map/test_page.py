"""The page in a real browser."""

from math import pi

import pytest
from msgspec.structs import replace

from tests.daemon.fakes import RunningDaemon, straight_job
from tools.analysis.map.live import LiveSource
from tools.analysis.map.logged import LogSource
from tools.client import Robot

COVERED, FENCE, BODY = (189, 212, 237), (179, 38, 30), (126, 170, 220)
TAKEN = (243, 233, 217)


def view(browser):
    fields = "({east: v.east, north: v.north, scale: v.scale, following: v.following})"
    return browser.value(f"import('./main.js').then(({{view: v, render}}) => (render(), {fields}))")


def painted_m2(browser, colour):
    scale = view(browser)["scale"]
    pixels = browser.value(f"""(() => {{
        const map = document.getElementById("map"), [red, green, blue] = {list(colour)};
        const data = map.getContext("2d").getImageData(0, 0, map.width, map.height).data;
        let count = 0;
        for (let at = 0; at < data.length; at += 4)
            count += data[at] === red && data[at + 1] === green && data[at + 2] === blue;
        return count;
    }})()""")
    return pixels / scale**2


def seek(browser, seconds):
    browser.value(f"slider.value = {seconds}; slider.dispatchEvent(new Event('input'))")


def test_a_log_is_drawn_to_scale_and_played_and_its_names_stay_text(browser, serve, logged, towing):
    server = serve(logged)
    browser.open(server.url)
    assert browser.text(".name") == towing.status.name
    assert "</p><script>alert(2)</script>" in browser.text(".job")
    assert towing.status.stop_reason in browser.text(".notes")
    assert towing.status.name in browser.text("#events")
    assert browser.value("document.querySelectorAll('img, body script').length") == 0
    assert painted_m2(browser, COVERED) == pytest.approx(10 * 3, rel=0.12)
    assert painted_m2(browser, FENCE) > 0.5
    assert painted_m2(browser, BODY) > 2
    metres = float(browser.text("#scale").removesuffix(" m"))
    bar = browser.value("document.getElementById('scale').offsetWidth")
    assert bar == pytest.approx(metres * view(browser)["scale"], abs=1)

    seek(browser, 0.5)
    browser.wait_for_text(".state", "ready")
    assert painted_m2(browser, COVERED) < 0.1
    browser.value("rate.value = 100")
    browser.click("#play")
    browser.wait_for_text(".state", "stopped")
    browser.wait_for_text("#play", "Play")

    asked = {each["request"]["url"] for each in browser.happened("Network.requestWillBeSent")}
    assert all(url.startswith(server.url) for url in asked)
    assert browser.happened("Runtime.exceptionThrown") == []
    assert [each for each in browser.happened("Log.entryAdded") if "error" in str(each)] == []


def test_the_ground_of_a_silent_peer_is_drawn_to_scale(browser, serve, held_up):
    source = LogSource(held_up)
    browser.open(serve(source).url)
    assert "r1 waits for r2" in browser.text(".notes")
    radius_m = source.scene(1e9).robots[0].words.marks[0].radius_m
    assert painted_m2(browser, TAKEN) == pytest.approx(pi * radius_m**2, rel=0.3)
    assert browser.happened("Runtime.exceptionThrown") == []


def test_pan_zoom_follow_and_fit_and_a_phone(browser, serve, logged):
    browser.open(serve(logged).url)
    fitted = view(browser)
    browser.mouse("mousePressed", 300, 300, button="left", clickCount=1)
    browser.mouse("mouseMoved", 400, 350, button="left", buttons=1)
    browser.mouse("mouseReleased", 400, 350, button="left", clickCount=1)
    moved = view(browser)
    assert moved["east"] == pytest.approx(fitted["east"] - 100 / fitted["scale"])
    assert moved["north"] == pytest.approx(fitted["north"] + 50 / fitted["scale"])
    browser.click("#zoom-in")
    assert view(browser)["scale"] == pytest.approx(2 * fitted["scale"])
    browser.click(".follow")
    followed = view(browser)
    assert (followed["east"], followed["north"]) == logged.scene(1e9).robots[0].place
    browser.click("#fit")
    assert view(browser) == fitted

    browser.resize(360, 700)
    browser.wait_for("document.getElementById('map').clientWidth === 360")
    assert browser.value("document.documentElement.scrollWidth") == 360


def test_a_silent_robot_and_a_dead_server_are_marked(browser, serve, aroco, tmp_path, monkeypatch):
    daemon = RunningDaemon(aroco, tmp_path)
    try:
        with Robot(daemon.endpoint, 30) as robot:
            robot.start(replace(straight_job(), name="<b>row</b>"))
        live = LiveSource({"one": Robot(daemon.endpoint)})
        server = serve(live)
        with live.polling():
            browser.open(server.url)
            browser.wait_for_text(".job", "<b>row</b>")
            browser.wait_for("document.getElementById('alarm').hidden")
            daemon.end()
            browser.wait_for_text(".state", "SILENT")
            assert "Last known: driving" in browser.text(".stale")
            browser.wait_for_text("#alarm", "No word from r1")
            assert painted_m2(browser, BODY) == 0
    finally:
        daemon.end()

    def hang_up(*_):
        raise ConnectionResetError

    monkeypatch.setattr(server, "answer", hang_up)
    browser.wait_for_text("#alarm", "server does not answer")
    assert browser.text(".state") == "NOT LIVE"
