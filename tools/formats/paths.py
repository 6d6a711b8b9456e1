"""Reads a path file of any known format."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from agent.geometry.waypoints import Waypoints
from profiles.errors import UserError
from profiles.text import MEGABYTE, read_text
from tools.formats.path_csv import parse_csv
from tools.formats.path_geojson import parse_geojson

MAX_BYTES = 100 * MEGABYTE


class PathFormat(NamedTuple):
    name: str
    recognises: Callable[[str], bool]  # from the first character that is not blank
    parse: Callable[[str, str], Waypoints]  # from the text and the file's name


# The content decides, since files get renamed. The first format that recognises it reads it.
FORMATS = (
    PathFormat("GeoJSON", lambda text: text.startswith("{"), parse_geojson),
    PathFormat("CSV", lambda text: not text.startswith("<"), parse_csv),
)


def read_waypoints(file: Path) -> Waypoints:
    text = read_text(file, MAX_BYTES)
    content = text.lstrip()
    if not content:
        raise UserError(f"{file} is empty.")
    for path_format in FORMATS:
        if path_format.recognises(content):
            return path_format.parse(text, str(file))
    names = " or ".join(path_format.name for path_format in FORMATS)
    raise UserError(f"{file} is not a path in a format that fieldflock reads: {names}.")
