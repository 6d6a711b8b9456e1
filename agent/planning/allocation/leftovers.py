"""Says what is left when the allocation has nothing more to give, and why."""

from shapely import Polygon

from agent.geometry.geodesy import to_globe
from agent.planning.allocation.allocator import Allocator, Round
from agent.planning.allocation.journeys import Traffic
from agent.planning.allocation.passes import LEAST_GAIN_M2, pieces_of
from agent.planning.allocation.records import Cause, Leftover, Pass, Scene
from agent.planning.allocation.shapes import Line, Shape, grown, overlap

_SHADOW_M = 4.5  # round an obstacle, in which a plough cannot line up


def leftovers(allocator: Allocator, scene: Scene) -> list[Leftover]:
    network, found = allocator.network, []
    look = Round(allocator, scene)
    for road, own in network.own.items():
        for piece in pieces_of(own.difference(scene.swept)):
            start, end = network.axes[road].bounds(piece)[:2]
            middle = piece.representative_point()
            lat, lon = to_globe(network.origin, middle.x, middle.y)
            cause, why = _cause(allocator, scene, look, road, piece)
            leftover = Leftover(
                road=road,
                from_m=round(max(start, 0.0), 1),
                to_m=round(end, 1),
                area_m2=round(piece.area, 2),
                lat=round(lat, 7),
                lon=round(lon, 7),
                cause=cause,
                message=why,
            )
            found.append(leftover)
    return found


def _cause(
    allocator: Allocator, scene: Scene, look: Round, road: str, piece: Shape
) -> tuple[Cause, str]:
    network = allocator.network
    if road in scene.closed:
        return "closed", "the road is closed"
    for name, block in (*scene.blocks, *network.obstacles):
        if (grown(block, _SHADOW_M) & piece).area > 0.7 * piece.area:
            return "blocked", f"{name} is in the way"
    if piece.area < LEAST_GAIN_M2:
        return "small", f"it is less than {LEAST_GAIN_M2:g} m²"
    if not scene.ploughs:
        return "no_ploughs", "no plough is in service"
    if run := next((runs[0] for runs in look.passes(road, piece) if runs), None):
        return "unreachable", _what_bars(allocator, scene, run)
    for setback in reversed(scene.setbacks):
        axis = Line.through(setback.axis)
        if (axis.strip(0.0, axis.length, 0.0, setback.width_m) & piece).area > 0.3 * piece.area:
            return "failed", f"every try failed; the last: {setback.why}"
    for name in sorted(scene.closed):
        if overlap(grown(network.barred(name, scene.closed), _SHADOW_M), piece):
            return "closed", f"it needs room on {name}, which is closed"
    for name, block in (*scene.blocks, *network.obstacles):
        if block.distance(piece) < 1.0:
            return "blocked", f"{name} is in the way"
    return "no_room", "the verge or the run-off leaves no room for a plough"


def _what_bars(allocator: Allocator, scene: Scene, run: Pass) -> str:
    """By the way that the nearest plough would take if nothing stood on the roads."""
    network = allocator.network
    empty = Traffic(allocator.roadmap, network.ground, Polygon(), ())
    found = (empty.journey(each, *run.stance(run.slots[0], each.build)) for each in scene.ploughs)
    journey = min(filter(None, found), key=lambda each: each.cost_m, default=None)
    if journey is None:
        return "no plough can get there: the roads and their verges are too narrow"
    closed = [(f"the closed {name}", network.barred(name, scene.closed)) for name in scene.closed]
    for name, block in (*scene.blocks, *network.obstacles, *sorted(closed)):
        if overlap(block, journey.lane):
            return f"no plough can get there past {name}"
    return "other ploughs are in the way, and have nowhere to go"
