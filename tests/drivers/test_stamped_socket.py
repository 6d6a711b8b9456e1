"""A lidar's packets are read late, and keep the times at which they came."""

import socket
import time
from collections import deque
from contextlib import closing

import pytest

from drivers.lidar.driver import _nap_s
from drivers.lidar.stamped_socket import StampedSocket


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
