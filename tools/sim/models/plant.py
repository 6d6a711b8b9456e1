"""The simulated vehicle: a single-track (bicycle) model with saturating tyres.

It shares no code with the controller. They do share an assumption: under a light load, a tyre's
slip angle is proportional to that load. Here it then saturates, and the body has inertia.
"""

from collections.abc import Callable
from functools import partial
from math import atan, atan2, cos, radians, sin, tan, tanh

from msgspec.structs import asdict

from agent.geometry.arrays import clamp
from drivers.readings import Command, Vector
from profiles.schema import Profile
from tools.sim.models.actuators import (
    STICKS_BELOW_M_S,
    Backlash,
    Drivetrain,
    RearSteering,
    SteeringServo,
    WheelSpin,
    aligning_swing,
)
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.ground import GroundModel
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.trailer import TrailerModel
from tools.sim.models.truth import GroundTruth, PlantFaults, WorldPose

_MIN_ROLLING_M_S = 1e-4  # a tyre at rest holds like one that rolls this slowly
_PULLS_FULLY_FROM_M_S = 0.2
_SHOVE_M_S = 1.2
_BANK_RISES_IN_S = 2.0


def _turned(ahead: float, left: float, angle: float) -> tuple[float, float]:
    """Return a vector turned to the left by this angle."""
    if not angle:
        return ahead, left
    return ahead * cos(angle) - left * sin(angle), ahead * sin(angle) + left * cos(angle)


def _secant_stiffness(slip: float, compliance: float, most: float) -> float:
    """Force over slip, for each kg carried, of a tyre whose force is most * tanh(...)."""
    load = abs(slip) / (compliance * most)
    return (tanh(load) / load if load > 1e-6 else 1.0) / compliance


class Plant:
    def __init__(
        self, profile: Profile, errors: ModelErrors, ground: GroundModel, start: WorldPose
    ) -> None:
        self.profile, self.model_errors, self.ground = profile, errors, ground
        self._servo, self._drivetrain = SteeringServo(profile, errors), Drivetrain(profile, errors)
        self._sensed_play = Backlash(errors.steering_sensed_play_deg)
        self._play = Backlash(errors.steering_play_deg)
        self._loose = bool(errors.steering_sensed_play_deg or errors.steering_play_deg)
        self.rear_axle = RearSteering(profile, errors) if profile.rear_steering else None
        self._slack = 0.0  # the wheels' lead on the servo, within both plays
        self._spin = WheelSpin(errors, ground.friction) if errors.wheel_slip_per_m_s2 else None
        self._driven_speed = 0.0
        self.steering_offset = profile.steering.offset + radians(errors.steering_offset_deg)
        self.commanded = Command()
        self._commanded_at = 0.0
        self._steps = 0
        self.sensed_steering = 0.0  # before the linkage's unseen play, offset and gain
        self._trailer = TrailerModel(profile.trailer, start) if profile.trailer else None
        self.damage = PlantFaults()
        self.shove_m = 0.0  # that it is yet to be pushed to its left
        self.wheel_speed = 0.0  # at the rim
        self._banked = 0.0  # how far onto the bank, from 0 to 1
        # Sideways over rolling speed, at the rear and the front.
        self._slips = (0.0, 0.0)
        up, roll, pitch = self._contact_plane(start.east, start.north, start.heading, 0.0, 0.0)
        self.truth = GroundTruth(
            time=0.0,
            **asdict(start),
            up=up,
            roll=roll,
            pitch=pitch,
            steering=self.steering_offset,
            rear_steering=self.rear_axle.offset if self.rear_axle else 0.0,
            trailer=self._trailer.axle if self._trailer else None,
        )

    @property
    def held_steering(self) -> float:
        """The command that would keep the wheels where they are."""
        return self.truth.steering - self.steering_offset - self._slack

    @property
    def obeys(self) -> bool:
        """Whether the base acts on its last command."""
        fresh = self.truth.time - self._commanded_at < self.model_errors.watchdog_s
        return self.commanded.engaged and fresh and not self.damage.manual

    def command(self, command: Command) -> None:
        if not self.damage.deaf:
            self.commanded, self._commanded_at = command, self.truth.time

    def step(self) -> GroundTruth:
        """Advance by STEP_S."""
        old, command = self.truth, self.commanded
        obeyed = self.obeys
        steering = self._steer(command.steering if obeyed else self._servo.angle)
        self.sensed_steering = steering
        steering = self._wheel_angle(steering)
        if self.damage.bank or self._banked:
            rise = STEP_S / _BANK_RISES_IN_S
            self._banked = clamp(self._banked + (rise if self.damage.bank else -rise), 0.0, 1.0)
        grip = self._grip(old.east, old.north)
        speed = self._step_longitudinal(command.speed if obeyed else 0.0, grip)
        rear = self._steer_rear((command.rear_steering or 0.0) if obeyed else None)
        # From here on, speeds are in the body's axes.
        old_speed, old_side = _turned(old.speed, old.side_speed, old.rear_steering)
        rolled, speed = speed, _turned(speed, old.side_speed, rear)[0]
        side_speed, turn = self._step_lateral(speed, (steering, rear), grip)

        forward, left = (old_speed + speed) / 2, (old_side + side_speed) / 2
        sin_roll, cos_roll = sin(old.roll), cos(old.roll)
        sin_pitch, cos_pitch = sin(old.pitch), cos(old.pitch)
        heading_rate = (old.rates[1] * sin_roll + (old.rates[2] + turn) / 2 * cos_roll) / cos_pitch
        halfway = old.heading + heading_rate * STEP_S / 2
        ahead = (forward * cos_pitch + left * sin_roll * sin_pitch) * STEP_S
        shoved = clamp(self.shove_m, -_SHOVE_M_S * STEP_S, _SHOVE_M_S * STEP_S)
        self.shove_m -= shoved
        aside = left * cos_roll * STEP_S + shoved
        east = old.east + ahead * cos(halfway) - aside * sin(halfway)
        north = old.north + ahead * sin(halfway) + aside * cos(halfway)
        heading = old.heading + heading_rate * STEP_S
        up, roll, pitch = self._contact_plane(east, north, heading, old.roll, old.pitch)
        roll += self._banked * (radians(self.profile.safety.max_roll_deg + 3) - roll)

        side_acceleration = (side_speed - old_side) / STEP_S + speed * turn
        rolling = abs(speed) > STICKS_BELOW_M_S
        way = 1 if speed > 0 else -1
        roll_rate = (roll - old.roll) / STEP_S - heading_rate * sin_pitch
        pitch_rate = (pitch - old.pitch) / STEP_S * cos_roll + heading_rate * cos_pitch * sin_roll
        self._steps += 1
        if self._trailer:
            self._trailer.drag(east, north, heading, self.ground)
        self.truth = GroundTruth(
            time=self._steps * STEP_S,
            east=east,
            north=north,
            up=up,
            heading=heading,
            roll=roll,
            pitch=pitch,
            speed=rolled,
            side_speed=_turned(speed, side_speed, -rear)[1],
            rates=(roll_rate, pitch_rate, turn),
            # The change of the velocity, plus the rates crossed with it, less gravity.
            specific_force=(
                (speed - old_speed) / STEP_S - side_speed * turn - GRAVITY * sin_pitch,
                side_acceleration + GRAVITY * sin_roll * cos_pitch,
                GRAVITY * cos_roll * cos_pitch + side_speed * roll_rate - speed * pitch_rate,
            ),
            steering=steering,
            rear_steering=rear,
            hitch=self._trailer.heading - heading if self._trailer else 0.0,
            trailer=self._trailer.axle if self._trailer else None,
            rear_slip=way * atan(self._slips[0]) if rolling else 0.0,
            front_slip=way * atan(self._slips[1]) if rolling else 0.0,
            rolling_back=self._drivetrain.rolling_back,
        )
        return self.truth

    def _grip(self, east: float, north: float) -> float:
        return 1.0 if self._banked else self.ground.grip(east, north)

    def _steer(self, wanted: float) -> float:
        """Return the angle that the sensor sees, one step on."""
        scrubbing = not self.model_errors.steers_at_rest and abs(self.truth.speed) < 0.05
        if self.damage.steering == "runaway":
            self._servo.run_away()
        elif not (self.damage.steering or scrubbing):
            self._servo.step(wanted)
        sensed = self._sensed_play.step(self._servo.angle, self._aligning_swing())
        self._slack = sensed - self._servo.angle
        return sensed

    def _steer_rear(self, wanted: float | None) -> float:
        """Return where the rear wheels point, one step on."""
        if self.rear_axle is None:
            return 0.0
        damage = self.damage.rear_steering
        scrubbing = not self.model_errors.steers_at_rest and abs(self.truth.speed) < 0.05
        wanted = None if damage or scrubbing else wanted
        return self.rear_axle.step(wanted, damage == "runaway", self._aligning_swing(axle=0))

    def _wheel_angle(self, sensed: float) -> float:
        """Return where the wheels point, one step on, behind the linkage's play and errors."""
        loose = self._play.step(sensed, self._aligning_swing())
        self._slack += loose - sensed
        return atan(self.profile.steering.gain * tan(loose + self.steering_offset))

    def _aligning_swing(self, axle: int = 1) -> float:
        if not self._loose:
            return 0.0
        held_up_to = self.model_errors.steering_friction_m_s2 * self.ground.slip_deg_per_m_s2
        return aligning_swing(self._slips[axle], radians(held_up_to), self.truth.speed)

    def _step_longitudinal(self, wanted: float, grip: float) -> float:
        """The speed over the ground, one step on. Sets that of the wheels."""
        wheels, speed, pitch = self.damage.wheels, self.truth.speed, self.truth.pitch
        drive, adhesion = self._drivetrain.step, grip * self.ground.friction * GRAVITY
        if wheels in ("blocked", "spinning"):
            speed -= clamp(speed, -adhesion * STEP_S, adhesion * STEP_S)
            spinning = wheels == "spinning"
            self.wheel_speed = drive(self.wheel_speed, wanted, adhesion) if spinning else speed
            self._driven_speed = speed
            return speed
        wanted = self.profile.drive.max_speed_m_s if wheels else wanted
        before = self._driven_speed if self._spin else speed
        self._driven_speed = speed = drive(before, wanted, adhesion, pitch)
        self.wheel_speed = speed - abs(speed) * self.model_errors.grade_slip * sin(pitch)
        if self._spin:
            return self._spin.ground_speed(speed, (speed - before) / STEP_S, pitch, grip)
        return speed

    def _side_pull(self, speed: float) -> float:
        """Return an implement's pull to the left, in m/s². The soil pulls only on what moves."""
        pull = self.model_errors.side_pull_m_s2
        pull += self.ground.side_pull(self.truth.east, self.truth.north)
        return pull and pull * min(abs(speed) / _PULLS_FULLY_FROM_M_S, 1.0)

    def _step_lateral(
        self, speed: float, angles: tuple[float, float], grip: float
    ) -> tuple[float, float]:
        """The rear axle's sideways speed and the rate of turn, one step on.

        Each axle is a damper whose rate is its secant stiffness over its rolling speed. That grows
        without bound towards rest, so the step is implicit.
        """
        old, body, ground = self.truth, self.profile.body, self.ground
        wheelbase, behind = body.wheelbase_m, body.gravity_centre_ahead_m
        ahead = wheelbase - behind
        inertia = (1.8 * wheelbase**2 + body.track_m**2) / 12  # for each kg; a box with overhang
        sin_steer, cos_steer = sin(angles[0]), cos(angles[0])
        sin_rear, cos_rear = sin(angles[1]), cos(angles[1])
        rear_side = _turned(old.speed, old.side_speed, old.rear_steering)[1]
        front_grip = self._grip(
            old.east + wheelbase * cos(old.heading), old.north + wheelbase * sin(old.heading)
        )
        compliance = radians(ground.slip_deg_per_m_s2)
        most = ground.friction * GRAVITY * cos(old.roll) * cos(old.pitch)
        turn = old.rates[2]
        front_side = rear_side + wheelbase * turn
        rear_rolling = max(abs(speed * cos_rear + rear_side * sin_rear), _MIN_ROLLING_M_S)
        front_rolling = max(abs(speed * cos_steer + front_side * sin_steer), _MIN_ROLLING_M_S)
        rear = _secant_stiffness(self._slips[0], compliance, most)
        rear *= grip * ahead / wheelbase / rear_rolling
        front_compliance = compliance * self.model_errors.front_slip_factor
        front = _secant_stiffness(self._slips[1], front_compliance, most)
        front *= front_grip * behind / wheelbase / front_rolling

        # Sideways force and yaw moment at the centre of gravity, solved for its speed and the turn.
        steered = front * speed * sin_steer * cos_steer
        rear_steered = rear * speed * sin_rear * cos_rear
        front, rear = front * cos_steer**2, rear * cos_rear**2
        coupling = front * ahead - rear * behind
        side_side, side_turn = 1 / STEP_S + front + rear, coupling + speed
        turn_turn = inertia / STEP_S + front * ahead**2 + rear * behind**2
        downhill, pull = -GRAVITY * sin(old.roll) * cos(old.pitch), self._side_pull(speed)
        force = (rear_side + behind * turn) / STEP_S + steered + downhill + pull + rear_steered
        moment = inertia * turn / STEP_S + steered * ahead - rear_steered * behind
        moment -= pull * (behind + self.model_errors.side_pull_behind_m)
        determinant = side_side * turn_turn - side_turn * coupling
        centre_side = (force * turn_turn - side_turn * moment) / determinant
        turn = (side_side * moment - coupling * force) / determinant

        side_speed = centre_side - behind * turn
        front_across = (centre_side + ahead * turn) * cos_steer - speed * sin_steer
        rear_across = side_speed * cos_rear - speed * sin_rear
        self._slips = (rear_across / rear_rolling, front_across / front_rolling)
        return side_speed, turn

    def _contact_plane(
        self, east: float, north: float, heading: float, roll: float, pitch: float
    ) -> Vector:
        """Height, roll and pitch of the plane nearest the four wheels, from the last tilt."""
        body, ground = self.profile.body, self.ground
        height: Callable[[float, float], float] = ground.height
        if ground.obstacles:
            height = partial(ground.under_wheel, heading=heading, radius=body.wheel_radius_m)
        length, width = body.wheelbase_m * cos(pitch), body.track_m * cos(roll)
        ahead_east, ahead_north = length * cos(heading), length * sin(heading)
        left_east, left_north = -width / 2 * sin(heading), width / 2 * cos(heading)
        rear_left = height(east + left_east, north + left_north)
        rear_right = height(east - left_east, north - left_north)
        front_left = height(east + ahead_east + left_east, north + ahead_north + left_north)
        front_right = height(east + ahead_east - left_east, north + ahead_north - left_north)
        pitch = atan2(rear_left + rear_right - front_left - front_right, 2 * length)
        roll = atan2((rear_left + front_left - rear_right - front_right) * cos(pitch), 2 * width)
        return (rear_left + rear_right) / 2, roll, pitch
