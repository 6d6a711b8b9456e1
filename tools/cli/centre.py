"""`fieldflock centre`."""

import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import msgspec
from typer import Argument, Exit, Option

from agent.link.peer_addresses import split_peers
from agent.schema.vehicles import VehicleSpec
from profiles.errors import UserError, plain
from profiles.loader import load_profile
from profiles.schema import Profile
from tools.cli import options
from tools.cli.attending import handling_signals
from tools.cli.road_options import VergeOption, WidthOption
from tools.cli.terminal import Keyboard, ProgressLine, show_result, warn
from tools.fleet.centre.commands import handle_command
from tools.fleet.centre.dispatcher import Dispatcher
from tools.fleet.centre.fleet_client import FleetClient
from tools.fleet.centre.jobs import SweepSettings
from tools.fleet.centre.ledger import Ledger, LedgerStore, RobotRecord, read_ledger
from tools.fleet.centre.messages import Notice, PolledStatus
from tools.fleet.centre.service import (
    CentreConsole,
    check_settings,
    in_reach,
    leave,
    on_terrain,
    serve,
)
from tools.fleet.centre.summary import (
    forecast,
    forecast_lines,
    skipped_lines,
    summary_lines,
    summary_of,
)
from tools.formats.roads import read_roads
from tools.planning.allocation.network import RoadNetwork

_DEFAULTS = SweepSettings()


def command(
    roads: Annotated[
        Path, Argument(metavar="ROADS", help="The road network: GeoJSON or OpenStreetMap.")
    ],
    robots: Annotated[
        list[str] | None,
        Option(
            "--robot", metavar="ENDPOINT", help=f"{options.ROBOT_HELP} Give one for each plough."
        ),
    ] = None,
    state: Annotated[
        Path | None,
        Option(metavar="FILE", help="Where progress is kept.", show_default="ROADS.state.json"),
    ] = None,
    afresh: Annotated[
        bool, Option("--afresh", help="It has snowed again: forget what was swept.")
    ] = False,
    plan_only: Annotated[
        bool, Option("--plan-only", help="Show the plan; move nothing and save nothing.")
    ] = False,
    as_json: Annotated[
        bool, Option("--json", help="Print the result as JSON, and notices on stderr too.")
    ] = False,
    overlap: Annotated[
        float, Option(metavar="M", help="Between neighbouring blades.")
    ] = _DEFAULTS.overlap_m,
    speed: Annotated[float, Option(metavar="M/S", help="Of a team.")] = _DEFAULTS.speed_m_s,
    park_within: Annotated[
        float, Option(metavar="M", help="How far an idle plough drives to park off the road.")
    ] = _DEFAULTS.parks_within_m,
    verge: VergeOption = None,
    width: WidthOption = None,
    count: Annotated[
        int | None,
        Option(
            "--robots", metavar="N", help="With --plan-only: plan for so many, with none running."
        ),
    ] = None,
    profile: Annotated[
        str | None, Option(metavar="NAME|FILE", help="Of those --robots.", show_default="plough")
    ] = None,
    dem: options.DemOption = None,
    dem_crs: options.DemCrsOption = None,
    dem_unit: options.DemUnitOption = None,
    slopes_only: options.SlopesOnlyOption = False,
    first: Annotated[
        list[str] | None,
        Option("--do", metavar="COMMAND", help="As if typed at the start. Repeatable."),
    ] = None,
    stop_on_exit: Annotated[
        bool, Option("--stop-on-exit", help="Stop the teams on Ctrl-C; else they go on.")
    ] = False,
    keys: options.KeysOption = None,
) -> None:
    """Have a fleet of ploughs sweep a network of roads. While it runs, type `help`."""
    settings = check_settings(SweepSettings(overlap, speed, park_within))
    if (count is not None or profile) and (robots or not plan_only or count is None):
        raise UserError("--robots N and --profile are for --plan-only, in place of any --robot")
    raster = options.named_dem(dem, dem_crs, dem_unit, slopes_only)
    network, file = read_roads(roads, verge, width), state or roads.with_suffix(".state.json")
    _introduce(network, roads, bool(robots) or count is not None, as_json)
    with ExitStack() as stack:
        store = None if plan_only else stack.enter_context(LedgerStore(file))
        ledger = read_ledger(file, network.origin)
        if afresh:
            ledger.forget_work()
        fleet = stack.enter_context(FleetClient(split_peers(robots or []), keys))
        if count is None:
            fleet.enrol(ledger)
            profiles, reports = [*fleet.profiles.values()], fleet.reports()
        else:
            profiles = [load_profile(profile or "plough")]
            reports = _imagined(network, ledger, profiles[0], count)
        progress = stack.enter_context(ProgressLine())
        if raster:
            network = on_terrain(network, raster, profiles, progress, warn)
        centre = Dispatcher(in_reach(network, ledger, reports), ledger, settings)
        if store is None:
            return _show_plan(centre, reports, first or [], as_json)
        for line in () if as_json else skipped_lines(centre.network.skipped):
            progress.say(line)
        endings = (signal.SIGTERM, signal.SIGHUP)
        heeded = [each for each in endings if signal.getsignal(each) != signal.SIG_IGN]  # nohup
        stack.enter_context(handling_signals(signal.default_int_handler, *heeded))
        try:
            serve(centre, fleet, store, _console(progress, as_json), first or ())
        except (KeyboardInterrupt, OSError) as error:
            progress.clear()
            farewell = leave(centre, fleet, stop_on_exit)
            if isinstance(error, OSError):
                raise UserError(f"{error.filename or file}: {error.strerror}. {farewell}") from None
            print(plain(f"{farewell} Run the same command again to go on."), file=sys.stderr)
            raise Exit(130) from None
    summary = summary_of(centre)
    show_result(summary, summary_lines(summary), as_json)
    if not summary.completed:
        area = sum(each.area_m2 for each in summary.left)
        raise UserError(f"{area:.1f} m² could not be swept")
    if not (as_json or centre.dispatched):
        print(plain(f"{file} says that all was swept before. To sweep again, add --afresh."))


def _introduce(network: RoadNetwork, roads: Path, has_fleet: bool, as_json: bool) -> None:
    for note in () if as_json else network.notes.lines:
        warn(note)
    if not has_fleet:
        raise UserError(
            f"{roads} is in order, with {len(network.roads)} roads and {len(network.junctions)} "
            "junctions. Name the ploughs, each with --robot ENDPOINT, or plan without any: "
            "--plan-only --robots N."
        )


def _imagined(
    network: RoadNetwork, ledger: Ledger, profile: Profile, count: int
) -> dict[str, PolledStatus]:
    """Put simulated ploughs in place of the ledger's, and return their reports."""
    from tools.sim.scenarios.roads import standing_fleet  # the simulator is slow to load

    reports = standing_fleet(network, profile, count)
    ledger.swept += [strip for task in ledger.tasks for strip in task.strips()]
    ledger.robots = {name: RobotRecord(build=VehicleSpec.of(profile)) for name in reports}
    ledger.tasks = []
    return reports


def _show_plan(
    centre: Dispatcher, reports: dict[str, PolledStatus], first: list[str], as_json: bool
) -> None:
    centre.fleet.update(reports)
    for line in first:
        handle_command(centre, line)
    show_result(plan := forecast(centre, reports), forecast_lines(plan), as_json)


def _console(progress: ProgressLine, as_json: bool) -> CentreConsole:
    def tell(notice: Notice) -> None:
        if as_json:
            print(msgspec.json.encode(notice).decode(), file=sys.stderr, flush=True)
            return
        first, *rest = notice.message.split("\n")
        for line in (f"{notice.time_s:6.0f} s  {first}", *(f"{'':10}{each}" for each in rest)):
            progress.say(line)

    show = (lambda _: None) if as_json else progress.show
    return CentreConsole(Keyboard().lines, tell, show, sys.stdin is not None and sys.stdin.isatty())
