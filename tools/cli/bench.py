"""`fieldflock bench`."""

import signal
import sys
import time
from contextlib import ExitStack, suppress
from math import inf
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from agent.link.endpoints import DEFAULT_ENDPOINT, full_endpoint
from profiles.errors import UserError, plain
from tools.cli import options
from tools.cli.attending import handling_signals
from tools.cli.road_options import RobotsOption, VergeOption, WidthOption
from tools.cli.terminal import Keyboard, ProgressLine
from tools.sim.bench.session import BenchOptions, BenchSession, SoloSession
from tools.sim.bench.teams import OwnRoads, RoadsSession, TeamSession
from tools.sim.scenarios.team import find_alone, find_team

_DRIVER_WAITS_S = 10.0  # where there is no terminal to press Enter on
_REFRESH_S = 0.1


def command(
    name: Annotated[
        str, Argument(metavar="SCENARIO", help="From the list of `fieldflock sim`, or `roads`.")
    ] = "slope",
    file: Annotated[
        Path | None, Argument(metavar="ROADS", help="For `roads`: GeoJSON or OpenStreetMap.")
    ] = None,
    profile: options.SimulatedMachineOption = None,
    listen: Annotated[
        str, Option(metavar="ENDPOINT", help="Where the (first) daemon listens; loopback only.")
    ] = DEFAULT_ENDPOINT,
    folder: Annotated[
        Path, Option("--dir", metavar="DIR", help="For the path, and the daemons' logs.")
    ] = Path("fieldflock-bench"),
    duration: options.DurationOption = None,
    no_daemon: Annotated[
        bool, Option("--no-daemon", help="Only offer the ports; start the daemon yourself.")
    ] = False,
    by_hand: Annotated[
        bool, Option("--by-hand", help="A simulated person drives, so that you can `record`.")
    ] = False,
    faults: Annotated[
        list[str] | None,
        Option(
            "--fault",
            metavar="[ROBOT:]NAME@SECONDS[+DURATION]",
            help="Inject a fault, timed from setting off. Repeatable; a wrong name lists them.",
        ),
    ] = None,
    robots: RobotsOption = None,
    wear: options.WearOption = None,
    width: WidthOption = None,
    verge: VergeOption = None,
) -> None:
    """Run real daemons on simulated vehicles, to try every command without hardware."""
    options.check_duration(duration)
    options.check_folder("--dir", folder)
    at_terminal = sys.stdin and sys.stdin.isatty()
    when = "when you press Enter" if at_terminal else f"in {_DRIVER_WAITS_S:.0f} s"
    setup = BenchOptions(
        profile, full_endpoint(listen), folder, not no_daemon, by_hand, when, faults or (), _say
    )
    if file and name.lower() != "roads":
        raise UserError("only `bench roads` takes a file")
    if not file and (width, verge) != (None, None):
        raise UserError("--width and --verge are for `bench roads FILE`")
    roads = OwnRoads(file, verge, width) if file else None
    session = _session(name, robots, wear or [], setup, roads)
    endings = [signal.SIGINT, signal.SIGTERM]  # Ctrl-C and a kill end the bench in order
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # and a hang-up, unless under nohup
        endings.append(signal.SIGHUP)
    handling = handling_signals(signal.default_int_handler, *endings)
    with suppress(KeyboardInterrupt), handling, ExitStack() as stack:
        session.start(stack)
        _say(f"Type a fault here, such as {session.example_faults}; `clear` ends them all.")
        _say("Ctrl-C ends the bench.")
        _watch(session, duration or inf)
    session.summarise()


def _say(line: str) -> None:
    print(plain(line), flush=True)


def _session(
    name: str, robots: int | None, wear: list[str], setup: BenchOptions, roads: OwnRoads | None
) -> BenchSession:
    if name.lower() in ("dead-end", "airport", "networks", "campaign"):
        raise UserError(f"{name} runs only in `fieldflock sim`. For ploughs, try `bench roads`.")
    if name.lower() == "roads":
        if setup.by_hand or wear or (robots and not roads):
            raise UserError("--by-hand, --wear and, without a file, --robots are not for `roads`")
        return RoadsSession(setup, roads, robots)
    if team := find_team(name, robots):
        team = team.with_wear(wear)
        return TeamSession(team.all_of(setup.profile) if setup.profile else team, setup)
    return SoloSession(find_alone(name).with_wear(wear), setup)


def _watch(session: BenchSession, duration_s: float) -> None:
    """Pass typed lines to the session, and show its news and its truth."""
    keyboard, began = Keyboard(), time.monotonic()
    with ProgressLine() as progress:
        while (elapsed := time.monotonic() - began) < duration_s:
            session.supervise()
            typed, said = keyboard.lines(), []
            for line in filter(None, typed):
                try:
                    session.inject(line)
                except UserError as error:
                    said += str(error).split("\n")
            if "" in typed if sys.stdin.isatty() else elapsed >= _DRIVER_WAITS_S:
                session.release_driver()
            for line in said + session.news():
                progress.say(line)
            progress.show(f"Truth: {session.truth()}")
            time.sleep(_REFRESH_S)
