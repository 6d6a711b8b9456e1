"""A lidar's packets are read late, and keep the times at which they came."""

import socket
import time
from collections import deque
from contextlib import closing

import pytest
from msgspec.structs import replace

from drivers.lidar.driver import LidarDriver, _nap_s
from drivers.lidar.scan import unpack_ranges
from drivers.lidar.stamped_socket import StampedSocket
from drivers.readings import Scan
from tests.drivers.test_lidar import SETTINGS, turn


@pytest.fixture
def line():
    with (
        closing(StampedSocket(("127.0.0.1", 0))) as port,
        socket.socket(type=socket.SOCK_DGRAM) as out,
    ):

        def send():
            before = time.monotonic()
            out.sendto(b"packet", port._socket.getsockname())
            port.wait(5)
            return before, time.monotonic()

        yield port, send


def test_a_packet_that_is_read_late_has_the_time_of_its_arrival(line):
    port, send = line
    for _ in range(50):  # the kernel takes a moment to switch its stamps on
        before, after = send()
        time.sleep(0.03)
        ((data, sender, arrival),) = port.take()
        if before - 0.001 <= arrival <= after + 0.001:
            break
    else:
        pytest.fail(f"it came at {after}, and is stamped {arrival}")
    assert (data, sender) == (b"packet", "127.0.0.1")


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_setting_the_wall_clock_moves_no_packet_out_of_its_wait(line, monkeypatch, step_s):
    port, send = line
    empty_at, wall = time.monotonic(), time.time_ns
    assert not list(port.take())
    send()
    monkeypatch.setattr(time, "time_ns", lambda: wall() + step_s * 10**9)
    ((_, _, arrival),) = port.take()
    assert empty_at <= arrival <= time.monotonic()


def test_the_reader_is_awake_before_the_earliest_that_a_scan_can_end():
    ends = deque([0.0, 0.1, 0.3, 0.39, 0.49])  # one turn was lost, and one was quick
    assert _nap_s(ends, 0.49) == 0.035
    assert _nap_s(ends, 0.56) == pytest.approx(0.017)
    assert _nap_s(ends, 0.58) < 0
    assert _nap_s(deque([0.0, 0.1]), 0.1) == 0


class SharedPort:
    """A socket with Linux's smallest buffer, in simulated time, to which other lidars send too."""

    stamps, ROOM = True, 92  # packets

    def __init__(self, others, on_end, burst=1):
        self.now, self.wakes, self._on_end = 0.0, 0, on_end
        own = [packet for number in range(12) for packet in turn(5 + number / 10)]
        self._coming = deque(
            (
                packet,
                f"127.0.0.{1 + sender}",
                (place - place % burst + sender / 32) * 1.2 / len(own),
            )
            for place, packet in enumerate(own)
            for sender in range(others + 1)
        )

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 1e-4

    def wait(self, timeout_s):
        self.now = max(self.now, self._coming[0][2])

    def take(self):
        self.wakes, come = self.wakes + 1, []
        while self._coming and self._coming[0][2] <= self.now:
            come.append(self._coming.popleft())
        if not self._coming:
            self._on_end()
        return come[: self.ROOM]


@pytest.mark.parametrize(
    ("others", "burst", "most_wakes"), [(0, 1, 10), (5, 1, 35), (20, 1, 80), (0, 75, 5)]
)
def test_naps_lose_no_packet_to_other_senders_and_stay_few(others, burst, most_wakes, monkeypatch):
    driver, scans = LidarDriver(replace(SETTINGS, sender="127.0.0.1"), print), {}
    port = SharedPort(others, driver._ending.set, burst)
    monkeypatch.setattr("drivers.lidar.driver.time", port)

    def report(reading):
        if isinstance(reading, Scan):
            scans[port.wakes] = unpack_ranges(reading)

    driver._receive(port, report)
    assert len(scans) >= 11
    assert [int((ranges.max(axis=0) == 0).sum()) for ranges in scans.values()] == [0] * len(scans)
    *_, before, last = scans
    assert last - before < most_wakes
