"""A run of the bench: its machines and daemons, the faults put into them, and what it says."""

import json
import os
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from msgspec.structs import asdict, replace

from agent.link.endpoints import DEFAULT_ENDPOINT
from drivers.base.driver import load_dbc
from profiles.devices import Output
from profiles.errors import UserError, quoted
from profiles.loader import load_profile, override, parse_setting
from profiles.schema import Profile
from tools.sim.bench.bench import Bench
from tools.sim.bench.daemon import DaemonProcess
from tools.sim.bench.files import new_run_folder, write_fence, write_path
from tools.sim.bench.ports import TcpRelay
from tools.sim.models.fault_injection import (
    FENCE_INJECTIONS,
    INJECTIONS,
    ScheduledFault,
    parse_fault,
)
from tools.sim.report.summary import figure_lines
from tools.sim.scenarios.fences import corridor
from tools.sim.scenarios.scenario import Scenario

# Frames of the bench's own, for a base that maps no mode, no fault or no implement.
_FRAME = """VERSION ""

BO_ {identifier} BenchStatus: 2 Vector__XXX
 SG_ Manual : 0|8@1+ (1,0) [0|1] "" Vector__XXX
 SG_ Fault : 8|8@1+ (1,0) [0|1] "" Vector__XXX

BO_ {other} BenchBlade: 1 Vector__XXX
 SG_ Down : 0|8@1+ (1,0) [0|1] "" Vector__XXX
"""


def status_settings(profile: Profile, folder: Path) -> list[str]:
    """The KEY=VALUE settings that map what the profile lacks, in a DBC file written to `folder`."""
    settings = []
    if profile.base.protocol != "dbc":
        return []
    if profile.base.manual is None:
        settings.append('base.manual={signal="BenchStatus.Manual"}')
    if not profile.base.faults:
        settings.append('base.faults=[{signal="BenchStatus.Fault"}]')
    has_tool = profile.blade or profile.implement
    if has_tool and all(output.value != "implement" for output in profile.base.send):
        outputs = (*profile.base.send, Output(signal="BenchBlade.Down", value="implement"))
        tables = (", ".join(f"{k}={json.dumps(v)}" for k, v in asdict(o).items()) for o in outputs)
        settings.append(f"base.send=[{', '.join(f'{{{table}}}' for table in tables)}]")
    if not settings:
        return []
    database, file = load_dbc(profile.base.dbc), folder / "bench.dbc"
    free = set(range(0x7F0)) - {message.frame_id for message in database.messages}
    database.add_dbc_string(_FRAME.format(identifier=max(free), other=max(free - {max(free)})))
    file.write_text(database.as_dbc_string(), encoding="utf-8")
    return [f"base.dbc={file}", *settings]


class BenchOptions(NamedTuple):
    profile: str | None
    endpoint: str  # of the first daemon
    folder: Path
    own_daemons: bool  # else the user starts them
    by_hand: bool  # a person drives the first machine
    driver_starts: str  # when that person sets off, in words
    faults: Sequence[str]
    say: Callable[[str], None]


class BenchSession:
    """The base of every kind of bench. What `start` opens lives until its `stack` closes."""

    example_faults = "rtk_lost or gnss_stale+3"

    def __init__(self, options: BenchOptions) -> None:
        self.options, self._say = options, options.say
        self.benches: dict[str, Bench] = {}
        self.daemons: dict[str, DaemonProcess] = {}
        self._relayed = False  # the operator's link runs through a relay that can cut it
        self._active = set[tuple[str, str]]()  # robot and fault
        self._arrived = False

    def start(self, stack: ExitStack) -> None:
        """Start the machines and daemons, write the user's files, and say what to try."""
        raise NotImplementedError

    def truth(self) -> str:
        """Return one line on where the machines truly are."""
        raise NotImplementedError

    def summarise(self) -> None:
        """Say how the run went, if it got as far as starting."""
        raise NotImplementedError

    def supervise(self) -> None:
        """Freeze and thaw the daemons as the faults ask. Raise if a daemon or machine has died."""
        for name, daemon in self.daemons.items():
            daemon.check()
            daemon.freeze(self.benches[name].machine.plant.damage.frozen)
        if not all(bench.alive for bench in self.benches.values()):
            raise UserError("the simulated vehicle failed")

    def inject(self, line: str) -> None:
        """Carry out a typed line: [ROBOT:]FAULT, or `clear`."""
        if line.lower() == "clear":
            for bench in self.benches.values():
                bench.machine.faults.clear()
            return
        name, text = split_fault(line, list(self.benches))
        fault = self._checked(parse_fault(text, default_at_s=0.0))
        self.benches[name].machine.faults.add(fault)

    def release_driver(self) -> None:
        first = next(iter(self.benches.values()))
        if self.options.by_hand and not first.hand:
            first.drive_by_hand()

    def news(self) -> list[str]:
        """Return the faults that began or ended since the last call, and the driver's arrival."""
        benches, before, lines = self.benches, self._active, []
        self._active = {(n, f.name) for n, b in benches.items() for f in b.machine.faults.active}
        for name, fault in sorted(before ^ self._active):
            what = INJECTIONS[fault].summary if (name, fault) in self._active else "over"
            lines.append(f"{f'{name}: ' if len(benches) > 1 else ''}{fault}: {what}")
        driver = next(iter(benches.values())).hand
        if driver and driver.finished and not self._arrived:
            self._arrived = True
            lines.append("The driver has reached the end of the course.")
        return lines

    def _checked(self, fault: ScheduledFault) -> ScheduledFault:
        damage = INJECTIONS[fault.name].damage
        if damage.frozen and not self.options.own_daemons:
            raise UserError(f"{fault.name} freezes the bench's own daemon: leave out --no-daemon")
        if damage.link_cut and not self._relayed:
            raise UserError(
                f"to cut the link, start a bench of one robot with --fault {fault.name}@SECONDS"
            )
        return fault

    def _say_calls(self, heading: str, calls: Iterable[Sequence[str]]) -> None:
        self._say(heading)
        for call in calls:
            self._say(f"  {shlex.join(['fieldflock', *call])}")


def split_fault(text: str, names: Sequence[str]) -> tuple[str, str]:
    """Split [ROBOT:]FAULT. Without a robot it is for the first."""
    name, colon, fault = text.rpartition(":")
    if colon and name.strip() not in names:
        raise UserError(f"there is no robot {quoted(name)} here, only {', '.join(names)}")
    return name.strip() or names[0], fault.strip()


def with_status_frames(profile: Profile, stack: ExitStack) -> tuple[Profile, list[str]]:
    """Return the profile with the bench's own CAN frames, and the daemon's options for them."""
    scratch = stack.enter_context(TemporaryDirectory(prefix="fieldflock-bench-"))
    settings = status_settings(profile, Path(scratch))
    options = [word for each in settings for word in ("--set", each)]
    return override(profile, dict(map(parse_setting, settings))), options


class SoloSession(BenchSession):
    def __init__(self, scenario: Scenario, options: BenchOptions) -> None:
        super().__init__(options)
        faults = tuple(map(parse_fault, options.faults))
        self._profile_name = options.profile or scenario.profile
        self._profile = load_profile(self._profile_name)
        self._relayed = any(INJECTIONS[fault.name].damage.link_cut for fault in faults)
        self._scenario = replace(scenario, faults=tuple(map(self._checked, faults)))
        options.folder.mkdir(parents=True, exist_ok=True)

    def start(self, stack: ExitStack) -> None:
        scenario, folder, endpoint = self._scenario, self.options.folder, self.options.endpoint
        profile, settings = with_status_frames(self._profile, stack)
        bench = self.benches["bench"] = stack.enter_context(Bench(scenario, profile))
        listening = endpoint
        if self._relayed:
            relay = TcpRelay(endpoint, lambda: bench.machine.plant.damage.link_cut)
            listening = stack.enter_context(closing(relay)).far_endpoint
        self._say(f"Simulated vehicle, {scenario.name}: {scenario.summary}")
        words = ["--profile", self._profile_name, "--name", "bench", *bench.port_options]
        words += ["--listen", listening, *settings]
        if self.options.own_daemons:
            daemon = DaemonProcess(words, folder / "daemon.log", new_run_folder(folder) / "bench")
            self.daemons["bench"] = stack.enter_context(closing(daemon))
            daemon.wait_until_listening()
            self._say(f"The daemon listens on {endpoint}, and logs to {daemon.log}.")
            self._say(f"Its field log, for `report` and `replay`, is in {daemon.state}.")
        else:
            self._say_calls("Start the daemon with:", [["run", *words]])
        # Only now: a bench that found its endpoint taken must leave the other one's path alone.
        self._suggest()

    def _suggest(self) -> None:
        scenario, options = self._scenario, self.options
        path = write_path(options.folder, scenario.waypoints(seed=0))
        area = scenario.fence or corridor(scenario, self._profile.body)
        fence = write_fence(options.folder, area, scenario.course.origin)
        fenced = any(fault.name in FENCE_INJECTIONS for fault in scenario.faults)
        follow = ["follow", str(path), *["--fence", str(fence)] * (fenced or scenario.approach)]
        follow += ["--approach"] * scenario.approach + ["--return"] * scenario.returns
        follow += ["--heartbeat", "2"] * self._relayed
        follow += ["--point", "trailer"] * (scenario.point == "trailer")
        if self._profile.mapping_scanner is not None and scenario.mapped:
            follow += ["--lidar", "--corridor", f"{scenario.mapped.corridor_m:g}"]
        calls = [["status"], follow, ["stop"], ["resume"], ["cancel"]]
        if options.by_hand:
            calls = [["status"], ["record", str(path.with_name("taught.csv"))]]
        # Left to FIELDFLOCK_ROBOT, these commands could go to a real machine.
        if options.endpoint != DEFAULT_ENDPOINT or "FIELDFLOCK_ROBOT" in os.environ:
            calls = [[*call, "--robot", options.endpoint] for call in calls]
        self._say_calls("In another terminal, in this folder, try:", calls)
        if options.by_hand:
            when = options.driver_starts
            self._say(f"The driver sets off {when}. To follow the recording, start a new bench.")

    def truth(self) -> str:
        sample = self.benches["bench"].machine.scorer.samples[-1]
        return (
            f"{sample.along_m:5.1f} m along, {sample.truth.speed:5.2f} m/s, "
            f"lateral error {100 * sample.lateral_m:+.1f} cm"
        )

    def summarise(self) -> None:
        if bench := self.benches.get("bench"):
            self._say("Where the simulated vehicle truly went, against the scenario's course:")
            for line in figure_lines(bench.machine.scorer.figures(), self._scenario.settling_m):
                self._say(line)
