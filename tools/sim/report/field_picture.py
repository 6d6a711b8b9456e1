"""Draws a team's work in a field as an animated SVG, for the report and for the README.

Its unit is the metre, and its y runs south. It has its own background, so it suits any page.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import shapely

from agent.geometry.arrays import Array, cumulative
from agent.geometry.boxes import IMPLEMENT_DEPTH_M
from tools.planning.fitting.spline import Points
from tools.planning.plane import points_of, rows
from tools.planning.turns.trajectory import runs_of
from tools.sim.report.keyframes import Keyframes, number
from tools.sim.robot import TICK_S
from tools.sim.scoring.fieldwork import OBSTACLE, PERSON, FieldRecord, RobotFieldwork, Wait

SIGNATURE = "<!-- fieldflock picture, format 1 -->\n"
SPEED = 5  # times real time
PERSON_COLOUR, INK = "#c62828", "#1f2a24"
# A robot, the edges of its worked ground, and that ground.
_COLOURS = (
    ("#1565c0", "#8db4e2", "#b4d0f0"),
    ("#a84a00", "#e5a869", "#f5c796"),
    ("#6f35a8", "#b79bd8", "#d3bfea"),
)
_GRASS, _STUBBLE, _HEDGE, _PANEL, _SOFT = "#d5e6c3", "#f4efdc", "#4f7a3c", "#f8f9f5", "#56625a"
_MARGIN_M, _PANEL_M, _PIXELS_PER_M = 2.4, 20.0, 12
_LAST_PICTURE_S = 15.0  # of the run's time, for which the finished field is shown
_LINE_ERROR_M, _PLACE_ERROR_M, _HEADING_ERROR_DEG = 0.02, 0.06, 2.0
_ARROW_CLEARS_M = 1.2  # the middle of what it points from and to
_HALO_M = 2.6  # round the person, while a robot slows or waits for them
_SCALE_BAR_M = 10
_FIGURE = "M-.3 0L0-.8L.3 0M0-.8V-1.4M-.42-.85L0-1.35L.42-.85M0-1.95a.13.13 0 1 0 .01 0"


def colour_of(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)][0]


def still_tick(record: FieldRecord) -> int:
    """Return the moment that tells most: while a robot stands, for the person if one does."""
    stood = [wait for wait in record.waits() if wait.at_rest]
    best = min(stood, key=lambda wait: wait.cause != PERSON, default=None)
    return best.at_rest[len(best.at_rest) // 4] if best else len(record.person) // 2


def draw_field(record: FieldRecord) -> str:
    return SIGNATURE + tostring(_FieldPicture(record).svg, "unicode") + "\n"


def _add(parent: Element, tag: str, text: str | None = None, **attributes: str | float) -> Element:
    written = {
        name.replace("_", "-"): value if isinstance(value, str) else number(value)
        for name, value in attributes.items()
    }
    element = SubElement(parent, tag, written)
    element.text = text
    return element


def _simplified(points: Points) -> Points:
    return points_of(shapely.LineString(rows(points)).simplify(_LINE_ERROR_M))


def _path(points: Points) -> str:
    return "M" + " ".join(f"{number(at.real)} {number(-at.imag)}" for at in points.tolist())


def _on_screen(points: Points) -> Array:
    return np.column_stack([points.real, -points.imag])


def _add_figure(parent: Element) -> None:
    """Add the sign for a person, with its feet at the origin."""
    for colour, width in (("#fff", 0.55), (PERSON_COLOUR, 0.27)):
        _add(parent, "path", d=_FIGURE, stroke=colour, stroke_width=width, stroke_linecap="round")


def _states(robot: RobotFieldwork, waits: Sequence[Wait]) -> list[str]:
    """Return what a robot does at each tick, in words."""
    states = [
        "finished" if tick.finished else "working" if tick.working else "driving, implement up"
        for tick in robot.ticks
    ]
    for wait in waits:
        stood = wait.at_rest[0] if wait.at_rest else wait.after
        states[wait.first : stood] = [f"slows for {wait.cause}"] * (stood - wait.first)
        states[stood : wait.after] = [f"waits for {wait.cause}"] * (wait.after - stood)
    return states


class _FieldPicture:
    def __init__(self, record: FieldRecord) -> None:
        self._record = record
        self._times: Array = TICK_S * np.arange(len(record.person), dtype=np.float64)
        self._period_s = self._times.item(-1) + _LAST_PICTURE_S
        self._keys = Keyframes(self._period_s, SPEED, TICK_S * still_tick(record))
        corners = _on_screen(record.boundary)
        left, top = (corners.min(axis=0) - _MARGIN_M).tolist()
        width, height = (np.ptp(corners, axis=0) + 2 * _MARGIN_M).tolist()
        self.svg = svg = self._frame(left, top, width + _PANEL_M, height)
        _add(svg, "rect", x=left, y=top, width=width, height=height, rx=0.8, fill=_GRASS)
        self._add_ground()
        for index, robot in enumerate(record.robots):
            self._add_worked(robot, index)
        for index, robot in enumerate(record.robots):
            for wait in robot.waits():
                self._add_arrow(robot, wait, PERSON_COLOUR if wait.cause == PERSON else INK)
            self._add_robot(robot, colour_of(index))
        person = self._moving_along(record.person)
        for wait in (wait for wait in record.waits() if wait.cause == PERSON):
            halo = _add(person, "circle", r=_HALO_M, fill=PERSON_COLOUR, fill_opacity=0.2)
            self._keys.show_during(halo, [(TICK_S * wait.first, TICK_S * wait.after)])
        _add(person, "circle", r=record.person_radius_m, fill=PERSON_COLOUR)
        _add_figure(person)
        panel = _add(svg, "g", transform=f"translate({number(left + width + 1.5)} {number(top)})")
        self._add_states(panel)
        self._add_key(_add(panel, "g", transform=f"translate(0 {number(height)})", font_size=1.1))
        _add(svg, "style", self._keys.css())

    def _frame(self, left: float, top: float, width: float, height: float) -> Element:
        svg = Element("svg", xmlns="http://www.w3.org/2000/svg", role="img", fill="none")
        svg.attrib |= {
            "viewBox": " ".join(map(number, (left, top, width, height))),
            "width": f"{_PIXELS_PER_M * width:.0f}",
            "height": f"{_PIXELS_PER_M * height:.0f}",
            "font-family": "system-ui,sans-serif",
            "stroke-linejoin": "round",
            "text-rendering": "geometricPrecision",
        }
        count = len(self._record.robots)
        _add(svg, "title", f"{count} simulated robots work a field, and a person walks through it")
        _add(svg, "rect", x=left, y=top, width=width, height=height, rx=0.8, fill=_PANEL)
        return svg

    def _add_ground(self) -> None:
        outline = _path(self._record.boundary) + "Z"
        _add(self.svg, "path", d=outline, fill=_STUBBLE, stroke=_HEDGE, stroke_width=0.25)
        planned = "".join(_path(_simplified(robot.planned)) for robot in self._record.robots)
        _add(self.svg, "path", d=planned, stroke="#a9a283", stroke_width=0.07)

    def _add_worked(self, robot: RobotFieldwork, index: int) -> None:
        """Add each spell of work as a line as wide as the implement, which a dash uncovers."""
        _, edge, fill = _COLOURS[index % len(_COLOURS)]
        implement = self._record.profile.implement
        width_m = implement.width_m if implement else 0.0
        for first, after in runs_of(np.array([tick.working for tick in robot.ticks])).tolist():
            places = robot.places[first:after]
            driven = cumulative(np.abs(np.diff(places)))
            if driven[-1] < _PLACE_ERROR_M:
                continue
            line = _simplified(places)
            length_m = float(np.abs(np.diff(line)).sum())
            strip = _add(self.svg, "g", stroke_dasharray=f"{length_m:.2f} {2 * length_m:.0f}")
            for colour, width in ((edge, width_m), (fill, 0.92 * width_m)):
                _add(strip, "path", d=_path(line), stroke=colour, stroke_width=width)
            to_go, times = length_m * (1 - driven / driven[-1]), self._times[first:after]
            self._keys.animate(strip, "stroke-dashoffset:{}px", times, to_go, _PLACE_ERROR_M)

    def _moving_along(self, places: Points) -> Element:
        group, moved = _add(self.svg, "g"), "transform:translate({}px,{}px)"
        self._keys.animate(group, moved, self._times, _on_screen(places), _PLACE_ERROR_M)
        return group

    def _add_robot(self, robot: RobotFieldwork, colour: str) -> None:
        profile, group = self._record.profile, self._moving_along(robot.places)
        tail, nose, side = profile.body.outline
        turned, degrees = _add(group, "g"), -np.degrees(robot.headings)
        turn = "transform:rotate({}deg)"
        self._keys.animate(turned, turn, self._times, degrees, _HEADING_ERROR_DEG)
        if implement := profile.implement:
            bar = f"M0 {number(-implement.width_m / 2)}v{number(implement.width_m)}"
            _add(turned, "path", d=bar, stroke=INK, stroke_width=IMPLEMENT_DEPTH_M)
        body = {"x": -tail, "y": -side, "width": tail + nose, "height": 2 * side}
        _add(turned, "rect", None, **body, rx=0.25, fill=colour, stroke="#fff", stroke_width=0.08)
        for scanner in profile.all_scanners:
            ahead, left, _ = scanner.position_m
            _add(turned, "circle", cx=ahead, cy=-left, r=0.22, fill=INK)
        self._add_name(group, robot.name)

    def _add_name(self, parent: Element, name: str) -> None:
        style = {"font_weight": "700", "text_anchor": "middle", "fill": "#fff"}
        _add(parent, "text", name, y=0.33, font_size=0.95, **style)

    def _add_arrow(self, robot: RobotFieldwork, wait: Wait, colour: str) -> None:
        """Add an arrow from a robot to what it waits for."""
        if wait.cause == OBSTACLE:
            return
        others = {each.name: each.places for each in self._record.robots}
        span = slice(wait.first, wait.after)
        start, end = robot.places[span], others.get(wait.cause, self._record.person)[span]
        times, apart = self._times[span], np.abs(end - start)
        turn = np.unwrap(-np.angle(end - start))
        clear = np.minimum(_ARROW_CLEARS_M, apart / 3) * (end - start) / apart
        group = _add(self.svg, "g", fill=colour)
        self._keys.show_during(group, [(times.item(0), times.item(-1))])
        for at, shape, scale in (
            (start + clear, "M0-.07H1V.07H0Z", apart - 2 * np.abs(clear)),
            (end - clear, "M.6 0-.2-.4V.4Z", 1 + 0 * apart),
        ):
            values = np.column_stack([_on_screen(at), np.degrees(turn), scale])
            declaration = "transform:translate({}px,{}px) rotate({}deg) scaleX({})"
            self._keys.animate(_add(group, "path", d=shape), declaration, times, values, 0.25)

    def _add_states(self, panel: Element) -> None:
        """Add a line for each robot, which says what it does."""
        for index, robot in enumerate(self._record.robots):
            row = _add(
                panel, "g", transform=f"translate(1 {number(3 + 3 * index)})", font_size=1.25
            )
            _add(row, "rect", x=-1, y=-0.9, width=2, height=1.8, rx=0.3, fill=colour_of(index))
            self._add_name(row, robot.name)
            spells: dict[str, list[tuple[float, float]]] = defaultdict(list)
            after = 0
            for state, run in groupby(_states(robot, robot.waits())):
                first, after = after, after + len(list(run))
                end_s = TICK_S * after if after < len(robot.ticks) else 2 * self._period_s
                spells[state].append((TICK_S * first, end_s))
            for state, during in spells.items():
                colour = PERSON_COLOUR if PERSON in state else INK if " for " in state else _SOFT
                weight = "400" if colour == _SOFT else "700"
                text = _add(row, "text", state, x=1.8, y=0.42, fill=colour, font_weight=weight)
                self._keys.show_during(text, during)

    def _add_key(self, key: Element) -> None:
        """Add the key, upwards from the origin."""
        _add_figure(_add(key, "g", transform="translate(1 -15.6)"))
        _add(key, "rect", y=-14.6, width=2, height=1.4, fill=_COLOURS[0][2])
        _add(key, "path", d="M0-11.5h2", stroke="#a9a283", stroke_width=0.12)
        _add(key, "path", d="M0-9.1h2", stroke=_HEDGE, stroke_width=0.25)
        words = "a person", "worked ground", "planned path", "boundary and geofence"
        for row, text in enumerate(words):
            _add(key, "text", text, x=2.8, y=-15.9 + 2.4 * row, fill=_SOFT)
        _add(key, "path", d=f"M0-5.6v.6h{_SCALE_BAR_M}v-.6", stroke=INK, stroke_width=0.12)
        _add(key, "text", f"{_SCALE_BAR_M} m", x=_SCALE_BAR_M + 0.7, y=-4.9, fill=_SOFT)
        _add(key, "text", "Simulated, with real pilots", y=-1.9, fill=_SOFT)
