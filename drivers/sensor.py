"""Joins a serial port to the codec of a device that streams unasked."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from drivers.readings import Device, OnBytes, OnReading, PortState, Reading, scanner_channel
from drivers.transport import Outbox, SerialPort
from drivers.udp import RelayedPort
from profiles.devices import BOARD, Gnss, Hitch, Imu, Scanner
from profiles.errors import UserError


class Codec(Protocol):
    @property
    def due(self) -> float | None:
        """When to feed it no bytes, if it is holding a reading back."""

    def feed(self, data: bytes, time: float) -> list[Reading]: ...


class SensorWriter(Protocol):
    """Something that writes to a sensor, and may listen for its answers."""

    async def run(self, outbox: Outbox) -> None:
        """Until cancelled."""

    def hear(self, data: bytes, readings: Sequence[Reading], now: float) -> None: ...

    def port_changed(self, is_open: bool) -> None: ...


class Sensor:
    """A device on its port. It can be `deferred` if it has no writers and is never `due`."""

    def __init__(
        self,
        device: Device,
        settings: Gnss | Imu | Hitch | Scanner,
        make_codec: Callable[[], Codec],
        on_reading: OnReading,
        on_bytes: OnBytes,
        writers: Sequence[SensorWriter] = (),
        scanner: int = 0,
        deferred: bool = False,
    ) -> None:
        if not settings.port.strip():
            raise UserError(
                f"{device}.port (--{device}): no port is set; give one such as /dev/ttyUSB0"
            )
        self._device, self._scanner, self._make_codec = device, scanner, make_codec
        self._channel = scanner_channel(scanner) if device == "lidar" else device
        self._on_reading, self._on_bytes = on_reading, on_bytes
        self._codec = make_codec()
        self.port: SerialPort | RelayedPort = (
            RelayedPort(self._receive, self._change)
            if device == "gnss" and settings.port == BOARD
            else SerialPort(settings.port, settings.baud, self._receive, self._change, deferred)
        )
        self._writers, self._outbox = writers, Outbox(self.port)
        self._timer: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self.port.run())
                for writer in self._writers:
                    group.create_task(writer.run(self._outbox))
        finally:
            self._outbox.clear()
            if self._timer:
                self._timer.cancel()

    def _receive(self, data: bytes, now: float) -> None:
        if data:
            self._on_bytes(self._channel, now, data)
        readings = self._codec.feed(data, now)
        for reading in readings:
            self._on_reading(reading)
        for writer in self._writers:
            writer.hear(data, readings, now)
        if self._timer:
            self._timer.cancel()
        if (due := self._codec.due) is not None:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(due - now, lambda: self._receive(b"", time.monotonic()))

    def _change(self, problem: str) -> None:
        self._codec = self._make_codec()  # half a frame must not meet the next device's bytes
        self._outbox.clear()
        for writer in self._writers:
            writer.port_changed(not problem)
        self._on_reading(PortState(time.monotonic(), self._device, problem, self._scanner))
