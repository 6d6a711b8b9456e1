"""Notices other programs' reads of a port, by inotify.

A program that is quicker takes the bytes before the event loop sees them, which leaves no trace
on the port itself.
"""

import asyncio
import ctypes
import os
from collections.abc import Callable

_IN_ACCESS = 0x1
_LIBC = ctypes.CDLL(None)


class ReadWatch:
    """Calls `on_read` for a read that was not forgotten at once. Without inotify it is silent."""

    def __init__(self, on_read: Callable[[], None]) -> None:
        self._on_read = on_read
        self._events, self._watch = -1, -1

    def watch(self, path: str) -> None:
        if self._events < 0 and hasattr(_LIBC, "inotify_init1"):
            self._events = _LIBC.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self._events >= 0:
            self._watch = _LIBC.inotify_add_watch(self._events, os.fsencode(path), _IN_ACCESS)
            self.forget()
            asyncio.get_running_loop().add_reader(self._events, self._notice)

    def forget(self) -> bytes:
        """Drop the events so far, and return them. Call it after each own read."""
        try:
            return os.read(self._events, 4096) if self._events >= 0 else b""
        except BlockingIOError:
            return b""

    def unwatch(self) -> None:
        if self._events >= 0:
            asyncio.get_running_loop().remove_reader(self._events)
            _LIBC.inotify_rm_watch(self._events, self._watch)

    def close(self) -> None:
        """Apart from `unwatch`, since it can take milliseconds."""
        if self._events >= 0:
            os.close(self._events)
            self._events = -1

    def _notice(self) -> None:
        # An event has four 32-bit words, of which the second says what happened.
        if any(mask & _IN_ACCESS for mask in memoryview(self.forget()).cast("I")[1::4]):
            self._on_read()
