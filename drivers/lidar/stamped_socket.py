"""A UDP socket whose datagrams can be read late, since the kernel says when each one came."""

import select
import socket
import struct
import sys
import time
from collections.abc import Iterator

_SO_TIMESTAMPNS = 35  # Linux's; the socket module does not name it
_TIMESPEC = struct.Struct("@ll")
_BUFFER_BYTES = 1 << 20
_MAX_DATAGRAM_BYTES = 2048
_MAX_BATCH = 500  # so that a flood cannot keep the reader from ending


class StampedSocket:
    """Listens at an address. Without `stamps`, a datagram's time is that of its reading."""

    def __init__(self, address: tuple[str, int]) -> None:
        self.stamps = sys.platform == "linux"
        self._earliest = time.monotonic()  # at which the next datagram can have come
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            if self.stamps:
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            self._socket.bind(address)
        except OSError:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        self._poll = select.poll()
        self._poll.register(self._socket, select.POLLIN)

    def wait(self, timeout_s: float) -> None:
        """Return when there is a datagram, or after the timeout."""
        self._poll.poll(1000 * timeout_s)

    def take(self) -> Iterator[tuple[bytes, str, float]]:
        """Yield each waiting datagram, with its sender and its arrival on the monotonic clock.

        The kernel's stamps are on the wall clock. If that is set meanwhile, the time stays between
        when the socket was last found empty and now.
        """
        receive, room = self._socket.recvmsg, socket.CMSG_SPACE(_TIMESPEC.size)
        for _ in range(_MAX_BATCH):
            asked_at = time.monotonic()
            try:
                data, extras, _, (sender, _) = receive(_MAX_DATAGRAM_BYTES, room)
            except BlockingIOError:
                self._earliest = asked_at
                return
            # In this order, a pause between the two clocks makes the datagram older, not newer.
            now = arrival = time.monotonic()
            if extras:
                seconds, nanoseconds = _TIMESPEC.unpack(extras[0][2])
                arrival -= (time.time_ns() - seconds * 1_000_000_000 - nanoseconds) / 1e9
            self._earliest = min(max(arrival, self._earliest), now)
            yield data, sender, self._earliest

    def close(self) -> None:
        self._socket.close()
