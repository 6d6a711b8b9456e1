"""Formations and ploughs on the bench: machines on one ground, whose daemons hear each other."""

import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from agent.geometry.arrays import Array
from agent.link.endpoints import split_endpoint
from agent.pilot.safety.job_validation import require_casadi
from agent.schema.peers import FormationSlot
from agent.schema.route import Origin
from agent.schema.vehicles import VehicleSpec
from profiles.errors import UserError
from profiles.loader import load_profile, override
from tools.analysis.report.page import Table
from tools.formats.roads import read_roads
from tools.planning.allocation.geometry import union
from tools.sim.bench.bench import Bench
from tools.sim.bench.daemon import DaemonProcess
from tools.sim.bench.files import new_run_folder, write_formation, write_path, write_roads
from tools.sim.bench.session import BenchOptions, BenchSession, split_fault, with_status_frames
from tools.sim.models.fault_injection import parse_fault
from tools.sim.models.truth import WorldPose
from tools.sim.scenarios.parking import park
from tools.sim.scenarios.road_sites import YARD, parked_ploughs
from tools.sim.scenarios.scenario import RobotSpec
from tools.sim.scenarios.team import TeamMemberSpec, TeamScenario
from tools.sim.scoring.formation import traces_of, track_of
from tools.sim.scoring.proximity import proximity
from tools.sim.scoring.sweep import SweepTrace
from tools.sim.scoring.tracking import TruthSample

USUAL_PLOUGHS = 3
MAX_DAEMONS = 12  # all run in real time on one computer


class TeamSession(BenchSession):
    """A formation. Its first daemon listens at the endpoint, and each next two ports higher."""

    example_faults = "r2:rtk_lost or r1:gnss_stale+3"

    def __init__(self, scenario: TeamScenario, options: BenchOptions) -> None:
        by_hand = options.by_hand or scenario.by_hand
        super().__init__(options._replace(by_hand=by_hand))
        members = {member.name: member for member in scenario.members}
        for name, text in (split_fault(each, list(members)) for each in options.faults):
            faults = (*members[name].faults, self._checked(parse_fault(text)))
            members[name] = replace(members[name], faults=faults)
        host, port = split_endpoint(options.endpoint)
        if len(members) > MAX_DAEMONS:
            raise UserError(f"a bench runs {MAX_DAEMONS} robots at most; `sim` takes more")
        if port + 2 * len(members) > 65536:
            raise UserError(f"each robot takes two ports from {port} on: --listen on a lower one")
        self._scenario = replace(scenario, members=tuple(members.values()), by_hand=by_hand)
        self._endpoints = {name: f"tcp://{host}:{port + 2 * n}" for n, name in enumerate(members)}
        self._run: Path | None = None  # holds each daemon's NAME.log and its state folder NAME

    def start(self, stack: ExitStack) -> None:
        scenario, began, commands = self._scenario, time.monotonic(), {}
        for member, spec in zip(scenario.members, scenario.robot_specs(), strict=True):
            profile, settings = with_status_frames(spec.profile, stack)
            bench = Bench(spec.scenario, profile, name=member.name, began=began)
            if first := next(iter(self.benches.values()), None):  # their scanners see each other
                bench.machine.join(first.machine.surroundings)
            self.benches[member.name] = stack.enter_context(bench)
            words = ["--profile", member.profile, "--name", member.name, *bench.port_options]
            for other, endpoint in self._endpoints.items():
                words += ["--listen" if other == member.name else "--peer", endpoint]
            commands[member.name] = words + settings
        self._say(f"Simulated vehicles, {scenario.name}: {scenario.summary}")
        run = self._run = new_run_folder(self.options.folder)
        if self.options.own_daemons:
            for name, words in commands.items():
                daemon = DaemonProcess(words, run / f"{name}.log", run / name)
                self.daemons[name] = stack.enter_context(closing(daemon))
            for daemon in self.daemons.values():
                daemon.wait_until_listening()
            for name, daemon in self.daemons.items():
                self._say(f"{name} listens on {self._endpoints[name]}, and logs to {daemon.log}.")
        else:
            calls = (["run", *each, "--state-dir", str(run / n)] for n, each in commands.items())
            self._say_calls("Start the daemons with:", calls)
        # Only now: a bench that found its endpoints taken must leave the other one's files alone.
        self._say_calls("In another terminal, in this folder, try:", self._write_files(run))
        if scenario.by_hand:
            self._say(f"The leader's driver sets off {self.options.driver_starts}.")

    def _write_files(self, run: Path) -> list[list[str]]:
        """Write the user's files, and return the commands to try with them."""
        scenario, folder = self._scenario, self.options.folder
        path = None if scenario.by_hand else write_path(folder, scenario.stage.waypoints(seed=0))
        slots = {m.name: FormationSlot(m.name, m.gap_m, m.offset_m) for m in scenario.members}

        def call_for(name: str) -> list[str]:
            file = write_formation(folder / f"{name}.toml", path, slots.values(), self._endpoints)
            return ["formation", str(file)]

        calls = [call_for("formation")]
        if scenario.reshape:
            slots |= {slot.name: slot for slot in scenario.reshape.slots}
            calls.append(call_for(scenario.reshape.id))
        return calls + [[*calls[0], action] for action in ("status", "stop", "resume", "cancel")]

    def truth(self) -> str:
        leader, *followers = (own[-1] for own in self._samples())
        gaps = ", ".join(f"{leader.along_m - sample.along_m:.2f}" for sample in followers)
        return f"{leader.along_m:5.1f} m along, {leader.truth.speed:5.2f} m/s, gaps {gaps} m"

    def summarise(self) -> None:
        """Say ranges, not errors: the bench does not know which shapes were asked for."""
        if not self._run:
            return
        scenario, samples = self._scenario, self._samples()
        track = track_of(samples[0], scenario.stage.course) if scenario.by_hand else None
        traces = traces_of(scenario.members, samples, track, None)
        settling_m = scenario.stage.settling_m
        settled = traces[0].travelled >= settling_m
        rows = []
        for member, trace in zip(scenario.members, traces, strict=True):
            ranges = trace.gap[settled], trace.lateral_error[settled] + member.offset_m
            rows.append((member.name, *map(_range_text, ranges), f"{trace.travelled[-1]:.1f} m"))
        self._say(f"Where the vehicles truly went, after the first {settling_m:g} m:")
        table = Table(("Robot", "gap", "offset", "travelled"), rows).as_text()
        for line in (*table.split("\n"), self._proximity_text()):
            self._say(f"  {line}")
        logs = (str(self._run / name) for name in self.benches)
        self._say_calls("To plot the gaps:", [["report", *logs]])

    def _samples(self) -> list[list[TruthSample]]:
        """Return each machine's, as far as all have got: the n-th of each is of the same moment."""
        samples = [bench.machine.scorer.samples for bench in self.benches.values()]
        count = min(map(len, samples))
        return [own[:count] for own in samples]

    def _proximity_text(self) -> str:
        profiles = (bench.machine.plant.profile for bench in self.benches.values())
        near = proximity(list(zip(profiles, self._samples(), strict=True)))
        return f"The outlines were {near.least_distance_m:.2f} m apart at the nearest."


def _range_text(values: Array) -> str:
    return f"{values.min():.2f} to {values.max():.2f} m" if len(values) else "-"


class Yard(TeamScenario, frozen=True, kw_only=True):
    """A team whose members are parked where the site says, not in a formation."""

    poses: tuple[WorldPose, ...]
    origin: Origin

    def robot_specs(self, changes: dict[str, object] | None = None) -> list[RobotSpec]:
        profile = override(load_profile(self.members[0].profile), changes or {})
        specs = parked_ploughs(self.poses, profile, origin=self.origin)
        return [
            replace(each, scenario=replace(each.scenario, faults=member.faults))
            for each, member in zip(specs, self.members, strict=True)
        ]


class OwnRoads(NamedTuple):
    """A user's file of roads, and the options that it is read with."""

    file: Path
    verge_m: float | None
    width_m: float | None

    @property
    def words(self) -> list[str]:
        """The same, as `fieldflock centre` takes it."""
        given = {"--verge": self.verge_m, "--width": self.width_m}.items()
        pairs = ((flag, f"{value:g}") for flag, value in given if value is not None)
        return [str(self.file), *(word for pair in pairs for word in pair)]


class RoadsSession(TeamSession):
    """Ploughs parked by a small yard or a user's roads, and what their blades truly cleared."""

    example_faults = "r1:base_fault"

    def __init__(
        self, options: BenchOptions, roads: OwnRoads | None = None, count: int | None = None
    ) -> None:
        require_casadi()
        name = options.profile or "plough"
        profile, network, poses, summary = (
            load_profile(name),
            YARD.network,
            YARD.parked,
            YARD.summary,
        )
        if roads:
            network = read_roads(*roads)
            poses = park(
                network, VehicleSpec.of(profile), USUAL_PLOUGHS if count is None else count
            )
            network = network.in_reach_of(complex(each.east, each.north) for each in poses)
            summary = f"ploughs are parked on {roads.file}. {network.notes.credit}".strip()
        specs = parked_ploughs(poses, profile, origin=network.origin)
        yard = Yard(
            name="roads",
            summary=summary,
            stage=specs[0].scenario,
            members=tuple(TeamMemberSpec(each.name, name) for each in specs),
            poses=poses,
            origin=network.origin,
        )
        super().__init__(yard, options)
        self._roads, self._network, self._offered = roads, network, False

    def _write_files(self, run: Path) -> list[list[str]]:
        roads = self._roads or OwnRoads(
            write_roads(self.options.folder, YARD.geojson()), None, None
        )
        call = ["centre", *roads.words, "--state", str(run / "centre.json")]
        call += [word for endpoint in self._endpoints.values() for word in ("--robot", endpoint)]
        self._offered = True
        return [[*call, "--plan-only"], call]

    def truth(self) -> str:
        speeds = (f"{n} {b.machine.plant.truth.speed:5.2f}" for n, b in self.benches.items())
        return f"{', '.join(speeds)} m/s"

    def summarise(self) -> None:
        if self._offered:
            self._say(f"The blades truly swept {self._coverage_percent():.1f} % of the roads.")
            if len(self.benches) > 1:
                self._say(self._proximity_text())

    def _coverage_percent(self) -> float:
        """Score the machines' true tracks, with the blade's signal as it came over CAN."""
        tracks = []
        for bench, samples in zip(self.benches.values(), self._samples(), strict=True):
            times = [sample.truth.time for sample in samples]
            lowered = np.searchsorted(list(bench.switched), times) % 2 == 1
            tracks.append(SweepTrace.of(bench.machine.plant.profile, samples, lowered).swept())
        surface = self._network.surface & self._network.free_ground
        return 100 * (union(tracks) & surface).area / surface.area
