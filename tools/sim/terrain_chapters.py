"""Turns a simulated run over mapped ground into a chapter of a report."""

from collections.abc import Callable
from math import degrees, nan

import msgspec
import numpy as np

from tools.report.page import Block, Cards, Chapter
from tools.report.plots import Area, Series, plot_map, plot_traces
from tools.report.ways import Choices, choice_blocks
from tools.sim.obstacles import Block as Slab
from tools.sim.obstacles import Mound
from tools.sim.run import Run
from tools.sim.scoring import Mark
from tools.sim.terrain import terrain_rows

_ALONG = "along the path (m)"
_DRAWN_ASIDE_M = 6.0


def terrain_chapter(title: str, introduction: str, run: Run) -> Chapter:
    assert run.result.terrain is not None
    choices, along = Choices(), run.trace(lambda mark: mark.along_m)
    for mark, outputs in zip(run.marks, run.outputs, strict=True):
        stops = any(event.name == "safety_stop" for event in outputs.events)
        when = f"{mark.truth.time - run.marks[0].truth.time:.1f} s"
        choices.note(when, msgspec.to_builtins(outputs.status.job) or {}, stops)

    def true(label: str, pick: Callable[[Mark], float]) -> Series:
        return Series(label, along, run.trace(pick))

    reports = (each.status.job and each.status.job.terrain for each in run.outputs)
    allowed = np.array([report.speed_m_s if report else nan for report in reports])
    speeds = [
        Series("admissible", along, allowed, reference=True),
        true("true", lambda mark: abs(mark.truth.speed)),
    ]
    tilts = [
        true("roll", lambda mark: degrees(mark.truth.roll)),
        true("pitch", lambda mark: degrees(mark.truth.pitch)),
    ]
    blocks: list[Block] = [
        introduction,
        run.outcome,
        Cards(terrain_rows(run.result.terrain)),
        _map(run),
        *choice_blocks(choices.found),
        plot_traces(speeds, _ALONG, "speed (m/s)", "The speed, and what the ground allows."),
        plot_traces(tilts, _ALONG, "tilt (°)", "Positive: the left side up, and the nose down."),
    ]
    return Chapter(title, blocks)


def _map(run: Run) -> Block:
    east, north = run.scenario.course.points()
    driven = run.trace(lambda mark: mark.truth.east), run.trace(lambda mark: mark.truth.north)
    series = [Series("path", east, north, reference=True), Series("driven", *driven)]
    areas = []
    for thing in run.scenario.ground.obstacles:
        label = f"{abs(thing.height_m):g} m {'high' if thing.height_m > 0 else 'deep'}"
        if isinstance(thing, Mound):
            areas.append(Area(label, thing.east, thing.north, thing.radius_m))
        elif isinstance(thing, Slab):
            sides = np.clip(thing.north, north.min() - _DRAWN_ASIDE_M, north.max() + _DRAWN_ASIDE_M)
            series.append(
                Series(label, np.take(thing.east, [0, 1, 1, 0, 0]), sides[[0, 0, 1, 1, 0]])
            )
    return plot_map(series, "From above: the way of the rear axle's middle.", areas, height_in=2.8)
