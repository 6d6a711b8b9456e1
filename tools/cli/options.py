"""Options that many verbs take, so that each is spelt and checked in one way."""

from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from agent.link.endpoints import DEFAULT_ENDPOINT
from profiles.errors import UserError

if TYPE_CHECKING:
    from tools.formats.rasters.ground import Dem

ROBOT_HELP = "Where the daemon listens, or the name of a robot whose key is known."
PROFILE_HELP = "A shipped profile, or a TOML file."
LOGS_HELP = "Log files, or folders of them."

RobotOption = Annotated[
    str, Option("--robot", envvar="FIELDFLOCK_ROBOT", metavar="ENDPOINT", help=ROBOT_HELP)
]
RobotsOption = Annotated[
    list[str] | None,
    Option(
        "--robot",
        envvar="FIELDFLOCK_ROBOT",
        metavar="ENDPOINT",
        help=f"{ROBOT_HELP} Repeatable.",
        show_default=DEFAULT_ENDPOINT,
    ),
]
KeysOption = Annotated[
    Path | None,
    Option(
        "--keys",
        envvar="FIELDFLOCK_KEYS",
        metavar="DIR",
        help="The key folder.",
        show_default="~/.config/fieldflock/keys",
        readable=False,
    ),
]
WaitOption = Annotated[
    bool, Option("--wait", help="Stay until the job ends. Ctrl-C then stops the robot.")
]
JsonOption = Annotated[bool, Option("--json", help="Print only JSON.")]
ForceOption = Annotated[bool, Option("--force", help="Replace an output that exists.")]
DrawOption = Annotated[Path | None, Option(metavar="FILE", help="Draw it: .png, .svg or .pdf.")]
DurationOption = Annotated[
    float | None, Option(metavar="SECONDS", help="End after this long, not at Ctrl-C.")
]
ToleranceOption = Annotated[
    float | None,
    Option(
        metavar="M",
        help="Drive through float, gaps and false fixes while the sideways error is within this.",
    ),
]
OffsetOption = Annotated[
    float, Option(metavar="M", help="Drive this far left of the path; negative is right.")
]
LogsArgument = Annotated[list[Path], Argument(metavar="LOG", help=LOGS_HELP)]
# Unlike the --profile of the verbs that open devices, these two read no variable.
MachineOption = Annotated[str, Option(metavar="NAME|FILE", help=PROFILE_HELP)]
SimulatedMachineOption = Annotated[
    str | None, Option(metavar="NAME|FILE", help=PROFILE_HELP, show_default="the scenario's")
]
WearOption = Annotated[
    list[str] | None,
    Option(
        metavar="NAME", help="Give the machine defects: used, hydraulic, cheap-imu. Repeatable."
    ),
]
DemOption = Annotated[
    Path | None,
    Option(metavar="FILE", help="The ground's heights: a GeoTIFF or an ESRI ASCII grid."),
]
DemCrsOption = Annotated[
    str | None,
    Option(metavar="CRS", help="The raster's projection, such as EPSG:2154, if it has none."),
]
DemUnitOption = Annotated[
    str | None, Option(metavar="UNIT", help="The unit of its heights: m, cm, mm, ft or us-ft.")
]
SlopesOnlyOption = Annotated[
    bool, Option("--slopes-only", help="Take a raster that is too coarse to show a step.")
]
CorridorOption = Annotated[
    float, Option(metavar="M", help="How far either side of its line it may go round things.")
]


def check_duration(duration: float | None) -> None:
    if duration is not None and not duration > 0:
        raise UserError(f"--duration must be above 0 s, not {duration:g}")


def check_offset(offset: float) -> None:
    if not isfinite(offset):
        raise UserError(f"--offset must be a number of metres, not {offset}")


def check_drawing(file: Path | None) -> None:
    if file and file.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UserError(f"{file}: a drawing's name must end in .png, .svg or .pdf.")


def check_folder(option: str, folder: Path | None) -> None:
    if folder and folder.exists() and not folder.is_dir():
        raise UserError(f"{option} takes a folder, and {folder} is a file.")


def named_dem(
    file: Path | None, crs: str | None, unit: str | None, slopes_only: bool
) -> "Dem | None":
    if file is None:
        if crs is not None or unit is not None or slopes_only:
            raise UserError("--dem-crs, --dem-unit and --slopes-only go with --dem FILE")
        return None
    from tools.formats.rasters.ground import Dem

    return Dem(file, crs, unit, slopes_only)
