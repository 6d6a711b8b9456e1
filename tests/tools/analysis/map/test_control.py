"""The control routes against real daemons with scripted pilots."""

import json
import signal
import sys
import threading
import time

import pytest
from msgspec.structs import replace

from agent.schema.orders import Answer, Resume
from tests.daemon import fakes
from tests.daemon.fakes import straight_job, wait_until
from tests.daemon.keyed import keyed_site
from tests.tools.analysis.map.controlled import kinds, row_csv
from tools.analysis.map.control import controller, draft, robot_control
from tools.analysis.map.control.routes import TOKEN_HEADER, ControlServer
from tools.analysis.map.control.senders import HeartbeatSender
from tools.analysis.map.live import LiveSource
from tools.cli.attending import handling_signals
from tools.cli.main import main
from tools.client import Robot, UserError
from tools.sim.bench.ports import free_endpoint


def stopped(site, heartbeat_s=None):
    """Return a daemon that holds a stopped job, and the fields of an order to resume it."""
    daemon = site.daemon()
    with Robot(daemon.endpoint, 30) as robot:
        robot.start(replace(straight_job(), heartbeat_s=heartbeat_s))
        robot.stop()
    site.serve(daemon.endpoint)
    key = site.robot_when(lambda robot: robot["situation"])["situation"]["key"]
    return daemon, {"robot": daemon.endpoint, "situation": key}


def answer(site, part):
    robot = site.robot_when(lambda r: not r["busy"] and r["answer"] and part in r["answer"]["text"])
    return robot["answer"]["text"]


def test_an_order_needs_the_token_and_the_maps_own_origin(site):
    daemon = site.daemon(driving=True)
    token, body = site.serve(daemon.endpoint).token, '{"page": "p"}'
    for status, headers in [
        (401, {TOKEN_HEADER: None}),
        (401, {TOKEN_HEADER: token[:-1]}),
        (401, {TOKEN_HEADER: "é"}),
        (403, {"Origin": None}),
        (403, {"Origin": "null"}),
        (403, {"Origin": "http://127.0.0.1:1"}),
        (403, {"Origin": "http://farm.example", "Host": "farm.example"}),
        (403, {"Sec-Fetch-Site": "same-site"}),
        (411, {"Content-Length": "-1"}),
        (413, {"Content-Length": "99999"}),
    ]:
        assert site.request("stop", body, **headers)[0] == status, headers
    for unreadable in ("", "[" * 5000, '{"page": "p", "all": 1}', b"\xff"):
        assert site.request("stop", unreadable)[0] == 400
    assert site.request("forget", body)[0] == 404
    assert kinds(daemon) == ["Start"]
    assert not any(token.encode() in content for _, content in site.server.page.values())

    forwarded = {"Origin": "http://localhost:9000", "Host": "localhost:9000"}
    assert site.request("stop", body, **forwarded)[0] == 200
    wait_until(lambda: daemon.pilot.mode == "stopped")


def test_a_map_without_control_has_none_of_it(serve):
    server = serve(LiveSource({}))
    assert not [path for path in server.page if "control" in path]
    assert b"STOP ALL" not in server.page["/"][1]
    assert not hasattr(server.RequestHandlerClass, "do_POST")
    assert server.start_url == server.url


@pytest.mark.parametrize(("name", "why"), [("victor", "role 'view'"), ("mallory", "not allow")])
def test_only_a_control_key_starts_it(name, why, aroco, tmp_path, monkeypatch):
    with keyed_site(aroco, tmp_path) as keyed:
        words = ["--control", "--port", "0", "--robot", "r1", "--keys", keyed.folders[name].path]
        monkeypatch.setattr(sys, "argv", ["fieldflock", "map", *map(str, words)])
        with pytest.raises(SystemExit, match=f"needs a control key.*{why}"):
            main()


def test_a_stop_waits_for_no_dead_robot_and_is_repeated_until_acknowledged(site, monkeypatch):
    absent, daemon = free_endpoint(), site.daemon(driving=True)
    site.serve(absent, daemon.endpoint)
    site.post("stop")
    state = site.state_when(lambda state: not state["robots"][1]["stop"])
    assert daemon.pilot.mode == "stopped"
    assert "Stop acknowledged" in state["robots"][1]["answer"]["text"]
    assert state["robots"][0]["stop"]["problem"] == ""  # its first try has not even ended
    site.robot_when(lambda robot: "no answer" in robot["stop"]["problem"])

    monkeypatch.setattr(fakes, "free_endpoint", lambda: absent)
    late = site.daemon()
    site.robot_when(lambda robot: not robot["stop"])
    assert "Stop" in kinds(late)
    site.robot_when(lambda robot: robot["name"] == f"r1 ({absent})")  # both are called r1


def test_ending_the_map_with_a_stop_unacknowledged_is_loud(site):
    site.serve(free_endpoint())
    site.post("stop")
    with pytest.raises(UserError, match=r"STOP NOT ACKNOWLEDGED.*emergency stop"):
        site.server.controller.__exit__()


def test_a_hang_up_ends_the_map_as_ctrl_c_does(site, monkeypatch):
    daemon = site.daemon(driving=True)

    def hang_up(server):
        server.controller._robots[daemon.endpoint].heartbeats.hold("page", "job-1", 600.0)
        signal.raise_signal(signal.SIGHUP)

    monkeypatch.setattr(controller, "CLOSING_S", 30.0)
    monkeypatch.setattr(ControlServer, "serve_forever", hang_up)
    words = ["map", "--control", "--port", "0", "--robot", daemon.endpoint]
    monkeypatch.setattr(sys, "argv", ["fieldflock", *words])
    unheeded = handling_signals(lambda *_: pytest.fail("it would have died"), signal.SIGHUP)
    with unheeded, pytest.raises(SystemExit, match=r"^0$"):
        main()
    assert daemon.pilot.mode == "stopped"


def test_a_resume_that_is_late_repeated_or_overtaken_is_not_sent(site, monkeypatch):
    daemon, resume = stopped(site)
    ticket = site.post("beat")["order_ticket"]
    site.post("stop")
    with pytest.raises(UserError, match="a stop overtook it"):
        site.post("resume", ticket=ticket, **resume)
    now = site.robot_when(lambda r: not r["stop"] and r["situation"]["key"] != resume["situation"])
    with pytest.raises(UserError, match="no longer as it was"):
        site.order("resume", **resume)

    resume["situation"] = now["situation"]["key"]
    old = site.server.controller._order_tickets.issue(time.monotonic() - 2.1)
    with pytest.raises(UserError, match="came late"):
        site.post("resume", ticket=old, **resume)
    assert "Resume" not in kinds(daemon)

    ticket = site.post("beat")["order_ticket"]
    site.post("resume", ticket=ticket, **resume)
    site.post("resume", ticket=ticket, **resume)  # a browser's own repeat is no refusal
    with pytest.raises(UserError, match="late or twice"):
        site.post("resume", ticket=ticket, approach=True, **resume)
    answer(site, "Resumed")
    assert kinds(daemon).count("Resume") == 1


@pytest.mark.parametrize("by", ["the page", "a terminal"])
def test_a_stop_beats_a_resume_that_is_on_its_way(by, site, monkeypatch):
    daemon, resume = stopped(site)
    reached, released, send = threading.Event(), threading.Event(), Robot.resume

    def held_up(*arguments, **options):
        reached.set()
        released.wait(30)
        return send(*arguments, **options)

    monkeypatch.setattr(Robot, "resume", held_up)
    site.order("resume", **resume)
    assert reached.wait(30)
    if by == "the page":
        site.post("stop")
        site.robot_when(lambda robot: not robot["stop"])
    else:
        with Robot(daemon.endpoint, 30) as robot:
            robot.stop()
    released.set()
    assert "somebody has just stopped it" in answer(site, "Not resumed")
    assert "Resume" not in kinds(daemon)


def test_a_refusal_is_in_the_robots_words_and_an_approach_is_offered(site):
    daemon, resume = stopped(site)
    obey, words = daemon.pilot._obey, "It is 9 m off. With --approach it drives there by itself."
    daemon.pilot._obey = lambda order: (
        Answer(order.id, False, words)
        if isinstance(order, Resume) and not order.approach
        else obey(order)
    )
    site.order("resume", **resume)
    assert answer(site, "Not resumed").endswith(words)
    assert site.post("beat")["robots"][0]["asks_approach"]
    site.order("resume", approach=True, **resume)
    answer(site, "Resumed")
    assert daemon.pilot.orders[-1].approach


def test_a_cancel_that_is_late_or_for_another_job_only_stops(site):
    daemon = site.daemon(driving=True)
    site.serve(daemon.endpoint)
    site.robot_when(lambda robot: robot["situation"])
    with pytest.raises(UserError, match="only stopped"):
        site.post("cancel", robot=daemon.endpoint, job_id="job-1", ticket="")
    with pytest.raises(UserError, match="only stopped"):
        site.order("cancel", robot=daemon.endpoint, job_id="job-0")
    site.robot_when(lambda robot: not robot["stop"])
    assert daemon.pilot.mode == "stopped"
    site.order("cancel", robot=daemon.endpoint, job_id="job-1")
    answer(site, "Cancel acknowledged")
    assert daemon.pilot.job is None


def test_a_cancel_for_a_robot_that_has_been_silent_only_stops(site, monkeypatch):
    daemon = site.daemon(driving=True)
    site.serve(daemon.endpoint)
    site.robot_when(lambda robot: robot["situation"])
    monkeypatch.setattr(robot_control, "STATUS_TIMEOUT_S", 0.0)
    with pytest.raises(UserError, match="may have another job"):
        site.order("cancel", robot=daemon.endpoint, job_id="job-1")
    site.robot_when(lambda robot: not robot["stop"])
    assert kinds(daemon) == ["Start", "Stop"]


def test_one_heartbeat_goes_on_for_each_fresh_beat_of_the_holding_page(site):
    daemon, resume = stopped(site, heartbeat_s=30.0)
    site.order("resume", **resume)
    assert site.robot_when(lambda robot: robot["heartbeat"])["heartbeat"]["page"] == "page"
    for count in (1, 2):
        ticket = site.post("beat")["beat_ticket"]
        site.post("beat", ticket=ticket)
        wait_until(lambda count=count: kinds(daemon).count("Heartbeat") == count)
    site.post("beat", ticket=ticket)
    site.post("beat", "another page", ticket=site.post("beat")["beat_ticket"])
    site.robot_when(lambda robot: robot["situation"]["reason"] == "")
    with Robot(daemon.endpoint, 30) as robot:
        robot.stop()
    site.robot_when(lambda robot: not robot["heartbeat"])
    assert kinds(daemon).count("Heartbeat") == 2


def test_a_beat_that_was_held_up_counts_for_nothing(site):
    daemon = site.daemon()
    with Robot(daemon.endpoint, 30) as robot:
        robot.start(replace(straight_job(), heartbeat_s=3.0))
    sender = HeartbeatSender(Robot(daemon.endpoint))
    sender.hold("page", "job-1", 3.0)
    sender.beat("page", time.monotonic() - 1.6)
    time.sleep(0.1)
    assert "Heartbeat" not in kinds(daemon)
    sender.beat("page", time.monotonic())
    wait_until(lambda: "Heartbeat" in kinds(daemon))
    sender.close()


def test_uploads_are_bounded_and_names_are_only_names(site):
    site.serve(site.daemon().endpoint)
    for name in ("../row.csv", "/tmp/row.csv", "..", "", "a\0b", "x" * 300):
        status, text = site.upload({name: ""})
        assert (status, "name" in text) == (409, True), name
    assert site.upload({})[0] == 409
    assert site.request("upload", "", **{"Content-Length": "60000000"})[0] == 413
    short = json.dumps({"page": "page", "files": [{"name": "a.csv", "size": 9}]}) + "\nlat"
    assert site.request("upload", short)[0] == 400
    assert site.post("beat")["draft"] is None


def test_a_stop_does_not_wait_for_a_preview_and_closing_ends_the_process(site, monkeypatch):
    daemon = site.daemon(driving=True)
    monkeypatch.setattr(draft, "WORKER", ("sleep", "600"))
    site.serve(daemon.endpoint)
    site.robot_when(lambda robot: robot["machine"])
    site.upload({"row.csv": row_csv()})
    site.post("preview", robots=[daemon.endpoint])
    kept = site.server.controller._draft
    process, folder = kept._process, kept._files
    site.post("stop")
    assert site.state_when(lambda state: not state["robots"][0]["stop"])["draft"]["working"]
    assert daemon.pilot.mode == "stopped"
    assert site.post("beat", "another page")["draft"] is None
    site.post("discard")
    wait_until(lambda: process.returncode is not None)
    assert not folder.exists()


def test_what_is_started_is_what_was_previewed_and_a_stop_voids_the_offer(site, monkeypatch):
    daemon = site.daemon()
    site.serve(daemon.endpoint)
    site.robot_when(lambda robot: robot["machine"])
    site.upload({"-a#1@b.csv": row_csv()})
    earlier = site.post("preview", robots=[daemon.endpoint], speed_m_s=0.8)["draft"]["id"]
    shown = site.state_when(lambda state: not state["draft"]["working"])["draft"]
    assert "-a#1@b.csv, 20 m" in shown["jobs"][0]["text"]
    with pytest.raises(UserError, match="preview has changed"):
        site.post("prepare", preview=earlier, jobs=[0])
    with pytest.raises(UserError, match=r"heartbeat must be from 0\.5"):
        site.post("prepare", preview=shown["id"], jobs=[0], heartbeat_s=0)

    def offered():
        site.post("prepare", preview=shown["id"], jobs=[0], approach=True, returns=True)
        return site.state_when(lambda state: state["offer"]["state"] == "ready")["offer"]["id"]

    offer = offered()
    site.post("stop")
    with pytest.raises(UserError, match="a stop overtook it"):
        site.order("start", offer=offer)
    site.robot_when(lambda robot: not robot["stop"])
    offer = offered()
    with Robot(daemon.endpoint, 30) as robot:
        robot.stop()
    site.order("start", offer=offer)
    answer(site, "Not started")
    assert "Start" not in kinds(daemon)

    site.order("start", offer=offered())
    answer(site, "Started")
    (previewed,) = site.server.controller._draft.jobs(shown["id"], [0])
    job = daemon.pilot.job
    assert (job.route, job.max_speed_m_s, job.approach) == (previewed.job.route, 0.8, True)
    assert job.return_to == pytest.approx((0, 0), abs=0.01)
    frame = site.server.source.frame
    with Robot(daemon.endpoint, 30) as robot:
        assert frame.add_drawing(robot.drawing().drawing) == shown["jobs"][0]["drawing"]
        robot.stop()

    monkeypatch.setattr(draft.FileDraft, "preview", lambda *_: offered())
    assert site.post("preview", robots=[daemon.endpoint])["offer"] is None
