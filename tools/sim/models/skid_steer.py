"""The simulated skid steer, which turns by driving its two sides at different speeds."""

from math import atanh, cos, exp, radians, sin, tan

from msgspec.structs import replace

from agent.geometry.arrays import clamp
from drivers.base.dbc import VirtualSteering
from drivers.readings import Command
from profiles.schema import Profile
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.ground import GroundModel
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.plant import Plant
from tools.sim.models.truth import WorldPose

_SCRUB = 0.12  # of the turn that the wheels ask for is lost on firm ground, and more on wet
_BODY_LAG_S = 0.08
_BODY_LAG_SHARE = 1 - exp(-STEP_S / _BODY_LAG_S)
_UNEQUAL_TYRES = 0.006  # rad a metre that it veers with both sides at one speed
# On the spot it turns about a point near its centre of gravity, which wanders with the ground.
_ON_SPOT_BELOW_M_S = 0.05
_NO_SPEED_M_S = 0.005  # of a command
_CENTRE_SHARE, _CENTRE_WANDER_M = 0.6, 0.015
_CREEP_M_PER_RAD = 0.15  # downhill, times the sine of the slope
_OF_A_LINKAGE = (
    "steering_play_deg",
    "steering_sensed_play_deg",
    "steering_dead_band_deg",
    "valve_overlap_deg",
)


class SkidSteer(Plant):
    """Two sides of driven wheels, and no steering.

    `truth.steering` is the angle that its driver works out from the two sides' speeds.
    """

    def __init__(
        self, profile: Profile, errors: ModelErrors, ground: GroundModel, start: WorldPose
    ) -> None:
        no_linkage = dict.fromkeys(_OF_A_LINKAGE, 0.0)
        super().__init__(profile, replace(errors, **no_linkage), ground, start)
        self.steering_offset = self._wanted_turn = 0.0
        self.wheel_turn = 0.0  # the two sides' difference in speed, over the track
        self._virtual = VirtualSteering(profile)

    def command(self, command: Command) -> None:
        """Take a command with a steering angle, as the yaw rate that it stands for."""
        turn = command.speed * tan(command.steering) / self.profile.body.wheelbase_m
        self.twist(command, turn + (command.yaw_rate or 0.0))

    def twist(self, command: Command, yaw_rate: float) -> None:
        """Take a speed and a yaw rate. The command's angle is not used."""
        super().command(command)
        if not self.damage.deaf:
            self._wanted_turn = yaw_rate * command.engaged

    def _steer(self, wanted: float) -> float:
        fresh = self.truth.time - self._commanded_at < self.model_errors.watchdog_s
        wanted_turn = self._wanted_turn if fresh and not self.damage.manual else 0.0
        if abs(self.commanded.speed) < _NO_SPEED_M_S:  # each side's motor has the dead zone
            arm_m = self.profile.body.track_m / 2
            wanted_turn = self._drivetrain.past_dead_zone(wanted_turn * arm_m) / arm_m
        if self.damage.steering:  # one side's motor is stuck at its speed, or races
            racing = self.profile.max_curvature * abs(self.wheel_speed)
            stuck = self.wheel_turn if self.wheel_speed or wanted_turn else 0.0
            wanted_turn = stuck if self.damage.steering == "jammed" else racing
        if self.damage.wheels == "blocked":
            wanted_turn = 0.0
        self.wheel_turn += self._servo.lagged_change(wanted_turn, self.wheel_turn)
        self._virtual.command, self._virtual.speed = self.commanded, self.wheel_speed
        return self._virtual.angle(self.wheel_turn, self.truth.time)

    def _step_lateral(
        self, speed: float, angles: tuple[float, float], grip: float
    ) -> tuple[float, float]:
        old = self.truth
        asked = self.wheel_turn * (1 - min(_SCRUB / grip, 0.5)) + _UNEQUAL_TYRES * speed
        turn = old.rates[2] + _BODY_LAG_SHARE * (asked - old.rates[2])
        # The tyres slip sideways under their load, and ever more as it nears their grip.
        load = speed * turn + GRAVITY * sin(old.roll) * cos(old.pitch) - self._side_pull(speed)
        most = self.ground.friction * GRAVITY
        used = clamp(load / grip / most, -0.99, 0.99)
        slip = -radians(self.ground.slip_deg_per_m_s2) * most * atanh(used)
        sliding = abs(speed) * slip + self._slide_on_spot(speed, turn)
        side_speed = old.side_speed + _BODY_LAG_SHARE * (sliding - old.side_speed)
        self._slips = (slip, slip)
        return side_speed, turn

    def _slide_on_spot(self, speed: float, turn: float) -> float:
        """Return the leftward speed of the body's middle, which it does not quite turn about."""
        old = self.truth
        wander = _CENTRE_WANDER_M * sin(3 * old.heading + 5 * (old.east + old.north))
        ahead = _CENTRE_SHARE * self.profile.body.gravity_centre_ahead_m + wander
        sliding = -turn * ahead - abs(turn) * _CREEP_M_PER_RAD * sin(old.roll)
        return sliding * max(1 - abs(speed) / _ON_SPOT_BELOW_M_S, 0.0)
