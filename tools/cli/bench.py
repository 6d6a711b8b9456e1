"""`fieldflock bench`."""

import os
import select
import shlex
import signal
import sys
import time
from contextlib import ExitStack, closing, suppress
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from agent.link.endpoints import DEFAULT_ENDPOINT, full_endpoint
from profiles.errors import UserError
from profiles.loader import load_profile
from tools.bench.bench import Bench
from tools.bench.daemon import DaemonProcess
from tools.bench.folder import write_path
from tools.cli.terminal import ProgressLine, plain
from tools.sim.scenarios import find_scenario
from tools.sim.summary import figure_lines

_HAND_WAITS_S = 10.0  # where there is no terminal to press Enter on
_REFRESH_S = 0.2


def command(
    name: Annotated[
        str, typer.Argument(metavar="SCENARIO", help="`fieldflock sim` lists them.")
    ] = "slope",
    profile: Annotated[str, typer.Option(help="A shipped profile, or a TOML file.")] = "aroco",
    listen: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where the daemon listens; loopback only.")
    ] = DEFAULT_ENDPOINT,
    folder: Annotated[Path, typer.Option("--dir", help="For path.csv and daemon.log.")] = Path(
        "fieldflock-bench"
    ),
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="End after this long, not on Ctrl-C.")
    ] = None,
    no_daemon: Annotated[
        bool, typer.Option("--no-daemon", help="Only offer the ports; start the daemon yourself.")
    ] = False,
    by_hand: Annotated[
        bool, typer.Option("--by-hand", help="A simulated person drives, so that you can `record`.")
    ] = False,
) -> None:
    """Run the real daemon on a simulated vehicle, to try every command without hardware."""
    if duration is not None and not duration > 0:
        raise UserError(f"--duration must be above 0 s, not {duration:g}")
    scenario, endpoint = find_scenario(name), full_endpoint(listen)
    bench = Bench(scenario, load_profile(profile))
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                previous = signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, previous)
        stack.enter_context(bench)
        print(f"Simulated vehicle, {scenario.name}: {scenario.summary}", flush=True)
        options = ["--profile", profile, "--name", "bench", *bench.port_options]
        options += ["--listen", endpoint]
        daemon = None
        if no_daemon:
            print(f"Start the daemon with:\n  {plain(shlex.join(['fieldflock', 'run', *options]))}")
        else:
            daemon = stack.enter_context(closing(DaemonProcess(options, folder / "daemon.log")))
            daemon.wait_until_listening()
            print(plain(f"The daemon listens on {endpoint}, and logs to {daemon.log}."))
        # Only now: a bench that found its endpoint taken must leave the other one's path alone.
        _suggest(write_path(folder, scenario.waypoints(seed=0)), endpoint, by_hand)
        _watch(bench, daemon, duration or inf, by_hand)
    print("Where the simulated vehicle truly went, against the scenario's course:")
    print("\n".join(figure_lines(bench.machine.scorer.figures(), scenario.settling_m)))


def _suggest(path: Path, endpoint: str, by_hand: bool) -> None:
    calls = [["status"], ["follow", str(path)], ["stop"], ["resume"], ["cancel"]]
    if by_hand:
        calls = [["status"], ["record", str(path.with_name("taught.csv"))]]
    # Left to FIELDFLOCK_ROBOT, these commands could go to a real machine.
    implied = endpoint == DEFAULT_ENDPOINT and "FIELDFLOCK_ROBOT" not in os.environ
    robot = [] if implied else ["--robot", endpoint]
    print("In another terminal, in this folder, try:")
    for call in calls:
        print(f"  {plain(shlex.join(['fieldflock', *call, *robot]))}")
    if by_hand:
        when = "when you press Enter" if sys.stdin.isatty() else f"in {_HAND_WAITS_S:.0f} s"
        print(f"The driver sets off {when}. To follow the recording, start a new bench.")
    print("Ctrl-C ends the bench.", flush=True)


def _watch(bench: Bench, daemon: DaemonProcess | None, duration_s: float, by_hand: bool) -> None:
    progress, began, arrived = ProgressLine(), time.monotonic(), False
    try:
        while (elapsed := time.monotonic() - began) < duration_s:
            if daemon:
                daemon.check()
            if not bench.alive:
                raise UserError("the simulated vehicle failed")
            if by_hand and not bench.hand and _driver_may_go(elapsed):
                bench.drive_by_hand()
            if bench.hand and bench.hand.finished and not arrived:
                arrived = True
                progress.say("The driver has reached the end of the course.")
            mark = bench.machine.scorer.marks[-1]
            progress.show(
                f"Truth: {mark.along_m:5.1f} m along, {mark.truth.speed:5.2f} m/s, "
                f"lateral error {100 * mark.lateral_m:+.1f} cm"
            )
            time.sleep(_REFRESH_S)
    finally:
        progress.clear()


def _driver_may_go(elapsed_s: float) -> bool:
    if not sys.stdin.isatty():
        return elapsed_s >= _HAND_WAITS_S
    if not select.select([sys.stdin], [], [], 0)[0]:
        return False
    sys.stdin.readline()
    return True
