"""Adds the ground that the terrain rules out to a network's obstacles, so no task leads over it."""

from collections.abc import Callable, Iterable

from agent.planning.allocation.network import Network
from agent.planning.allocation.shapes import Shape, polygons, union
from agent.planning.horizon.rough_ground import RoughGround, box_of
from agent.terrain.elevation import Elevation
from profiles.schema import Profile

ROUGH_GROUND = "rough or unmapped ground"
_CLOSED_M = 1.0  # no plough gets through a narrower gap, and each costs the jobs' areas corners


def on_terrain(
    network: Network,
    elevation: Elevation,
    profiles: Iterable[Profile],
    progress: Callable[[float], None] = lambda share: None,
) -> Network:
    """What is ruled out for one kind of plough is so for all, as any may be sent anywhere."""
    kinds = {(p.body, p.blade, p.drive, p.terrain, p.safety): p for p in profiles}
    judges = [RoughGround(elevation, network.ground, profile) for profile in kinds.values()]
    tiles, boxes = [(judge, key) for judge in judges for key in judge.keys], list[Shape]()
    for count, (judge, key) in enumerate(tiles):
        progress(count / len(tiles))
        boxes += map(box_of, judge.tile(*key))
    joined = union(boxes).buffer(_CLOSED_M / 2, join_style="mitre")
    rough = joined.buffer(-_CLOSED_M / 2, join_style="mitre").simplify(0.01)
    found = [(ROUGH_GROUND, each) for each in polygons(rough & network.ground)]
    obstacles = (*network.obstacles, *found)
    return Network(network.origin, [*network.roads.values()], network.aprons, obstacles, elevation)


def rough_area(network: Network) -> Shape:
    return union(shape for name, shape in network.obstacles if name == ROUGH_GROUND)
