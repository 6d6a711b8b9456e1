import shutil
import threading
from contextlib import ExitStack, closing

import pytest
from msgspec.structs import replace

from agent.geometry.geodesy import to_wgs84
from agent.runtime.recording.recorder import Recorder
from agent.schema.status import ObstacleReport, ProtectiveFieldReport
from profiles.loader import load_profile
from profiles.schema import Implement
from tests.agent.driving import inject, scenario_of
from tests.agent.meeting import Meeting, lane
from tests.tools.analysis.logs.logged import LoggedRobot
from tests.tools.analysis.map.browser import Browser
from tests.tools.analysis.map.controlled import ControlledMap
from tools.analysis.logs.reader import open_logs
from tools.analysis.map.control import controller
from tools.analysis.map.logged import LogSource
from tools.analysis.map.server import MapServer
from tools.sim.models.course import FIELD, arc, straight
from tools.sim.scenarios import fences

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="session")
def towing(tmp_path_factory):
    """With a trailer and in a fence, it works from 4 to 14 m at 3 m wide, then loses its fix."""
    profile = replace(load_profile("aroco-trailer"), implement=Implement(width_m=3.0))
    scenario = scenario_of(straight(16, 2.0), arc(9, 90, 1.5))
    scenario = replace(scenario, fence=fences.corridor(scenario, profile.body, 5.0))
    robot = LoggedRobot(tmp_path_factory.mktemp("towing"), profile, HOSTILE, scenario)
    robot.set_off(work=((4.0, 14.0),), name="</p><script>alert(2)</script>")
    assert robot.run_until(lambda: robot.status.job.driven_m > 20, 60)
    inject(robot, "gnss_stale")
    assert robot.run_until(lambda: robot.status.mode == "stopped", 20)
    robot.close()
    return robot


@pytest.fixture(scope="session")
def logged(towing):
    return LogSource(open_logs([towing.folder]))


@pytest.fixture(scope="session")
def held_up(tmp_path_factory):
    """The log of r1 alone. It waits behind r2, which falls silent; at the end it sees a walker."""
    world, folder = Meeting(lane(0, 0), lane(8, 0)), tmp_path_factory.mktemp("held-up")
    robot, field = world["r1"], None
    recorder, step = Recorder(folder, robot.pilot, clock=lambda: world.time), robot.pilot.step

    def logged_step(inputs):
        outputs = step(inputs)
        status = replace(outputs.status, protective_field=field)
        recorder.tick(inputs, replace(outputs, status=status))
        recorder.write_out()
        return outputs

    robot.pilot.step = logged_step
    world.start("r1").waits("r1")
    world.switched_off.add("r2")
    world.run_for(4)
    lat, lon = to_wgs84(FIELD, 6.0, 3.0)
    seen = ObstacleReport(lat=lat, lon=lon, radius_m=0.3, distance_m=2.3, moving=True, in_view=True)
    field = ProtectiveFieldReport(state="waiting", obstacle=seen)
    world.run_for(1)
    recorder.write_out(last=True)
    return open_logs([folder])


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    program = next(found, None) or pytest.skip("no Chromium on PATH to open the map's page in")
    with closing(Browser(program, tmp_path_factory.mktemp("chromium"))) as browser:
        yield browser


@pytest.fixture
def site(aroco, tmp_path, monkeypatch):
    monkeypatch.setattr(controller, "CLOSING_S", 0.0)
    with ExitStack() as stack:
        yield ControlledMap(aroco, tmp_path, stack)


@pytest.fixture
def serve():
    """Gives a running server for a source."""
    with ExitStack() as stack:

        def start(source):
            server = stack.enter_context(MapServer(0))
            server.source = source
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield start
