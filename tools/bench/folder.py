"""The path file that a bench leaves for `follow`."""

from hashlib import sha256
from pathlib import Path

from agent.geometry.waypoints import Waypoints
from profiles.errors import UserError
from tools.formats.path_csv import PathCsvWriter


def write_path(folder: Path, waypoints: Waypoints) -> Path:
    """Replaces a path.csv only if a bench wrote it and nobody has changed it since."""
    file, receipt = folder / "path.csv", folder / ".path.csv.sha256"

    def fingerprint() -> bytes:
        return sha256(file.read_bytes()).hexdigest().encode()

    if file.exists() and not (receipt.exists() and receipt.read_bytes() == fingerprint()):
        raise UserError(f"{file} is not the bench's own. Move it, or choose another --dir.")
    folder.mkdir(parents=True, exist_ok=True)
    assert waypoints.speed is not None  # a course always states its speeds
    with PathCsvWriter(file, overwrite=True) as writer:
        for lat, lon, speed in zip(waypoints.lat, waypoints.lon, waypoints.speed, strict=True):
            writer.add(float(lat), float(lon), float(speed))
    receipt.write_bytes(fingerprint())
    return file
