"""`fieldflock plan`."""

from math import radians
from pathlib import Path
from typing import Annotated, Literal

from msgspec.structs import replace
from typer import Argument, Option, Typer

from agent.geometry.articulated_poses import checked_point
from agent.geometry.spot_turns import with_arcs_only
from profiles.errors import UserError, quoted
from profiles.loader import load_profile
from profiles.schema import Profile
from tools.analysis.plan_output import write_field_plan, write_turn_plan
from tools.analysis.report.plans import report_turn, simulated_lines
from tools.cli.options import DrawOption, ForceOption, JsonOption, MachineOption, check_drawing
from tools.cli.terminal import ProgressLine, show_result, warn
from tools.formats.jobs import job_parts
from tools.formats.saving import check_destinations
from tools.formats.source import checked_anchor
from tools.formats.writing import is_geojson_plan
from tools.planning.coverage.assignment import formation_file, plan_files
from tools.planning.coverage.field import CoverageOptions
from tools.planning.coverage.options import MAX_ROBOTS, MIN_SPEED_M_S, WIDTHS_M, check_range
from tools.planning.turns.turn_plan import plan_turn
from tools.sim.plan_check import simulate_plan

command = Typer(help="Plan a headland turn, or a whole field.")

MAX_SPACING_M = 200.0
MAX_HEADLAND_M = 500.0

Output = Annotated[
    Path,
    Option(
        "--output", "-o", metavar="FILE", help="The plan: .geojson, or .csv for the line alone."
    ),
]
KindOption = Annotated[
    Literal["fishtail", "trailer", "loop", "spot", "auto"],
    Option(help="A loop never reverses; spot is for a skid steer; auto needs the least headland."),
]
PointOption = Annotated[
    Literal["axle", "trailer"], Option(help="Whose line to write: the rear or trailer axle's.")
]


@command.command()
def turn(
    track: Annotated[Path, Argument(metavar="TRACK", help="The path to turn at the end of.")],
    spacing: Annotated[
        float, Option(metavar="M", help="Come back this far to the left; negative is right.")
    ],
    output: Output,
    profile: MachineOption = "aroco",
    kind: KindOption = "auto",
    point: PointOption = "axle",
    speed: Annotated[
        float | None, Option(metavar="M/S", help="In place of the track's speeds.")
    ] = None,
    draw: DrawOption = None,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Write a track, a turn at its end, and the whole return track."""
    machine = load_profile(profile)
    check_range("--spacing", spacing, -MAX_SPACING_M, MAX_SPACING_M, "m")
    _check_options(machine, point, speed, output, draw)
    check_destinations([output, *filter(None, [draw])], [track], force)
    route = job_parts(track, with_arcs_only(machine), point, warn).route
    plan = plan_turn(route, machine, spacing, kind, point, speed)
    report = report_turn(plan, str(output), spacing, point)
    write_turn_plan(plan, route.origin, report, output, draw)
    lines = report.lines()
    if point == "trailer" and not is_geojson_plan(output):
        lines.append("It is the trailer's line: follow it with --point trailer.")
    show_result(report, lines, as_json)


@command.command()
def field(
    boundary: Annotated[
        Path, Argument(metavar="BOUNDARY", help="The field's boundary, holes and all.")
    ],
    width: Annotated[float, Option(metavar="M", help="That one robot works in a pass.")],
    output: Output,
    profile: MachineOption = "aroco",
    ab: Annotated[
        Path | None, Option(metavar="FILE", help="A straight path that one pass lies on.")
    ] = None,
    direction: Annotated[
        float | None,
        Option(metavar="DEG", help="Of the passes, clockwise from north. Else the best."),
    ] = None,
    along: Annotated[
        Path | None, Option(metavar="FILE", help="A recorded line, curved or not, to follow.")
    ] = None,
    along_edge: Annotated[
        bool, Option("--along-edge", help="The passes follow the longest side, curved or not.")
    ] = False,
    headland: Annotated[
        float | None, Option(metavar="M", help="Its depth all round. Else what the turns need.")
    ] = None,
    whole: Annotated[
        bool, Option("--whole", help="Work the headland too, in laps round the edge and the holes.")
    ] = False,
    laps: Annotated[
        Literal["last", "first"] | None,
        Option(help="With --whole: after the passes, or before them.", show_default="last"),
    ] = None,
    round_corners: Annotated[
        bool, Option("--round-corners", help="With --whole: do not reverse or loop into corners.")
    ] = False,
    start: Annotated[
        str | None, Option(metavar="LAT,LON", help="Begin and end near here, such as the gate.")
    ] = None,
    kind: KindOption = "auto",
    point: PointOption = "axle",
    speed: Annotated[
        float | None, Option(metavar="M/S", help="On the passes. Else the profile's cruise.")
    ] = None,
    robots: Annotated[int, Option(metavar="N", help="How many share the field.")] = 1,
    team: Annotated[
        Literal["blocks", "echelon"],
        Option(help="A block and a plan for each robot, or all side by side on one."),
    ] = "blocks",
    draw: DrawOption = None,
    simulate: Annotated[
        bool, Option("--simulate", help="Then drive it in the simulator, and score that.")
    ] = False,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Write the passes, turns and laps for a field. Its boundary becomes the geofence."""
    machine = load_profile(profile)
    check_range("--width", width, *WIDTHS_M, "m")
    check_range("--direction", direction, -360, 360, "degrees")
    check_range("--headland", headland, 0, MAX_HEADLAND_M, "m")
    check_range("--robots", robots, 1, MAX_ROBOTS, "robots")
    _check_options(machine, point, speed, output, draw)
    ways = {
        "--ab": ab,
        "--direction": direction is not None,
        "--along": along,
        "--along-edge": along_edge,
    }
    given = [name for name, value in ways.items() if value]
    if len(given) > 1:
        raise UserError(f"{given[0]} and {given[1]} both set the direction. Give one.")
    if (laps or round_corners) and not whole:
        raise UserError(f"{'--laps' if laps else '--round-corners'} goes with --whole.")
    options = CoverageOptions(
        width=width,
        speed=speed or machine.control.cruise_speed_m_s,
        choice=kind,
        point=point,
        direction=None if direction is None else radians(90 - direction),
        along_edge=along_edge,
        headland=headland,
        whole=whole,
        laps_first=laps == "first",
        fill_corners=not round_corners,
        robots=robots,
        team=team,
    )
    files, formation = plan_files(output, options), formation_file(output, options)
    if (simulate or formation) and not is_geojson_plan(output):
        option = "--simulate" if simulate else "--team echelon"
        raise UserError(f"{option} needs the work sections and the boundary: write a .geojson.")
    if formation and point == "trailer":
        raise UserError("A team in echelon keeps its rear axles on the line. Leave out --point.")
    inputs = [boundary, *filter(None, [ab, along])]
    check_destinations([*files, *filter(None, [formation, draw])], inputs, force)

    def check_files(names: list[Path]) -> None:
        if simulate and not set(files) <= set(names):
            raise UserError("The plan takes several jobs, and --simulate drives one. Leave it out.")
        check_destinations(names, inputs, force)

    gate = None if start is None else _position(start)
    written = write_field_plan(
        boundary,
        ab,
        machine,
        options,
        output,
        draw,
        warn,
        guide_file=along,
        gate=gate,
        check_files=check_files,
    )
    report = written.report
    said = report.lines() + _advice(machine, boundary, output, point)
    if not simulate:
        return show_result(report, said, as_json)
    progress = ProgressLine()
    work = simulate_plan(written, lambda share: progress.show(f"Simulating: {100 * share:.0f} %"))
    progress.clear()
    show_result(replace(report, simulated=work), said + simulated_lines(work), as_json)
    if not work.completed:
        raise UserError(work.stop_reason)


def _position(text: str) -> tuple[float, float]:
    try:
        lat, lon = map(float, text.split(","))
    except ValueError:
        raise UserError(
            f"--start takes LAT,LON in degrees with decimal points, not {quoted(text)}."
        ) from None
    return checked_anchor((lat, lon, 0.0), "--start")[:2]


def _advice(machine: Profile, boundary: Path, output: Path, point: str) -> list[str]:
    """Return what `follow` must be told about this plan."""
    if not is_geojson_plan(output):
        flags = [f"--fence {boundary}"] * (not machine.drive.by_person)
        flags += ["--point trailer"] * (point == "trailer")
        advice = f": follow it with {' '.join(flags)}" * bool(flags)
        return [f"A CSV has no work sections and no boundary{advice}."]
    if machine.drive.by_person:
        return [f"{machine.name} cannot brake for the boundary: follow it with --no-fence."]
    return []


def _check_options(
    machine: Profile, point: str, speed: float | None, output: Path, draw: Path | None
) -> None:
    checked_point(point, machine)
    check_range("--speed", speed, MIN_SPEED_M_S, machine.drive.max_speed_m_s, "m/s")
    is_geojson_plan(output)
    check_drawing(draw)
