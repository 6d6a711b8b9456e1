"""Decides which RTK fixed positions the pose EKF takes, and which of them are steered by.

The filter always runs with the fixes, since even a false fix moves as the machine does. The
estimate is the filter's position less the offset of a false fix, and less what is left of a
correction that is being eased in.
"""

from math import exp, hypot

import numpy as np
from msgspec import Struct, field

from agent.estimation.ekf_states import EAST, NORTH, YAW
from agent.estimation.error_bound import (
    CROSS_TRACK_SIGMAS,
    ErrorBound,
    Point,
    covariance_along,
    squared_sigmas,
)
from agent.estimation.fix_fusion import GnssMeasurement, fuse_fix, observe_position
from agent.estimation.jump_detector import (
    MIN_STEP_M,
    NOTICED_STEP_M,
    FixOffset,
    JumpDetector,
    is_plausible,
)
from agent.estimation.pose_ekf import PoseEkf
from agent.geometry.arrays import Array
from profiles.schema import Profile

EASING_S = 1.0  # the time constant with which a correction reaches the estimate
TIMING_SIGMA_S = 0.015  # of the fixes' latency, beyond what the filter believes that it has learnt
CLEAR_EVIDENCE = 6.0  # in squared sigmas: odds of 20 to 1
UNCHECKED_S = 30.0  # for which a fix that could not be checked stays in doubt


class PositionIntegrity(Struct):
    detector: JumpDetector = field(default_factory=JumpDetector)
    false_fix: FixOffset | None = None  # the fixes have stepped, and are not steered by
    unchecked: FixOffset | None = None  # they are, but dead reckoning was too rough to check them
    # The last fixes that were unchecked or believed after a jump. A step may yet undo them.
    taken_on_trust: FixOffset | None = None
    easing: Point = (0.0, 0.0)
    jump_m: float = 0.0  # how far the last fix that was doubted lay from the estimate

    @property
    def offset(self) -> complex:
        return complex(*self.false_fix.offset) if self.false_fix else 0j

    @property
    def withheld(self) -> complex:
        """What the filter's position has, and the estimate has not."""
        return self.offset + complex(*self.easing)

    @property
    def unchecked_m(self) -> float:
        """The largest step that may have come with the fixes' return; zero if none is in doubt."""
        return _worst_case(self.unchecked, 0j, 0.0).radius_m

    def age(self, now: float, elapsed: float, still: bool) -> None:
        self.easing = _point(complex(*self.easing) * (0.0 if still else exp(-elapsed / EASING_S)))
        if self.unchecked and now - self.unchecked.since > UNCHECKED_S and not self.false_fix:
            self.taken_on_trust, self.unchecked = self.unchecked, None

    def reckoning_bound(self, ekf: PoseEkf, profile: Profile) -> ErrorBound:
        """Return the bound on the estimate's error, given that the fixes it took were true."""
        covariance, easing = ekf.covariance[:2, :2], complex(*self.easing)
        if self.false_fix:
            covariance = covariance + self.false_fix.covariance_at(ekf.motion.time)
        # The filter averages the fixes' noise away, but part of their error lasts for minutes.
        lasting_m, timing_m = profile.gnss.position_sigma_m, TIMING_SIGMA_S * ekf.motion.wheel_speed
        return ErrorBound.of(covariance, easing, ekf.state[YAW], lasting_m, timing_m)

    def unchecked_bound(self, yaw: float) -> ErrorBound:
        """Return the bound on the estimate's error if the fixes that came back are false."""
        return _worst_case(self.unchecked, complex(*self.easing), yaw)

    def fuse(
        self, ekf: PoseEkf, gnss: GnssMeasurement, smooth: bool, interrupted: bool, profile: Profile
    ) -> bool:
        """Fuse a fix, or hold it back and return False.

        It is `smooth` if it goes on with the receiver's motion, and `interrupted` after a gap.
        """
        if not (interrupted or self.false_fix):
            position = observe_position(ekf, gnss, profile)
            if hypot(*position.errors) < MIN_STEP_M and fuse_fix(ekf, gnss, profile, position):
                self.detector.misses = []
                return True
        return self._fuse_doubtful(ekf, gnss, smooth, interrupted, profile)

    def _fuse_doubtful(
        self, ekf: PoseEkf, gnss: GnssMeasurement, smooth: bool, interrupted: bool, profile: Profile
    ) -> bool:
        detector, (miss, spread) = self.detector, _innovation(ekf, gnss, profile)
        if self._is_back(miss, spread, gnss.time):
            self.drop_false_fix(ekf)
            (miss, spread), interrupted = _innovation(ekf, gnss, profile), True
        if not (is_plausible(miss, spread) or (smooth and not detector.misses)):
            detector.hold_back(gnss.time, miss)
            self.jump_m = abs(miss + self.offset)
            if (step := detector.step) is not None:
                self._follow_step(ekf, gnss, step, profile)
                return fuse_fix(ekf, gnss, profile)
            if not (detector.lasting and smooth):  # else the wheels slip, and the filter may cope
                return False
        before = complex(*ekf.state[:2])
        if not fuse_fix(ekf, gnss, profile):
            if not detector.misses:
                detector.hold_back(gnss.time, miss)
            self.jump_m = abs(miss + self.offset)
            return False
        if interrupted:
            if not detector.lasting:  # else the machine slides, and the guards must see it at once
                self.easing = _point(complex(*self.easing) + complex(*ekf.state[:2]) - before)
            self._note_unchecked(FixOffset(_point(miss), spread, gnss.time))
        detector.misses = []
        return True

    def drop_false_fix(self, ekf: PoseEkf) -> None:
        """Put the filter back where dead reckoning has it: the next fix starts afresh."""
        if self.false_fix:
            _shift(ekf, -self.offset)
            ekf.covariance = ekf.covariance.copy()
            ekf.covariance[:2, :2] += self.false_fix.covariance_at(ekf.motion.time)
            self.false_fix, self.detector.misses = None, []

    def believe(self, ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile) -> complex:
        """Take the fixes for true after all. Return the jump that this gives the estimate."""
        if self.detector.misses:
            self._follow_step(ekf, gnss, _innovation(ekf, gnss, profile)[0], profile)
        jump, self.easing = self.offset, _point(self.withheld)
        self.taken_on_trust, self.false_fix, self.unchecked = self.false_fix, None, None
        return jump

    def take_on_trust(self, jump: complex, time: float) -> None:
        """Remember a jump that was believed with no heading, and so with no dead reckoning."""
        self.taken_on_trust = FixOffset(_point(jump), NOTICED_STEP_M**2 * np.eye(2), time)

    def _is_back(self, miss: complex, spread: Array, time: float) -> bool:
        if self.false_fix is None or abs(miss + self.offset) >= abs(miss):
            return False
        return is_plausible(miss + self.offset, spread + self.false_fix.covariance_at(time))

    def _follow_step(
        self, ekf: PoseEkf, gnss: GnssMeasurement, step: complex, profile: Profile
    ) -> None:
        """Move the filter with a step, and set its error so far aside: no later fix tells of it."""
        position, earlier = observe_position(ekf, gnss, profile), self.false_fix
        covariance = _innovation(ekf, gnss, profile)[1]
        if earlier:
            covariance = covariance + earlier.covariance_at(gnss.time)
        elif self._may_be_the_truth(step):
            covariance = covariance + covariance_along(step / CROSS_TRACK_SIGMAS)
        self.false_fix = FixOffset(_point(self.offset + step), covariance, gnss.time)
        self.jump_m, self.detector.misses = abs(self.offset), []
        _shift(ekf, step)
        mixing = np.eye(len(ekf.state))
        mixing[:2] -= position.rows
        ekf.covariance = mixing @ ekf.covariance @ mixing.T
        ekf.covariance[:2, :2] += np.diag(position.variances)

    def _may_be_the_truth(self, step: complex) -> bool:
        """Return whether a step may be the end of a false fix that has been steered by.

        While the fixes are unchecked it may, unless dead reckoning clearly sided with them.
        """
        return _leads_back(self.unchecked, step, -CLEAR_EVIDENCE) or _leads_back(
            self.taken_on_trust, step, 0.0
        )

    def _note_unchecked(self, returned: FixOffset) -> None:
        worst_m = _worst_case(returned, 0j, 0.0).radius_m
        if worst_m >= max(NOTICED_STEP_M, self.unchecked_m):
            self.unchecked = returned
        elif self.unchecked and worst_m >= NOTICED_STEP_M:
            self.unchecked = FixOffset(
                self.unchecked.offset, self.unchecked.covariance, returned.since
            )


def _leads_back(fixes: FixOffset | None, step: complex, evidence: float) -> bool:
    """Return whether a step brings fixes nearer to dead reckoning, by this many squared sigmas."""
    if fixes is None:
        return False
    offset, covariance = complex(*fixes.offset), fixes.covariance
    return squared_sigmas(offset, covariance) - squared_sigmas(offset + step, covariance) > evidence


def _worst_case(fixes: FixOffset | None, easing: complex, yaw: float) -> ErrorBound:
    if fixes is None:
        return ErrorBound()
    return ErrorBound.of(fixes.covariance, complex(*fixes.offset) - easing, yaw)


def _innovation(ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile) -> tuple[complex, Array]:
    """Return how far a fix is from the filter's antenna, and the covariance of that."""
    rows, errors, variances = observe_position(ekf, gnss, profile)
    return complex(*errors), rows @ ekf.covariance @ rows.T + np.diag(variances)


def _shift(ekf: PoseEkf, step: complex) -> None:
    ekf.state[EAST] += step.real
    ekf.state[NORTH] += step.imag


def _point(vector: complex) -> Point:
    return vector.real, vector.imag
