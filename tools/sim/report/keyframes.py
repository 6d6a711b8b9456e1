"""Moves the elements of an SVG by CSS animations, which also play where scripts may not run."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from agent.geometry.arrays import Array

_SWITCH_S = 0.05  # in which a thing appears or goes


def number(value: float) -> str:
    """Return a coordinate as briefly as a centimetre allows."""
    return f"{round(value, 2) + 0.0:g}"


def thinned(times: Array, values: Array, tolerance: float) -> list[int]:
    """Return the rows between which interpolation in time is this near to all (Douglas-Peucker)."""
    kept, spans = {0, len(times) - 1}, [(0, len(times) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        shares = (times[first:last, None] - times[first]) / (times[last] - times[first])
        between = values[first] + shares * (values[last] - values[first])
        errors = np.abs(values[first:last] - between).max(axis=1)
        if errors.max() > tolerance:
            worst = first + int(errors.argmax())
            kept.add(worst)
            spans += [(first, worst), (worst, last)]
    return sorted(kept)


class Keyframes:
    """The animations of one picture, which loops every `period_s` of the run at `speed` times that.

    The loop begins at `still_s`. That is also what a viewer without animations shows.
    """

    def __init__(self, period_s: float, speed: float, still_s: float) -> None:
        self._period_s, self._speed, self._still_s = period_s, speed, still_s
        self._rules: list[str] = []

    def animate(
        self, element: Element, declaration: str, times: Array, values: Array, tolerance: float
    ) -> None:
        """Give an element its one animation. `declaration` has a {} for each column of `values`."""
        values = values.reshape(len(times), -1)
        rows = thinned(times, values, tolerance)
        frames = {0.0: values[0]}
        frames |= {round(100 * times.item(row) / self._period_s, 2): values[row] for row in rows}
        frames[100.0] = values[-1]
        name = f"k{len(self._rules)}"
        steps = (
            f"{at:g}%{{{declaration.format(*map(number, row))}}}" for at, row in frames.items()
        )
        self._rules.append(f"@keyframes {name}{{{''.join(steps)}}}")
        still = (float(np.interp(self._still_s, times, column)) for column in values.T)
        element.set("class", "moves")
        element.set("style", f"{declaration.format(*map(number, still))};animation-name:{name}")

    def show_during(self, element: Element, spells: Sequence[tuple[float, float]]) -> None:
        """Hide an element but for these spells, which are in order and do not touch."""
        switches = [(0.0, 0.0)]
        for start, end in spells:
            switches += [(start - _SWITCH_S, 0), (start, 1), (end - _SWITCH_S, 1), (end, 0)]
        within = [each for each in switches[1:] if 0 <= each[0] < self._period_s]
        times, shown = np.array(within or switches).T
        self.animate(element, "opacity:{}", times, shown, 0.0)

    def css(self) -> str:
        loop_s, begun_s = self._period_s / self._speed, self._still_s / self._speed
        return (
            f".moves{{animation:{loop_s:.3f}s linear -{begun_s:.3f}s infinite}}"
            "@media(prefers-reduced-motion:reduce){.moves{animation-play-state:paused}}\n"
        ) + "\n".join(self._rules)
