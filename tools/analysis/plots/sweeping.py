"""Draws what sweeping robots truly did: the swept area, and their motion."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Circle
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from agent.geometry.arrays import Array
from tools.analysis.plots import Picture, figure
from tools.analysis.plots.charts import Series, plot_traces
from tools.analysis.plots.figure import (
    BLUE,
    COLOURS,
    GOLD,
    GREEN,
    GREY,
    PALE_GREY,
    RED,
    SKY,
    fill,
    to_picture,
)

_MISSED, _SWEPT = "#e57373", "#9fc8ae"
_ROAD = "#c3cbd6"
_USE_COLOURS = (GREEN, SKY, GOLD, RED, PALE_GREY)
_MAX_NAMES = 30
_MIN_MISS_M2 = 0.01
_MAX_FRAMES = 15


class RobotMotion(Protocol):
    @property
    def poses(self) -> Array: ...
    @property
    def speeds(self) -> Array: ...
    def outlines(self) -> NDArray[np.object_]: ...


class TeamMotion(Protocol):
    """What the simulator's scorer knows of a team, at each of `times`."""

    def times(self) -> Array: ...
    def traces(self) -> Mapping[str, RobotMotion]: ...
    def swept(self) -> BaseGeometry: ...


# An obstacle's name, its radius in m, and its position at a time (None while it is not there).
Disc = tuple[str, float, Callable[[float], tuple[float, float] | None]]


def roads_picture(
    roads: Mapping[str, BaseGeometry],
    drivable: BaseGeometry,
    obstacles: BaseGeometry,
    parked: Sequence[BaseGeometry],
) -> Picture:
    axes = _map_of(drivable)
    fill(axes, drivable, PALE_GREY, "verge, run-off or apron")
    for rank, (name, surface) in enumerate(roads.items()):
        fill(axes, surface, _ROAD, None if rank else "road", GREY)
        if rank < _MAX_NAMES:
            middle = surface.representative_point()
            axes.text(
                middle.x, middle.y, name, fontsize=7, ha="center", va="center", parse_math=False
            )
    fill(axes, obstacles, RED, "obstacle")
    fill(axes, shapely.union_all(parked), BLUE, "plough")
    return to_picture(
        axes, "The roads, the ground that ploughs may drive on, and where they start."
    )


def time_use_picture(
    uses: Mapping[str, Sequence[str]], labels: Mapping[str, str], tick_s: float
) -> Picture:
    """Draw a bar for each robot, coloured by what it did at each tick."""
    axes = figure.chart_axes("time (s)", "", 1.5 + 0.3 * len(uses))
    for row, ticks in enumerate(uses.values()):
        for (use, label), colour in zip(labels.items(), _USE_COLOURS, strict=True):
            edges = np.flatnonzero(np.diff(np.array(ticks) == use, prepend=False, append=False))
            spans = [(start, end - start) for start, end in edges.reshape(-1, 2) * tick_s]
            axes.broken_barh(spans, (row - 0.4, 0.8), fc=colour, label=None if row else label)
    axes.set_yticks(range(len(uses)), [*uses])
    axes.invert_yaxis()
    axes.margins(x=0)
    return to_picture(axes, "What each plough did, and when.")


def swept_picture(team: TeamMotion, roads: BaseGeometry, drivable: BaseGeometry) -> Picture:
    axes, swept = _map_of(drivable), team.swept()
    fill(axes, swept, _SWEPT, "swept")
    missed = shapely.get_parts(roads.difference(swept))
    fill(axes, shapely.union_all(missed[shapely.area(missed) > _MIN_MISS_M2]), _MISSED, "missed")
    for ring in shapely.get_rings(shapely.get_parts(roads)):
        axes.plot(*shapely.get_coordinates(ring).T, "--", color="#1f2a24", linewidth=0.7)
    return to_picture(axes, "The true tracks of the lowered blades. The dashed line is the road.")


def motion_picture(
    team: TeamMotion,
    drivable: BaseGeometry,
    discs: Sequence[Disc] = (),
    every_s: float = 4.0,
    during: tuple[float, float] = (0.0, np.inf),
    caption: str = "",
) -> Picture:
    """Draw each rear axle's track, dotted in reverse, with the outline now and then."""
    axes, times = _map_of(drivable), team.times()
    shown = (times >= during[0]) & (times <= during[1])
    stride = max(round(every_s / (times[1] - times[0])), 1)
    for rank, (name, trace) in enumerate(team.traces().items()):
        colour, poses = COLOURS[rank % len(COLOURS)], trace.poses[shown]
        back = trace.speeds[shown] < -0.02
        for hidden, style, label in ((back, "-", name), (~back, ":", None)):
            line = np.where(hidden[:, None], np.nan, poses[:, :2])
            axes.plot(*line.T, style, color=colour, linewidth=1.3, label=label)
        outlines = trace.outlines()[shown]
        corners = [shapely.get_coordinates(each) for each in (*outlines[::stride], outlines[-1])]
        axes.add_collection(PolyCollection(corners, fc="none", ec=colour, lw=0.6, alpha=0.6))
    for name, radius_m, position_at in discs:
        places = [place for time in times[shown][::stride] if (place := position_at(float(time)))]
        for rank, place in enumerate(dict.fromkeys(places)):
            label = None if rank else name
            axes.add_patch(Circle(place, radius_m, color=RED, alpha=0.3, label=label))
    usual = f"The rear axles' true tracks, dotted in reverse, and the outlines every {every_s:g} s."
    return to_picture(axes, f"{caption} {usual}".strip())


def stops_picture(team: TeamMotion, drivable: BaseGeometry) -> Picture | None:
    """Draw a frame for each halt of the whole team in a turn; None if nobody reversed."""
    traces, times = team.traces(), team.times()
    speeds = np.array([trace.speeds for trace in traces.values()])
    moving = np.abs(speeds).max(axis=0) > 0.1
    stops = np.flatnonzero(moving[1:] & ~moving[:-1])
    reversing = np.flatnonzero(speeds.min(axis=0) < -0.1)
    if not len(reversing):
        return None
    first, last = np.searchsorted(stops, (reversing[0], reversing[-1]))
    stops = stops[max(first - 1, 0) : last + 1][:_MAX_FRAMES]
    outlines = [trace.outlines()[stops] for trace in traces.values()]
    west, south, east, north = shapely.total_bounds(outlines) + np.array([-1, -1, 1.5, 1])
    rows = -(-len(stops) // 3)
    height_in = rows * min(3 * (north - south) / (east - west) + 0.3, 3.0)
    frames = figure.new_figure(height_in).subplots(rows, 3, squeeze=False)
    for frame in frames.flat:
        frame.set(xlim=(west, east), ylim=(south, north), aspect="equal")
        frame.set_axis_off()
    for index, (frame, tick) in enumerate(zip(frames.flat, stops, strict=False)):
        frame.set_title(f"{times[tick]:.0f} s", fontsize=9)
        fill(frame, drivable, PALE_GREY)
        for rank, shapes in enumerate(outlines):
            colour, corners = COLOURS[rank % len(COLOURS)], shapely.get_coordinates(shapes[index])
            frame.fill(*corners.T, color=colour, alpha=0.35, linewidth=0)
            frame.plot(*corners[1:3].T, color=colour, linewidth=2.5)
    return to_picture(frames[0, 0], "The turn, at each halt. The heavy line is the blade.")


def speed_picture(team: TeamMotion) -> Picture:
    times = team.times()
    series = [Series(name, times, trace.speeds) for name, trace in team.traces().items()]
    return plot_traces(series, "time (s)", "speed (m/s)", "True speeds; negative is in reverse.")


def _map_of(drivable: BaseGeometry) -> Axes:
    west, south, east, north = drivable.bounds
    height_in = min(max(8.3 * (north - south) / (east - west) + 1.1, 2.4), 9.0)
    axes = figure.chart_axes("east (m)", "north (m)", height_in)
    axes.grid(False)
    fill(axes, drivable, PALE_GREY)
    axes.set(xlim=(west - 1, east + 1), ylim=(south - 1, north + 1), aspect="equal")
    return axes
