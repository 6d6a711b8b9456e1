"""The profile's IMU, on its port."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from math import inf, radians

from drivers.framing import NumberReader
from drivers.imu.bno085 import Bno085Codec
from drivers.imu.witmotion import WitMotionCodec, setup_commands
from drivers.imu.xsens import XsensCodec
from drivers.readings import Inertial, OnBytes, OnReading, Reading
from drivers.sensor import Codec, Sensor
from drivers.transport import Outbox
from profiles.devices import Imu

_PAUSE_S = 0.05  # between commands
_RESTART_S = 0.5  # of silence
_IMPOSSIBLE_DEG_S = 300.0  # the lines have no checksum, and may lose a decimal point


class OneAxisCodec:
    """A gyrometer about the vertical alone, which prints its reading as one number a line."""

    due = None

    def __init__(self, settings: Imu) -> None:
        self._reader, self._zero = NumberReader(), settings.zero_counts
        self._scale = settings.deg_s_per_count or 1.0

    def feed(self, data: bytes, time: float) -> list[Reading]:
        rates = (self._scale * (counts - self._zero) for counts in self._reader.feed(data))
        possible = (rate for rate in rates if abs(rate) < _IMPOSSIBLE_DEG_S)
        return [Inertial(time, (0.0, 0.0, radians(rate))) for rate in possible]


# "receiver" has no port of its own: see drivers.imu.receiver.
IMU_CODECS: dict[str, Callable[[Imu], Codec]] = {
    "xsens": XsensCodec,
    "witmotion": WitMotionCodec,
    "bno085": Bno085Codec,
    "one-axis": OneAxisCodec,
}


def imu_sensor(settings: Imu, on_reading: OnReading, on_bytes: OnBytes) -> Sensor:
    make_codec = partial(IMU_CODECS[settings.protocol], settings)
    writers = [_WitMotionSetup(commands)] if (commands := setup_commands(settings)) else []
    deferred = settings.protocol != "witmotion"  # which has a timer and a set-up
    return Sensor("imu", settings, make_codec, on_reading, on_bytes, writers, deferred=deferred)


class _WitMotionSetup:
    """Sets the sensor up whenever it starts to send: it may have lost power, or be another one."""

    def __init__(self, commands: list[bytes]) -> None:
        self._commands = commands
        self._heard_at = -inf
        self._woken = asyncio.Event()

    async def run(self, outbox: Outbox) -> None:
        while True:
            await self._woken.wait()
            self._woken.clear()
            for command in self._commands:
                outbox.offer(command)
                await asyncio.sleep(_PAUSE_S)

    def hear(self, data: bytes, readings: Sequence[Reading], now: float) -> None:
        if readings:
            if now - self._heard_at > _RESTART_S:
                self._woken.set()
            self._heard_at = now

    def port_changed(self, is_open: bool) -> None:
        self._heard_at = -inf
