"""A map with control, its robots with scripted pilots, and a client that acts as its page."""

import json
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection

from agent.geometry.geodesy import to_wgs84
from agent.schema.route import Origin
from tests.daemon.fakes import RunningDaemon, straight_job, wait_until
from tools.analysis.map.control.controller import MapController
from tools.analysis.map.control.routes import TOKEN_HEADER, ControlServer
from tools.analysis.map.live import LiveSource
from tools.client import Robot, UserError

HOME = Origin(46.0, 3.0)  # where a scripted pilot begins


def row_csv(length_m=20):
    rows = (to_wgs84(HOME, 0.0, float(north)) for north in range(length_m + 1))
    return "lat,lon\n" + "".join(f"{lat:.9f},{lon:.9f}\n" for lat, lon in rows)


def field_geojson(width_m=30, length_m=40):
    corners = [(0, 0), (width_m, 0), (width_m, length_m), (0, length_m), (0, 0)]
    ring = [to_wgs84(HOME, east - 5.0, north - 5.0)[::-1] for east, north in corners]
    return json.dumps({"type": "Polygon", "coordinates": [ring]})


class ControlledMap:
    def __init__(self, profile, folder, stack):
        self._profile, self._folder, self._stack = profile, folder, stack
        self._daemons = 0

    def daemon(self, driving=False, **options):
        self._daemons += 1
        daemon = RunningDaemon(self._profile, self._folder / f"state-{self._daemons}", **options)
        self._stack.callback(daemon.end)
        if driving:
            with Robot(daemon.endpoint, 30) as robot:
                robot.start(straight_job())
        return daemon

    def serve(self, *labels, keys=None):
        self.server = server = self._stack.enter_context(ControlServer(0))
        server.source = live = LiveSource({label: Robot(label, keys=keys) for label in labels})
        server.controller = MapController(live, keys)
        self._stack.callback(self._close)
        self._stack.enter_context(live.polling())
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        self._stack.callback(server.shutdown)
        return server

    def _close(self):
        with suppress(UserError):  # some tests end with a stop unacknowledged
            self.server.controller.__exit__()

    def request(self, route, body, **changes):
        """Return the status and the text. A header that is None is left out."""
        headers = {"Origin": self.server.url.rstrip("/"), TOKEN_HEADER: self.server.token} | changes
        with closing(HTTPConnection(*self.server.server_address, timeout=30)) as connection:
            given = {name: value for name, value in headers.items() if value is not None}
            connection.request("POST", f"/control/{route}", body, given)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

    def post(self, route, page="page", **fields):
        status, text = self.request(route, json.dumps({"page": page, **fields}))
        if status != 200:
            raise UserError(text)
        return json.loads(text)

    def upload(self, files):
        listed = [{"name": name, "size": len(text.encode())} for name, text in files.items()]
        head = json.dumps({"page": "page", "files": listed})
        return self.request("upload", f"{head}\n{''.join(files.values())}".encode())

    def state_when(self, condition):
        states = []
        pause = threading.Event()

        def holds():
            states.append(self.post("beat"))
            return condition(states[-1]) or pause.wait(0.03)

        wait_until(holds, 90)
        return states[-1]

    def robot_when(self, condition, number=0):
        return self.state_when(lambda state: condition(state["robots"][number]))["robots"][number]

    def order(self, route, **fields):
        return self.post(route, ticket=self.post("beat")["order_ticket"], **fields)


def kinds(daemon):
    return [type(order).__name__ for order in daemon.pilot.orders]
