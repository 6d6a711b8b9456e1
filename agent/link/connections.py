"""The TCP connections under a listening socket, which ZeroMQ can neither limit nor drop.

ZeroMQ holds a multipart message until its last frame, however many come first. So the kernel is
asked how much each client has sent, and one that sends much and completes nothing is cut off.
"""

import asyncio
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import zmq

from agent.link.connect import next_event, watch_events

PRUNE_PERIOD_S = 0.05
MAX_CONNECTIONS = 64
MAX_EVENTS_PER_READ = 500
MAX_UNSERVED_BYTES = 1024 * 1024  # four of the largest messages

_POLLIN = int(zmq.POLLIN)  # arithmetic on the flag itself runs in Python
_BYTES_RECEIVED = slice(128, 136)  # in Linux's struct tcp_info


class ConnectionLimiter:
    """Limits a listener's connections. Make it before the bind."""

    def __init__(self, listener: "zmq.Socket[Any]", port: int) -> None:
        self.max_connections = MAX_CONNECTIONS
        self._port = port
        self._events = watch_events(listener, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        # Bytes received when last served, by descriptor; those quiet the longest come first.
        self._marks: dict[int, int] = {}
        self._served: set[int] = set()

    async def run(self) -> None:
        """Prune until cancelled: many times a second, but only while there is a connection."""
        loop, descriptor = asyncio.get_running_loop(), self._events.fileno()
        failure: asyncio.Future[None] = loop.create_future()
        timer: asyncio.TimerHandle

        def wake() -> None:
            nonlocal timer
            loop.remove_reader(descriptor)
            timer = loop.call_later(PRUNE_PERIOD_S, look)

        def look() -> None:  # a timer's callback costs half of what waking a task does
            nonlocal timer
            try:
                self.prune()
                # The descriptor signals only what comes after the socket was found to be empty.
                if self._marks or self._has_events():
                    timer = loop.call_later(PRUNE_PERIOD_S, look)
                else:
                    loop.add_reader(descriptor, wake)
            except Exception as error:
                failure.set_exception(error)

        timer = loop.call_later(PRUNE_PERIOD_S, look)
        try:
            await failure
        finally:
            timer.cancel()
            loop.remove_reader(descriptor)

    def mark_served(self, descriptor: int) -> None:
        self._served.add(descriptor)

    def prune(self) -> None:
        """Drop the connections beyond the limit, and those that send much and complete nothing."""
        self._read_events()
        if (excess := len(self._marks) - self.max_connections) > 0:
            strangers_first = sorted(self._marks, key=lambda each: self._marks[each] > 0)
            unserved = [each for each in strangers_first if each not in self._served]
            for descriptor in unserved[:excess]:
                self.disconnect(descriptor)
        for descriptor, mark in list(self._marks.items()):
            received = self._received(descriptor)
            if descriptor in self._served:
                del self._marks[descriptor]
                self._marks[descriptor] = received
            elif received - mark > MAX_UNSERVED_BYTES:
                self.disconnect(descriptor)
        self._served.clear()

    def disconnect(self, descriptor: int) -> None:
        self._marks.pop(descriptor, None)
        with suppress(OSError), self._borrow(descriptor) as connection:
            connection.shutdown(socket.SHUT_RDWR)

    def disconnect_all(self) -> None:
        """Drop every client. They connect again by themselves, and must show their keys again."""
        self._read_events()
        for descriptor in list(self._marks):
            self.disconnect(descriptor)

    def close(self) -> None:
        self._events.close(linger=0)

    def _has_events(self) -> bool:
        return bool(int(self._events.get(zmq.EVENTS)) & _POLLIN)

    def _read_events(self) -> None:
        for _ in range(MAX_EVENTS_PER_READ):
            if not self._has_events():
                return
            event, descriptor = next_event(self._events)
            self._marks.pop(descriptor, None)
            if event == zmq.EVENT_ACCEPTED:
                self._marks[descriptor] = 0

    def _received(self, descriptor: int) -> int:
        """Return its count of bytes. If the number is reused, `disconnect` spares its new owner."""
        if sys.platform != "linux":
            return 0
        try:
            connection = socket.SocketType(socket.AF_INET, socket.SOCK_STREAM, 0, descriptor)
            try:
                facts = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
            finally:
                connection.detach()
        except OSError:
            return 0
        return int.from_bytes(facts[_BYTES_RECEIVED], sys.byteorder)

    @contextmanager
    def _borrow(self, descriptor: int) -> Iterator[socket.socket]:
        """Lend a descriptor as a socket, unless ZeroMQ has closed it or its number is reused."""
        connection = socket.socket(fileno=descriptor)
        try:
            internet = connection.family in (socket.AF_INET, socket.AF_INET6)
            if not internet or connection.getsockname()[1] != self._port:
                raise OSError("not a connection to this port")
            connection.getpeername()  # fails for the listener itself
            yield connection
        finally:
            connection.detach()
