"""Times the receiver's epochs on the monotonic clock, and tells late fixes from a stepped clock."""

from math import remainder

from msgspec import Struct
from msgspec.structs import replace

from drivers.readings import DAY_S, Fix, Inertial, Reading
from profiles.schema import Profile

MAX_CLOCK_DRIFT = 5e-4  # more than two crystals drift apart, and the most that NTP slews
MAX_DELAY_S = 0.4  # behind the promptest fixes
REMEMBERED_EPOCHS = 100
MISSED_PERIODS = 1.5  # between two epochs, beyond which one is missing


class TimedFix(Struct, frozen=True):
    fix: Fix
    arrival: float  # when it would have come without jitter


class EpochClock(Struct):
    """A minimum filter on arrival less epoch: a serial line's delays only add.

    A backlog holds epochs up and keeps their order. Only a clock that is set back, as for a leap
    second, gives an earlier epoch with a new position. So late fixes are never forgiven, and a
    step is, at once.
    """

    offset: float | None = None
    last_epoch: float | None = None
    delay: float = 0.0  # of the last fix, behind the promptest
    steps: list[float] = []  # between the last few epochs
    recent: list[tuple[float, float, float]] = []  # epoch, latitude and longitude

    @property
    def late(self) -> bool:
        return self.delay > MAX_DELAY_S

    def missed_epochs(self, seconds: float) -> bool:
        """Return whether two fixes that are this far apart have lacked one between them."""
        return seconds > MISSED_PERIODS * min(self.steps, default=seconds)

    def jitter_free_arrival(self, fix: Fix) -> float | None:
        """Return when this fix would have come without jitter; None for a repeat or a late one."""
        step = None if self.last_epoch is None else remainder(fix.epoch - self.last_epoch, DAY_S)
        self.last_epoch, seen = fix.epoch, (fix.epoch, fix.lat, fix.lon)
        if step == 0:
            return None
        offset = fix.time - fix.epoch
        if self.offset is None or step is None or (step < 0 and seen not in self.recent):
            self.offset = offset - (self.delay if self.late else 0.0)
        elif step > 0:
            self.offset += MAX_CLOCK_DRIFT * step * (not self.late)
            self.steps = [*self.steps[-4:], step]
        self.recent.append(seen)
        del self.recent[:-REMEMBERED_EPOCHS]
        self.delay = max(remainder(offset - self.offset, DAY_S), 0.0)
        self.offset = offset - self.delay
        return None if self.late else fix.time - self.delay

    def retime(
        self, readings: tuple[Reading, ...], profile: Profile
    ) -> tuple[tuple[Reading, ...], list[TimedFix]]:
        """Return the readings without late fixes, and the fixes that are timely.

        Where the receiver is the IMU, its motion came with the fixes and has their jitter too.
        """
        kept: list[Reading] = []
        fixes, with_fix = [], profile.imu.protocol == "receiver"
        for reading in readings:
            if isinstance(reading, Fix):
                if (arrival := self.jitter_free_arrival(reading)) is not None:
                    fixes.append(TimedFix(reading, arrival))
                    kept.append(replace(reading, time=arrival) if with_fix else reading)
            elif not (with_fix and isinstance(reading, Inertial)):
                kept.append(reading)
            elif not self.late:
                kept.append(replace(reading, time=reading.time - self.delay))
        return tuple(kept), fixes
