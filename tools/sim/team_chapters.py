"""Turns a simulated team's run into a chapter of a report."""

from collections.abc import Callable

import numpy as np

from agent.geometry.arrays import Array
from tools.report.page import Block, Cards, Chapter
from tools.report.plots import Series, plot_map, plot_traces
from tools.sim.robot import TICK_S
from tools.sim.summary import centimetres, team_outcome, team_table
from tools.sim.team_run import TeamResult, TeamRun
from tools.sim.team_scoring import Trace

_MOST_LINES = 6  # as many as a plot has colours


def team_chapter(title: str, introduction: str, run: TeamRun, result: TeamResult) -> Chapter:
    members, traces, settled = run.scenario.members, run.traces(), run.settled()
    shown = np.unique(np.linspace(0, len(members) - 1, _MOST_LINES).round().astype(int)).tolist()
    times = TICK_S * np.arange(run.world.ticks + 1) - run.ordered_at

    def plot(pick: Callable[[Trace], Array], label: str, caption: str, error: bool) -> Block:
        series = [
            Series(
                members[rank].name,
                times,
                np.where(settled[rank] | (not error), pick(traces[rank]), np.nan),
            )
            for rank in shown
        ]
        return plot_traces(series, "time from the order (s)", label, caption)

    course = Series("course", *run.scenario.stage.course.points(), reference=True)
    tracks = []
    for name in (members[rank].name for rank in shown):
        places = np.array([(mark.truth.east, mark.truth.north) for mark in run.world.marks(name)])
        tracks.append(Series(name, *places.T))
    cards = [
        ("gap error, worst", centimetres(result.gap_max_m)),
        ("when the leader stops", centimetres(result.stop_gap_max_m)),
        ("lateral error, worst", centimetres(result.lateral_max_m)),
        ("least distance between outlines", f"{result.least_distance_m:.2f} m"),
    ]
    blocks: list[Block] = [introduction, team_outcome(result), Cards(cards), team_table(result)]
    if len(shown) < len(members):
        blocks.append(f"The plots show {len(shown)} of the {len(members)} robots.")
    blocks += [
        plot_map([course, *tracks], "From above. The dots are where the robots were parked."),
        plot(lambda trace: trace.gap, "gap (m)", "Behind the leader, along the path.", False),
        plot(
            lambda trace: 100 * trace.gap_error,
            "gap error (cm)",
            "From when each has settled into its slot. Positive is too far behind.",
            True,
        ),
        plot(
            lambda trace: 100 * trace.lateral_error,
            "lateral error (cm)",
            f"From each robot's own line beside the {result.scored_against}, left positive.",
            True,
        ),
        plot(
            lambda trace: trace.speed,
            "speed (m/s)",
            "To keep its gap, a robot drives faster on the outside of a bend.",
            False,
        ),
    ]
    return Chapter(title, blocks)
