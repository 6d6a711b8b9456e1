"""A gyrometer about the vertical alone, which prints its reading as one number a line."""

from math import radians

from drivers.lines import NumberReader
from drivers.readings import Inertial, Reading
from profiles.devices import Imu

_IMPOSSIBLE_DEG_S = 300.0  # the lines have no checksum, and may lose a decimal point


class OneAxisCodec:
    due = None

    def __init__(self, settings: Imu) -> None:
        self._reader, self._zero = NumberReader(), settings.zero_counts
        self._scale = settings.deg_s_per_count or 1.0

    def feed(self, data: bytes, time: float) -> list[Reading]:
        rates = (self._scale * (counts - self._zero) for counts in self._reader.feed(data))
        return [
            Inertial(time, (0.0, 0.0, radians(rate)))
            for rate in rates
            if abs(rate) < _IMPOSSIBLE_DEG_S
        ]
