"""All that machines on one ground can see, as it is now: the scene, its people and each other."""

from math import cos, sin
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from profiles.schema import Profile
from tools.sim.models.plant import Plant
from tools.sim.models.scene import Person, Scene
from tools.sim.models.truth import GroundTruth

_BODY_OVER_GRAVITY_CENTRE = 1.6  # a profile states no height
_TRAILER_HEIGHT_M, _BLADE_HEIGHT_M, _BLADE_DEPTH_M = 1.0, 0.6, 0.1
_DRAWBAR_SHARE, _DRAWBAR_HALF_WIDTH_M, _DRAWBAR_HEIGHTS_M = 0.35, 0.04, (0.35, 0.45)


class Box(NamedTuple):
    """From `low` to `high`, along axes with this origin and rotation."""

    origin: Array
    rotation: Array
    low: Array
    high: Array


def body_frame(truth: GroundTruth) -> tuple[Array, Array]:
    """Return the origin and the rotation of a machine's axes."""
    origin = np.array((truth.east, truth.north, truth.up))
    axes = [truth.to_world(axis) for axis in ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))]
    return origin, (np.array(axes) - origin).T


def body_boxes(profile: Profile, origin: Array, rotation: Array) -> list[Box]:
    """Return a machine's body, and its blade."""
    tail, nose, side = profile.body.outline
    top = _BODY_OVER_GRAVITY_CENTRE * profile.body.gravity_centre_height_m
    corners = [((-tail, -side, 0.0), (nose, side, top))]
    if blade := profile.blade:
        back, side = blade.ahead_m - _BLADE_DEPTH_M, blade.width_m / 2
        corners.append(((back, -side, 0.0), (blade.ahead_m, side, _BLADE_HEIGHT_M)))
    return [Box(origin, rotation, np.array(low), np.array(high)) for low, high in corners]


def trailer_boxes(profile: Profile, origin: Array, rotation: Array, hitch: float) -> list[Box]:
    """Return the bed and the drawbar of what a machine tows."""
    trailer = profile.trailer
    if trailer is None:
        return []
    origin = origin - trailer.hitch_m * rotation[:, 0]
    rotation = rotation @ [[cos(hitch), -sin(hitch), 0], [sin(hitch), cos(hitch), 0], [0, 0, 1]]
    front, back = -_DRAWBAR_SHARE * trailer.length_m, -trailer.length_m - trailer.tail_m
    side, bar, (under, over) = trailer.width_m / 2, _DRAWBAR_HALF_WIDTH_M, _DRAWBAR_HEIGHTS_M
    corners = (
        ((back, -side, 0.0), (front, side, _TRAILER_HEIGHT_M)),
        ((front, -bar, under), (0.0, bar, over)),
    )
    return [Box(origin, rotation, np.array(low), np.array(high)) for low, high in corners]


class Surroundings:
    """Shared by the machines of one world. The times of `people` are on the plants' clock."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.people = [person.halted(0.0) for person in scene.people]
        self.plants: list[Plant] = []
        self._scripted = scene.people

    def set_off(self, time: float) -> None:
        """Start the scene's people on their ways, if this is the first motion of any machine."""
        if scripted := self._scripted:
            self.people[: len(scripted)] = [person.delayed(time) for person in scripted]
            self._scripted = ()

    def add(self, person: Person, time: float) -> int:
        """Add a person whose way starts at this time, and return their index in `people`."""
        self.people.append(person.delayed(time))
        return len(self.people) - 1

    def boxes_seen_from(self, viewer: Plant, reach_m: float) -> list[Box]:
        """Return the other machines and their trailers, at the viewer's time."""
        boxes, here = [], viewer.truth
        for plant in self.plants:
            truth, profile = plant.truth, plant.profile
            apart = abs(complex(truth.east - here.east, truth.north - here.north))
            if plant is viewer or apart > reach_m + sum(profile.extent) + viewer.profile.extent[1]:
                continue
            origin, rotation = body_frame(truth)
            # Machines are stepped in turn, so this one is up to a tick early or late.
            origin = origin + rotation[:, 0] * truth.speed * (here.time - truth.time)
            boxes += body_boxes(profile, origin, rotation)
            boxes += trailer_boxes(profile, origin, rotation, truth.hitch)
        return boxes
