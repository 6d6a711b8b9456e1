"""The progress line of the verbs that read field logs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tools.cli.terminal import ProgressLine
from tools.logs.reader import Log


@contextmanager
def counting_ticks(done: str = "read", every: int = 10_000) -> Iterator[Callable[[Log, int], None]]:
    line = ProgressLine()

    def show(log: Log, ticks: int) -> None:
        if ticks % every == 0:
            line.show(f"{ticks} ticks {done}, now in {log.path.name}")

    try:
        yield show
    finally:
        line.clear()
