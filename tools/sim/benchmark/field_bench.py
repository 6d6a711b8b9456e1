"""Two real daemons that share a planned field on the bench. The second robot has a lidar."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import shapely

from agent.schema.jobs import FollowJob
from profiles.errors import UserError
from profiles.loader import load_profile, override, parse_setting
from profiles.schema import Profile
from tools.analysis.plan_output import write_field_plan
from tools.client import Robot
from tools.planning.coverage.options import CoverageOptions
from tools.sim.bench.bench import Bench
from tools.sim.bench.daemon import DaemonProcess
from tools.sim.bench.files import write_fence
from tools.sim.bench.ports import free_ports
from tools.sim.bench.session import with_status_frames
from tools.sim.models.course import FIELD
from tools.sim.plan_check import FieldRobot, field_robots, parked_scenario
from tools.sim.scenarios.fences import fence_of

PROFILES = ("aroco", "aroco-lidar")
SPEED_M_S, WIDTH_M, PASS_M, HEADLAND_M = 2.0, 3.0, 60.0, 14.0
_MIN_PASSES = 4  # of each robot
_IMPLEMENT = f"implement={{width_m={WIDTH_M}, on_delay_s=0.5, off_delay_s=0.3}}"
_READY_WITHIN_S = 30.0


class Worker(NamedTuple):
    """One robot of the bench: its job, its true machine, its daemon and the link to that."""

    name: str
    job: FollowJob
    bench: Bench
    daemon: DaemonProcess
    robot: Robot


class FieldBench(NamedTuple):
    workers: list[Worker]  # in the order of PROFILES
    ready_s: float  # from the daemons' start until both were ready, and heard each other


def plan_blocks(folder: Path, duration_s: float) -> list[FieldRobot]:
    """Plan a field in two blocks, whose passes alone last for this time. No turn reverses."""
    passes = max(ceil(duration_s * SPEED_M_S / PASS_M) + 1, _MIN_PASSES)
    size = PASS_M + 2 * HEADLAND_M, len(PROFILES) * passes * WIDTH_M + 2 * HEADLAND_M
    boundary = write_fence(folder, fence_of(shapely.box(0, 0, *size)), FIELD)
    options = CoverageOptions(
        width=WIDTH_M,
        speed=SPEED_M_S,
        choice="loop",
        direction=0.0,
        headland=HEADLAND_M,
        robots=len(PROFILES),
    )
    profile, plan = _profile(PROFILES[-1]), folder / "plan.geojson"
    robots = field_robots(write_field_plan(boundary, None, profile, options, plan, None))
    return sorted(robots, key=lambda each: each.name)


@contextmanager
def field_bench(duration_s: float, seed: int) -> Iterator[FieldBench]:
    """Start the machines and their daemons, and wait until they are ready for their jobs."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="fieldflock-endurance-")))
        planned = plan_blocks(folder, duration_s)
        port, began = free_ports(2 * len(planned)), time.monotonic()
        endpoints = [f"tcp://127.0.0.1:{port + 2 * rank}" for rank in range(len(planned))]
        workers: list[Worker] = []
        for each, name, endpoint in zip(planned, PROFILES, endpoints, strict=True):
            profile, settings = with_status_frames(_profile(name), stack)
            scenario = parked_scenario(each, planned[0].job.origin)
            bench = Bench(scenario, profile, seed, each.name, began)
            if workers:  # so that the lidar sees the other machine
                bench.machine.join(workers[0].bench.machine.surroundings)
            stack.enter_context(bench)
            words = ["--profile", name, "--name", each.name, "--set", _IMPLEMENT, *settings]
            for other in endpoints:
                words += ["--listen" if other == endpoint else "--peer", other]
            daemon = DaemonProcess([*words, *bench.port_options], folder / f"{each.name}.log")
            stack.enter_context(closing(daemon))
            robot = stack.enter_context(Robot(endpoint))
            workers.append(Worker(each.name, each.job, bench, daemon, robot))
        for worker in workers:
            worker.daemon.wait_until_listening()
        for worker in workers:
            _wait_until_ready(worker)
        yield FieldBench(workers, time.monotonic() - began)


def _profile(name: str) -> Profile:
    return override(load_profile(name), dict([parse_setting(_IMPLEMENT)]))


def _wait_until_ready(worker: Worker) -> None:
    deadline = time.monotonic() + _READY_WITHIN_S
    while not ((status := worker.robot.status().status).ready and status.peers):
        if time.monotonic() > deadline:
            why = " ".join(status.not_ready) or "it does not hear the other robot"
            raise UserError(f"{worker.name} did not get ready: {why}")
        time.sleep(0.05)
