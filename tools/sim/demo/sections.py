"""The short parts of `fieldflock demo`. Each runs its own simulations and gives its chapters."""

from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import replace

from profiles.loader import load_profile, override
from tools.analysis.report.page import Block, Chapter, ShellCommand, Table
from tools.sim.models.wlan import POOR_LINK
from tools.sim.report.chapters import (
    error_plot,
    error_table,
    run_chapter,
    team_chapter,
    terrain_chapter,
)
from tools.sim.report.summary import team_outcome, team_table
from tools.sim.run import simulate
from tools.sim.scenarios.solo import SCENARIOS, TERRAIN_SCENARIOS, find_scenario
from tools.sim.scenarios.team import TEAM_SCENARIOS
from tools.sim.scenarios.team_run import TeamRun
from tools.sim.scoring.terrain import terrain_rows

DEFAULT_LAW = "default (preview)"
_NO_PREDICTION: dict[str, object] = {"control.law": "lenain", "control.prediction": False}
LAWS: dict[str, dict[str, object]] = {
    DEFAULT_LAW: {},
    "Lenain, plain": _NO_PREDICTION | {"control.observer": False},
    "Lenain + observer": _NO_PREDICTION,
    "Lenain + observer + prediction": {"control.law": "lenain"},
}


class DemoSection(Struct, frozen=True):
    table: Table  # for the terminal
    chapters: list[Chapter]
    failure: str  # empty if all went as it should


def _repeatable(chapter: Chapter, options: str, *more: Block) -> Chapter:
    """Put the command that repeats the run, and anything else, below the introduction."""
    introduction, *rest = chapter.blocks
    blocks = [introduction, ShellCommand(f"fieldflock sim {options}"), *more, *rest]
    return replace(chapter, blocks=blocks)


def path_following() -> DemoSection:
    scenario, profile = SCENARIOS["slope"], load_profile("aroco")
    runs = {label: simulate(scenario, override(profile, law)) for label, law in LAWS.items()}
    table, default = error_table(runs), runs[DEFAULT_LAW]
    following = run_chapter(
        "One robot on a slope",
        f"A {profile.body.mass_kg:.0f} kg robot with one RTK antenna, a gyrometer and odometry: "
        f"{scenario.summary}. Its tyres slip downhill and outwards, its steering lags and its "
        "fixes come late.",
        default,
    )
    comparison = Chapter(
        "Steering laws compared",
        [
            "The same run with the law of Lenain et al. (2012). Plain, it assumes that wheels roll "
            "where they point. The observer estimates sideslip, and prediction steers ahead of a "
            "curve. The default law also anticipates slip, from roll and rate of turn.",
            table,
            error_plot(runs),
        ],
    )
    failure = "" if default.result.as_expected else default.outcome
    return DemoSection(table, [_repeatable(following, "slope"), comparison], failure)


def formation() -> DemoSection:
    scenario = TEAM_SCENARIOS["leader-stop"]
    run = TeamRun(scenario, POOR_LINK)
    result = run.finish()
    chapter = team_chapter(
        "A formation over a poor WLAN",
        "A 620 kg robot follows a 420 kg one over the same slope, 10 m behind it and 1 m outside. "
        "The leader is stopped at 2 m/s in the turn, and resumed. The robots' clocks disagree, "
        f"and their link has {POOR_LINK}.",
        run,
        result,
    )
    chapter = _repeatable(chapter, "leader-stop --loss 20 --delay 100 --jitter 50")
    failure = "" if result.as_expected else team_outcome(result)
    return DemoSection(team_table(result), [chapter], failure)


def avoidance() -> DemoSection:
    scenario = TERRAIN_SCENARIOS["hollow"]
    run = simulate(scenario, load_profile(scenario.profile))
    chapter = terrain_chapter(
        "Round a hollow at 5 m/s",
        "A 420 kg robot has an elevation map of its corridor. When its line is blocked it weighs "
        "21 ways across the corridor, takes the cheapest, and returns once the way back is clear "
        "(Debain et al. 2010).",
        run,
    )
    assert run.result.terrain is not None
    table = Table(("Quantity", "true value"), terrain_rows(run.result.terrain))
    failure = "" if run.result.as_expected else run.outcome
    return DemoSection(table, [_repeatable(chapter, "hollow")], failure)


def trailer_turn() -> DemoSection:
    labels = {"trailer-turn": "hitch angle regulated", "trailer-on-line": "trailer on its line"}
    profile = load_profile("aroco-trailer")
    runs = {label: simulate(find_scenario(name), profile) for name, label in labels.items()}
    chapter = run_chapter(
        "A headland turn with a trailer",
        "At the end of its track the robot swings out, stops, reverses with its trailer folded to "
        "about 50°, stops again and drives onto the next track, 2 m away. The table has both "
        "reversing strategies, each scored at the axle that it keeps on the line. "
        "The rest is about the first.",
        runs[labels["trailer-turn"]],
    )
    table = error_table(runs, "Strategy")
    failure = next((run.outcome for run in runs.values() if not run.result.as_expected), "")
    return DemoSection(table, [_repeatable(chapter, "trailer-turn", table)], failure)


PARTS: dict[str, Callable[[], DemoSection]] = {
    "Lateral error of one robot on a slippery side slope": path_following,
    f"Errors of a formation whose leader is stopped, with {POOR_LINK}": formation,
    "Lateral error through a headland turn with a trailer": trailer_turn,
    "One robot going round a hollow on its path at 5 m/s": avoidance,
}
