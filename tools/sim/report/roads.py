"""Turns a simulated sweep of a network of roads into chapters of a report."""

from tools.analysis.plots import Picture, sweeping
from tools.analysis.report.page import Block, Cards, Chapter, Table
from tools.fleet.centre.summary import leftover_lines, skipped_lines
from tools.planning.allocation.geometry import union
from tools.sim.robot import TICK_S
from tools.sim.scenarios.roads import NEARLY_ALL_PERCENT, RoadsResult, RoadsRun
from tools.sim.scoring.time_use import TIME_USES

_OUTLINES = 25  # of each plough, along its track


def roads_chapters(run: RoadsRun, result: RoadsResult, introduction: str) -> list[Chapter]:
    story = [(f"{notice.time_s:.0f} s", notice.message) for notice in run.notices]
    credit = [result.credit] * bool(result.credit)
    contacts = [f"{e.robot} struck {e.struck} at {e.time_s:.0f} s." for e in result.contacts]
    left = [*contacts, *leftover_lines(result.left), *skipped_lines(result.skipped)]
    return [
        Chapter("What was swept", [introduction, _cards(result), *left, _swept(run), *credit]),
        Chapter("The roads", [*result.notes, _map(run), _roads_table(run), *credit]),
        Chapter("Where the time went", _time_blocks(run, result)),
        Chapter("Tracks", [_tracks(run), Table(("Time", "What the centre said"), story, True)]),
    ]


def network_chapter(run: RoadsRun, result: RoadsResult, summary: str) -> Chapter:
    blocks: list[Block] = [f"{result.robots} ploughs on {summary}.", _cards(result)]
    blocks += [*leftover_lines(result.left), _swept(run), _tracks(run), *_time_blocks(run, result)]
    return Chapter(f"Seed {result.seed}", blocks)


def _cards(result: RoadsResult) -> Cards:
    ratio = f"; {result.time_ratio:g} times the least possible" * result.completed
    cards = [
        ("completed", "yes" if result.completed else "no"),
        (f"of {result.area_m2:.0f} m² swept", f"{result.coverage_percent:.1f} %"),
        (f"collisions; {result.least_gap_m:.2f} m at the nearest", str(result.collisions)),
        (f"with a fleet of {result.robots}{ratio}", f"{result.duration_s:.0f} s"),
    ]
    return Cards(cards)


def _swept(run: RoadsRun) -> Picture:
    return sweeping.swept_picture(run.scorer, run.roads, run.network.free_ground)


def _tracks(run: RoadsRun) -> Picture:
    every_s = max(round(run.world.time / _OUTLINES), 1)
    return sweeping.motion_picture(run.scorer, run.network.free_ground, every_s=every_s)


def _map(run: RoadsRun) -> Picture:
    network = run.network
    parked = [trace.between(0, 0).outlines()[0] for trace in run.scorer.traces().values()]
    obstacles = union(shape for _, shape in network.obstacles)
    return sweeping.roads_picture(network.surfaces, network.free_ground, obstacles, parked)


def _roads_table(run: RoadsRun) -> Table:
    network, swept, rows = run.network, run.scorer.swept(), []
    for name, road in network.roads.items():
        surface = network.surfaces[name] & network.free_ground
        share = f"{100 * (swept & surface).area / surface.area:.1f} %" if surface.area else "-"
        sizes = round(network.axes[name].length), road.width_m, road.verge_m, road.run_off_m
        rows.append((name, *(f"{each:g} m" for each in sizes), share))
    return Table(("Road", "length", "width", "verge", "run-off", "swept"), rows)


def _time_blocks(run: RoadsRun, result: RoadsResult) -> list[Block]:
    words = (
        f"The least possible time is {result.least_time_s:.0f} s: the roads' area, divided by the "
        "number of ploughs, the width of a blade and the speed."
    )
    if (after_s := result.after_99_5_percent_s) is not None:
        words += f" The run went on for {after_s:.0f} s after {NEARLY_ALL_PERCENT} % was swept."
    rows = [
        (TIME_USES[use], f"{share.plough_s:.0f}", f"{share.percent:.1f} %")
        for use, share in result.time_use.items()
    ]
    labels = {str(use): use.replace("_", " ") for use in TIME_USES}
    bars = sweeping.time_use_picture(run.time_use.uses, labels, TICK_S)
    return [words, Table(("A plough was", "plough-seconds", "share"), rows), bars]
