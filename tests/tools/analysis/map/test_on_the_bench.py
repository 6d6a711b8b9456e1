"""The real verb, a real daemon on a simulated machine, and a browser at a tablet's size."""

import json
import re
import subprocess
from contextlib import contextmanager

import pytest

from agent.geometry.geodesy import to_wgs84
from tests.daemon.test_on_the_bench import FIELDFLOCK, running, short, status, wait_for
from tests.tools.analysis.map.photos import red_spot
from tools.sim.bench.ports import free_endpoint
from tools.sim.models.course import straight

HEARTBEAT_S = 3.0  # the page's default
NOTICING_S = 1.0  # a beat on its way, a tick, and this test's polling


@contextmanager
def map_process(*options):
    """Give the process and the address that it prints."""
    words = [*FIELDFLOCK, "map", "--port", "0", *map(str, options)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, re.search(r"http://\S+", process.stdout.readline())[0]
        finally:
            process.kill()


@pytest.mark.alone
def test_a_field_is_planned_started_and_stopped_from_the_map(browser, aroco, tmp_path):
    scenario, endpoint = short(straight(20, 1.5)), free_endpoint()
    origin, field = scenario.course.origin, tmp_path / "plot.geojson"
    corners = [(-10.0, -12.0), (40.0, -12.0), (40.0, 18.0), (-10.0, 18.0), (-10.0, -12.0)]
    ring = [to_wgs84(origin, *corner)[::-1] for corner in corners]
    field.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    photo = red_spot(tmp_path / "photo.tif", origin)
    with (
        running(scenario, aroco, endpoint, tmp_path) as bench,
        map_process("--control", "--robot", endpoint, "--background", photo) as (process, url),
    ):
        plant = bench.machine.plant

        def confirm():
            browser.tap("#yes")
            wait_for(lambda: abs(plant.truth.speed) > 0.5)

        def at_rest():
            return status(endpoint)["mode"] == "stopped" and plant.truth.speed == 0

        browser.touch_screen()
        browser.open(url, 1024, 768)
        browser.wait_for("!document.getElementById('open').disabled")
        browser.choose("#files", field)
        browser.wait_for_text("#summary", "A field of 0.15 ha")
        browser.fill("#width", "3")
        browser.tap("#whole")
        browser.tap("#preview")
        browser.wait_for_text("#summary", "% of the field's 0.15 ha")
        browser.tap("#start")
        browser.wait_for_text("#question", "Without an approach")
        browser.tap("#no")
        assert plant.truth.speed == 0
        browser.tap("#approach")
        browser.tap("#start")
        confirm()
        until = plant.truth.time + HEARTBEAT_S + NOTICING_S
        wait_for(lambda: plant.truth.time > until)
        assert status(endpoint)["mode"] == "driving"

        browser.tap("#stop-all")
        wait_for(at_rest, 10)
        assert status(endpoint)["stop_reason"] == "Stopped by the operator."
        browser.tap(".resume")
        confirm()

        browser.call("Page.navigate", url="about:blank")
        left = plant.truth.time
        wait_for(lambda: status(endpoint)["mode"] != "driving", 10)
        assert plant.truth.time - left < HEARTBEAT_S + NOTICING_S
        wait_for(at_rest, 10)
        browser.open(url, 768, 1024)
        browser.tap(".resume")
        browser.wait_for_text("#question", "heartbeat is lost")
        confirm()

        process.kill()
        browser.tap("#stop-all")
        browser.wait_for_text("#unstopped:not([hidden])", "use its emergency stop")
        wait_for(at_rest, 10)
        browser.tap("#unstopped button")
        assert browser.happened("Runtime.exceptionThrown") == []
