"""The two kinds of plot that reports use: traces over a common axis, and a map."""

from collections.abc import Sequence
from io import BytesIO

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from msgspec import Struct

from agent.geometry.arrays import Array
from tools.report.page import Picture

_COLOURS = ("#0b7a4b", "#d55e00", "#0072b2", "#b0569a", "#c99700", "#56b4e9")
_GREY = "#9aa39d"
_WIDTH_IN = 9.0


class Series(Struct, frozen=True):
    label: str
    x: Array
    y: Array
    reference: bool = False  # drawn broad and grey, beneath the others


class Area(Struct, frozen=True):
    """A round place of interest on a map."""

    label: str
    east: float
    north: float
    radius_m: float


def _draw(series: Sequence[Series], x_label: str, y_label: str, height_in: float) -> Axes:
    axes = Figure(figsize=(_WIDTH_IN, height_in), layout="constrained").add_subplot()
    axes.set_prop_cycle(color=_COLOURS)
    for rank, one in enumerate(series):
        if one.reference:
            axes.plot(one.x, one.y, label=one.label, color=_GREY, linewidth=3.5, alpha=0.6)
        else:
            axes.plot(one.x, one.y, label=one.label, linewidth=1.4, zorder=3 - rank / 100)
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.grid(color="#e6e9e2")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _finish(axes: Axes, caption: str) -> Picture:
    legend = axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a name with dollar signs is not a formula
    svg = BytesIO()
    assert isinstance(axes.figure, Figure)
    with matplotlib.rc_context({"svg.hashsalt": "fieldflock"}):  # the same data, the same bytes
        axes.figure.savefig(svg, format="svg", metadata={"Date": None})
    return Picture(svg.getvalue(), caption)


def plot_traces(
    series: Sequence[Series],
    x_label: str,
    y_label: str,
    caption: str,
    shaded: tuple[float, float] | None = None,
) -> Picture:
    axes = _draw(series, x_label, y_label, 2.9)
    axes.margins(x=0)
    if shaded:
        axes.axvspan(*shaded, color=_GREY, alpha=0.15, linewidth=0)
    return _finish(axes, caption)


def plot_map(series: Sequence[Series], caption: str, areas: Sequence[Area] = ()) -> Picture:
    """Series are east and north in metres. A dot marks where each one that was driven starts."""
    axes = _draw(series, "east (m)", "north (m)", 4.0)
    for line, one in zip(axes.get_lines(), series, strict=True):
        if not one.reference:
            axes.plot(one.x[:1], one.y[:1], "o", color=line.get_color())
    for area in areas:
        centre = (area.east, area.north)
        axes.add_patch(Circle(centre, area.radius_m, color="#56b4e9", alpha=0.25, label=area.label))
    axes.set_aspect("equal", adjustable="datalim")
    return _finish(axes, caption)
