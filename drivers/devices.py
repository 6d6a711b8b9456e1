"""All the devices of one machine, as the daemon sees them."""

import asyncio
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import ParamSpec

from msgspec.structs import replace

from drivers.base.agopengps_bus import BoardBus
from drivers.base.bus import Bus
from drivers.base.driver import BaseDriver
from drivers.gnss.moving_base import Rover
from drivers.hitch import HitchLineCodec
from drivers.imu.receiver import ReceiverCodec
from drivers.imu.sensor import imu_sensor
from drivers.lidar.driver import LidarDriver, parse_address, scanner_driver
from drivers.port_loop import in_turn
from drivers.readings import Command, OnBytes, OnReading
from drivers.sensor import Sensor, SensorWriter
from drivers.udp import RelayedPort
from profiles.devices import UDP
from profiles.errors import UserError
from profiles.loader import scanner_key, with_scanner_ports
from profiles.schema import Profile

P = ParamSpec("P")


class Devices:
    """Runs a machine's drivers, and retries absent ports. A bad setting raises UserError.

    `on_bytes(channel, time, data)` taps the raw traffic on "gnss", "imu", "hitch", "can_in" and
    "can_out"; CAN is slcan text whatever the adapter. A steering board has "board_in" and
    "board_out", a second receiver "gnss_heading", and a planar scanner its `scanner_channel`.
    Callbacks come on the loop's thread, and readings in their order of arrival. On a PortLoop most
    of them wait for `catch_up`.
    """

    def __init__(
        self,
        profile: Profile,
        on_reading: OnReading,
        on_bytes: OnBytes | None = None,
        to_gnss: Sequence[SensorWriter] = (),
        to_rover: Sequence[SensorWriter] = (),
    ) -> None:
        report: OnReading = partial(in_turn, _guarded(on_reading))
        tap = _guarded(on_bytes or (lambda *_: None))
        rover = Rover(profile.gnss, report) if profile.gnss.two_receivers else None
        report = rover.report if rover else report
        gnss = Sensor("gnss", profile.gnss, partial(ReceiverCodec, profile), report, tap, to_gnss)
        self._sensors: list[Sensor | LidarDriver] = [gnss]
        if rover:
            self._sensors.append(rover.sensor(tap, to_rover))
        if profile.imu.has_port:
            self._sensors.append(imu_sensor(profile.imu, report, tap))
        if profile.trailer and (hitch := profile.trailer.sensor).port:
            codec = partial(HitchLineCodec, hitch)
            self._sensors.append(Sensor("hitch", hitch, codec, report, tap, deferred=True))
        for index, scanner in enumerate(profile.all_scanners):
            if scanner.port or index == profile.mapping_scanner:  # a job may ask for that one
                self._sensors.append(scanner_driver(profile, index, report, tap))
        self._base = BaseDriver(profile, report, tap)
        relay_receiver(profile, gnss, self._base.bus)
        _check_distinct(profile)

    async def run(self) -> None:
        """Until cancelled; then puts zero speed on the bus and closes the ports."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._base.run())
            for sensor in self._sensors:
                group.create_task(sensor.run())

    def command(self, command: Command) -> None:
        """Never blocks or raises. The command goes out at once, or gives a SendFailure."""
        self._base.command(command)


def relay_receiver(profile: Profile, gnss: Sensor, bus: Bus) -> None:
    """Join a receiver whose port is "board" to the steering board that it sits on."""
    if not isinstance(gnss.port, RelayedPort):
        return
    if not (isinstance(bus, BoardBus) and profile.base.on_network):
        raise UserError(
            'gnss.port (--gnss): "board" needs an AgOpenGPS board on the network, as in '
            "--can udp:192.168.5.126. Else give the receiver's own serial port"
        )
    bus.relay(gnss.port)


def check_devices(profile: Profile) -> None:
    """Raise what `Devices` would, with stand-ins for the ports that are not set."""
    bus = "base" if profile.base.protocol == "agopengps" else "slcan:base"
    bus = f"{UDP}127.0.0.1" if profile.gnss.on_board and bus == "base" else bus
    gnss = replace(profile.gnss, port=profile.gnss.port or "gnss")
    if gnss.two_receivers:
        gnss = replace(gnss, heading_port=gnss.heading_port or "gnss_heading")
    imu = replace(profile.imu, port=profile.imu.port or "imu")
    base = replace(profile.base, port=profile.base.port or bus)
    ports = [
        each.port or (f"scanner{index}" if each.planar else f"127.0.0.1:{index + 1}")
        for index, each in enumerate(profile.all_scanners)
    ]
    profile = with_scanner_ports(profile, ports)
    Devices(replace(profile, gnss=gnss, imu=imu, base=base), lambda reading: None)


def _guarded(callback: Callable[P, None]) -> Callable[P, None]:
    """Send a listener's errors to the loop's handler: they must not keep a stop off the bus."""

    def call(*arguments: P.args, **keywords: P.kwargs) -> None:
        try:
            callback(*arguments, **keywords)
        except Exception as error:
            asyncio.get_running_loop().call_exception_handler(
                {"message": "a listener to the devices failed", "exception": error}
            )

    return call


def _check_distinct(profile: Profile) -> None:
    ports = {"gnss": profile.gnss.port}
    if profile.imu.has_port:
        ports["imu"] = profile.imu.port
    if profile.base.port.startswith("slcan:") or profile.base.protocol == "agopengps":
        ports["base"] = profile.base.port.removeprefix("slcan:")
    if profile.trailer and profile.trailer.sensor.port:
        ports["trailer.sensor"] = profile.trailer.sensor.port
    for index, scanner in profile.fitted_scanners.items():
        port = scanner.port if scanner.planar else "{}:{}".format(*parse_address(scanner.port))
        ports[scanner_key(profile, index)] = port
    keyed = {f"{device}.port": port for device, port in ports.items()}
    if profile.gnss.heading_port:
        keyed["gnss.heading_port"] = profile.gnss.heading_port
    if (module := profile.base.machine_port) and not module.startswith(UDP):
        keyed["base.machine_port"] = module
    owners: dict[str, str] = {}
    for key, port in keyed.items():
        if "\0" in port:
            raise UserError(f"{key}: {port!r} is not a path")
        if (owner := owners.setdefault(os.path.realpath(port), key)) != key:
            raise UserError(f"{owner} and {key} are both {port}")
