"""Printing text that came from a file or over the link."""

import sys
import time


def plain(text: object) -> str:
    """One line in which control characters are shown, not obeyed."""
    return "".join(
        letter if letter.isprintable() else letter.encode("unicode_escape").decode()
        for letter in str(text)
    )


class ProgressLine:
    """On stderr: rewritten in place on a terminal, and a line every few seconds elsewhere."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._next_line = 0.0

    def show(self, text: str) -> None:
        if self._live:
            print(f"\r\x1b[K{plain(text)[:79]}", end="", file=sys.stderr, flush=True)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + 5
            print(plain(text), file=sys.stderr)

    def say(self, text: str) -> None:
        """A line that stays."""
        self.clear()
        print(plain(text), file=sys.stderr)

    def clear(self) -> None:
        if self._live:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
