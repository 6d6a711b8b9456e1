"""Says what is left when the allocation has nothing more to give, and why."""

from typing import NamedTuple

from shapely import Polygon

from agent.geometry.geodesy import to_wgs84
from tools.planning.allocation.allocator import AllocationRound, Allocator
from tools.planning.allocation.geometry import RoadLine, Shape, buffered, overlap
from tools.planning.allocation.journeys import Journey, JourneyPlanner
from tools.planning.allocation.network import RoadNetwork
from tools.planning.allocation.passes import MIN_GAIN_M2
from tools.planning.allocation.records import AllocationState, Leftover, LeftoverCause
from tools.planning.allocation.remains import pieces_of
from tools.planning.allocation.road_pass import RoadPass

_SHADOW_M = 4.5  # round an obstacle, in which a plough cannot line up


class _Reason(NamedTuple):
    cause: LeftoverCause
    message: str
    barred_by: str = ""


def leftovers(allocator: Allocator, state: AllocationState) -> list[Leftover]:
    network, found = allocator.network, []
    look = AllocationRound(allocator, state)
    for road, own in network.own.items():
        for piece in pieces_of(own.difference(state.swept)):
            start, end = network.axes[road].bounds(piece)[:2]
            middle = piece.representative_point()
            lat, lon = to_wgs84(network.origin, middle.x, middle.y)
            why = _explain(allocator, state, look, road, piece)
            leftover = Leftover(
                road=road,
                from_m=round(max(start, 0.0), 1),
                to_m=round(end, 1),
                area_m2=round(piece.area, 2),
                lat=round(lat, 7),
                lon=round(lon, 7),
                **why._asdict(),
            )
            found.append(leftover)
    return found


def _explain(
    allocator: Allocator, state: AllocationState, look: AllocationRound, road: str, piece: Shape
) -> _Reason:
    network, blocks = allocator.network, (*state.blocks, *allocator.network.obstacles)
    if road in state.closed:
        return _Reason("closed", "the road is closed")
    runs = look.passes(road, piece) if state.ploughs else []
    # Before the shadow: a piece that is cut off may be short, and lie mostly within that.
    if runs and not any(_nearest(look.traffic, state, run) for run in runs):
        return _explain_unreachable(allocator, state, runs[0])
    for name, block in blocks:
        if (buffered(block, _SHADOW_M) & piece).area > 0.7 * piece.area:
            return _Reason("blocked", f"{name} is in the way", name)
    if piece.area < MIN_GAIN_M2:
        return _Reason("small", f"it is less than {MIN_GAIN_M2:g} m²")
    if not state.ploughs:
        return _Reason("no_ploughs", "no plough is in service")
    if runs:
        return _explain_unreachable(allocator, state, runs[0])
    return _explain_no_pass(network, state, piece)


def _explain_no_pass(network: RoadNetwork, state: AllocationState, piece: Shape) -> _Reason:
    for setback in reversed(state.setbacks):
        axis = RoadLine.through(setback.axis)
        if (axis.strip(0.0, axis.length, 0.0, setback.width_m) & piece).area > 0.3 * piece.area:
            return _Reason("failed", f"every try failed; the last: {setback.why}")
    for name in sorted(state.closed):
        if overlap(buffered(network.barred(name, state.closed), _SHADOW_M), piece):
            return _Reason("closed", f"it needs room on {name}, which is closed")
    for name, block in (*state.blocks, *network.obstacles):
        if block.distance(piece) < 1.0:
            return _Reason("blocked", f"{name} is in the way", name)
    return _Reason("no_room", "the verge or the run-off leaves no room for a plough")


def _nearest(traffic: JourneyPlanner, state: AllocationState, run: RoadPass) -> Journey | None:
    found = (traffic.journey(each, *run.pose(0)) for each in state.ploughs)
    return min(filter(None, found), key=lambda each: each.duration_s, default=None)


def _explain_unreachable(allocator: Allocator, state: AllocationState, run: RoadPass) -> _Reason:
    """Name what bars the way that the nearest plough would take over empty roads."""
    network = allocator.network
    journey = _nearest(JourneyPlanner(allocator.roadmap, network.ground, Polygon(), ()), state, run)
    if journey is None:
        why = "no plough can get there: the roads and their verges are too narrow"
        return _Reason("unreachable", why)
    for name, block in (*state.blocks, *network.obstacles):
        if overlap(block, journey.lane):
            return _Reason("unreachable", f"no plough can get there past {name}", name)
    for name in sorted(state.closed):
        if overlap(network.barred(name, state.closed), journey.lane):
            return _Reason("unreachable", f"no plough can get there past the closed {name}")
    return _Reason(
        "unreachable", "no plough has room to line up for it, or others have nowhere to go"
    )
