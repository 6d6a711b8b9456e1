"""A machine in MuJoCo: a rigid chassis on four sprung wheels, on a seeded rough height field.

It stands in for the simulator's plant, and keeps only that plant's lags of drive and steering.
"""

from math import asin, atan, atan2, cos, radians, tan
from random import Random
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from agent.geometry.arrays import Array, wrap
from profiles.errors import UserError
from profiles.schema import Profile
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.ground import GroundModel, Hillside, Swell
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.obstacles import BlockObstacle, Mound, Obstacle, Ridge
from tools.sim.models.plant import Plant
from tools.sim.models.truth import GroundTruth, WorldPose

CELL_M = 0.1
LENGTH_M = 38.0  # of the path, which runs east from the origin
WEST_M, EAST_M, HALF_WIDTH_M = -4.0, LENGTH_M + 4.0, 6.5
SUBSTEPS = 4
FRICTION = 0.9
TIPPED = radians(60)
_WHEEL_SHARE = 0.04  # of the mass, each
_SAG_M = 0.03
_TYRE_M = 0.2


class HeightField(NamedTuple):
    """Rows run from the south, columns from the west."""

    nodes: Array
    speed: float = 2.0  # that the path asks for

    @classmethod
    def of(cls, ground: GroundModel, speed: float = 2.0) -> "HeightField":
        east = np.arange(WEST_M, EAST_M + CELL_M / 2, CELL_M)
        north = np.arange(-HALF_WIDTH_M, HALF_WIDTH_M + CELL_M / 2, CELL_M)[:, None]
        return cls(np.frompyfunc(ground.height, 2, 1)(east, north).astype(float), speed)

    def heights(self, east: Array, north: Array) -> Array:
        places = [(north + HALF_WIDTH_M) / CELL_M, (east - WEST_M) / CELL_M]
        return np.asarray(map_coordinates(self.nodes, places, order=1, cval=np.nan))


def random_field(seed: int) -> HeightField:
    """Return a rough field with two obstacles on or near its straight path."""
    random = Random(f"{seed} field")
    between = random.uniform
    relief = Hillside(between(-10, 10)), Swell(between(0.01, 0.05), between(6, 12))
    places = between(13, 17), between(24, 28)
    obstacles = tuple(_random_obstacle(random, east) for east in places)
    return HeightField.of(GroundModel(relief=relief, obstacles=obstacles), between(1.5, 3.5))


def _random_obstacle(random: Random, east: float) -> Obstacle:
    """Sizes lie either side of what a machine can take."""
    between, side = random.uniform, random.choice((-1, 1))
    north = between(-0.9, 0.9)
    reach = sorted((side * between(-1.0, 0.5), side * 50.0))
    across = reach[0], reach[1]
    radius = between(1.8, 2.6)
    return random.choice(
        (
            Mound(east, north, between(0.25, 0.8), between(0.15, 0.9)),  # a rock
            Mound(east, north, between(0.6, 1.4), -between(0.15, 1.0), between(0.1, 0.6)),
            Mound(east, side * between(1.0, 2.0), radius, between(0.5, 2.0), radius),  # a heap
            BlockObstacle((east, east + between(0.5, 3)), (-50, 50), between(0.05, 0.32)),  # a kerb
            BlockObstacle((east, east + between(0.6, 1.6)), across, -between(0.3, 1.0)),  # a ditch
            BlockObstacle((east, east + 0.3), across, between(0.4, 1.2)),  # the end of a wall
            BlockObstacle((east, east + 0.12), (north, north + 0.12), between(0.3, 1.0)),  # a post
            Ridge(east, between(1.0, 3.0), between(0.1, 0.5)),
        )
    )


def engine() -> Any:
    try:
        import mujoco
    except ImportError:
        advice = "Install it with: pip install 'fieldflock[physics]'"
        raise UserError(f"this check needs MuJoCo. {advice}") from None
    return mujoco


def _wheel(name: str, ahead: float, left: float, profile: Profile) -> str:
    body, travel = profile.body, profile.terrain.suspension_travel_m
    mass, load = _WHEEL_SHARE * body.mass_kg, (1 - 4 * _WHEEL_SHARE) * body.mass_kg * GRAVITY / 4
    steering = f'<joint name="steer {name}" axis="0 0 1" armature="2"/>' if ahead else ""
    return f"""
    <body pos="{ahead} {left} {body.wheel_radius_m}">
      <joint type="slide" axis="0 0 1" range="{-travel} {travel}" springref="{-_SAG_M}"
             stiffness="{load / _SAG_M}" damping="{2.5 * load}"/>
      {steering}
      <joint name="spin {name}" axis="0 1 0"/>
      <geom type="ellipsoid" mass="{mass}"
            size="{body.wheel_radius_m} {_TYRE_M / 2} {body.wheel_radius_m}"/>
    </body>"""


def _model(profile: Profile, field: HeightField) -> str:
    body, low, high = profile.body, field.nodes.min(), field.nodes.max() + 0.01
    tail, nose, _ = body.outline
    corners = [
        (f"{axle} {side}", ahead, sign * body.track_m / 2)
        for axle, ahead in (("front", body.wheelbase_m), ("rear", 0.0))
        for side, sign in (("left", 1), ("right", -1))
    ]
    # The chassis's own centre lies where it brings that of the whole to the profile's.
    sprung = 1 - 4 * _WHEEL_SHARE
    ahead = (body.gravity_centre_ahead_m - 2 * _WHEEL_SHARE * body.wheelbase_m) / sprung
    up = (body.gravity_centre_height_m - 4 * _WHEEL_SHARE * body.wheel_radius_m) / sprung
    mass, torque = sprung * body.mass_kg, body.mass_kg * GRAVITY * body.wheel_radius_m / 3
    squares = np.array([nose + tail, body.track_m, body.gravity_centre_height_m]) ** 2
    motors = "".join(
        f'<velocity joint="spin {name}" kv="{3 * torque}" forcerange="{-torque} {torque}"/>'
        for name, _, _ in corners
    ) + "".join(
        f'<position joint="steer {name}" kp="{40 * torque}" kv="{torque}"/>'
        for name, _, _ in corners[:2]
    )
    return f"""
<mujoco>
  <compiler angle="radian"/>
  <option timestep="{STEP_S / SUBSTEPS}" integrator="implicitfast" cone="elliptic" impratio="5"/>
  <default><geom contype="1" conaffinity="0" friction="{FRICTION}"/></default>
  <asset>
    <hfield name="ground" nrow="{len(field.nodes)}" ncol="{field.nodes.shape[1]}"
            size="{(EAST_M - WEST_M) / 2} {HALF_WIDTH_M} {high - low} 1"/>
  </asset>
  <worldbody>
    <geom type="hfield" hfield="ground" pos="{(EAST_M + WEST_M) / 2} 0 {low}" conaffinity="1"/>
    <body name="machine">
      <freejoint/>
      <inertial pos="{ahead} 0 {up}" mass="{mass}"
                diaginertia="{" ".join(map(str, mass * (squares.sum() - squares) / 12))}"/>
      <geom name="chassis" type="box" pos="{(nose - tail) / 2} 0 {body.ground_clearance_m + 0.3}"
            size="{(nose + tail) / 2} {(body.track_m - _TYRE_M) / 2} 0.3"/>
      {"".join(_wheel(*corner, profile) for corner in corners)}
    </body>
  </worldbody>
  <actuator>{motors}</actuator>
</mujoco>"""


class MujocoVehicle(Plant):
    def __init__(self, profile: Profile, field: HeightField, start: WorldPose) -> None:
        super().__init__(profile, ModelErrors(), GroundModel(), start)
        self._mujoco = mujoco = engine()
        self._model = model = mujoco.MjModel.from_xml_string(_model(profile, field))
        # Set here, as heights given in XML are normalised and have their rows flipped.
        model.hfield_data[:] = (field.nodes - field.nodes.min()).ravel() / model.hfield_size[0, 2]
        self._data = mujoco.MjData(model)
        self._chassis = model.geom("chassis").id
        self._spins = [model.joint(f"spin rear {side}").dofadr[0] for side in ("left", "right")]
        self._driven = 0.0  # the speed that the motors are set to
        self.tipped = self.grounded = False
        self._park(field, start)
        self._velocity = np.zeros(3)
        self.truth = self._read(0.0)

    def _park(self, field: HeightField, start: WorldPose) -> None:
        here, east, north = field.heights(
            start.east + np.array([0.0, 1.0, 0.0]), start.north + np.array([0.0, 0.0, 0.5])
        )
        angles = np.array([atan(2 * (north - here)), -atan(east - here), start.heading])
        self._data.qpos[:3] = start.east, start.north, here + 0.02
        self._mujoco.mju_euler2Quat(self._data.qpos[3:7], angles, "XYZ")
        self._mujoco.mj_step(self._model, self._data, round(SUBSTEPS / STEP_S))

    def step(self) -> GroundTruth:
        body, command, data = self.profile.body, self.commanded, self._data
        steering = self._steer(command.steering if command.engaged else self._servo.angle)
        self.sensed_steering = steering
        steering = self._wheel_angle(steering)
        adhesion = self.ground.friction * GRAVITY
        self._driven = self._drivetrain.step(
            self._driven, command.speed * command.engaged, adhesion
        )
        bend = tan(steering) / body.wheelbase_m
        along = 1 - bend * body.track_m / 2 * np.array([1.0, -1.0])  # left, right
        across = bend * body.wheelbase_m
        data.ctrl[:4] = np.append(np.hypot(along, across), along) * self._driven
        data.ctrl[:4] /= body.wheel_radius_m
        data.ctrl[4:] = np.arctan2(across, along)
        for _ in range(SUBSTEPS):
            self._mujoco.mj_step(self._model, data)
            self.grounded |= self._chassis in data.contact.geom
        self._steps += 1
        spin = float(data.qvel[self._spins].mean()) * body.wheel_radius_m
        self.wheel_speed = spin if self._driven or abs(spin) > 0.02 else 0.0
        self.truth = self._read(steering)
        self.tipped |= cos(self.truth.roll) * cos(self.truth.pitch) < cos(TIPPED)
        return self.truth

    def _read(self, steering: float) -> GroundTruth:
        data, turned = self._data, np.empty(9)
        self._mujoco.mju_quat2Mat(turned, data.qpos[3:7])
        axes = turned.reshape(3, 3)
        force = (data.qvel[:3] - self._velocity) / STEP_S + (0.0, 0.0, GRAVITY)
        self._velocity = data.qvel[:3].copy()
        speed, side_speed, _ = (self._velocity @ axes).tolist()
        east, north, up = data.qpos[:3].tolist()
        return GroundTruth(
            time=self._steps * STEP_S,
            east=east,
            north=north,
            up=up,
            heading=self.truth.heading + wrap(atan2(axes[1, 0], axes[0, 0]) - self.truth.heading),
            roll=atan2(axes[2, 1], axes[2, 2]),
            pitch=-asin(min(max(axes[2, 0], -1.0), 1.0)),
            speed=speed,
            side_speed=side_speed,
            rates=tuple(data.qvel[3:6].tolist()),
            specific_force=tuple((force @ axes).tolist()),
            steering=steering,
        )
