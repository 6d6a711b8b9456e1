"""The routes that take orders. Only a map that was started with --control has them."""

import secrets
from collections.abc import Callable
from hmac import compare_digest
from http import HTTPStatus
from typing import Any

import msgspec

from profiles.errors import UserError, plain
from profiles.text import MEGABYTE
from tools.analysis.map.control import messages
from tools.analysis.map.control.controller import MapController
from tools.analysis.map.control.draft import MAX_UPLOAD_BYTES, FileDraft
from tools.analysis.map.server import JSON, MapHandler, MapServer, page_files

TOKEN_HEADER = "X-Fieldflock-Token"
TOKEN_BYTES = 24
MAX_REQUEST_BYTES = 32 * 1024  # of an order, or of an upload's first line
UPLOAD = "/control/upload"
_PLACE = b"<!-- control -->"  # in index.html
_ROUTES: dict[str, tuple[type, Callable[[MapController, Any], None]]] = {
    "/control/beat": (messages.PageBeat, MapController.beat),
    "/control/stop": (messages.PageStop, MapController.stop),
    "/control/cancel": (messages.PageCancel, MapController.cancel),
    "/control/resume": (messages.PageResume, MapController.resume),
    "/control/preview": (messages.PreviewSettings, MapController.preview),
    "/control/discard": (messages.PageDiscard, MapController.discard),
    "/control/prepare": (messages.PagePrepare, MapController.prepare),
    "/control/start": (messages.PageStart, MapController.start),
}


class ControlServer(MapServer):
    controller: MapController  # set it before serving

    def __init__(self, port: int) -> None:
        super().__init__(port, _ControlHandler)
        self.token = secrets.token_urlsafe(TOKEN_BYTES)
        self.page |= page_files("control")
        kind, index = self.page["/"]
        controls = self.page.pop("/control/controls.html")[1]
        self.page["/"] = self.page["/index.html"] = kind, index.replace(_PLACE, controls)

    @property
    def start_url(self) -> str:
        """A browser sends the fragment to no server, and puts it in no Referer."""
        return f"{self.url}#token={self.token}"


class _ControlHandler(MapHandler):
    """It answers no OPTIONS, so a browser lets no other site send the token's header."""

    server: ControlServer

    def do_POST(self) -> None:  # noqa: N802 - http.server's name
        if refusal := self._refusal():
            self.close_connection = True  # the body is unread
            return self.refuse(*refusal)
        controller, length = self.server.controller, int(self.headers["Content-Length"])
        try:
            if self.path == UPLOAD:
                page = self._take_upload(length)
            else:
                kind, act = _ROUTES[self.path]
                request: Any = msgspec.json.decode(self.rfile.read(length), type=kind)
                act(controller, request)
                page = request.page
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            return self.refuse(HTTPStatus.BAD_REQUEST, plain(f"That is not readable: {error}"))
        except UserError as error:
            return self.refuse(HTTPStatus.CONFLICT, plain(error))
        self.send(HTTPStatus.OK, JSON, msgspec.json.encode(controller.view(page)))

    def _refusal(self) -> tuple[HTTPStatus, str] | None:
        headers = self.headers
        # The origin is that of the Host, so that a forwarded port works.
        own = self.has_own_host() and headers.get_all("Origin") == [f"http://{headers['Host']}"]
        if not own or headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
            return HTTPStatus.FORBIDDEN, "Orders are taken only from the map's own page."
        token = headers.get(TOKEN_HEADER, "").encode(errors="replace")
        if not compare_digest(token, self.server.token.encode()):
            return HTTPStatus.UNAUTHORIZED, "Open the whole address that `fieldflock map` printed."
        if self.path != UPLOAD and self.path not in _ROUTES:
            return HTTPStatus.NOT_FOUND, "The map has no such order."
        length = headers.get("Content-Length", "")
        if not (length.isascii() and length.isdigit() and len(length) < 20):
            return HTTPStatus.LENGTH_REQUIRED, "The request must state its length."
        if int(length) > MAX_REQUEST_BYTES + MAX_UPLOAD_BYTES * (self.path == UPLOAD):
            limit = f"files may have {MAX_UPLOAD_BYTES // MEGABYTE} MB in all"
            return HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"That is too large: {limit}."
        return None

    def _take_upload(self, length: int) -> str:
        self.close_connection = True  # after an error, a part is unread
        controller = self.server.controller
        head = self.rfile.readline(min(length, MAX_REQUEST_BYTES))
        upload = msgspec.json.decode(head, type=messages.PageUpload)
        if sum(file.size for file in upload.files) != length - len(head):
            raise ValueError("the files' sizes do not add up")
        controller.replace_draft(FileDraft(upload, self.rfile.read, controller.frame))
        return upload.page
