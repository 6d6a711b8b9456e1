"""Reads a path file of any known format."""

from pathlib import Path

from agent.geometry.waypoints import Waypoints
from tools.formats.path_csv import parse_csv
from tools.formats.path_geojson import parse_geojson
from tools.formats.table import Format, is_json, is_table, read_any

FORMATS = (Format("GeoJSON", is_json, parse_geojson), Format("CSV", is_table, parse_csv))


def read_waypoints(file: Path) -> Waypoints:
    return read_any(file, FORMATS, "path")
