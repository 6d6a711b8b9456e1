"""`fieldflock bench`."""

import os
import shlex
import signal
import sys
import time
from contextlib import ExitStack, closing, suppress
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer
from msgspec.structs import replace

from agent.link.endpoints import DEFAULT_ENDPOINT, full_endpoint
from profiles.errors import UserError
from profiles.loader import load_profile, override, parse_setting
from tools.bench.bench import Bench
from tools.bench.daemon import DaemonProcess
from tools.bench.folder import write_fence, write_path
from tools.bench.keyboard import Keyboard
from tools.bench.relay import Relay
from tools.bench.status_frame import status_settings
from tools.cli.terminal import ProgressLine, plain
from tools.sim.fences import corridor
from tools.sim.injections import FENCE_INJECTIONS, INJECTIONS, Planned, parse_fault
from tools.sim.scenarios import find_scenario
from tools.sim.summary import figure_lines

_HAND_WAITS_S = 10.0  # where there is no terminal to press Enter on
_REFRESH_S = 0.1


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
    faults: Annotated[
        list[str] | None,
        typer.Option(
            "--fault",
            metavar="NAME@SECONDS[+DURATION]",
            help="Inject a fault, timed from setting off. Repeatable; a wrong name lists them.",
        ),
    ] = None,
) -> None:
    """Run the real daemon on a simulated vehicle, to try every command without hardware."""
    if duration is not None and not duration > 0:
        raise UserError(f"--duration must be above 0 s, not {duration:g}")
    scenario, endpoint = find_scenario(name), full_endpoint(listen)
    scenario = replace(scenario, faults=tuple(map(parse_fault, faults or ())))
    machine = load_profile(profile)
    relayed = any(INJECTIONS[fault.name].damage.link_cut for fault in scenario.faults)
    for fault in scenario.faults:
        _check_possible(fault, not no_daemon, relayed)
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                previous = signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, previous)
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="fieldflock-bench-")))
        settings = status_settings(machine, scratch)
        bench = Bench(scenario, override(machine, dict(map(parse_setting, settings))))
        stack.enter_context(bench)
        listening = endpoint
        if relayed:
            relay = Relay(endpoint, lambda: bench.machine.plant.damage.link_cut)
            listening = stack.enter_context(closing(relay)).far_endpoint
        print(f"Simulated vehicle, {scenario.name}: {scenario.summary}", flush=True)
        options = ["--profile", profile, "--name", "bench", *bench.port_options]
        options += ["--listen", listening, *(word for each in settings for word in ("--set", each))]
        daemon = None
        if no_daemon:
            print(f"Start the daemon with:\n  {plain(shlex.join(['fieldflock', 'run', *options]))}")
        else:
            daemon = stack.enter_context(closing(DaemonProcess(options, folder / "daemon.log")))
            daemon.wait_until_listening()
            print(plain(f"The daemon listens on {endpoint}, and logs to {daemon.log}."))
        # Only now: a bench that found its endpoint taken must leave the other one's path alone.
        path = write_path(folder, scenario.waypoints(seed=0))
        fence = write_fence(folder, corridor(scenario, machine.body), scenario.course.origin)
        fenced = any(fault.name in FENCE_INJECTIONS for fault in scenario.faults)
        guards = ["--fence", str(fence)] * fenced + ["--heartbeat", "2"] * relayed
        _suggest(path, guards, endpoint, by_hand)
        _watch(bench, daemon, duration or inf, by_hand, relayed)
    print("Where the simulated vehicle truly went, against the scenario's course:")
    print("\n".join(figure_lines(bench.machine.scorer.figures(), scenario.settling_m)))


def _check_possible(fault: Planned, own_daemon: bool, relayed: bool) -> None:
    damage = INJECTIONS[fault.name].damage
    if damage.frozen and not own_daemon:
        raise UserError(f"{fault.name} freezes the bench's own daemon: leave out --no-daemon")
    if damage.link_cut and not relayed:
        raise UserError(f"to cut the link, start the bench with --fault {fault.name}@SECONDS")


def _suggest(path: Path, guards: list[str], endpoint: str, by_hand: bool) -> None:
    calls = [["status"], ["follow", str(path), *guards], ["stop"], ["resume"], ["cancel"]]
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
    print("Type a fault here, such as rtk_lost or gnss_stale+3; `clear` ends them all.")
    print("Ctrl-C ends the bench.", flush=True)


def _watch(
    bench: Bench, daemon: DaemonProcess | None, duration_s: float, by_hand: bool, relayed: bool
) -> None:
    progress, began, arrived = ProgressLine(), time.monotonic(), False
    keyboard, acting = Keyboard(), set[str]()
    try:
        while (elapsed := time.monotonic() - began) < duration_s:
            if daemon:
                daemon.check()
                daemon.freeze(bench.machine.plant.damage.frozen)
            if not bench.alive:
                raise UserError("the simulated vehicle failed")
            lines = keyboard.lines()
            for line in filter(None, lines):
                try:
                    _inject(line, bench, daemon is not None, relayed)
                except UserError as error:
                    for part in str(error).split("\n"):
                        progress.say(part)
            before, acting = acting, {each.name for each in bench.machine.faults.active}
            for name in sorted(before ^ acting):
                progress.say(f"{name}: {INJECTIONS[name].summary if name in acting else 'over'}")
            may_go = "" in lines if sys.stdin.isatty() else elapsed >= _HAND_WAITS_S
            if by_hand and not bench.hand and may_go:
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


def _inject(line: str, bench: Bench, own_daemon: bool, relayed: bool) -> None:
    if line.lower() == "clear":
        bench.machine.faults.clear()
        return
    fault = parse_fault(line, default_at_s=0.0)
    _check_possible(fault, own_daemon, relayed)
    bench.machine.faults.add(fault)
