"""AgOpenGPS's boards as their firmware behaves. They share no layout or formula with the driver.

docs/agopengps.md names the repositories. What each file shows:

- AIO_v4_Firmware.ino: the ports; corrections are cut at 512 bytes; USB is not read; when the IMU
  is sampled.
- Machine_USB_v5.ino and UDPComm.ino: PGN 239; the USB module's loop and its watchdog of 2.4 s; the
  answer to a hello.
- Autosteer_USB_v5_0.ino: the Nano's loop, switch, least speed and IMU fields; it checks no sum.
- Autosteer.ino, zHandlers.ino and zEthernet.ino: PGN 254 and 253 on UDP; the board's address;
  $PAOGI keeps the IMU's last pitch.
- Machine_UDP16ch_v5.ino: the watchdog of a Nano's module on Ethernet, which takes 4.2 s.
"""

import struct
from collections.abc import Iterator
from math import degrees, hypot, inf, radians
from typing import NamedTuple

from drivers.readings import Command, Fix, Inertial, Reading, SteeringAngle
from profiles.schema import Profile
from tools.sim.bench.emulators.bases import EmulatedBase
from tools.sim.bench.emulators.encoding import (
    KNOT_M_S,
    QUALITY,
    YAW_ORIGIN,
    SensorMount,
    clock_and_place,
    sentence,
)
from tools.sim.models.plant import Plant

_WATCHDOG_PASSES, _FORCED_PASSES, _WRAP_PASSES = 100, 102, 250
_IDLE_PASSES = 30  # after which an All-in-One that is not told to steer turns its switch off
_QUIET_PASSES = 10  # after which a Nano shows that it is alive
_ALIVE = bytes.fromhex("80 81 7F C7 01 00 47")
_BOOT_TEXT = b"Error = 4\r\nCMPS not Connected or Found\r\n"
_HELLO_SUM = 71  # an All-in-One's answer to a hello ends in this, whatever its bytes
_NO_IMU = 9999, 8888
_BNO_REPORT_S = 0.09
_IMU_LEAD_S = 0.03  # an All-in-One reads its IMU 70 ms after one GGA, for the next
_GYRO_DRIFT_RAD_S = 3e-4  # such sensors calibrate their own gyro; this is left
_MODULE_PASS_S, _MODULE_WATCHDOG_PASSES = 0.2, 12
_EPSILON_S = 1e-6


class Firmware(NamedTuple):
    pass_s: float  # of its timed loop
    source: int
    boot_s: float  # assumed for the Nano; the All-in-One's start-up waits this long and more


NANO, ALL_IN_ONE = Firmware(0.02, 0x7F, 1.5), Firmware(0.025, 0x7E, 1.5)


def _frame(source: int, pgn: int, data: bytes, checksum: int | None = None) -> bytes:
    body = bytes((source, pgn, len(data))) + data
    return b"\x80\x81" + body + bytes([sum(body) & 0xFF if checksum is None else checksum])


class _FrameParser:
    """Trusts the length byte and verifies no checksum."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        self._rest += data
        while (start := self._rest.find(b"\x80\x81")) >= 0:
            frame = self._rest = self._rest[start:]
            if len(frame) < 5 or len(frame) < frame[4] + 6:
                return
            self._rest = frame[frame[4] + 6 :]
            yield frame[3], frame[5 : 5 + frame[4]].ljust(8, b"\0")[:8]
        self._rest = self._rest[-1:]


class MachineModuleEmulator:
    """Switches sections by PGN 239, five times a second, and drops them after 2.4 s of silence."""

    def __init__(self) -> None:
        self.sections = self._wanted = self._silent_passes = 0
        self._parser, self._due = _FrameParser(), 0.0

    def receive(self, data: bytes) -> bytes:
        """Return what it answers on a network."""
        answers = b""
        for pgn, payload in self._parser.feed(data):
            if pgn == 239:
                self._wanted, self._silent_passes = payload[6] | payload[7] << 8, 0
            elif pgn == 200:
                answers += _frame(123, 123, self._wanted.to_bytes(5, "little"))
        return answers

    def advance(self, now: float) -> bytes:
        """Run its loop, and return what it prints on a serial line."""
        if now < self._due - _EPSILON_S:
            return b""
        self._due, self._silent_passes = now + _MODULE_PASS_S, self._silent_passes + 1
        if self._silent_passes > _MODULE_WATCHDOG_PASSES:
            self._wanted = 0
        self.sections = self._wanted
        return _frame(0x7F, 237, bytes((1, 2, 0, 0, 0, 0, 0, 0)))


class GyroImu:
    """A BNO08x or a CMPS14: tilt, and a heading that counts from where it was switched on."""

    def __init__(self, profile: Profile) -> None:
        self._imu, self._mounted = profile.imu, SensorMount(profile.imu.mounting_deg)
        self._heading = YAW_ORIGIN
        self._past: list[tuple[Inertial, float]] = []

    def sense(self, reading: Inertial, time: float, heading: float) -> None:
        if not self._past or self._past[-1][0].rates != reading.rates:  # else it has frozen
            self._heading = heading + YAW_ORIGIN + _GYRO_DRIFT_RAD_S * time
        self._past = [*self._past[-30:], (reading, self._heading)]

    def at(self, time: float) -> tuple[float, float, float, float] | None:
        """Return its clockwise heading, roll, pitch and leftward rate then, in degrees."""
        near = min(self._past, key=lambda each: abs(each[0].time - time), default=None)
        if near is None or near[0].tilt is None or abs(near[0].time - time) > 0.1:
            return None
        roll, nose_down, _ = self._mounted.angles_deg(*near[0].tilt, 0.0)
        roll, pitch = self._imu.roll_sign * roll, -self._imu.pitch_sign * nose_down
        return -degrees(near[1]) % 360, roll, pitch, degrees(near[0].rates[2])


class SteeringBoardEmulator(EmulatedBase):
    """A USB Nano or an All-in-One v4. `state.manual` is a hand on the wheel, which cuts it out.

    The steering uses no section bits. `module` does, and hears all that the board hears.
    """

    def __init__(
        self, plant: Plant, has_switch: bool, firmware: Firmware = NANO, imu: GyroImu | None = None
    ) -> None:
        self._plant, self._has_switch, self._firmware, self._imu = plant, has_switch, firmware, imu
        self.eeprom: dict[int, bytes] = {}  # what settings frames have written, by PGN
        self.module = MachineModuleEmulator()
        self.module_report = b""  # the last that it printed
        self._angle: float | None = None
        self.restart(0.0)

    def restart(self, off_s: float | None = None) -> None:
        """Forget all, and be silent for as long as it takes to boot, or for `off_s`."""
        now = self._plant.truth.time
        self._awake_at = self._due = now + (self._firmware.boot_s if off_s is None else off_s)
        self._parser, self._unsaid = _FrameParser(), _BOOT_TEXT * (self._firmware is NANO)
        self._status = self._changed = self._switched_on = False
        self._speed, self._wanted, self._heard_at = 0, 0.0, -inf
        self._watchdog, self._idle, self._quiet = _FORCED_PASSES, 0, 0
        self._tenths, self._measured_at = (0, 0) if self._imu else _NO_IMU, -inf

    @property
    def awake(self) -> bool:
        return self._plant.truth.time >= self._awake_at

    @property
    def motor_on(self) -> bool:
        return self._watchdog < _WATCHDOG_PASSES

    def receive(self, data: bytes) -> tuple[bytes, Command]:
        """Its answers, and what its motor does now. `engaged` is what the person driving sees."""
        now, data = self._plant.truth.time, b"" if self.refusing else data
        self.module.receive(data)
        self.module_report = self.module.advance(now) or self.module_report
        answers = self._run(data, now) if self.awake else b""
        fresh = now - self._heard_at < _WATCHDOG_PASSES * self._firmware.pass_s
        engaged = self._status and self._switched_on and fresh
        least_tenths = 2 if self._firmware is ALL_IN_ONE else 1
        turning = self.motor_on and self._speed >= least_tenths
        angle = self._wanted if turning else self._plant.held_steering
        return answers, Command(0.0, angle, engaged, bool(self.module.sections))

    def report(self, reading: Reading) -> bytes:
        """Note the angle and send nothing: it is told only when asked for."""
        if isinstance(reading, SteeringAngle):
            self._angle = reading.angle
        return b""

    def _run(self, data: bytes, now: float) -> bytes:
        answers, self._unsaid = self._unsaid, b""
        for pgn, payload in self._parser.feed(data):
            if pgn == 254:
                if self._heard_at == now:  # a busy bench is handed at once what came apart
                    self._read_switch()
                answers += self._obey(payload, now)
            elif pgn in (251, 252):
                self.eeprom[pgn] = payload
            elif pgn == 200 and self._firmware is ALL_IN_ONE:
                state = struct.pack("<hhB", self._hundredths(), 0, self._switches())
                answers += _frame(126, 126, state, _HELLO_SUM)
        while now >= self._due - _EPSILON_S:
            self._due += self._firmware.pass_s
            answers += self._pass()
        return answers

    def _pass(self) -> bytes:
        self._watchdog += 1
        if self._watchdog > _WRAP_PASSES:
            self._watchdog = _FORCED_PASSES
            self._switched_on &= self._firmware is NANO
        self._read_switch()
        self._quiet = (self._quiet + 1) % (_QUIET_PASSES + 1)
        return _ALIVE if self._firmware is NANO and not self._quiet else b""

    def _read_switch(self) -> None:
        """A change of status counts only if the last command before this pass made it."""
        if self._firmware is ALL_IN_ONE:
            self._idle = self._idle + 1 if self._switched_on and not self._status else 0
            self._switched_on |= self._changed and self._status
            self._switched_on &= self._idle <= _IDLE_PASSES
        elif self._has_switch:
            self._switched_on = True
        elif self._changed:
            self._switched_on = self._status
        if self.state.manual or self.state.fault:
            self._switched_on = False

    def _obey(self, payload: bytes, now: float) -> bytes:
        self._speed, status, hundredths = struct.unpack_from("<HBh", payload)
        self._changed, self._status = bool(status & 1) != self._status, bool(status & 1)
        self._wanted, self._heard_at, self._quiet = -radians(hundredths / 100), now, 0
        moving = self._speed > 0 or self._firmware is ALL_IN_ONE
        self._watchdog = 0 if self._status and self._switched_on and moving else _FORCED_PASSES
        if self._angle is None:
            return b""
        reply = self._hundredths(), *self._heading_and_roll(now), self._switches(), 0
        return _frame(self._firmware.source, 253, struct.pack("<hhhBB", *reply))

    def _hundredths(self) -> int:
        return int(-100 * degrees(self._angle or 0.0))

    def _switches(self) -> int:
        return 0b101 if self._switched_on else 0b111

    def _heading_and_roll(self, now: float) -> tuple[int, int]:
        """A BNO08x's last report, which stays in the frame until the next, even if it is dead."""
        measured_at = now - now % _BNO_REPORT_S
        if self._imu and measured_at > self._measured_at and (angles := self._imu.at(measured_at)):
            self._tenths, self._measured_at = (int(10 * angles[0]), int(10 * angles[1])), now
        return self._tenths


class ReceiverWithImu(GyroImu):
    """A Teensy's $PANDA, or its $PAOGI where the profile has two antennas."""

    NO_FIX = sentence("PANDA,,,,,,0,00,99.99,,,,65535,0,0,0")

    def __init__(self, profile: Profile) -> None:
        super().__init__(profile)
        self._gnss = profile.gnss
        self._left_over = ","  # $PAOGI's pitch and yaw rate are what the IMU last put there

    def encode(self, fix: Fix) -> bytes:
        speed = hypot(*fix.velocity or (0.0, 0.0)) / KNOT_M_S
        clock, place = clock_and_place(fix)
        fields = (
            f"{clock},{place},{QUALITY[fix.kind][0]},{fix.satellites or 0},0.6,"
            f"{fix.altitude or 0:.2f},{fix.correction_age or 0:.1f},{speed:.3f}"
        )
        offset = self._gnss.heading_offset_deg
        angles = self.at(fix.time - (_IMU_LEAD_S if offset is None else self._gnss.latency_s))
        if angles is None:
            return sentence(f"PANDA,{fields},65535,0,0,0")
        heading, roll, pitch, rate = angles
        scale = self._imu.deg_s_per_count
        rest = f"{int(10 * pitch)},{round(rate / scale) if scale else 0}"
        if offset is None:
            return sentence(f"PANDA,{fields},{int(10 * heading)},{int(10 * roll)},{rest}")
        if fix.heading is None:  # it waits for the second antenna, and the position with it
            return b""
        self._left_over = rest if self._left_over == "," else self._left_over
        bearing = round(90 - degrees(fix.heading) - offset, 2) % 360
        return sentence(f"PAOGI,{fields},{bearing:.2f},{roll:.2f},{self._left_over}")
