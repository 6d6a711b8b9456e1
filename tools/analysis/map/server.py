"""Serves the page and its data, on loopback, to GET alone. control/routes.py adds orders."""

import errno
import os
import re
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from math import isfinite
from pathlib import PurePath
from socketserver import ThreadingTCPServer
from urllib.parse import parse_qsl

import msgspec

from profiles.errors import UserError, plain
from tools.analysis.map.background import MapBackground
from tools.analysis.map.scene import MapSource

ADDRESS = "127.0.0.1"
MAP_FORMAT = 1  # between this server and its own page

# Another site can point a name of its own at 127.0.0.1, but cannot send one of these. The port is
# free, so that the page can be reached through a forwarded one.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
JSON, _TEXT = "application/json", "text/plain; charset=utf-8"
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def page_files(*folders: str) -> dict[str, tuple[str, bytes]]:
    """Return the content type and body of each file in a folder of the page, by its address."""
    return {
        "/".join(["", *folders, file.name]): (_TYPES[suffix], file.read_bytes())
        for file in files("tools.analysis.map").joinpath("page", *folders).iterdir()
        if (suffix := PurePath(file.name).suffix) in _TYPES
    }


class MapServer(ThreadingTCPServer):
    """The HTTP server. It binds at once, to report a port in use before hours of log are read."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 32
    source: MapSource  # set it before serving
    background: MapBackground | None = None

    def __init__(self, port: int, handler: "type[MapHandler] | None" = None) -> None:
        try:
            super().__init__((ADDRESS, port), handler or MapHandler)
        except OSError as error:
            hint = "is another map running? Give" if error.errno == errno.EADDRINUSE else "give"
            raise UserError(
                f"cannot serve on port {port}: {error.strerror}; {hint} another --port"
            ) from None
        self.url = f"http://{ADDRESS}:{self.server_address[1]}/"
        self._run = os.urandom(8).hex()  # a page that sees this change starts afresh
        self.page = page_files()
        self.page["/"] = self.page["/index.html"]

    @property
    def start_url(self) -> str:
        """The address for the operator to open."""
        return self.url

    def answer(self, path: str, query: dict[str, str]) -> tuple[str, bytes]:
        """Return a content type and body. Raises LookupError, or ValueError for a bad number."""
        source = self.source
        match path:
            case "/reel":
                return JSON, msgspec.json.encode(source.timeline)
            case "/scene":
                if not isfinite(at := float(query.get("at", 0))):
                    raise ValueError(at)
                fields = {"format": MAP_FORMAT, "run": self._run, "scene": source.scene(at)}
                return JSON, msgspec.json.encode(fields)
            case "/drawing":
                return JSON, source.frame.drawings[_count(query["number"])]
            case "/track":
                rows = source.tracks[_count(query["robot"])].rows(_count(query["first"]))
                return "application/octet-stream", rows
            case "/background":
                return JSON, msgspec.json.encode(self.background and self.background.layout())
            case "/tile" if self.background:
                place = (int(query[key]) for key in ("level", "column", "row"))
                return "image/png", self.background.tile(*place)
        return self.page[path]

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(error := sys.exception(), OSError):  # which is a tab being closed
            print(f"fieldflock: the map failed on a request: {error!r}", file=sys.stderr)


def _count(text: str) -> int:
    if (number := int(text)) < 0:
        raise ValueError(text)
    return number


class MapHandler(BaseHTTPRequestHandler):
    """The base class answers every other method with 501."""

    server: MapServer
    protocol_version = "HTTP/1.1"
    timeout = 30
    disable_nagle_algorithm = True

    def has_own_host(self) -> bool:
        hosts = self.headers.get_all("Host", [])
        return len(hosts) == 1 and bool(_OWN_HOST.fullmatch(hosts[0]))

    def do_GET(self) -> None:
        if not self.has_own_host():
            return self.refuse(HTTPStatus.FORBIDDEN, f"Open {self.server.url}")
        path, _, query = self.path.partition("?")
        try:
            kind, body = self.server.answer(path, dict(parse_qsl(query)))
        except LookupError:
            return self.refuse(HTTPStatus.NOT_FOUND, "The map has no such thing.")
        except ValueError:
            return self.refuse(HTTPStatus.BAD_REQUEST, "That is not a usable number.")
        except UserError as error:
            return self.refuse(HTTPStatus.INTERNAL_SERVER_ERROR, plain(error))
        self.send(HTTPStatus.OK, kind, body)

    def end_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        super().end_headers()

    def log_message(self, format: str, *args: object) -> None:
        """The page asks several times a second."""

    def refuse(self, status: HTTPStatus, sentence: str) -> None:
        self.send(status, _TEXT, f"{sentence}\n".encode())

    def send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)
