"""Turns simulated runs into chapters of a report."""

from collections.abc import Callable, Mapping
from math import degrees, nan

import numpy as np

from agent.geometry.arrays import Array
from agent.pilot.tick import Outputs
from tools.report.page import Block, Cards, Chapter, Picture, Table
from tools.report.plots import Area, Series, plot_map, plot_traces
from tools.sim.run import Run
from tools.sim.scoring import Mark
from tools.sim.summary import centimetres

SIMULATED = (
    "Every figure here is simulated, and scored from where the simulated vehicle truly went. "
    "Nothing here has run on hardware."
)
_DISTANCE = "distance travelled (m)"


def _true(label: str, run: Run, pick: Callable[[Mark], float], reference: bool = False) -> Series:
    return Series(label, _travelled(run), run.trace(pick), reference)


def _told(label: str, run: Run, pick: Callable[[Outputs], float]) -> Series:
    return Series(label, _travelled(run), np.array([pick(outputs) for outputs in run.outputs]))


def _travelled(run: Run) -> Array:
    return run.trace(lambda mark: mark.travelled_m)


def error_table(runs: Mapping[str, Run], heading: str = "Steering law") -> Table:
    return Table(
        (heading, "rms", "p95", "worst", "at the end", "outcome"),
        [
            (
                label,
                centimetres(run.figures.lateral_rms_m),
                centimetres(run.figures.lateral_p95_m),
                centimetres(run.figures.lateral_max_m),
                centimetres(run.figures.end_error_m if run.result.completed else None),
                "arrived" if run.result.completed else "stopped",
            )
            for label, run in runs.items()
        ],
    )


def error_plot(runs: Mapping[str, Run]) -> Picture:
    first = next(iter(runs.values()))
    axle = "trailer axle" if first.scenario.point == "trailer" else "rear axle"
    return plot_traces(
        [_true(label, run, lambda mark: 100 * mark.lateral_m) for label, run in runs.items()],
        _DISTANCE,
        "lateral error (cm)",
        f"The {axle}'s distance from the {first.result.scored_against}, left positive. "
        "The robot is parked beside the path; the shaded approach is not scored.",
        shaded=(0, min(first.scenario.settling_m, first.figures.travelled_m)),
    )


def _map(run: Run) -> Picture:
    course = Series(run.result.scored_against, *run.scenario.course.points(), reference=True)
    driven = Series(
        "driven", run.trace(lambda mark: mark.truth.east), run.trace(lambda mark: mark.truth.north)
    )
    areas = [
        Area(f"{patch.grip:.0%} grip", patch.east, patch.north, patch.radius_m)
        for patch in run.scenario.ground.patches
    ]
    tracks = [course, driven]
    if towed := [mark.truth.trailer for mark in run.marks if mark.truth.trailer]:
        tracks.append(Series("the trailer's axle", *np.array(towed).T))
    dots = "The dots are where they were" if towed else "The dot is where the robot was"
    return plot_map(tracks, f"From above. {dots} parked.", areas)


def _traces(run: Run) -> list[Block]:
    def estimated_slip(outputs: Outputs) -> float:
        return outputs.status.pose.rear_slip_deg if outputs.status.pose else nan

    speed = [
        _true("true", run, lambda mark: mark.truth.speed, reference=True),
        _told("commanded", run, lambda outputs: outputs.command.speed),
    ]
    slip = [
        _true("true", run, lambda mark: degrees(mark.truth.rear_slip), reference=True),
        _told("the robot's estimate", run, estimated_slip),
    ]
    steering = [
        _true("true", run, lambda mark: degrees(mark.truth.steering), reference=True),
        _told("commanded", run, lambda outputs: degrees(outputs.command.steering)),
    ]
    return [
        plot_traces(speed, _DISTANCE, "speed (m/s)", "Speed of the rear axle."),
        plot_traces(
            slip,
            _DISTANCE,
            "rear sideslip (°)",
            "The angle between where the rear wheels point and where they go.",
        ),
        plot_traces(
            steering,
            _DISTANCE,
            "steering (°)",
            "The wheels follow the command late, and with an offset that is not in the profile.",
        ),
    ]


def run_chapter(title: str, introduction: str, run: Run) -> Chapter:
    figures, result = run.figures, run.result
    cards = Cards(
        [
            ("lateral error, rms", centimetres(figures.lateral_rms_m)),
            ("lateral error, worst", centimetres(figures.lateral_max_m)),
            ("from the end point", centimetres(figures.end_error_m if result.completed else None)),
            (f"for {figures.travelled_m:.1f} m", f"{result.duration_s:.0f} s"),
        ]
    )
    outcome = [] if result.completed and result.as_expected else [run.outcome]
    errors = error_plot({f"{result.law} law": run})
    return Chapter(title, [introduction, *outcome, cards, _map(run), errors, *_traces(run)])
