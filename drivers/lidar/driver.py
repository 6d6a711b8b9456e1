"""The scanners' drivers. A VLP-16 has a thread: its 754 packets a second would crowd the loop."""

import asyncio
import re
import threading
import time
from collections import deque
from contextlib import closing
from functools import partial
from ipaddress import IPv4Address
from itertools import pairwise

from drivers.lidar.codec import Vlp16Codec
from drivers.lidar.ldrobot import LdrobotCodec
from drivers.lidar.stamped_socket import StampedSocket
from drivers.readings import OnBytes, OnReading, PortState, Reading
from drivers.sensor import Sensor
from drivers.transport import RETRY_S, describe
from profiles.devices import Lidar
from profiles.errors import UserError
from profiles.loader import scanner_key
from profiles.schema import Profile

_WAKE_S = 0.1
_MAX_NAP_S = 0.035
_MAX_GATHERED = 45  # packets, from all senders; the smallest socket buffer holds twice as many
_EARLY_S = 0.003  # before a scan is expected, from when each packet is read as it comes
_TIMED_TURNS = 5
_COMPLAIN_AFTER_S = 0.5  # without a scan; a stray packet between good ones is no news
_ADDRESS = re.compile(r"[\w.]+:\d+")
_ORDER = "Each --lidar is for the profile's next scanner."


def scanner_driver(
    profile: Profile, index: int, on_reading: OnReading, on_bytes: OnBytes
) -> "Sensor | LidarDriver":
    """Return the driver of one of `all_scanners`. A planar one must have a port."""
    scanner, key = profile.all_scanners[index], scanner_key(profile, index)
    if not scanner.planar:  # its packets are not tapped: they come to 3 GB an hour
        return LidarDriver(scanner, on_reading, index, key)
    if _ADDRESS.fullmatch(scanner.port.strip()) or not scanner.port.strip():
        raise UserError(
            f"{key}.port (--lidar): an {scanner.kind.upper()} needs a serial port, such as "
            f"/dev/ttyUSB0, and not {scanner.port!r}. {_ORDER}"
        )
    codec = partial(LdrobotCodec, scanner, index)
    return Sensor("lidar", scanner, codec, on_reading, on_bytes, scanner=index, deferred=True)


def parse_address(text: str, key: str = "lidar") -> tuple[str, int]:
    host, _, port = text.strip().rpartition(":")
    try:
        if 0 < int(port) < 65536:
            return str(IPv4Address("127.0.0.1" if host == "localhost" else host)), int(port)
    except ValueError:
        pass
    raise UserError(
        f"{key}.port (--lidar): {text!r} is not an IPv4 address of this computer and a UDP port, "
        "such as 192.168.1.100:2368" + f". {_ORDER}" * text.startswith("/")
    )


class LidarDriver:
    """Listens for a VLP-16, and never sends. An address that cannot be had is retried."""

    def __init__(
        self, settings: Lidar, on_reading: OnReading, index: int = 0, key: str = "lidar"
    ) -> None:
        self._settings, self._on_reading, self._index = settings, on_reading, index
        self._address = parse_address(settings.port, key) if settings.port else None
        self._codec = Vlp16Codec(settings, index)
        self._ending = threading.Event()
        self._problem: str | None = None

    async def run(self) -> None:
        if self._address is None:  # jobs that do not use it can still be driven
            state = PortState(time.monotonic(), "lidar", "run has no --lidar", self._index)
            return self._on_reading(state)
        loop = asyncio.get_running_loop()

        def report(reading: Reading) -> None:
            if not self._ending.is_set():
                loop.call_soon_threadsafe(self._on_reading, reading)

        self._ending.clear()
        thread = threading.Thread(target=self._listen, args=(report,), name="lidar", daemon=True)
        thread.start()
        try:
            await asyncio.Future()
        finally:
            self._ending.set()
            await asyncio.to_thread(thread.join, 1.0)

    def _listen(self, report: OnReading) -> None:
        while self._address and not self._ending.is_set():
            try:
                with closing(StampedSocket(self._address)) as port:
                    self._tell("", report)
                    self._receive(port, report)
            except Exception as error:  # a packet that upsets the decoder must not end the thread
                self._tell(describe(error), report)
                self._ending.wait(RETRY_S)

    def _receive(self, port: StampedSocket, report: OnReading) -> None:
        """Let packets gather in the socket, which stamps them, until a scan is nearly whole."""
        scanned_at, wanted = time.monotonic(), self._settings.sender
        scan_times: deque[float] = deque(maxlen=_TIMED_TURNS + 1)
        arrivals: deque[float] = deque(maxlen=_MAX_GATHERED)
        flowing = False
        while not self._ending.is_set():
            if flowing and (nap_s := _nap_s(scan_times, time.monotonic())) > 0:
                time.sleep(min(nap_s, arrivals[-1] - arrivals[0]))  # or the buffer would overflow
            else:
                port.wait(_WAKE_S)
            flowing = False  # after a burst the naps are short, and must not be repeated idly
            for packet, sender, arrival in port.take():
                flowing = port.stamps
                arrivals.append(arrival)
                if wanted in ("", sender):
                    for scan in self._codec.feed(packet, arrival):
                        scan_times.append(scanned_at := arrival)
                        self._tell("", report)
                        report(scan)
                    problem = self._codec.problem
                else:
                    problem = f"its packets come from {sender}, not {wanted}"
                if problem and not self._problem and arrival - scanned_at > _COMPLAIN_AFTER_S:
                    self._tell(problem, report)

    def _tell(self, problem: str, report: OnReading) -> None:
        if problem != self._problem:
            self._problem = problem
            text = problem and f"{self._settings.port}: {problem}"
            report(PortState(time.monotonic(), "lidar", text, self._index))


def _nap_s(scan_times: deque[float], now: float) -> float:
    """Return how long packets may be left unread. The next turn is taken to be the quickest."""
    if len(scan_times) < _TIMED_TURNS:
        return 0.0
    turn_s = min(later - earlier for earlier, later in pairwise(scan_times))
    return min(scan_times[-1] + turn_s - _EARLY_S - now, _MAX_NAP_S)
