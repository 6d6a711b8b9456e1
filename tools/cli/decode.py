"""`fieldflock decode`: shows what the drivers make of a device's recorded bytes."""

import codecs
import json
import sys
from collections import Counter
from collections.abc import Iterator
from math import degrees, hypot
from pathlib import Path
from typing import Annotated, Any

import typer

from drivers.gnss.codec import combine, recorded_epochs
from drivers.gnss.epochs import Epoch
from drivers.imu.xsens import Sample, SampleReader
from drivers.readings import Fix
from profiles.errors import UserError

command = typer.Typer(help="Decode the bytes recorded from a device.", no_args_is_help=True)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The bytes as the device sent them.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]

_GNSS_ROW = "{:<12} {:>13} {:>14} {:<9} {:>9} {:>4} {:>6} {:>9} {:>11}"
_GNSS_TITLES = "utc lat lon fix alt_m sats age_s speed_m_s heading_deg"
_IMU_ROW = "{:>7}  {:>26}  {:>26}  {:>35}  {}"


@command.command()
def gnss(file: File, as_json: Json = False) -> None:
    """Print each valid epoch of an NMEA or UBX recording."""
    kinds: Counter[str] = Counter()
    without_fix = 0
    for epoch in recorded_epochs(_pieces(file)):
        if not isinstance(fix := combine(epoch), Fix):
            without_fix += 1
            continue
        if not kinds and not as_json:
            print(_GNSS_ROW.format(*_GNSS_TITLES.split()))
        kinds[fix.kind] += 1
        record = _fix_record(fix, epoch)
        print(json.dumps(record) if as_json else _fix_row(record))
    if not kinds and not without_fix:
        raise UserError(
            f"{file} holds no NMEA GGA or UBX NAV-PVT message with a right checksum. "
            "Is one of them enabled, and was the baud rate right?"
        )
    if not kinds:
        print(f"{file}: the receiver never had a fix (epochs: {without_fix})", file=sys.stderr)
    elif not as_json:
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
        print(f"Epochs: {counts}, {without_fix} without a fix")


@command.command()
def imu(file: File, as_json: Json = False) -> None:
    """Print each frame of an Xsens MTData2 recording, in the sensor's own axes."""
    reader, count = SampleReader(), 0
    for piece in _pieces(file):
        for sample in reader.feed(piece, 0.0):
            if not count and not as_json:
                titles = "counter", "rates_rad_s", "acceleration_m_s2", "euler_deg or quaternion"
                print(_IMU_ROW.format(*titles, "").rstrip())
            count += 1
            print(json.dumps(_sample_record(sample)) if as_json else _sample_row(sample))
    if not count:
        raise UserError(
            f"{file} holds no Xsens MTData2 frame with a right checksum. "
            "Was the sensor measuring, and was the baud rate right?"
        )


def _pieces(file: Path) -> Iterator[bytes]:
    try:
        with file.open("rb") as stream:
            piece = stream.read(4096)
            # Windows shells save redirected text as UTF-16; binary data may just begin like it.
            wide = piece.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            wide = wide and piece.count(0) > 0.45 * len(piece)
            while piece:
                yield piece.replace(b"\0", b"") if wide else piece
                piece = stream.read1(65536)
    except OSError as error:
        raise UserError(f"{file}: {error.strerror}") from error


def _fix_record(fix: Fix, epoch: Epoch) -> dict[str, Any]:
    minutes, milliseconds = divmod(epoch.utc_ms, 60_000)
    week_times = [each.week_ms for each in epoch.messages.values() if each.week_ms is not None]
    heading = None if fix.heading is None else round(90 - degrees(fix.heading), 5) % 360
    return {
        "utc": f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}",
        "itow_ms": week_times[0] if week_times else None,
        "lat": round(fix.lat, 11),
        "lon": round(fix.lon, 11),
        "fix": fix.kind,
        "altitude_m": _rounded(fix.altitude),
        "satellites": fix.satellites,
        "correction_age_s": fix.correction_age,
        "accuracy_m": _rounded(fix.accuracy),
        "velocity_east_m_s": fix.velocity and _rounded(fix.velocity[0]),
        "velocity_north_m_s": fix.velocity and _rounded(fix.velocity[1]),
        "heading_deg": _rounded(heading),
    }


def _fix_row(record: dict[str, Any]) -> str:
    east, north = record["velocity_east_m_s"], record["velocity_north_m_s"]
    return _GNSS_ROW.format(
        record["utc"],
        _cell(record["lat"], 9),
        _cell(record["lon"], 9),
        record["fix"],
        _cell(record["altitude_m"], 3),
        _cell(record["satellites"], 0),
        _cell(record["correction_age_s"], 1),
        _cell(None if east is None else hypot(east, north), 2),
        _cell(record["heading_deg"], 2),
    )


def _sample_record(sample: Sample) -> dict[str, Any]:
    oriented = bool(sample.euler_deg or sample.quaternion)
    return {
        "counter": sample.counter,
        "rates_rad_s": sample.rates,
        "acceleration_m_s2": sample.acceleration,
        "euler_deg": sample.euler_deg,
        "quaternion": sample.quaternion,
        "frame": sample.frame if oriented else None,
        "orientation_valid": oriented and sample.orientation_valid,
    }


def _sample_row(sample: Sample) -> str:
    def vector(values: tuple[float, ...] | None, decimals: int) -> str:
        return " ".join(f"{value:8.{decimals}f}" for value in values) if values else "-"

    orientation = sample.euler_deg or sample.quaternion
    note = sample.frame if sample.orientation_valid else "not valid"
    return _IMU_ROW.format(
        _cell(sample.counter, 0),
        vector(sample.rates, 4),
        vector(sample.acceleration, 3),
        vector(orientation, 3),
        note if orientation else "",
    ).rstrip()


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 5)


def _cell(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"
