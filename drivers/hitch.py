"""The trailer's potentiometer: counts to an angle, from a CAN signal or from lines of text."""

import re
from math import radians

from drivers.readings import HitchAngle, Reading
from profiles.devices import Hitch

_COUNTS = re.compile(rb"\s*(-?\d{1,9}(?:\.\d{1,9})?)\s*")
_LONGEST_LINE = 64


def hitch_angle(counts: float, time: float, settings: Hitch) -> HitchAngle:
    """A broken wire or a short pulls the reading to an end of the converter's range."""
    low, high = settings.valid_counts
    if not low <= counts <= high:
        return HitchAngle(time, None)
    return HitchAngle(time, radians(settings.deg_per_count) * (counts - settings.zero_counts))


class HitchLineCodec:
    """One number a line, as a microcontroller prints it. Other lines are passed over."""

    due = None

    def __init__(self, settings: Hitch) -> None:
        self._settings = settings
        self._pending = b"?"  # the first line may have lost its first digits

    def feed(self, data: bytes, time: float) -> list[Reading]:
        *lines, self._pending = re.split(rb"[\r\n]", self._pending + data)
        if len(self._pending) > _LONGEST_LINE:
            self._pending = b"?"
        found = (_COUNTS.fullmatch(line) for line in lines)
        return [hitch_angle(float(each[1]), time, self._settings) for each in found if each]
