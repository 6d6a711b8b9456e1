"""A pseudo-terminal, seen from the device's side."""

import os
import tty
from contextlib import suppress


class Port:
    def __init__(self) -> None:
        # Holding the far end open too lets programs come and go without hanging the line up.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path = os.ttyname(self._far)

    def write(self, data: bytes) -> None:
        """As on a real serial line, what nobody reads is lost."""
        with suppress(BlockingIOError):
            os.write(self._near, data)

    def read(self) -> bytes:
        try:
            return os.read(self._near, 65536)
        except BlockingIOError:
            return b""

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)
