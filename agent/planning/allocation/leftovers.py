"""Says what is left when the allocation has nothing more to give, and why."""

from typing import NamedTuple

from shapely import Polygon

from agent.geometry.geodesy import to_globe
from agent.planning.allocation.allocator import Allocator, Round
from agent.planning.allocation.journeys import Journey, Traffic
from agent.planning.allocation.passes import LEAST_GAIN_M2, pieces_of
from agent.planning.allocation.records import Cause, Leftover, Pass, Scene
from agent.planning.allocation.shapes import Line, Shape, grown, overlap

_SHADOW_M = 4.5  # round an obstacle, in which a plough cannot line up


class _Why(NamedTuple):
    cause: Cause
    message: str
    barred_by: str = ""


def leftovers(allocator: Allocator, scene: Scene) -> list[Leftover]:
    network, found = allocator.network, []
    look = Round(allocator, scene)
    for road, own in network.own.items():
        for piece in pieces_of(own.difference(scene.swept)):
            start, end = network.axes[road].bounds(piece)[:2]
            middle = piece.representative_point()
            lat, lon = to_globe(network.origin, middle.x, middle.y)
            why = _why(allocator, scene, look, road, piece)
            leftover = Leftover(
                road=road,
                from_m=round(max(start, 0.0), 1),
                to_m=round(end, 1),
                area_m2=round(piece.area, 2),
                lat=round(lat, 7),
                lon=round(lon, 7),
                cause=why.cause,
                message=why.message,
                barred_by=why.barred_by,
            )
            found.append(leftover)
    return found


def _why(allocator: Allocator, scene: Scene, look: Round, road: str, piece: Shape) -> _Why:
    network, blocks = allocator.network, (*scene.blocks, *allocator.network.obstacles)
    if road in scene.closed:
        return _Why("closed", "the road is closed")
    runs = [run for kind in look.passes(road, piece) for run in kind] if scene.ploughs else []
    # Before the shadow: a piece that is cut off may be short, and lie mostly within that.
    if runs and not any(_nearest(look.traffic, scene, run) for run in runs):
        return _what_bars(allocator, scene, runs[0])
    for name, block in blocks:
        if (grown(block, _SHADOW_M) & piece).area > 0.7 * piece.area:
            return _Why("blocked", f"{name} is in the way", name)
    if piece.area < LEAST_GAIN_M2:
        return _Why("small", f"it is less than {LEAST_GAIN_M2:g} m²")
    if not scene.ploughs:
        return _Why("no_ploughs", "no plough is in service")
    if runs:
        return _what_bars(allocator, scene, runs[0])
    for setback in reversed(scene.setbacks):
        axis = Line.through(setback.axis)
        if (axis.strip(0.0, axis.length, 0.0, setback.width_m) & piece).area > 0.3 * piece.area:
            return _Why("failed", f"every try failed; the last: {setback.why}")
    for name in sorted(scene.closed):
        if overlap(grown(network.barred(name, scene.closed), _SHADOW_M), piece):
            return _Why("closed", f"it needs room on {name}, which is closed")
    for name, block in blocks:
        if block.distance(piece) < 1.0:
            return _Why("blocked", f"{name} is in the way", name)
    return _Why("no_room", "the verge or the run-off leaves no room for a plough")


def _nearest(traffic: Traffic, scene: Scene, run: Pass) -> Journey | None:
    found = (traffic.journey(each, *run.stance(run.slots[0], each.build)) for each in scene.ploughs)
    return min(filter(None, found), key=lambda each: each.cost_m, default=None)


def _what_bars(allocator: Allocator, scene: Scene, run: Pass) -> _Why:
    """By the way that the nearest plough would take if nothing stood on the roads."""
    network = allocator.network
    journey = _nearest(Traffic(allocator.roadmap, network.ground, Polygon(), ()), scene, run)
    if journey is None:
        return _Why(
            "unreachable", "no plough can get there: the roads and their verges are too narrow"
        )
    for name, block in (*scene.blocks, *network.obstacles):
        if overlap(block, journey.lane):
            return _Why("unreachable", f"no plough can get there past {name}", name)
    for name in sorted(scene.closed):
        if overlap(network.barred(name, scene.closed), journey.lane):
            return _Why("unreachable", f"no plough can get there past the closed {name}")
    return _Why("unreachable", "other ploughs are in the way, and have nowhere to go")
