"""The page with control, in a real browser and by touch."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from msgspec.structs import replace

from tests.daemon.fakes import straight_job, wait_until
from tests.tools.analysis.map.controlled import HOME, kinds, row_csv
from tests.tools.analysis.map.photos import SPOT, red_spot
from tools.analysis.map.background import MapBackground
from tools.analysis.map.control.routes import TOKEN_HEADER
from tools.client import Robot
from tools.formats.rasters.orthophoto import open_orthophoto
from tools.sim.bench.ports import free_endpoint

TABLETS = [(768, 1024), (1024, 768)]
TOO_SMALL = """[...document.querySelectorAll("button, select, input")]
    .filter(each => each.checkVisibility())
    .map(each => each.type === "checkbox" ? each.parentNode : each)
    .filter(each => Math.min(each.offsetWidth, each.offsetHeight) < 44)
    .map(each => each.outerHTML)"""
STOP_IN_VIEW = """(() => {
    const button = document.getElementById("stop-all"), box = button.getBoundingClientRect();
    const corners = [[box.left + 1, box.top + 1], [box.right - 1, box.bottom - 1]];
    return box.height >= 70 && corners.every(at => document.elementFromPoint(...at) === button);
})()"""


@pytest.fixture
def tablet(browser):
    browser.touch_screen()
    yield browser
    errors = browser.happened("Runtime.exceptionThrown")
    browser.call("Page.navigate", url="about:blank")
    assert errors == []


def test_a_file_is_previewed_started_stopped_resumed_and_cancelled_by_touch(tablet, site, tmp_path):
    daemon, file = site.daemon(), tmp_path / "<img src=x onerror=alert(1)>.csv"
    file.write_text(row_csv())
    server = site.serve(daemon.endpoint)
    site.robot_when(lambda robot: robot["machine"])
    tablet.open(server.start_url, *TABLETS[0])
    tablet.wait_for("!document.getElementById('open').disabled")
    history = tablet.call("Page.getNavigationHistory")["entries"]
    assert server.token not in str([entry["url"] for entry in history])

    tablet.drop(file)
    tablet.wait_for_text("#jobs", f"{file.name}, 20 m")
    tablet.fill("#heartbeat", "20,5")
    tablet.tap("#start")
    tablet.wait_for_text("#question", "It stands 0.0 m from the start")
    for size in TABLETS:
        tablet.resize(*size)
        assert tablet.value(TOO_SMALL) == []
        assert tablet.value(STOP_IN_VIEW)
        assert tablet.value("document.documentElement.scrollWidth") == size[0]
    assert kinds(daemon) == []
    tablet.tap("#yes")
    tablet.wait_for_text("#holding", "holds the heartbeat of r1 (20.5 s)")
    wait_until(lambda: "Heartbeat" in kinds(daemon))

    tablet.tap("#stop-all")
    tablet.wait_for_text("#stopped", "Every robot has acknowledged")
    assert daemon.pilot.mode == "stopped"
    tablet.wait_for("document.getElementById('holding').hidden")
    tablet.wait_for_text("article > .notes", "The operator stopped it.")
    assert "Stop acknowledged" in tablet.text(".answer")
    tablet.tap(".resume")
    tablet.wait_for_text("#question", "Resume r1?")
    assert "The operator stopped it." in tablet.text("#question")
    assert "Resume" not in kinds(daemon)
    tablet.tap("#yes")
    tablet.wait_for_text(".answer", "Resumed")
    tablet.tap(".cancel")
    tablet.tap("#yes")
    wait_until(lambda: daemon.pilot.job is None)

    assert tablet.value("document.querySelectorAll('img').length") == 0
    for sent in tablet.happened("Network.requestWillBeSent"):
        assert server.token not in sent["request"]["url"]
        assert server.token not in sent["request"]["headers"].get("Referer", "")


@pytest.mark.slow
def test_a_hidden_or_frozen_page_sends_no_heartbeat(tablet, site):
    daemon = site.daemon()
    with Robot(daemon.endpoint, 30) as robot:
        robot.start(replace(straight_job(), heartbeat_s=20.0))
        robot.stop()
    tablet.open(site.serve(daemon.endpoint).start_url)
    tablet.tap(".resume")
    tablet.tap("#yes")

    def beats():
        return kinds(daemon).count("Heartbeat")

    wait_until(beats)
    window = tablet.call("Browser.getWindowForTarget")["windowId"]
    tablet.call("Browser.setWindowBounds", windowId=window, bounds={"windowState": "minimized"})
    wait_until(lambda: tablet.value("document.hidden"))
    before = beats()
    time.sleep(2.5)  # a hidden page's timers run once a second
    assert beats() <= before + 1  # one may have been on its way
    tablet.call("Browser.setWindowBounds", windowId=window, bounds={"windowState": "normal"})
    wait_until(lambda: beats() > before + 1)
    before = beats()
    tablet.call("Debugger.enable")
    tablet.call("Debugger.pause")
    time.sleep(1.0)
    assert beats() <= before + 2
    tablet.call("Debugger.disable")


def test_stop_all_passes_a_question_and_full_connections_and_is_loud(tablet, site, monkeypatch):
    daemon, absent = site.daemon(driving=True), free_endpoint()
    server = site.serve(daemon.endpoint, absent)
    tablet.open(server.start_url)
    tablet.tap(".cancel")
    hung, released = [], threading.Event()

    def hang(path, query):
        hung.append(path)
        released.wait(60)
        raise LookupError

    monkeypatch.setattr(server, "answer", hang)
    tablet.value("for (let n = 0; n < 12; n++) void fetch(`slow?${n}`).catch(() => {})")
    wait_until(lambda: len(hung) >= 6)
    tablet.tap("#stop-all")
    wait_until(lambda: daemon.pilot.mode == "stopped", 5)
    assert len(hung) == 6  # the browser's limit
    released.set()
    tablet.wait_for_text("#unstopped:not([hidden])", absent)
    assert "emergency stop" in tablet.text("#unstopped")
    assert "r1" not in tablet.text("#unstopped")
    assert tablet.value(STOP_IN_VIEW)

    def hang_up(*_):
        raise ConnectionResetError

    with monkeypatch.context() as patch:
        patch.setattr(server.RequestHandlerClass, "do_POST", hang_up)
        tablet.wait_for_text("#unstopped:not([hidden])", "server does not answer")
        tablet.tap("#unstopped button")
        tablet.wait_for_text("#stopped", "Still no acknowledgement")
        stops = kinds(daemon).count("Stop")
        tablet.tap("#stop-all")
        tablet.wait_for_text("#unstopped:not([hidden])", "All robots")
    wait_until(lambda: kinds(daemon).count("Stop") > stops)


@pytest.mark.slow
def test_stop_all_looks_dead_without_its_script_and_needs_no_drawing(tablet, site):
    daemon = site.daemon(driving=True)
    server = site.serve(daemon.endpoint)
    script = server.page.pop("/control/draft.js")
    tablet.open(server.start_url)
    assert tablet.text("#stop-all:disabled") == "NO CONTROL"

    server.page["/control/draft.js"] = script
    site.robot_when(lambda robot: robot["machine"])
    live = server.source.robots[0]
    live.profile = replace(live.profile, drive=replace(live.profile.drive, by_person=True))
    tablet.open(server.start_url)
    tablet.wait_for("document.querySelector('.orders')")
    tablet.value("""import("./control/link.js").then(({link}) => {
        const show = link.changed;
        link.changed = () => { link.changed = show; throw new Error("in drawing"); };
        document.getElementById("stop-all").click();
    })""")
    wait_until(lambda: daemon.pilot.mode == "stopped", 5)
    tablet.wait_for_text("#stopped", "Only a driver can brake r1")
    assert all("in drawing" in str(each) for each in tablet.happened("Runtime.exceptionThrown"))
    tablet.events.clear()


@pytest.mark.slow
def test_a_broken_connection_gives_no_false_refusal_and_no_second_stop(tablet, site, monkeypatch):
    daemon = site.daemon(driving=True)
    server = site.serve(daemon.endpoint)
    handler, cut_after, cut = server.RequestHandlerClass, [], threading.Event()
    send = handler.send

    def sent(self, *answer):
        if cut.is_set():
            raise ConnectionResetError
        if self.path == "/control/stop" and not cut_after:
            cut.set()  # the page's last news is of a stop that is not acknowledged
            cut_after.append(self.path)
        elif self.path == "/control/resume" and self.path not in cut_after:
            cut_after.append(self.path)
            raise ConnectionResetError  # Chromium sends it again by itself
        return send(self, *answer)

    tablet.open(server.start_url)
    tablet.wait_for("document.querySelector('.orders')")
    monkeypatch.setattr(handler, "send", sent)
    tablet.tap(".stop")
    tablet.wait_for_text("#unstopped:not([hidden])", "server does not answer")
    stops = kinds(daemon).count("Stop")
    with Robot(daemon.endpoint, 30) as robot:
        robot.resume()
        (control,) = server.controller._robots.values()
        wait_until(lambda: (now := control.view().situation) and not now.reason)
        cut.clear()
        tablet.wait_for("document.getElementById('unstopped').hidden")
        assert (stops, kinds(daemon).count("Stop"), daemon.pilot.mode) == (1, 1, "driving")
        robot.stop()

    tablet.tap(".resume")
    tablet.tap("#yes")
    tablet.wait_for_text(".answer", "Resumed")
    assert tablet.value("document.getElementById('question').hidden")
    assert (cut_after[1:], kinds(daemon).count("Resume")) == (["/control/resume"], 2)


class _OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<article>Another site</article>")

    def log_message(self, *_):
        pass


def test_another_site_sends_no_order_even_with_the_token(tablet, site):
    daemon = site.daemon(driving=True)
    server = site.serve(daemon.endpoint)
    statuses, send = [], server.RequestHandlerClass.send_response

    class Recording(server.RequestHandlerClass):
        def send_response(self, code, message=None):
            statuses.append((self.command, code))
            send(self, code, message)

    server.RequestHandlerClass = Recording
    with ThreadingHTTPServer(("127.0.0.1", 0), _OtherSite) as other:
        threading.Thread(target=other.serve_forever, args=(0.02,), daemon=True).start()
        tablet.open(f"http://127.0.0.1:{other.server_port}/")
        outcomes = tablet.value(f"""(async () => {{
            const url = "{server.url}control/stop", body = '{{"page": "p"}}';
            const headers = {json.dumps({TOKEN_HEADER: server.token})};
            const tried = (...call) => fetch(...call).then(reply => reply.type, () => "failed");
            const frame = document.createElement("iframe");
            frame.src = "{server.start_url}";
            await new Promise(done => (frame.onload = done, document.body.append(frame)));
            return [
                await tried(url, {{method: "POST", headers, body}}),
                await tried(url, {{method: "POST", headers, body, mode: "no-cors"}}),
                await tried("{server.url}scene"),
            ];
        }})()""")
        other.shutdown()
    assert outcomes == ["failed"] * 3
    # The frame's page is fetched, and none of its scripts.
    assert statuses == [("GET", 200), ("OPTIONS", 501), ("POST", 403), ("GET", 200)]
    assert kinds(daemon) == ["Start"]


def test_without_the_token_the_page_says_so_and_draws_the_photo_in_place(tablet, site, tmp_path):
    daemon = site.daemon()
    server = site.serve(daemon.endpoint)
    site.robot_when(lambda robot: robot["situation"])
    with open_orthophoto(red_spot(tmp_path / "photo.tif", HOME)) as photo:
        with MapBackground(photo, server.source.frame) as server.background:
            tablet.open(server.url)
            tablet.wait_for_text("#locked:not([hidden])", "cannot stop or start")
            red = """import("./main.js").then(({view}) => {
                view.fitting = false, view.scale = 16, view.changed();
                const {width, height} = view.canvas, sum = [0, 0];
                const {data} = view.canvas.getContext("2d").getImageData(0, 0, width, height);
                let count = 0;
                for (let at = 0; at < width * height; at++) {
                    if (data[4 * at] < 200 || data[4 * at + 1] > 40) continue;
                    sum[0] += at % width + 0.5, sum[1] += Math.floor(at / width) + 0.5, count++;
                }
                return count > 3900 && [view.east + (sum[0] / count - width / 2) / view.scale,
                    view.north - (sum[1] / count - height / 2) / view.scale];
            })"""
            wait_until(lambda: time.sleep(0.1) or tablet.value(red))
            assert tablet.value(red) == pytest.approx(SPOT, abs=0.1)
        tablet.value(f"location.hash = 'token={server.token}'")
        tablet.wait_for("document.getElementById('locked').hidden && !location.hash")
