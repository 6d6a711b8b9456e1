"""Geofences round simulated courses, and how near the true outline came to one.

The outline is worked out here from the truth, not by the pilot's own geometry.
"""

from collections.abc import Sequence

import numpy as np
import shapely

from agent.geometry.arrays import Array
from agent.geometry.fence import fence_polygon, make_fence, polygon_fence
from agent.geometry.geodesy import to_plane, to_wgs84
from agent.schema.route import Fence, Origin
from profiles.schema import Body, Trailer
from tools.sim.models.truth import GroundTruth, WorldPose
from tools.sim.scenarios.scenario import Scenario
from tools.sim.scoring.proximity import boundary_clearance, rectangles

START_ROOM_M = 4.0  # round the parked machine, which has yet to find its heading


def footprints(poses: Sequence[WorldPose | GroundTruth], body: Body) -> Array:
    tail, nose, side = body.outline
    axles = np.array([complex(pose.east, pose.north) for pose in poses])
    return rectangles(axles, np.array([pose.heading for pose in poses]), -tail, nose, side)


def swept(scenario: Scenario, body: Body) -> shapely.Geometry:
    """Return the ground that the outline covers along the course."""
    poses = []
    for line in scenario.course.legs:
        for index in (*range(0, len(line.east), max(round(0.5 / line.step), 1)), -1):
            heading = line.heading.item(index)
            east = line.east.item(index) - scenario.offset_m * np.sin(heading)
            north = line.north.item(index) + scenario.offset_m * np.cos(heading)
            poses.append(WorldPose(east, north, heading))
    return shapely.union_all(footprints(poses, body))


def start_room(scenario: Scenario) -> shapely.Polygon:
    start = scenario.start
    return shapely.Point(start.east, start.north).buffer(START_ROOM_M, quad_segs=6)


def fence_of(area: shapely.Geometry) -> Fence:
    """Return a fence round the largest part of an area."""
    polygon = max(shapely.get_parts(shapely.simplify(area, 0.01)), key=lambda part: part.area)
    return polygon_fence(polygon)


def corridor(scenario: Scenario, body: Body, clearance_m: float = 1.0) -> Fence:
    lane = shapely.buffer(swept(scenario, body), clearance_m)
    return fence_of(shapely.union(lane, start_room(scenario)))


def moved(fence: Fence, old: Origin, new: Origin) -> Fence:
    """Return the same fence in another plane."""
    rings = (np.frombuffer(ring, "<f8").reshape(-1, 2) for ring in fence.rings)
    places = (to_wgs84(old, ring[:, 0], ring[:, 1]) for ring in rings)
    return make_fence([np.column_stack(to_plane(new, *place)) for place in places])


def min_clearance(
    fence: Fence, truths: list[GroundTruth], body: Body, trailer: Trailer | None = None
) -> float:
    """Return the least distance in m from the outline to the fence; zero if it was crossed."""
    outlines = footprints(truths, body)
    if trailer:
        axles = np.array([complex(*truth.trailer or (0, 0)) for truth in truths])
        headings = np.array([truth.heading + truth.hitch for truth in truths])
        size = -trailer.tail_m, trailer.length_m, trailer.width_m / 2
        outlines = np.concatenate([outlines, rectangles(axles, headings, *size)])
    return boundary_clearance(fence_polygon(fence), outlines)
