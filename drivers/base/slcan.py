"""An slcan adapter on our own serial port: python-can's can block, and stops at a stray byte."""

import time
from contextlib import suppress
from math import inf

from drivers.base.bus import BusListener, CanFrame, SlcanReader, to_text
from drivers.transport import SendError, SerialPort
from profiles.devices import Base
from profiles.errors import UserError

S7_BITRATES = (750_000, 800_000)  # the first on a CANable, the second on other adapters
_RATE_CODES = {
    **{10_000: 0, 20_000: 1, 50_000: 2, 100_000: 3, 125_000: 4, 250_000: 5, 500_000: 6},
    **dict.fromkeys(S7_BITRATES, 7),
    1_000_000: 8,
}
_SETTLE_S = 0.5  # an adapter answers the closing of a closed channel with an error
_SILENCE_S = 2.0  # after which the adapter may have restarted, or left the bus


class SlcanBus:
    def __init__(self, path: str, settings: Base, listener: BusListener) -> None:
        if settings.bitrate not in _RATE_CODES:
            raise UserError(
                f"base.bitrate: slcan has no {settings.bitrate} bit/s; "
                f"it has {', '.join(map(str, _RATE_CODES))}"
            )
        self._opening = f"C\rS{_RATE_CODES[settings.bitrate]}\rO\r".encode()
        self._path, self._listener = path, listener
        self._port = SerialPort(path, settings.baud, self._receive, self._change, deferred=True)
        self.run, self.drain = self._port.run, self._port.drain
        self._reader = SlcanReader()
        self._opened_at = self._heard_at = self._sent_at = -inf
        self._torn = False
        self._frames: list[CanFrame] = []  # the last that were sent, and their text
        self._text = b""

    def send(self, frames: list[CanFrame]) -> None:
        now = time.monotonic()
        try:
            if now - max(self._heard_at, self._opened_at) > _SILENCE_S:
                self._open_channel()
            if frames:
                if frames != self._frames:  # every other call is a repeat
                    self._frames, self._text = [*frames], to_text(frames)
                self._write(self._text)
                self._sent_at = now
        except SendError as error:
            self._listener.on_failure(str(error))

    def _write(self, text: bytes) -> None:
        if self._torn:  # end the half line that a failed write may have left in the adapter
            text = b"\r" + text
        self._torn = True
        self._port.write(text)
        self._torn = False
        self._listener.on_bytes("can_out", time.monotonic(), text)

    def _open_channel(self) -> None:
        self._write(self._opening)
        self._opened_at = time.monotonic()

    def _change(self, problem: str) -> None:
        self._reader = SlcanReader()
        self._opened_at = self._heard_at = self._sent_at = -inf
        self._listener.on_state(problem)
        if not problem:
            with suppress(SendError):  # the next command tries again
                self._open_channel()

    def _receive(self, data: bytes, now: float) -> None:
        self._listener.on_bytes("can_in", now, data)
        for frame in self._reader.feed(data):
            self._heard_at = now
            self._listener.on_frame(frame, now)
        if self._reader.refused and self._sent_at > self._opened_at + _SETTLE_S:
            self._listener.on_failure(f"{self._path}: the adapter refused a frame")
