from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from tools.sim.benchmark import endurance, field_bench
from tools.sim.benchmark.endurance import (
    WITH_LIDAR,
    WITHOUT_LIDAR,
    UsageSample,
    growth_mb,
    misses_of,
)

LEVEL = UsageSample(
    time_s=60.0,
    mode="driving",
    resident_mb=95.0,
    cpu_percent=8.0,
    ticks=600,
    late_ticks=0,
    lateness_max_ms=3.0,
    implement_switches=1,
)


def test_a_sawtooth_is_level_and_a_slow_rise_is_not():
    saw = [replace(LEVEL, resident_mb=95 + 0.2 * (minute % 5)) for minute in range(20)]
    assert (growth_mb(saw), misses_of(saw, WITHOUT_LIDAR, "Here")) == (0.0, [])
    rise = [replace(LEVEL, resident_mb=95 + 0.04 * minute) for minute in range(20)]
    assert misses_of(rise, WITH_LIDAR, "Here") == ["Here, memory grew by 0.40 MB, over 0.3 MB."]


@pytest.mark.parametrize(
    ("change", "limits", "miss"),
    [
        ({"late_ticks": 1}, WITH_LIDAR, "1 of 600 ticks were late"),
        ({"mode": "stopped"}, WITH_LIDAR, "the robot was stopped after 60 s"),
        ({"problem": "the robot stood."}, WITH_LIDAR, "the robot stood"),
        ({"implement_switches": 0}, WITH_LIDAR, "the implement never worked"),
        ({"resident_mb": 111.0}, WITHOUT_LIDAR, "the daemon took 111.0 MB, over 110 MB"),
        ({"cpu_percent": 8.1}, WITHOUT_LIDAR, "the daemon took 8.1 % of a core, over 8 %"),
        ({"cpu_percent": 15.1}, WITH_LIDAR, "the daemon took 15.1 % of a core, over 15 %"),
    ],
)
def test_each_limit_can_be_missed(change, limits, miss):
    assert misses_of([replace(LEVEL, **change)] * 20, limits, "Here") == [f"Here, {miss}."]


def problem_of(monkeypatch, speeds, apart_m=50.0, **told):
    """Return what the watcher finds in a machine that has these speeds, one a second."""
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(endurance, "time", clock)
    plain = {"mode": "driving", "waiting_for": "", "stop_reason": "", "faults": ()}
    reply = SimpleNamespace(status=SimpleNamespace(**plain | {"protective_field": None} | told))

    def worker(east):
        plant = SimpleNamespace(truth=SimpleNamespace(east=east, north=0.0, speed=0.0))
        bench = SimpleNamespace(alive=True, machine=SimpleNamespace(plant=plant))
        daemon = SimpleNamespace(usage=lambda: (0.0, 0.0), check=lambda: None)
        return field_bench.Worker("r1", None, bench, daemon, SimpleNamespace(status=lambda: reply))

    watcher = endurance._Watcher(own := worker(0.0), worker(apart_m))
    for second, speed in enumerate(speeds):
        clock.monotonic, own.bench.machine.plant.truth.speed = lambda at=second: at, speed
        watcher.look()
    return watcher._problem


def test_only_the_other_machine_is_a_reason_to_stand_and_not_for_ever(monkeypatch):
    halt, seen = [0, 0, 2, 2, 0, 2], SimpleNamespace(obstacle=object())
    assert problem_of(monkeypatch, [0, 0, 2, 2]) == ""
    assert problem_of(monkeypatch, halt) == "the robot stood after 4 s: it gives no reason"
    assert "after 11 s" in problem_of(monkeypatch, [0] * 12)
    assert "protective field" in problem_of(monkeypatch, halt, protective_field=seen)
    assert problem_of(monkeypatch, halt, apart_m=5.0, protective_field=seen) == ""
    assert problem_of(monkeypatch, halt, waiting_for="r2") == ""
    assert "without end" in problem_of(monkeypatch, [2] + [0] * 80, waiting_for="r2")
    assert "Tilt" in problem_of(monkeypatch, halt, 5.0, mode="stopped", stop_reason="Tilt")


@pytest.mark.slow
def test_each_robots_job_outlasts_the_run_and_has_work_and_a_fence(tmp_path):
    robots = field_bench.plan_blocks(tmp_path, endurance.DURATION_S)
    assert len(robots) == 2
    for job in (each.job for each in robots):
        assert sum(end - start for start, end in job.work) > endurance.DURATION_S * 2.0
        assert (len(job.route.legs), job.fence is not None) == (1, True)


@pytest.mark.slow
def test_it_watches_two_real_daemons():
    rows = endurance.drive(0, lambda _: None, duration_s=2.0).rows
    assert len(rows) == endurance.SAMPLES
    for first, last in ((rows[0], rows[-1]), (rows[0].with_lidar, rows[-1].with_lidar)):
        assert last.ticks > first.ticks
        assert (last.mode, last.problem) == ("driving", "")
        assert last.resident_mb > 0
