"""The faults of the receiver's position, and what a job's tolerance lets it drive through."""

from math import degrees, inf

from msgspec import Struct, field

from agent.estimation.error_bound import ErrorBound
from agent.estimation.heading_conflict import HeadingConflict
from agent.estimation.localizer import Localizer
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.safety.geofence import REACTION_TIME_S, stopping_distance_m
from agent.schema.tick import PERIOD_S
from drivers.readings import Fix
from profiles.schema import Profile

GNSS_GAP_SLOW_S = 0.5  # without a fix, before slowing down
GNSS_GAP_GRACE_S = 0.35  # at 5 Hz, the fixes either side of a 1.5 s gap are up to 1.8 s apart
FAULT_HOLD_S = 0.5  # for which a fault that is a single event stays raised
HEADING_GAP_S = 2.0  # without a heading from two antennas, before that is told
MAX_FALSE_FIX_M = 5.0  # wrong integers give no more
MAX_RADIUS_M = 2.0  # of the bound, whatever the tolerance; soon after, the heading is given up
MIN_BRAKING_SPEED_M_S = 0.05
_OF_AN_OUTAGE = ("gnss_gap", "gnss_stale", "gnss_late", "rtk_lost", "position_jump")


class ReceptionMonitor(Struct):
    """`check` gives the faults of a job with no tolerance, and `tolerate` makes that allowance."""

    fix: Fix | None = None
    degraded: Fix | None = None  # the last that was not RTK fixed
    rtk_lost: bool = False  # float has outlasted a gap, and the fix has not been steady since
    outage: str = ""  # why it goes by dead reckoning, if a tolerance could allow that
    bound: ErrorBound = field(default_factory=ErrorBound)  # on the estimate's error
    bound_at_rest: ErrorBound = field(default_factory=ErrorBound)  # if it were to brake now
    uncertainty_m: float = 0.0  # for the fence and the peers; zero while their margins will do
    headless_since: float | None = None  # the first of a run of good fixes with no heading
    heading_problem: str = ""

    def receive(self, fix: Fix) -> None:
        self.fix = fix
        if not fix.precise:
            self.degraded = fix
        # Where the position is poor too, that is the fault.
        if fix.heading is not None or not fix.precise:
            self.headless_since, self.heading_problem = None, ""
        else:
            self.headless_since = self.headless_since or fix.time
            self.heading_problem = fix.heading_problem or self.heading_problem

    def check_heading(
        self, conflict: HeadingConflict, port_problem: str, profile: Profile
    ) -> ActiveFaults:
        """Warn of two antennas that give no heading, or a wrong one. It then drives as with one."""
        angle_deg = abs(degrees(conflict.angle))
        if conflict.undecided:
            return {"heading_conflict": f"by {angle_deg:.0f}°"}
        if port_problem:
            return {"antenna_heading_lost": port_problem}
        if conflict.angle:
            return {"antenna_heading_lost": f"theirs is {angle_deg:.0f}° from the estimate"}
        if not (profile.gnss.baseline_m and self.fix and self.headless_since):
            return {}
        lasting = self.fix.time - self.headless_since > HEADING_GAP_S
        return {"antenna_heading_lost": self.heading_problem} if lasting else {}

    def update_bounds(
        self, now: float, localizer: Localizer, speed: float, profile: Profile
    ) -> None:
        speed = max(abs(speed), MIN_BRAKING_SPEED_M_S)
        # Nothing has failed, so the brakes act at the next tick.
        braking_s = stopping_distance_m(speed, profile.drive) / speed - REACTION_TIME_S + PERIOD_S
        reckoned, self.bound_at_rest = localizer.error_bounds(braking_s, profile)
        unchecked = localizer.unchecked_bound
        self.bound = reckoned.widest(unchecked) if localizer.integrity.unchecked else reckoned
        reckoning = _used_age(now, localizer) > GNSS_GAP_SLOW_S or localizer.integrity.false_fix
        # Either the fix or dead reckoning may be the truth.
        radius_m = self.bound_at_rest.radius_m + abs(localizer.integrity.offset)
        self.uncertainty_m = max(radius_m if reckoning else 0.0, unchecked.radius_m)

    def check(
        self, now: float, localizer: Localizer, silence: str, port_problem: str, profile: Profile
    ) -> ActiveFaults:
        """Return the faults. `silence` says why no fix comes, if none does."""
        safety, integrity = profile.safety, localizer.integrity
        age = now - self.fix.time if self.fix else inf
        fresh = self.fix if age < safety.gnss_gap_s + GNSS_GAP_GRACE_S else None
        self.outage = ""
        faults = self._check_gap(now, localizer, fresh, silence, profile)
        if localizer.stuck and age < FAULT_HOLD_S:
            self.outage, faults = "", {"gnss_stuck": ""}
        elif localizer.jumped or now - localizer.moved_at < FAULT_HOLD_S or integrity.false_fix:
            size = f"by {integrity.jump_m:.2f} m"
            tracked = localizer.rides_false_fix and integrity.false_fix and not localizer.jumped
            self.outage = size if tracked and integrity.jump_m < MAX_FALSE_FIX_M else ""
            faults = {"position_jump": size}
        elif port_problem:
            self.outage, faults = "", {"gnss_stale": port_problem}
        if localizer.heading_init is not None:  # so there is no dead reckoning either
            self.outage = ""
        if integrity.unchecked:
            faults["fix_unchecked"] = f"it may be up to {integrity.unchecked_m:.2f} m off"
        correction_age = fresh.correction_age if fresh else None
        if correction_age is not None and correction_age > safety.max_correction_age_s / 2:
            # They matter only to a position that is used.
            used = fresh is not None and fresh.precise
            old = used and correction_age > safety.max_correction_age_s
            faults["corrections_old" if old else "corrections_ageing"] = f"{correction_age:.0f} s"
        return faults

    def tolerate(self, faults: ActiveFaults, tolerance_m: float | None) -> ActiveFaults:
        """Return the faults as they are for a job that allows this cross-track error."""
        if tolerance_m is None or not self.outage:
            return faults
        bound_m, radius_m = self.bound_at_rest.cross_track_m, self.bound_at_rest.radius_m
        figures = f"up to {bound_m:.2f} m to the side, and {tolerance_m:g} m is allowed"
        if radius_m > MAX_RADIUS_M:
            figures = (
                f"up to {radius_m:.2f} m in all, and no tolerance allows over {MAX_RADIUS_M:g} m"
            )
        others = {name: text for name, text in faults.items() if name not in _OF_AN_OUTAGE}
        if bound_m <= tolerance_m and radius_m <= MAX_RADIUS_M:
            name = "false_fix" if "position_jump" in faults else "dead_reckoning"
            return others | {name: f"{self.outage}; {figures}"}
        if "position_jump" in faults:
            return faults | {"position_jump": f"{self.outage}; dead reckoning errs by {figures}"}
        return others | {"tolerance_exceeded": f"{self.outage}; {figures}"}

    def refuse_start(self, now: float, localizer: Localizer) -> ActiveFaults:
        """Return what a moving machine rides through for a while, but none should set off in."""
        if not (self.fix and now - self.fix.time < FAULT_HOLD_S):
            return {}
        if localizer.clock.late:
            return {"gnss_late": f"by {localizer.clock.delay:.1f} s"}
        return {} if self.fix.precise else {"rtk_lost": f"it is {self.fix.quality}"}

    def _check_gap(
        self, now: float, localizer: Localizer, fresh: Fix | None, silence: str, profile: Profile
    ) -> ActiveFaults:
        safety, used_age, clock = profile.safety, _used_age(now, localizer), localizer.clock
        too_long = used_age > safety.gnss_gap_s + GNSS_GAP_GRACE_S
        # Held for a while, so that a fix that flips beside trees makes one stop and one alarm.
        hold_s = max(safety.steady_fix_s, FAULT_HOLD_S)
        degraded = self.degraded if self.degraded and now - self.degraded.time < hold_s else None
        floating = fresh is not None and not fresh.precise
        self.rtk_lost = bool(degraded and self.rtk_lost) or (floating and too_long)
        late = fresh is not None and clock.late
        if late or floating or used_age > GNSS_GAP_SLOW_S:
            why = "its fixes are repeated or out of line" if fresh and too_long else silence
            why = f"it is {fresh.quality}" if fresh and floating else why
            self.outage = f"its fixes are {clock.delay:.1f} s late" if late else why
        # Without wheel speed there is no dead reckoning.
        if late and (too_long or (used_age > GNSS_GAP_SLOW_S and not profile.has_odometry)):
            self.outage = self.outage if profile.has_odometry else ""
            return {"gnss_late": f"by {clock.delay:.1f} s"}
        if degraded and self.rtk_lost:
            self.outage = self.outage or "the fix is not steady yet"
            return {"rtk_lost": f"it was {degraded.quality}"}
        if too_long:
            return {"gnss_stale": self.outage}
        return {"gnss_gap": ""} if used_age > GNSS_GAP_SLOW_S else {}


def _used_age(now: float, localizer: Localizer) -> float:
    return inf if localizer.used_at is None else now - localizer.used_at
