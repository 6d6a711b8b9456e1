"""How near a robot truly came to a person, and whether its scanners could see them.

A person was in view if simulated beams ended on them for the robot's stopping time: a reaction
time, the drive's lag, and its top speed over its greatest braking. What the robot made of those
beams plays no part. Distances are between the true outline and the person's trunk.
"""

from cmath import rect
from collections import Counter
from math import atan2, degrees, hypot, inf
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct
from scipy.spatial.transform import Rotation

from profiles.schema import Profile
from tools.sim.models.machine import SimulatedMachine
from tools.sim.models.ray_casting import Rays, box_ranges
from tools.sim.models.scene import Person
from tools.sim.models.surroundings import body_frame, trailer_boxes
from tools.sim.models.truth import GroundTruth
from tools.sim.robot import TICK_S

MOVING_M_S = 0.02
_UNCHANGED_M = 0.005  # by which a gap may lessen as a machine drives along it
_REACTION_S = 0.2  # a turn of the scanner, and a tick
_NEAR_M, _STEPS_WHEN_NEAR = 1.5, 10  # a corner can brush someone between two ticks

BlindZone = Literal["outside_every_view", "behind_a_machine", "between_the_beams"]


class _Pose(NamedTuple):
    time: float
    east: float
    north: float
    heading: float
    hitch: float
    speed: float


def _pose(truth: GroundTruth) -> _Pose:
    return _Pose(truth.time, truth.east, truth.north, truth.heading, truth.hitch, truth.speed)


def _from_rectangle(point: complex, back: float, front: float, side: float) -> float:
    return hypot(max(back - point.real, point.real - front, 0), max(abs(point.imag) - side, 0))


def _gap_m(profile: Profile, pose: _Pose, person: Person) -> float:
    """Return the distance from a person's trunk to the outline, with its blade and trailer."""
    point = complex(*person.place(pose.time)) - complex(pose.east, pose.north)
    point *= rect(1, -pose.heading)
    tail, nose, side = profile.body.outline
    gap = _from_rectangle(point, -tail, nose, side)
    if blade := profile.blade:
        gap = min(gap, _from_rectangle(point, blade.ahead_m, blade.ahead_m, blade.width_m / 2))
    if trailer := profile.trailer:
        point = (point + trailer.hitch_m) * rect(1, -pose.hitch)
        back = -trailer.length_m - trailer.tail_m
        gap = min(gap, _from_rectangle(point, back, 0.0, trailer.width_m / 2))
    return max(gap - person.radius_m, 0.0)


def stopping_time_s(profile: Profile, speed: float) -> float:
    return _REACTION_S + profile.drive.lag_s + abs(speed) / profile.drive.max_braking_m_s2


def blind_zone(machine: SimulatedMachine, person: Person) -> BlindZone:
    """Return why no beam of this machine ends on the person now."""
    plant, hidden = machine.plant, False
    truth, (origin, rotation) = plant.truth, body_frame(plant.truth)
    east, north = person.place(truth.time)
    middle = np.array((east, north, plant.ground.height(east, north) + person.height_m / 2))
    boxes = machine.surroundings.boxes_seen_from(plant, inf)
    boxes += trailer_boxes(plant.profile, origin, rotation, truth.hitch)
    for scanner in plant.profile.all_scanners:
        eye = origin + rotation @ scanner.position_m
        mounting = Rotation.from_euler("xyz", scanner.mounting_deg, degrees=True).as_matrix()
        ahead, left, _ = (rotation @ mounting).T @ (middle - eye)
        right_edge, left_edge = scanner.view_deg
        if (degrees(atan2(left, ahead)) - right_edge) % 360 > left_edge - right_edge:
            continue
        sight = Rays(eye[:, None], (middle - eye)[:, None])  # so the person is at range 1
        if all(box_ranges(sight.in_frame(*box[:2]), *box[2:])[0] > 1 for box in boxes):
            return "between_the_beams"
        hidden = True
    return "behind_a_machine" if hidden else "outside_every_view"


class Contact(Struct, frozen=True, kw_only=True):
    """The first touch between a moving robot and a person."""

    speed_m_s: float
    in_view_s: float  # the time for which beams had ended on them
    stopping_time_s: float  # from the robot's top speed in that time
    blind_zone: BlindZone | None  # where they mostly were; None if in view for the stopping time


class PersonScorer:
    """Scores one machine against one person. Call `observe` after each tick."""

    def __init__(self, machine: SimulatedMachine, index: int) -> None:
        self._machine, self._index = machine, index
        self._last = _pose(machine.plant.truth)
        self.gap_m = inf  # now
        self._first_gap_m: float | None = None
        self.least_gap_m = self.least_moving_gap_m = inf
        self.contact: Contact | None = None
        self.touched_at_rest = False
        self.restart_view()

    def restart_view(self) -> None:
        """Forget the sightings so far: seeing someone stand tells nothing of where they will go."""
        self._in_view_s = self._top_speed = 0.0
        self._unseen: Counter[BlindZone] = Counter()

    @property
    def was_in_view(self) -> bool:
        """Whether beams have ended on the person for the robot's stopping time."""
        return self._in_view_s >= stopping_time_s(self._machine.plant.profile, self._top_speed)

    @property
    def came_nearer(self) -> bool:
        """Whether the moving outline has been nearer than it was at first, as it was parked."""
        return self.least_moving_gap_m < (self._first_gap_m or 0.0) - _UNCHANGED_M

    def observe(self) -> None:
        machine, before = self._machine, self._last
        person, profile = machine.surroundings.people[self._index], machine.plant.profile
        now = self._last = _pose(machine.plant.truth)
        self._top_speed = max(self._top_speed, abs(now.speed))
        self.gap_m = _gap_m(profile, now, person)
        if self._first_gap_m is None:
            self._first_gap_m = self.gap_m
        if machine.beams_on[self._index]:
            self._in_view_s += TICK_S
        elif not self.was_in_view:
            self._unseen[blind_zone(machine, person)] += 1
        steps = _STEPS_WHEN_NEAR if self.gap_m < _NEAR_M else 1
        for step in range(1, steps + 1):
            pose = _Pose(*(a + (b - a) * step / steps for a, b in zip(before, now, strict=True)))
            self._note(_gap_m(profile, pose, person), abs(pose.speed))

    def _note(self, gap_m: float, speed: float) -> None:
        self.least_gap_m = min(self.least_gap_m, gap_m)
        if speed <= MOVING_M_S:
            self.touched_at_rest |= gap_m == 0
            return
        self.least_moving_gap_m = min(self.least_moving_gap_m, gap_m)
        if gap_m == 0 and self.contact is None:
            # Someone who has been seen in every scan was in no blind zone, however briefly.
            unseen = None if self.was_in_view else self._unseen.most_common(1)
            self.contact = Contact(
                speed_m_s=round(speed, 2),
                in_view_s=round(self._in_view_s, 1),
                stopping_time_s=round(
                    stopping_time_s(self._machine.plant.profile, self._top_speed), 1
                ),
                blind_zone=unseen[0][0] if unseen else None,
            )
