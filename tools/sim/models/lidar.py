"""A scanner on a simulated machine: beams cast at the true world, so things throw shadows.

A scan is cast in one instant, with beams that have no width, and every surface returns every beam.
It shares no code with the robot's perception.
"""

from collections import Counter
from collections.abc import Iterable
from math import inf

import numpy as np
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from drivers.lidar.beams import beam_geometry, pack_scan
from drivers.readings import AnyScan
from tools.sim.models.plant import Plant
from tools.sim.models.ray_casting import (
    GroundGrid,
    Rays,
    box_ranges,
    cylinder_crossings,
    slab,
)
from tools.sim.models.scene import Crop, Scene
from tools.sim.models.surroundings import (
    Box,
    Surroundings,
    body_boxes,
    body_frame,
    trailer_boxes,
)

RANGE_NOISE_M = 0.015  # both makers state an accuracy of 3 cm
_RAIN_NEAREST_M, _RAIN_MEAN_M = 0.4, 2.5  # a drop gives too faint an echo from far away


class SimulatedScanner:
    """Casts a whole scan in one instant.

    `beams_on` counts, for each person's index, the beams of the last scan that ended on them.
    """

    def __init__(self, plant: Plant, index: int, grid: GroundGrid, seed: int) -> None:
        self._plant, self._index, self._random = plant, index, np.random.default_rng(seed)
        self._settings = plant.profile.all_scanners[index]
        geometry = beam_geometry(self._settings)
        self._own, self._reach_m = Rays(*geometry[:2]), geometry.max_range_m
        self._on_own_body = _nearest(self._own, body_boxes(plant.profile, np.zeros(3), np.eye(3)))
        self._grid = grid
        self._cast_from: object = None
        self._scene: Scene | None = None
        self.beams_on: Counter[int] = Counter()

    def scan(self, surroundings: Surroundings, arrival: float) -> AnyScan:
        truth, scene = self._plant.truth, surroundings.scene
        self._cast_at_still_things(scene)
        beams, ranges = self._beams, self._still
        if boxes := surroundings.boxes_seen_from(self._plant, self._reach_m):
            ranges = np.minimum(ranges, _nearest(beams, boxes))
        ranges = np.minimum(ranges, self._scattered(scene))
        self._meet_people(surroundings, ranges)

        returned = ranges < self._reach_m
        # A VLP-16 reaches five times as far as is cast, so a falling beam does land.
        far = self._reach_m * self._falling * (not self._settings.planar)
        noise = RANGE_NOISE_M * self._random.standard_normal(len(ranges))
        ranges = np.where(returned, ranges + noise, far)
        return pack_scan(ranges, self._settings, self._index, arrival, arrival - truth.time)

    def _cast_at_still_things(self, scene: Scene) -> None:
        """Cast at the ground, the crop's top, posts and its own machine, unless nothing moved."""
        plant, truth = self._plant, self._plant.truth
        if scene is not self._scene:
            self._scene, self._cast_from = scene, None
            self._posts = np.array(scene.posts).reshape(-1, 5)
            clouds = [(c.east, c.north, c.radius_m, c.height_m, -inf) for c in scene.dust]
            self._clouds = np.array(clouds).reshape(-1, 5)
            self._densities = np.array([cloud.returns_per_m for cloud in scene.dust])
        pose = truth.east, truth.north, truth.heading, truth.roll, truth.pitch, truth.hitch
        if (pose, plant.ground) == self._cast_from:
            return
        self._cast_from, (origin, rotation) = (pose, plant.ground), body_frame(truth)
        beams = self._beams = Rays(
            origin[:, None] + rotation @ self._own.origins, rotation @ self._own.directions
        )
        self._grid.centre_on(plant.ground, truth.east, truth.north)
        self._falling = self._grid.is_falling(beams)
        ranges = self._still = np.minimum(self._grid.ranges(beams), self._on_own_body)
        if towed := trailer_boxes(plant.profile, origin, rotation, truth.hitch):
            np.minimum(ranges, _nearest(beams, towed), out=ranges)
        if len(posts := self._posts[self._in_reach(self._posts)]):
            crossings = cylinder_crossings(beams, self._grounded(posts))
            np.minimum.at(
                ranges, crossings.beam, np.where(crossings.entry > 0, crossings.entry, inf)
            )
        if scene.crop:
            self._into_crop = self._grid.ranges(beams, scene.crop.height_m)

    def _in_reach(self, cylinders: Array) -> NDArray[np.bool_]:
        apart = np.hypot(*(cylinders[:, :2] - self._beams.origins[:2, 0]).T)
        return np.asarray(apart < self._reach_m + cylinders[:, 2])

    def _grounded(self, cylinders: Array) -> Array:
        """Return the cylinders with their tops and bottoms as heights in the world."""
        under = self._grid.heights(cylinders[:, :2].T)
        return np.asarray(cylinders + under[:, None] * [0, 0, 0, 1, 1])

    def _scattered(self, scene: Scene) -> Array:
        """Return the ranges at which beams meet a drop, a speck of dust or a leaf."""
        random, ranges = self._random, np.full(len(self._still), inf)
        if scene.rain:
            wet = random.integers(len(ranges), size=random.binomial(len(ranges), scene.rain))
            ranges[wet] = _RAIN_NEAREST_M + random.exponential(_RAIN_MEAN_M, len(wet))
        if (near := self._in_reach(self._clouds)).any():
            beam, cloud, enters, leaves = cylinder_crossings(
                self._beams, self._grounded(self._clouds[near])
            )
            depth = random.standard_exponential(len(beam)) / self._densities[near][cloud]
            speck = enters.clip(_RAIN_NEAREST_M) + depth
            np.minimum.at(ranges, beam[speck < leaves], speck[speck < leaves])
        return np.minimum(ranges, self._leaves(scene.crop)) if scene.crop else ranges

    def _leaves(self, crop: Crop) -> Array:
        origins, directions = self._beams
        low, high = np.array([crop.east, crop.north]).T[..., None]
        enters, leaves = slab(origins[:2], directions[:2], low, high)
        depth = self._random.exponential(crop.free_path_m, len(self._into_crop))
        ranges = np.maximum(enters.max(axis=0), self._into_crop) + depth
        inside = np.flatnonzero(ranges < leaves.min(axis=0).clip(max=self._reach_m))
        points = self._beams.at(ranges[inside], inside)
        inside = inside[points[2] - self._grid.heights(points[:2]) <= crop.height_m]
        found = np.full(len(ranges), inf)
        found[inside] = ranges[inside]
        return found

    def _meet_people(self, surroundings: Surroundings, ranges: Array) -> None:
        """Shorten the ranges of the beams that reach a person, and count those."""
        self.beams_on, time = Counter(), self._plant.truth.time
        parts = [
            (*part, index)
            for index, person in enumerate(surroundings.people)
            for part in person.cylinders(time)
        ]
        table = np.array(parts).reshape(-1, 6)
        if not len(table := table[self._in_reach(table)]):
            return
        beam, part, entry, _ = cylinder_crossings(self._beams, self._grounded(table[:, :5]))
        entry = np.where(entry > 0, entry, inf)
        np.minimum.at(ranges, beam, entry)
        ended = (entry == ranges[beam]) & (entry < self._reach_m)
        self.beams_on.update(table[part[ended], 5].astype(int).tolist())


def _nearest(beams: Rays, boxes: Iterable[Box]) -> Array:
    ranges = np.full(beams.origins.shape[1], inf)
    for box in boxes:
        # Only the beams that pass through the sphere round a box are tested against its faces.
        centre = box.origin + box.rotation @ (box.low + box.high) / 2 - beams.origins[:, 0]
        spare = centre @ centre - (np.linalg.norm(box.high - box.low) / 2 + 0.05) ** 2
        near = np.flatnonzero(centre @ beams.directions > (spare**0.5 if spare > 0 else -inf))
        if len(near):
            aimed = Rays(beams.origins[:, near], beams.directions[:, near])
            found = box_ranges(aimed.in_frame(box.origin, box.rotation), box.low, box.high)
            ranges[near] = np.minimum(ranges[near], found)
    return ranges
