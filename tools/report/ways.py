"""Shows the ways that a robot weighed over rough ground, and which it chose."""

from collections.abc import Mapping, Sequence
from math import nan
from typing import Any

import numpy as np
from msgspec import Struct

from agent.geometry.offset import Offset
from tools.report.page import Block, Table
from tools.report.plots import Series, plot_traces

MOST_FANS, MOST_ROWS = 8, 100


class Way(Struct, frozen=True, array_like=True):
    swerve_m: float
    length_m: float
    clear_m: float
    reason: str
    cost: float | None


class Choice(Struct, frozen=True):
    """A tick at which it changed its way, or at which it stopped for want of one."""

    when: str
    along_m: float
    start: tuple[float, float, float]  # offset from the line, slope and bend
    ways: tuple[Way, ...]
    chosen: int | None


class Choices:
    """Collects them from a job's reports, tick by tick, as `status --json` has those."""

    def __init__(self) -> None:
        self.found: list[Choice] = []

    def note(self, when: str, job: Mapping[str, Any], stops: bool) -> None:
        terrain = job.get("terrain")
        if not terrain or not terrain["candidates"]:
            return
        if terrain["chosen"] is None and not (stops and terrain["obstacle"]):
            return
        start = terrain["aside_m"], terrain["slope"], terrain["bend"]
        ways = tuple(Way(*each[:5]) for each in terrain["candidates"])
        last = self.found[-1] if self.found else None
        if last is None or (last.start, last.ways) != (start, ways):  # at rest it repeats itself
            self.found.append(Choice(when, job["driven_m"], start, ways, terrain["chosen"]))


def choice_blocks(choices: Sequence[Choice]) -> list[Block]:
    if not choices:
        return ["It never had to leave its line."]
    header = ("When", "along", "ways", "clear", "choice")
    table = Table(header, [_row(choice) for choice in choices[:MOST_ROWS]], prose=True)
    fans = [choice for choice in choices if len(choice.ways) > 1]
    blocks: list[Block] = [table, *map(_fan, fans[:MOST_FANS])]
    if len(choices) > MOST_ROWS or len(fans) > MOST_FANS:
        blocks.append(f"These are the first of {len(choices):,} choices. The log holds them all.")
    return blocks


def _words(choice: Choice) -> str:
    if choice.chosen is None:
        return "none leads through: it stops"
    way = choice.ways[choice.chosen]
    side = "left" if way.swerve_m > 0 else "right"
    where = f"{abs(way.swerve_m):.1f} m to the {side}" if way.swerve_m else "back to the line"
    return f"{where}, over {way.length_m:.1f} m"


def _row(choice: Choice) -> tuple[str, ...]:
    clear = sum(not way.reason for way in choice.ways)
    return choice.when, f"{choice.along_m:.1f} m", str(len(choice.ways)), str(clear), _words(choice)


def _fan(choice: Choice) -> Block:
    aside, slope, bend = choice.start
    reach = max(max(way.clear_m for way in choice.ways), 2.0)

    def joined(label: str, ways: Sequence[Way], broad: bool = False) -> Series:
        pieces = [np.full((2, 1), nan)]
        for way in ways:
            run = np.linspace(0.0, reach if way.cost is None else way.clear_m, 60)
            offset = Offset(way.swerve_m, 0.0, way.length_m, aside - way.swerve_m, slope, bend)
            pieces += [np.array([choice.along_m + run, offset.sample(run)[0]]), pieces[0]]
        along, left = np.hstack(pieces)
        return Series(label, along, left, broad)

    kinds = {
        "clear": [way for way in choice.ways if not way.reason],
        "blocked where it ends": [w for w in choice.ways if w.reason and w.cost is not None],
        "ruled out": [way for way in choice.ways if way.cost is None],
    }
    series = [joined(f"{label} ({len(ways)})", ways) for label, ways in kinds.items()]
    if choice.chosen is not None:
        series.append(joined("chosen", [choice.ways[choice.chosen]], broad=True))
    reasons = sorted({way.reason.replace("_", " ") for way in choice.ways} - {""})
    caption = f"At {choice.when}: {_words(choice)}."
    caption += f" Reasons against ways: {', '.join(reasons)}." * bool(reasons)
    return plot_traces(series, "along the path (m)", "left of the line (m)", caption)
