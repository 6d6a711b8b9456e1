"""Two real daemons work a field in real time: whether they keep time, and what they use."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from agent.schema.status import Status
from profiles.errors import UserError
from tools.analysis.report.page import Table
from tools.sim.benchmark.field_bench import Worker, field_bench
from tools.sim.benchmark.suite import Measurement, Progress

DURATION_S = 1200
SAMPLES = 20
MAX_GROWTH_MB = 0.3  # from the peak of the second quarter to that of the last
SET_OFF_WITHIN_S = 10.0  # after the order, or after it last had a reason to stand
MAX_WAIT_S = 60.0  # for the other machine, beyond which the two are stuck
STANDING_M_S, MOVING_M_S = 0.02, 0.2
NEAR_M = 8.0  # between the rear axles, within which the other machine is a reason to stand
_LOOK_PERIOD_S = 0.1


class UsageLimits(NamedTuple):
    cpu_percent: float  # of one core, over the whole run
    resident_mb: float | None


WITHOUT_LIDAR, WITH_LIDAR = UsageLimits(8.0, 110.0), UsageLimits(15.0, None)


class UsageSample(Struct, frozen=True, kw_only=True):
    time_s: float  # since the order
    mode: str
    resident_mb: float
    cpu_percent: float  # of one core, since the sample before
    ticks: int
    late_ticks: int
    lateness_max_ms: float
    driven_m: float = 0.0  # truly, along its plan
    implement_switches: int = 0  # so far, as the base heard them
    problem: str = ""  # the first so far: why it stood, or what its daemon warned of
    with_lidar: "UsageSample | None" = None  # the other robot, at the same time


def drive(seed: int, progress: Progress, duration_s: float = DURATION_S) -> Measurement:
    with field_bench(duration_s, seed) as (workers, ready_s):
        for worker in workers:
            worker.robot.start(worker.job)
        plain, lidar = _watch(workers, duration_s, progress)
    columns = "resident", "CPU", "late", "latest", "driven"
    table = Table(
        ("After", *columns, "with a lidar: resident", *columns[1:]),
        [(f"{a.time_s:.0f} s", *_cells(a), *_cells(b)) for a, b in zip(plain, lidar, strict=True)],
    )
    rows = [replace(own, with_lidar=other) for own, other in zip(plain, lidar, strict=True)]
    misses = misses_of(plain, WITHOUT_LIDAR, "Without a lidar")
    misses += misses_of(lidar, WITH_LIDAR, "With a lidar")
    headline = {
        "ready_s": ready_s,
        "cpu_percent": cpu_percent(plain),
        "memory_growth_mb": growth_mb(plain),
        "lidar_cpu_percent": cpu_percent(lidar),
        "lidar_memory_growth_mb": growth_mb(lidar),
    }
    return Measurement("Two daemons on a field job", table, rows, misses, headline)


def _cells(sample: UsageSample) -> tuple[str, ...]:
    usage = f"{sample.resident_mb:.2f} MB", f"{sample.cpu_percent:.1f} %"
    timing = f"{sample.late_ticks} of {sample.ticks}", f"{sample.lateness_max_ms:.0f} ms"
    return *usage, *timing, f"{sample.driven_m:.0f} m"


def cpu_percent(samples: Sequence[UsageSample]) -> float:
    return sum(each.cpu_percent for each in samples) / len(samples)


def growth_mb(samples: Sequence[UsageSample]) -> float:
    """Return the growth between peaks, as the open log's index comes and goes once a quarter."""
    sizes, quarter = [each.resident_mb for each in samples], len(samples) // 4
    return max(sizes[-quarter:]) - max(sizes[quarter : 2 * quarter])


def misses_of(samples: Sequence[UsageSample], limits: UsageLimits, title: str) -> list[str]:
    """Return a sentence for each limit that one robot has missed."""
    last, largest = samples[-1], max(each.resident_mb for each in samples)
    misses = [last.problem] if last.problem else []
    if halted := next((each for each in samples if each.mode != "driving"), None):
        misses.append(f"the robot was {halted.mode} after {halted.time_s:.0f} s")
    if not last.implement_switches:
        misses.append("the implement never worked")
    if last.late_ticks:
        misses.append(f"{last.late_ticks} of {last.ticks} ticks were late")
    if (growth := growth_mb(samples)) > MAX_GROWTH_MB:
        misses.append(f"memory grew by {growth:.2f} MB, over {MAX_GROWTH_MB:g} MB")
    if limits.resident_mb and largest > limits.resident_mb:
        misses.append(f"the daemon took {largest:.1f} MB, over {limits.resident_mb:g} MB")
    if (cpu := cpu_percent(samples)) > limits.cpu_percent:
        misses.append(f"the daemon took {cpu:.1f} % of a core, over {limits.cpu_percent:g} %")
    return [f"{title}, {miss.removesuffix('.')}." for miss in misses]


def needless_stop(status: Status, apart_m: float) -> str:
    """Return what a standing robot blames, or "" if it stands for the other machine."""
    if status.mode == "driving" and (status.waiting_for or apart_m < NEAR_M):
        return ""
    field = status.protective_field
    blamed = [status.stop_reason, *(fault.message for fault in status.faults)]
    blamed += ["its protective field is not clear"] if field and field.obstacle else []
    return next(filter(None, blamed), "it gives no reason")


class _Watcher:
    """Samples one daemon, and notes the first time that its machine truly stands for nothing."""

    def __init__(self, worker: Worker, other: Worker) -> None:
        self._worker, self._other = worker, other
        self._began = self._sampled_at = time.monotonic()
        self._cpu_s = worker.daemon.usage()[0]
        self._has_moved, self._problem = False, ""
        self._moved_s = self._excused_s = 0.0  # when it last moved, and last had reason to stand
        self.samples: list[UsageSample] = []

    def look(self) -> None:
        worker, elapsed_s = self._worker, time.monotonic() - self._began
        if not worker.bench.alive:
            raise UserError("the simulated vehicle failed")
        own, other = (each.bench.machine.plant.truth for each in (worker, self._other))
        if own.speed > MOVING_M_S:
            self._has_moved, self._moved_s = True, elapsed_s
        should_move = self._has_moved or elapsed_s - self._excused_s > SET_OFF_WITHIN_S
        if self._problem or not should_move or abs(own.speed) > STANDING_M_S:
            return
        worker.daemon.check()
        status = worker.robot.status().status
        apart_m = abs(complex(own.east - other.east, own.north - other.north))
        stuck = "it waits for the other without end" * (elapsed_s - self._moved_s > MAX_WAIT_S)
        if blamed := needless_stop(status, apart_m) or stuck:
            self._problem = f"the robot stood after {elapsed_s:.0f} s: {blamed}"
        else:
            self._has_moved, self._excused_s = False, elapsed_s

    def sample(self) -> None:
        worker, now = self._worker, time.monotonic()
        (cpu_s, resident_mb), reply = worker.daemon.usage(), worker.robot.status()
        if reply.daemon.warnings and not self._problem:  # such as a log that is not written
            self._problem = f"the daemon warned: {reply.daemon.warnings[0]}"
        sample = UsageSample(
            time_s=round(now - self._began, 1),
            mode=reply.status.mode,
            resident_mb=round(resident_mb, 2),
            cpu_percent=round(100 * (cpu_s - self._cpu_s) / (now - self._sampled_at), 2),
            ticks=reply.daemon.ticks,
            late_ticks=reply.daemon.late_ticks,
            lateness_max_ms=reply.daemon.lateness_max_ms,
            driven_m=round(worker.bench.machine.scorer.samples[-1].along_m, 1),
            implement_switches=len(worker.bench.switched),
            problem=self._problem,
        )
        self.samples.append(sample)
        self._cpu_s, self._sampled_at = cpu_s, now


def _watch(
    workers: Sequence[Worker], duration_s: float, progress: Progress
) -> list[list[UsageSample]]:
    watchers = [_Watcher(*pair) for pair in zip(workers, reversed(workers), strict=True)]
    began, period_s = time.monotonic(), duration_s / SAMPLES
    for number in range(1, SAMPLES + 1):
        progress(f"a field job in real time: {(number - 1) * period_s:.0f} of {duration_s:.0f} s")
        while (left_s := began + number * period_s - time.monotonic()) > 0:
            time.sleep(min(left_s, _LOOK_PERIOD_S))
            for watcher in watchers:
                watcher.look()
        for watcher in watchers:
            watcher.sample()
    return [watcher.samples for watcher in watchers]
