"""Owns the bus to the base, and the rule that only a fresh command moves it."""

import asyncio
import codecs
import time
from collections.abc import Callable
from pathlib import Path

from cantools.database import Database, load_string
from cantools.errors import Error as CantoolsError
from msgspec.structs import replace

import profiles
from drivers.base.adapter import AdapterBus
from drivers.base.agopengps import BoardCodec
from drivers.base.agopengps_bus import BoardBus
from drivers.base.amiga import AmigaCodec
from drivers.base.bus import BaseCodec, Bus, BusListener, CanFrame
from drivers.base.dbc import DbcCodec
from drivers.base.diffdrive import DiffDriveCodec, renumber_nodes
from drivers.base.hunter import HunterCodec
from drivers.base.odrive import OdriveCodec
from drivers.base.slcan import SlcanBus
from drivers.base.vesc import VescCodec
from drivers.port_loop import catch_up
from drivers.readings import Command, OnBytes, OnReading, PortState, SendFailure
from profiles.devices import Base
from profiles.errors import UserError
from profiles.schema import Profile

HOLD_S = 0.24  # a timer is always a little late, and 0.25 s is the promise
_MAX_DBC_BYTES = 8_000_000
_MAPPED: dict[str, Callable[[Database, Profile], BaseCodec]] = {
    "dbc": DbcCodec,
    "hunter": HunterCodec,
    "amiga": AmigaCodec,
    "odrive": OdriveCodec,
    "vesc": VescCodec,
}


def load_dbc(name: str) -> Database:
    """Load a DBC file, from among the shipped profiles unless its path is absolute."""
    if not name:
        raise UserError("base.dbc must name the DBC file that describes the base")
    file = Path(profiles.__file__).parent / name
    try:
        with file.open("rb") as stream:
            raw = stream.read(_MAX_DBC_BYTES + 1)
    except OSError as error:
        raise UserError(f"base.dbc: {file}: {error.strerror}") from error
    if len(raw) > _MAX_DBC_BYTES:
        raise UserError(f"base.dbc: {file} is larger than {_MAX_DBC_BYTES // 10**6} MB")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Names are ASCII; only comments and units, which we do not use, depend on the code page.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    try:
        database = load_string("\n".join(text.splitlines()), database_format="dbc")
    except CantoolsError as error:
        cause = repr(str(error.__cause__ or error)[:160])[1:-1]
        raise UserError(f"base.dbc: {file} is not a valid DBC file: {cause}") from error
    assert isinstance(database, Database)
    return database


def base_database(base: Base) -> Database:
    """Return the base's messages, with the identifiers that they have on its bus."""
    database = load_dbc(base.dbc)
    renumber_nodes(database, base)
    return database


def make_codec(profile: Profile) -> BaseCodec:
    if profile.base.protocol == "agopengps":
        return BoardCodec(profile)
    plain_motors = profile.base.motors and profile.base.protocol == "dbc"
    make = DiffDriveCodec if plain_motors else _MAPPED[profile.base.protocol]
    return make(base_database(profile.base), profile)


def make_bus(settings: Base, listener: BusListener) -> Bus:
    if settings.protocol == "agopengps":
        return BoardBus(settings, listener)
    interface, _, channel = settings.port.partition(":")
    if not (interface and channel) or "/" in interface:
        given = f"{settings.port!r} names no CAN adapter" if settings.port else "no CAN port is set"
        raise UserError(
            f"base.port (--can): {given}; write slcan:/dev/ttyACM0, socketcan:can0, "
            "or INTERFACE:CHANNEL for another adapter of python-can"
        )
    if interface == "slcan":
        return SlcanBus(channel, settings, listener)
    return AdapterBus(interface, channel, settings, listener)


class BaseDriver:
    """Sends nothing until the first command. After that the base never goes long without one."""

    def __init__(self, profile: Profile, on_reading: OnReading, on_bytes: OnBytes) -> None:
        self._on_reading = on_reading
        self._repeat_s = profile.base.repeat_s
        self._codec = make_codec(profile)
        self._steers_only = profile.drive.by_person
        listener = BusListener(self._receive, self._change, self._fail, on_bytes)
        self.bus = make_bus(profile.base, listener)
        self._held = Command()
        self._expiry = 0.0
        self._reported = False
        self._running = False
        self._timer: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        # A task of its own, so that the bus outlives our cancellation long enough for the stop.
        bus = asyncio.create_task(self.bus.run())
        self._running = True
        try:
            await asyncio.shield(bus)
        finally:
            self._running = False
            if self._timer:
                self._timer.cancel()
            catch_up()
            self._halt()
            self.bus.send(self._codec.encode(self._held))
            try:
                await self.bus.drain()
            finally:
                bus.cancel()
            await asyncio.wait([bus])

    def command(self, command: Command) -> None:
        catch_up()  # what is sent depends on what the base has said
        self._reported = False
        if not self._running:
            self._fail("the base's driver is not running")
            return
        if not command.engaged:
            command = command.halted()
        frames = None
        try:
            frames, self._held = self._codec.encode(command), command
        except ValueError as error:
            self._held = replace(self._held, engaged=self._held.engaged and command.engaged)
            self._fail(str(error))
        self._expiry = time.monotonic() + HOLD_S
        self._send(frames)

    def _repeat(self) -> None:
        catch_up()
        self._send()

    def _send(self, frames: list[CanFrame] | None = None) -> None:
        """Send `frames`, or else repeat the held command, encoded anew as a handshake moves on."""
        if self._timer:
            self._timer.cancel()
        left = self._expiry - time.monotonic()
        if left <= 0:
            frames = None
            self._halt()
        acting = self._held.engaged if self._steers_only else self._held.moves
        delay = min(self._repeat_s, left) if acting else self._repeat_s
        self._timer = asyncio.get_running_loop().call_later(delay, self._repeat)
        self.bus.send(frames or self._codec.encode(self._held))

    def _halt(self) -> None:
        """Hold zero speed at the same angle: straightening while braking would leave the path.

        Where a person sets the speed nothing brakes, so the steering is theirs again.
        """
        engaged = self._held.engaged and not self._steers_only
        self._held = replace(self._held.halted(), engaged=engaged)

    def _fail(self, problem: str) -> None:
        self._halt()
        if not self._reported:  # once a command, not once a repeat
            self._reported = True
            self._on_reading(SendFailure(time.monotonic(), problem))

    def _change(self, problem: str) -> None:
        self._halt()
        self._on_reading(PortState(time.monotonic(), "base", problem))

    def _receive(self, frame: CanFrame, now: float) -> None:
        for reading in self._codec.decode(frame, now):
            self._on_reading(reading)
