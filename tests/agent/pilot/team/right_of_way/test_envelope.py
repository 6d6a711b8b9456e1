"""What a peer unpacks covers what was packed, and no conflict is missed. Shapely is the judge."""

import msgspec
import numpy as np
import pytest
import shapely
from msgspec.structs import replace

from agent.geometry.boxes import outline_of, place_outline
from agent.geometry.fence import polygon_fence
from agent.geometry.geodesy import convergence, to_plane, to_wgs84
from agent.pilot.team.right_of_way.conflicts import find_conflicts
from agent.pilot.team.right_of_way.envelope import (
    TrajectoryEnvelope,
    area_of,
    bounds_of,
    boxes_of,
    cells_of,
    is_readable,
    pack_area,
    pack_poses,
)
from agent.schema.right_of_way import CELL_M, MAX_CHUNK_CELLS, EnvelopeChunk
from agent.schema.route import Origin
from profiles.loader import load_profile
from profiles.schema import Implement
from tools.planning.plane import polygons_of
from tools.sim.models.course import FIELD

TOWING = load_profile("aroco-trailer")
OUTLINES = [
    outline_of(profile)
    for profile in (load_profile("aroco"), TOWING, replace(TOWING, implement=Implement(width_m=9)))
]
PARTS = 4  # poses that are tested in each cell
CLEARANCE_M = 0.3


def random_poses(random, cells, spread_m):
    """Return east, north, yaw, hitch and margin, PARTS to a cell, along straights and bends."""
    count, step = PARTS * cells + 1, CELL_M / PARTS
    knots = np.arange(0, count + 24, 24)
    bends = random.uniform(-0.4, 0.4, len(knots)) * random.integers(0, 2, len(knots))
    curvature = np.interp(np.arange(count), knots, bends)
    yaw = random.uniform(-np.pi, np.pi) + step * np.cumsum(curvature)
    points = random.choice([-step, step]) * np.cumsum(np.exp(1j * yaw))
    points += complex(*random.uniform(-spread_m, spread_m, 2)) - points[count // 2]
    margin = np.interp(np.arange(count), knots, random.choice([0.15, 0.15, 0.6], len(knots)))
    return np.column_stack([points.real, points.imag, yaw, -2 * curvature, margin])


def true_corners(outline, poses):
    return place_outline(outline, poses[:, 0] + 1j * poses[:, 1], *poses[:, 2:4].T).corners()


def sent(chunk):
    chunk = msgspec.msgpack.decode(msgspec.msgpack.encode(chunk), type=EnvelopeChunk)
    assert is_readable(chunk)
    return chunk


@pytest.mark.parametrize("seed", range(12))
def test_a_chunk_covers_its_poses_with_their_margins_and_little_more(seed):
    random, outline = np.random.default_rng(seed), OUTLINES[seed % 3]
    count = [1, 2, 40, MAX_CHUNK_CELLS][seed % 4]
    poses = random_poses(random, count, 50_000)
    cells = cells_of(sent(pack_poses(FIELD, outline, 1000, poses[::PARTS])))
    assert (cells.first, len(cells.margin)) == (1000, count)
    cell = np.minimum(np.arange(len(poses)) // PARTS, count - 1)
    corners = true_corners(outline, poses)
    points = shapely.points(corners.real, corners.imag)
    outside = shapely.distance(polygons_of(cells.boxes.corners())[:, cell, None], points)
    spare = cells.margin[cell] - poses[:, 4] - outside.max(axis=(0, 2))
    assert spare[::PARTS].min() > -1e-6
    assert spare.min() > -0.03  # between two poses, a corner's arc bulges beyond its chord
    assert np.median(spare) < 0.15
    bounds = polygons_of(boxes_of(bounds_of(cells)[None]).corners())
    assert shapely.contains(bounds[0], points).all()


def test_a_straight_chunk_needs_only_its_ends():
    along = CELL_M * np.arange(MAX_CHUNK_CELLS + 1)
    poses = np.column_stack(np.broadcast_arrays(0.6 * along, 0.8 * along, 0.9273, 0.0, 0.15))
    assert len(pack_poses(FIELD, OUTLINES[0], 0, poses).poses) == 2 * 24


@pytest.mark.parametrize("seed", range(9))
def test_cells_conflict_wherever_outlines_come_too_near_even_from_another_plane(seed):
    random, outlines = np.random.default_rng(seed), (OUTLINES[seed % 3], OUTLINES[seed // 3])
    ours, theirs = (random_poses(random, 40, 1.0)[::PARTS] for _ in range(2))
    origin, told = (
        Origin(*(np.array([FIELD.lat, FIELD.lon]) + seed % 2 * 0.1).tolist()),
        theirs.copy(),
    )
    lat, lon = to_wgs84(FIELD, theirs[:, 0], theirs[:, 1])
    told[:, 0], told[:, 1] = to_plane(origin, lat, lon)
    told[:, 2] += convergence(origin, float(lat[0]), float(lon[0]))
    envelope = TrajectoryEnvelope(1)
    for first in (0, 20):
        envelope.add(sent(pack_poses(origin, outlines[1], first, told[first : first + 21])))
    cells, found = cells_of(pack_poses(FIELD, outlines[0], 0, ours)), np.zeros((40, 40), bool)
    for rows in find_conflicts(cells, FIELD, envelope, 0, CLEARANCE_M):
        for cell, first, last, _ in rows.astype(int):
            found[cell, first : last + 1] = True
    one, other = (
        shapely.multipolygons(polygons_of(true_corners(outline, poses[:-1])).T)
        for outline, poses in zip(outlines, (ours, theirs), strict=True)
    )
    gaps = shapely.distance(one[:, None], other) - ours[:-1, 4, None] - theirs[:-1, 4]
    assert (gaps < CLEARANCE_M).any()
    assert found[gaps < CLEARANCE_M].all()
    assert not found[gaps > 4.0].any()


@pytest.mark.parametrize(("corners", "holes"), [(4, 0), (30, 3), (300, 40), (3000, 2)])
def test_an_area_of_any_size_fits_one_chunk_that_covers_it(corners, holes):
    random = np.random.default_rng(corners)
    outer = random.uniform(290, 300, corners) * np.exp(2j * np.pi * np.arange(corners) / corners)
    ponds = [shapely.box(5 * n - 100, 0, 5 * n - 97, 3).exterior for n in range(holes)]
    area = shapely.Polygon(np.column_stack([outer.real, outer.imag]), ponds)
    told = area_of(sent(pack_area(FIELD, OUTLINES[0], polygon_fence(area))))
    shapely.prepare(told)
    edge = shapely.points(shapely.get_coordinates(area))
    # It is thinned by 5 cm and told in cm.
    assert shapely.dwithin(told, edge, 0.06).all()
    assert told.area == pytest.approx(area.area, rel=0.1 if corners > 1000 else 0.001)
