"""Reads one path from a file of any known format."""

from collections.abc import Callable
from pathlib import Path

from agent.geometry.waypoints import Waypoints
from tools.formats.contents import Contents
from tools.formats.coordinates import check_path_strays
from tools.formats.reading import placed, read_contents

Warn = Callable[[str], None]


def read_waypoints(file: Path, warn: Warn | None = None) -> Waypoints:
    """`file` may end in `#CHOICE` and `@LAT,LON`. `warn` hears what the reader assumed."""
    return path_of(read_contents(file), warn)


def path_of(contents: Contents, warn: Warn | None = None) -> Waypoints:
    (path,) = contents.path().read()
    check_path_strays(placed(path, contents))
    if warn:
        for note in path.notes:
            warn(f"{contents.source.file}: {note}")
    return path
