"""structlog to stderr through a thread, so that a stalled terminal or pipe costs no tick."""

import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import structlog

_STDERR = 2


class _Lines:
    def __init__(self) -> None:
        self.waiting: queue.Queue[str | None] = queue.Queue(maxsize=1000)

    def put(self, line: str | None) -> None:
        with suppress(queue.Full):
            self.waiting.put_nowait(line)

    debug = info = warning = error = exception = critical = put

    def write_out(self) -> None:
        while (line := self.waiting.get()) is not None:
            with suppress(OSError):
                os.write(_STDERR, f"{line}\n".encode(errors="backslashreplace"))


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    lines = _Lines()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.format_exc_info,
            # Values are written with repr: a job's name stays on one line, free of escapes.
            structlog.processors.KeyValueRenderer(key_order=["timestamp", "level", "event"]),
        ],
        logger_factory=lambda *_: lines,
    )
    writer = threading.Thread(target=lines.write_out, name="log", daemon=True)
    writer.start()
    try:
        yield
    finally:
        lines.put(None)
        writer.join(timeout=1)
        structlog.reset_defaults()
