"""`fieldflock plan`."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
import typer

from agent.geometry.hitched import checked_point
from agent.planning.headland import plan_turn
from profiles.errors import UserError
from profiles.loader import load_profile
from profiles.schema import Profile
from tools.cli.terminal import plain
from tools.formats.plan_writing import holds_all, plan_text
from tools.formats.plans import job_parts
from tools.plans.saving import check_destinations, save
from tools.plans.turn_report import report_turn

command = typer.Typer(
    help="Plan a headland turn, or a whole field.", no_args_is_help=True, rich_markup_mode=None
)

WIDEST_SPACING_M = 200.0
SLOWEST_M_S = 0.1
PICTURES = (".png", ".svg", ".pdf")

Output = Annotated[
    Path,
    typer.Option(
        "--output", "-o", metavar="FILE", help="The plan: .geojson, or .csv for the line alone."
    ),
]
ProfileOption = Annotated[
    str, typer.Option("--profile", metavar="NAME", help="A shipped profile, or a TOML file.")
]
KindOption = Annotated[
    Literal["fishtail", "trailer", "loop", "auto"],
    typer.Option(help="A loop never reverses; auto takes what needs the least headland."),
]
PointOption = Annotated[
    Literal["axle", "trailer"],
    typer.Option(help="Whose line to write: the rear or trailer axle's."),
]
DrawOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the plan: .png, .svg or .pdf.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]


@command.command()
def turn(
    track: Annotated[Path, typer.Argument(help="The path to turn at the end of: CSV or GeoJSON.")],
    spacing: Annotated[
        float, typer.Option(metavar="M", help="Come back this far to the left; negative is right.")
    ],
    output: Output,
    profile: ProfileOption = "aroco",
    kind: KindOption = "auto",
    point: PointOption = "axle",
    speed: Annotated[
        float | None, typer.Option(metavar="M/S", help="In place of the track's speeds.")
    ] = None,
    draw: DrawOption = None,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Write a track, a turn at its end, and the whole return track."""
    machine = load_profile(profile)
    _check_range("--spacing", spacing, -WIDEST_SPACING_M, WIDEST_SPACING_M, "m")
    _check_options(machine, point, speed, output, draw)
    check_destinations([output, *filter(None, [draw])], [track], force)
    route = job_parts(track, machine, point).route
    plan = plan_turn(route, machine, spacing, kind, point, speed)
    report = report_turn(plan, str(output), spacing, point)
    contents = {output: plan_text(output, plan.line, route.origin, point).encode()}
    if draw:
        from tools.plans.drawing import draw_turn

        contents[draw] = draw_turn(plan, plain(report.title), draw)
    save(contents)
    lines = report.lines()
    if point == "trailer" and not holds_all(output):
        lines.append("It is the trailer's line: follow it with --point trailer.")
    _show(report, lines, as_json)


def _check_range(option: str, value: float | None, least: float, most: float, unit: str) -> None:
    if value is not None and not least <= value <= most:
        raise UserError(f"{option} must be from {least:g} to {most:g} {unit}, not {value:g}.")


def _check_options(
    machine: Profile, point: str, speed: float | None, output: Path, draw: Path | None
) -> None:
    checked_point(point, machine)
    _check_range("--speed", speed, SLOWEST_M_S, machine.drive.max_speed_m_s, "m/s")
    holds_all(output)
    if draw and draw.suffix.lower() not in PICTURES:
        raise UserError(f"{draw}: a drawing's name must end in .png, .svg or .pdf.")


def _show(report: msgspec.Struct, lines: list[str], as_json: bool) -> None:
    print(msgspec.json.encode(report).decode() if as_json else "\n".join(map(plain, lines)))
