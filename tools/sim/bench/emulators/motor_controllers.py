"""ODrives and VESCs as their firmware behaves. They share no layout or formula with the drivers.

A speed is that of the wheel's rim in m/s, in the motor's own direction.

The frames and defaults are from can_simple.cpp, axis.cpp and axis.hpp of odriverobotics/ODrive,
odrive_enums.h of odriverobotics/ros_odrive, and comm_can.c, timeout.c, appconf_default.h and
mcconf_default.h of vedderb/bldc.
"""

import struct
from collections.abc import Sequence
from math import atan, copysign, inf, pi

from drivers.base.bus import CanFrame
from drivers.readings import Command, Odometry, Reading
from profiles.devices import Motors
from tools.sim.bench.emulators.bases import SlcanAdapter
from tools.sim.models.actuators import ROLLING_RESISTANCE_M_S2
from tools.sim.models.skid_steer import SkidSteer

_NO_SPEED_M_S = 1e-6


class MotorController:
    def __init__(self, node: int, per_m_s: float) -> None:
        self.node, self.per_m_s = node, per_m_s  # its own unit of speed, at 1 m/s
        self.failing = False  # the cause of a fault is there
        self.unplugged = False  # from the bus

    def hear(self, frame: CanFrame, now: float) -> None:
        raise NotImplementedError

    def target(self, now: float) -> float | None:
        """Return the speed that it drives its motor to, or None if it lets the motor coast."""
        raise NotImplementedError

    def frames(self, speed: float, now: float) -> list[CanFrame]:
        raise NotImplementedError


ODRIVE_IDLE, ODRIVE_CLOSED_LOOP = 1, 8
_VELOCITY_CONTROL, _POSITION_CONTROL = 2, 3
_HEARTBEAT_S = 0.095


class OdriveAxis(MotorController):
    """It powers up idle, in position control, with its watchdog off unless `watchdog_s` is set.

    Any frame to its node feeds the watchdog, which runs while it is idle too. An error switches
    the motor off and stays until it is cleared. The last speed is kept through all of that.
    """

    def __init__(self, node: int, per_m_s: float, v3: bool, watchdog_s: float = inf) -> None:
        super().__init__(node, per_m_s)
        self._v3, self.watchdog_s, self.calibrated = v3, watchdog_s, True
        self.state, self.error, self.input_velocity = ODRIVE_IDLE, 0, 0.0
        self._control_mode, self._result = _POSITION_CONTROL, 0
        self._fed_at = self._beat_at = -inf
        self._turns, self._reported_at = 0.0, 0.0

    def hear(self, frame: CanFrame, now: float) -> None:
        if frame.extended or frame.identifier >> 5 != self.node:
            return
        self._fed_at, data = now, frame.data.ljust(8, b"\0")  # it checks no length
        match frame.identifier & 0x1F:
            case 0x02:
                self.error |= 0x4000 if self._v3 else 0x2000000
            case 0x07:
                self._request(struct.unpack_from("<H", data)[0])
            case 0x0B:
                self._control_mode = struct.unpack_from("<i", data)[0]
            case 0x0D:
                self.input_velocity = struct.unpack_from("<f", data)[0]
            case 0x18:
                self.error = 0

    def _request(self, state: int) -> None:
        refused = state == ODRIVE_CLOSED_LOOP and not self.calibrated
        self.state = ODRIVE_IDLE if refused else state
        if self._v3:
            self.error = self.error & ~1 | refused
        else:
            self._result = 14 * refused

    def target(self, now: float) -> float | None:
        if now - self._fed_at > self.watchdog_s:
            self.error |= 0x800 if self._v3 else 0x1000000
        if self.failing:
            self.error |= 0x40 if self._v3 else 0x2000  # its motor has failed, or is too hot
        if self.error:
            self.state = ODRIVE_IDLE
        if self.state != ODRIVE_CLOSED_LOOP:
            return None
        return self.input_velocity / self.per_m_s * (self._control_mode == _VELOCITY_CONTROL)

    def frames(self, speed: float, now: float) -> list[CanFrame]:
        velocity = speed * self.per_m_s
        self._turns += velocity * (now - self._reported_at)
        self._reported_at = now
        frames = [CanFrame(32 * self.node + 0x09, struct.pack("<ff", self._turns, velocity))]
        if now - self._beat_at > _HEARTBEAT_S:
            self._beat_at = now
            flags = b"\0\0\x80" if self._v3 else bytes([self._result, 1, 0])  # trajectory done
            beat = struct.pack("<IB", self.error, self.state) + flags
            frames.append(CanFrame(32 * self.node + 0x01, beat))
        return frames


_VESC_FAULT_STOP_S = 0.5
_AMPS_PER_M_S, _ROLLING_AMPS, _FULL_DUTY_M_S = 40.0, 2.0, 3.0


class Vesc(MotorController):
    """Its attributes start as the firmware's defaults, under which it reports nothing.

    It has no state to enter and no error to clear: it obeys again by itself after a fault or a
    timeout, and its status tells of neither. A speed under `min_erpm` lets the motor go.
    """

    def __init__(self, node: int, per_m_s: float) -> None:
        super().__init__(node, per_m_s)
        self.sends_status, self.min_erpm = False, 900.0
        self.timeout_s, self.timeout_brake_a = 1.0, 0.0
        self._erpm: float | None = None
        self._brake_a = 0.0
        self._heard_at = self._failed_at = -inf

    def hear(self, frame: CanFrame, now: float) -> None:
        command = frame.identifier >> 8
        addressed = frame.extended and frame.identifier & 0xFF in (self.node, 255)
        if not addressed or command not in (1, 2, 3):
            return
        self._heard_at = now
        if now - self._failed_at > _VESC_FAULT_STOP_S:
            (value,) = struct.unpack_from(">i", frame.data.ljust(4, b"\0"))
            self._erpm = value if command == 3 else None
            self._brake_a = abs(value) / 1000 * (command == 2)

    def target(self, now: float) -> float | None:
        if self.failing:
            self._failed_at, self._erpm, self._brake_a = now, None, 0.0
        elif now - self._heard_at > self.timeout_s:
            self._erpm, self._brake_a = None, self.timeout_brake_a
        if self._erpm is not None and abs(self._erpm) >= self.min_erpm:
            return self._erpm / self.per_m_s
        return 0.0 if self._brake_a else None

    def frames(self, speed: float, now: float) -> list[CanFrame]:
        target, amps = self.target(now), 0.0
        if target is not None:
            amps = _AMPS_PER_M_S * (target - speed) + copysign(_ROLLING_AMPS, target) * bool(target)
        duty = max(min(speed / _FULL_DUTY_M_S, 0.95), -0.95)
        status = struct.pack(">ihh", int(speed * self.per_m_s), int(10 * amps), int(1000 * duty))
        return [CanFrame(0x900 + self.node, status, True)] if self.sends_status else []


def directions(motors: Motors) -> tuple[int, int]:
    """Return the way in which a positive speed drives the left wheel, and the right one."""
    return {"none": (1, 1), "left": (-1, 1), "right": (1, -1), "both": (-1, -1)}[motors.mirrored]


def units_per_m_s(motors: Motors, wheel_radius_m: float) -> float:
    radians_a_second = motors.pole_pairs * motors.gear_ratio / wheel_radius_m
    units = {"rad_s": 1.0, "turns_s": 0.5 / pi, "rpm": 30 / pi}
    return radians_a_second * units[motors.unit] if motors.unit in units else 1.0


def drive_sides(plant: SkidSteer, left: float, right: float, implement: bool = False) -> None:
    """Command the plant by the forward speeds of its two sides."""
    body, speed = plant.profile.body, (left + right) / 2
    yaw_rate = (right - left) / body.track_m
    if abs(speed) > _NO_SPEED_M_S:
        command = Command(speed, atan(body.wheelbase_m * yaw_rate / speed), True, implement)
    else:
        command = Command(0.0, 0.0, True, implement, yaw_rate=yaw_rate)
    plant.twist(command, yaw_rate)


def speeds_of_sides(plant: SkidSteer, speed: float) -> tuple[float, float]:
    """Return the forward speeds of the left and the right side, whose mean is `speed`."""
    half = plant.wheel_turn * plant.profile.body.track_m / 2
    return speed - half, speed + half


class MotorPairEmulator(SlcanAdapter):
    """Two controllers on one bus. A fault that is injected into the base is the left one's."""

    def __init__(self, plant: SkidSteer, controllers: Sequence[MotorController]) -> None:
        super().__init__()
        assert plant.profile.base.motors
        self._plant, self._ways = plant, directions(plant.profile.base.motors)
        self.left, self.right = self._controllers = controllers
        self._injected = False

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        plant = self._plant
        now, speeds = plant.truth.time, speeds_of_sides(plant, plant.wheel_speed)
        answers, frames = self._from_host(data)
        if self._injected != bool(self.state.fault):
            self.left.failing = self._injected = bool(self.state.fault)
        targets = []
        for controller, way, speed in zip(self._controllers, self._ways, speeds, strict=True):
            for frame in () if controller.unplugged else frames:
                controller.hear(frame, now)
            target = controller.target(now)
            targets.append(self._coasting(speed) if target is None else way * target)
        drive_sides(plant, targets[0], targets[1])
        return answers, None

    def _coasting(self, speed: float) -> float:
        """Return the command under which the plant's speed loop slows as a free wheel does."""
        drive = self._plant.profile.drive
        slower = max(abs(speed) - ROLLING_RESISTANCE_M_S2 * drive.lag_s, 0.0)
        return copysign(slower, speed) / (drive.gain * self._plant.model_errors.drive_gain_factor)

    def report(self, reading: Reading) -> bytes:
        if not isinstance(reading, Odometry):
            return b""
        sides = zip(
            self._controllers, self._ways, speeds_of_sides(self._plant, reading.speed), strict=True
        )
        return self._to_host(
            frame
            for controller, way, speed in sides
            if not controller.unplugged
            for frame in controller.frames(way * speed, self._plant.truth.time)
        )


def motor_pair(plant: SkidSteer) -> MotorPairEmulator:
    """Return the profile's two ODrives or VESCs, set up as the manual says."""
    base = plant.profile.base
    assert base.motors
    assert base.motors.node_ids
    nodes = base.motors.node_ids
    per_m_s = units_per_m_s(base.motors, plant.profile.body.wheel_radius_m)
    if base.protocol == "odrive":
        axes = [OdriveAxis(node, per_m_s, base.motors.odrive_v3, watchdog_s=0.5) for node in nodes]
        return MotorPairEmulator(plant, axes)
    vescs = [Vesc(node, per_m_s) for node in nodes]
    for vesc in vescs:
        vesc.sends_status, vesc.min_erpm = True, 10.0
        vesc.timeout_s, vesc.timeout_brake_a = 0.3, base.motors.brake_current_a
    return MotorPairEmulator(plant, vescs)
