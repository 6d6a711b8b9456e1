"""Places the receiver's epochs on the monotonic clock, free of the serial line's jitter."""

from math import remainder

from msgspec import Struct

from drivers.readings import Fix

DAY = 86400.0
DRIFT_ALLOWANCE = 2e-4  # s a fix; more than two crystals drift apart
TOO_LATE = 0.4  # s later than the promptest fixes


class EpochClock(Struct):
    """Delays only ever add, so the promptest arrivals give the offset between the clocks."""

    offset: float | None = None
    last_epoch: float | None = None

    def prompt_arrival(self, fix: Fix, still: bool) -> float | None:
        """When this fix would have come without jitter. None if it is a repeat, or too late."""
        repeated, self.last_epoch = fix.epoch == self.last_epoch, fix.epoch
        if repeated:
            return None
        offset = fix.time - fix.epoch
        delay = 0.0 if self.offset is None else remainder(offset - self.offset, DAY)
        if delay > TOO_LATE:
            # A backlog and a receiver clock that stepped look alike; only at rest is it all one.
            if not still:
                return None
            delay = 0.0
        delay = max(delay - DRIFT_ALLOWANCE, 0.0)
        self.offset = offset - delay
        return fix.time - delay
