"""`fieldflock map`."""

import signal
from contextlib import AbstractContextManager, ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from agent.link.endpoints import DEFAULT_ENDPOINT
from profiles.errors import UserError
from tools.analysis.logs.reader import open_logs
from tools.analysis.map.background import MapBackground
from tools.analysis.map.live import LiveSource
from tools.analysis.map.logged import LogSource
from tools.analysis.map.server import MapServer
from tools.cli.attending import terminating_as_interrupt
from tools.cli.options import KeysOption, RobotsOption
from tools.cli.terminal import counting_ticks, note, warn
from tools.client import Robot

if TYPE_CHECKING:
    from tools.formats.rasters.orthophoto import Orthophoto

DEFAULT_PORT = 8770
SLOW_PHOTO_BYTES = 100_000_000  # from which reading it may take some seconds


def command(
    context: Context,
    logs: Annotated[
        list[Path] | None,
        Argument(metavar="LOG", help="Log files or folders to show, not live robots."),
    ] = None,
    endpoints: RobotsOption = None,
    keys: KeysOption = None,
    control: Annotated[
        bool,
        Option(
            "--control", help="Let the page stop, resume and start robots. Needs a control key."
        ),
    ] = False,
    background: Annotated[
        Path | None, Option(metavar="FILE", help="A GeoTIFF orthophoto to put under the map.")
    ] = None,
    port: Annotated[
        int, Option(min=0, max=65535, metavar="N", help="On 127.0.0.1; 0 takes any free one.")
    ] = DEFAULT_PORT,
) -> None:
    """Serve a map of robots, live or from logs, to this computer. Only --control commands them."""
    given = context.get_parameter_source("endpoints")
    if logs and given and given.name == "COMMANDLINE":
        raise UserError("a map shows either logs or live robots; leave out --robot, or the logs")
    if logs and control:
        raise UserError("--control is for live robots; leave it out, or the logs")
    with terminating_as_interrupt(signal.SIGHUP), ExitStack() as stack:
        photo = stack.enter_context(_open_photo(background)) if background else None
        if logs:
            server = stack.enter_context(MapServer(port))
            server.source = _read(logs)
        else:
            labels = endpoints or [DEFAULT_ENDPOINT]
            live = LiveSource({label: Robot(label, keys=keys) for label in labels})
            if control:
                server = _control_server(port, live, keys, stack)
            else:
                server = stack.enter_context(MapServer(port))
            server.source = live
            stack.enter_context(live.polling())
        if photo:
            server.background = stack.enter_context(MapBackground(photo, server.source.frame))
        with suppress(KeyboardInterrupt):
            print(f"The map is at {server.start_url} until Ctrl-C.", flush=True)
            if control:
                print("Whoever has that address can move the robots.", flush=True)
            server.serve_forever()


def _control_server(port: int, live: LiveSource, keys: Path | None, stack: ExitStack) -> MapServer:
    # Only here, so that a map that only looks does not even load the orders.
    from tools.analysis.map.control.controller import MapController
    from tools.analysis.map.control.routes import ControlServer

    server = stack.enter_context(ControlServer(port))
    server.controller = stack.enter_context(MapController(live, keys))
    for warning in server.controller.check_keys():
        warn(warning)
    return server


def _open_photo(file: Path) -> AbstractContextManager["Orthophoto"]:
    if find_spec("rasterio") is None:
        raise UserError("--background needs rasterio: pip install 'fieldflock[elevation]'")
    from tools.formats.rasters.orthophoto import open_orthophoto

    if file.is_file() and file.stat().st_size > SLOW_PHOTO_BYTES:
        note(f"Reading {file}. Overviews, from gdaladdo, make a large photo quicker.")
    return open_orthophoto(file)


def _read(paths: list[Path]) -> LogSource:
    logs = open_logs(paths)
    try:
        with counting_ticks() as show:
            return LogSource(logs, show)
    finally:
        for remark in filter(None, (log.remark for log in logs)):
            note(remark)
