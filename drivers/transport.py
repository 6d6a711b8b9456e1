"""A serial port on the event loop: it never blocks, holds nothing stale, and reopens by itself."""

import asyncio
import errno
import fcntl
import os
import select
import termios
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any, Protocol, TypeVar

import serial

from drivers.port_loop import PortLoop, catch_up, running_port_loop
from drivers.read_watch import ReadWatch

T = TypeVar("T")
OnText = Callable[[str], None]

RETRY_S = 0.2
_STUCK_S = 0.04  # bytes that the kernel has held for longer are not on their way
STALE_S = 1.0  # the longest that a message waits in an Outbox
_AHEAD_BYTES = 512  # an Outbox gives the kernel no more while it holds this much
_MAX_WAITING = 1000  # messages
_PORT_ERRORS = (OSError, ValueError, termios.error)
IN_USE = "already in use"
_SHARED_S = 2.0  # after another program last took bytes, for which it counts as still there
_PSEUDO_TERMINALS = range(136, 144)  # their major device numbers
_HINTS = {
    errno.EACCES: "permission denied (is this user in the dialout group?)",
    errno.EAGAIN: IN_USE,  # flock
    errno.EBUSY: IN_USE,  # TIOCEXCL
    errno.ENOTTY: "not a serial port",
}


class SendError(Exception):
    """The bytes did not go out, and will not."""


def describe(error: BaseException) -> str:
    """Return the cause in a few words."""
    for cause in (error, error.__context__):
        if cause and cause.args and isinstance(number := cause.args[0], int):
            return _HINTS.get(number) or os.strerror(number).lower()
    return str(error) or type(error).__name__


def post_to_loop(loop: asyncio.AbstractEventLoop, call: Callable[..., None], *args: Any) -> None:
    with suppress(RuntimeError):  # the loop has closed
        loop.call_soon_threadsafe(call, *args)


def on_thread(call: Callable[[], T]) -> asyncio.Future[T]:
    """Run a call on its own thread. In the loop's pool, one that hangs holds up jobs and exit."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T] = loop.create_future()

    def settle(setter: Callable[[Any], None], outcome: Any) -> None:
        if not future.cancelled():
            setter(outcome)

    def work() -> None:
        try:
            post_to_loop(loop, settle, future.set_result, call())
        except Exception as error:
            post_to_loop(loop, settle, future.set_exception, error)

    threading.Thread(target=work, daemon=True).start()
    return future


def _keep_others_out(descriptor: int, exclusive: bool) -> None:
    """Have the kernel refuse the port to all but root. pyserial's own lock is only advisory.

    The mark lasts until the port's last close. A pseudo-terminal's other end keeps it open, so
    there the mark would outlive a killed daemon and lock the next one out.
    """
    with suppress(OSError):
        if os.major(os.fstat(descriptor).st_rdev) not in _PSEUDO_TERMINALS:
            fcntl.ioctl(descriptor, termios.TIOCEXCL if exclusive else termios.TIOCNXCL)


def _hung_up(descriptor: int) -> bool:
    poll = select.poll()
    poll.register(descriptor, 0)  # a hang-up and an error are reported unasked
    return bool(poll.poll(0))


class SerialPort:
    """A port that reopens itself. `on_state` gets "" when it opens, else each new problem.

    If `deferred`, a PortLoop holds the bytes back from `on_data`, with the time of their arrival.
    """

    def __init__(
        self,
        path: str,
        baud: int,
        on_data: Callable[[bytes, float], None],
        on_state: OnText,
        deferred: bool = False,
    ) -> None:
        self._deferred = deferred
        self._deferring: PortLoop | None = None
        self._path, self._baud = path, baud
        self._on_data, self._on_state = on_data, on_state
        self._port: serial.Serial | None = None
        self._problem: str | None = None
        self._lost = asyncio.Event()
        self._empty_at = 0.0
        self._robbed_at: float | None = None  # when another program last took its bytes
        self._missed_at = -inf  # when it was last woken and found none
        self._others = ReadWatch(self._note_other_reader)

    async def run(self) -> None:
        try:
            while True:
                if self._open():
                    await self._lost.wait()
                await asyncio.sleep(RETRY_S)
        finally:
            self._close()
            self._others.close()

    def write(self, data: bytes) -> None:
        """Write it all. If blocked, discard what the kernel still holds and raise SendError."""
        if not (port := self._port):
            raise SendError(self._problem or f"{self._path}: not open")
        now = time.monotonic()
        try:
            if not port.out_waiting:
                self._empty_at = now
            with suppress(BlockingIOError):
                if now - self._empty_at < _STUCK_S and os.write(port.fileno(), data) == len(data):
                    return
            port.reset_output_buffer()
            if port.out_waiting:  # some USB drivers let go only when closed
                self._lose("it takes no data")
        except _PORT_ERRORS as error:
            self._lose(describe(error))
        raise SendError(self._problem or f"{self._path}: it takes no data")

    def write_some(self, data: bytes) -> int:
        """Return how much of it the port took: nothing while it is closed or busy."""
        try:
            if self._port and self._port.out_waiting < _AHEAD_BYTES:
                with suppress(BlockingIOError):
                    return os.write(self._port.fileno(), data)
        except _PORT_ERRORS as error:
            self._lose(describe(error))
        return 0

    def discard_output(self) -> None:
        with suppress(*_PORT_ERRORS):
            if self._port:
                self._port.reset_output_buffer()

    async def drain(self) -> None:
        """Gives the last bytes a moment to leave."""
        with suppress(*_PORT_ERRORS):
            for _ in range(20):
                if self._port and self._port.out_waiting:
                    await asyncio.sleep(0.01)

    def _open(self) -> bool:
        try:
            # This also discards old input, which would pass for fresh.
            self._port = serial.Serial(self._path, self._baud, timeout=0, exclusive=True)
        except _PORT_ERRORS as error:
            self._report(f"{self._path}: {describe(error)}")
            return False
        _keep_others_out(self._port.fileno(), True)
        self._robbed_at = None
        self._others.watch(self._path)
        with suppress(*_PORT_ERRORS, NotImplementedError):
            self._port.set_low_latency_mode(True)  # FTDI chips otherwise hold bytes for 16 ms
        self._lost.clear()
        descriptor = self._port.fileno()
        self._deferring = running_port_loop() if self._deferred else None
        if self._deferring:
            self._deferring.ports.add_port(descriptor, self._read)
        else:
            asyncio.get_running_loop().add_reader(descriptor, self._read, descriptor)
        self._report("")
        return True

    def _read(self, descriptor: int) -> bool:
        """Take the bytes that have come. Return whether it has done no more than defer them."""
        try:
            data = os.read(descriptor, 4096)
        except BlockingIOError:
            data = b""
        except OSError as error:
            self._lose("unplugged" if error.errno == errno.EIO else describe(error))
            return False
        now = time.monotonic()
        if data:
            self._others.forget()
            if self._deferring and self._robbed_at is None:
                return self._deferring.defer(self._on_data, data, now)
            if self._deferring:
                self._deferring.catch_up()
            if self._robbed_at is not None and now - self._robbed_at > _SHARED_S:
                self._robbed_at = None
                self._report("")
            self._on_data(data, now)
        elif _hung_up(descriptor):
            self._lose("unplugged")
        else:  # there were bytes, and they are gone. Once, that may be a flush by the kernel
            if now - self._missed_at < _SHARED_S:
                self._note_other_reader()
            self._missed_at = now
        return False

    def _note_other_reader(self) -> None:
        """Tell of it. The port stays open, so that a stop can go out."""
        self._robbed_at = time.monotonic()
        self._report(f"{self._path}: another program takes its bytes, so it is {IN_USE}")

    def _lose(self, problem: str) -> None:
        self._close()
        self._lost.set()
        self._report(f"{self._path}: {problem}")

    def _close(self) -> None:
        port, self._port = self._port, None
        if not port:
            return
        if self._deferring:
            self._deferring.ports.remove_port(port.fileno())
            self._deferring.catch_up()  # the last bytes belong in the log
        else:
            asyncio.get_running_loop().remove_reader(port.fileno())
        _keep_others_out(port.fileno(), False)
        self._others.unwatch()
        with suppress(*_PORT_ERRORS):
            if port.out_waiting:
                port.reset_output_buffer()
            if port.out_waiting:  # close() would wait up to 30 s for these bytes
                threading.Thread(target=port.close, daemon=True).start()
                return
        with suppress(OSError):
            port.close()

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            catch_up()  # a codec is replaced at each change, and must have had its bytes
            self._problem = problem
            self._on_state(problem)


class Writable(Protocol):
    def write_some(self, data: bytes) -> int: ...

    def discard_output(self) -> None: ...


class Outbox:
    """Whole messages for a port, in order, at the port's pace. Those that go stale are dropped."""

    def __init__(self, port: Writable) -> None:
        self._port = port
        self._waiting: deque[tuple[float, bytes, Callable[[bool], None]]] = deque()
        self._begun = 0  # bytes of the first message that have gone
        self._moved_at = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def offer(self, message: bytes, on_fate: Callable[[bool], None] = lambda written: None) -> None:
        """Queue a message; never blocks or raises. `on_fate` learns if it went or was dropped."""
        if len(self._waiting) >= _MAX_WAITING:
            return on_fate(False)
        self._waiting.append((time.monotonic(), message, on_fate))
        if not self._timer:
            self._pump()

    def clear(self) -> None:
        while self._waiting:
            self._finish(False)

    def _pump(self) -> None:
        self._timer, now = None, time.monotonic()
        while self._waiting:
            offered_at, message, _ = self._waiting[0]
            stuck = now - self._moved_at > STALE_S
            if now - offered_at > STALE_S and (stuck or not self._begun):
                if stuck:  # what the kernel holds is older still
                    self._port.discard_output()
                self._finish(False)
            elif count := self._port.write_some(message[self._begun :]):
                self._begun, self._moved_at = self._begun + count, now
                if self._begun == len(message):
                    self._finish(True)
            else:
                self._timer = asyncio.get_running_loop().call_later(0.01, self._pump)
                return

    def _finish(self, written: bool) -> None:
        self._begun = 0
        self._waiting.popleft()[2](written)
