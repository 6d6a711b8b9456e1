"""The daemon's event loop, which stamps a port's bytes as they come and decodes them in batches.

A process that wakes finds the processor's caches cold, so each wake-up costs in proportion to the
code that it touches, several times what that code costs in a loop. Nothing needs an IMU's or a
base's frames before the next tick or the next command. So a wake-up for them only reads the bytes
and the clock, without leaving the selector, and `catch_up` decodes them later in their order.

On any other event loop, the functions here do their work at once.
"""

import asyncio
import select
import selectors
import time
from collections import deque
from collections.abc import Callable
from typing import Any

# It returns True if it has only read and deferred, and so has scheduled nothing on the loop.
PortReader = Callable[[int], bool]

MAX_BACKLOG_BYTES = 4096  # which bounds what a flood adds to a tick: a millisecond or two


class _PortSelector(selectors.DefaultSelector):
    """Serves the ports while it waits for the loop's other descriptors and for its next timer."""

    def __init__(self, on_error: Callable[[Exception], None]) -> None:
        super().__init__()
        self._on_error = on_error
        self._readers: dict[int, PortReader] = {}
        self._all = select.epoll()
        self._all.register(self.fileno(), select.EPOLLIN)

    def add_port(self, descriptor: int, read: PortReader) -> None:
        self._all.register(descriptor, select.EPOLLIN)
        self._readers[descriptor] = read

    def remove_port(self, descriptor: int) -> None:
        if self._readers.pop(descriptor, None):
            self._all.unregister(descriptor)

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        deadline = None if timeout is None else time.monotonic() + timeout
        while ready := self._all.poll(timeout):
            quiet = True
            for descriptor, _ in ready:
                read = self._readers.get(descriptor)
                try:
                    quiet &= read is not None and read(descriptor)
                except Exception as error:
                    self._on_error(error)
                    quiet = False
            if not quiet:
                return super().select(0)
            if deadline is not None and (timeout := deadline - time.monotonic()) <= 0:
                break
        return []

    def close(self) -> None:
        self._all.close()
        super().close()


class PortLoop(asyncio.SelectorEventLoop):
    """Holds calls back until `catch_up`. Whoever runs it calls that before each tick."""

    def __init__(self) -> None:
        self.ports = _PortSelector(self._report)
        super().__init__(self.ports)
        self._backlog: deque[tuple[Callable[..., None], tuple[Any, ...]]] = deque()
        self._backlog_bytes = 0
        self._catching_up = False

    def defer(self, decode: Callable[[bytes, float], None], data: bytes, now: float) -> bool:
        """Keep bytes for later. Return False if there were too many, and all have been decoded."""
        self._backlog.append((decode, (data, now)))
        self._backlog_bytes += len(data)
        if self._backlog_bytes < MAX_BACKLOG_BYTES:
            return True
        self.catch_up()
        return False

    def in_turn(self, call: Callable[..., None], *arguments: Any) -> None:
        if self._backlog and not self._catching_up:
            self._backlog.append((call, arguments))
        else:
            call(*arguments)

    def catch_up(self) -> None:
        if self._catching_up:
            return
        self._catching_up, self._backlog_bytes = True, 0
        try:
            while self._backlog:
                call, arguments = self._backlog.popleft()
                try:
                    call(*arguments)
                except Exception as error:  # a codec's fault must not keep a stop off the bus
                    self._report(error)
        finally:
            self._catching_up = False

    def _report(self, error: Exception) -> None:
        self.call_exception_handler({"message": "reading a port failed", "exception": error})


def running_port_loop() -> PortLoop | None:
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:
        return None
    return loop if isinstance(loop, PortLoop) else None


def catch_up() -> None:
    """Decode all that has been read. It never raises."""
    if loop := running_port_loop():
        loop.catch_up()


def in_turn(call: Callable[..., None], *arguments: Any) -> None:
    """Make a call after the bytes that came before it have been decoded."""
    if loop := running_port_loop():
        loop.in_turn(call, *arguments)
    else:
        call(*arguments)
