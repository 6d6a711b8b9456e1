"""Checks of the machine and its devices. They run with or without a job."""

from math import degrees

from msgspec import Struct, field

from agent.estimation.estimate import Estimate
from agent.estimation.estimator import Estimator
from agent.pilot import trailer_guard
from agent.pilot.faults import Findings
from agent.pilot.limiter import Limiter
from agent.pilot.plausibility import Plausibility
from drivers.readings import (
    BaseState,
    Fix,
    HitchAngle,
    Inertial,
    NoFix,
    Odometry,
    PortState,
    Reading,
    SendFailure,
    SteeringAngle,
)
from profiles.schema import Profile

LATE_TICK = 0.3  # s between ticks; by then the driver has sent zero speed by itself
GAP_NOTICE = 0.5  # s without a fix before slowing down
GAP_GRACE = 0.35  # s: at 5 Hz, the fixes either side of a 1.5 s gap are up to 1.8 s apart
LINGER = 0.5  # s for which a fault that is a single event stays raised


class Health(Struct):
    plausibility: Plausibility = field(default_factory=Plausibility)
    heard_at: dict[str, float] = {}
    ports: dict[str, str] = {}  # what is wrong with each
    fix: Fix | None = None
    base: BaseState | None = None
    send_failure: SendFailure | None = None
    degraded: Fix | None = None  # the last fix that was not RTK fixed
    ticked_at: float | None = None

    def hear(self, readings: tuple[Reading, ...]) -> None:
        for reading in readings:
            self.heard_at[type(reading).__name__] = reading.time
            if isinstance(reading, Inertial):
                self.plausibility.hear(reading)
                if reading.tilt is not None:
                    self.heard_at["tilt"] = reading.time
            elif isinstance(reading, Fix):
                self.fix = reading
                if reading.kind != "rtk_fixed":
                    self.degraded = reading
            elif isinstance(reading, HitchAngle) and reading.angle is None:
                self.heard_at["broken hitch"] = reading.time
            elif isinstance(reading, BaseState):
                self.base = reading
            elif isinstance(reading, PortState):
                self.ports[reading.device] = reading.problem
            elif isinstance(reading, SendFailure):
                self.send_failure = reading

    def check(
        self,
        now: float,
        estimator: Estimator,
        estimate: Estimate,
        limiter: Limiter,
        profile: Profile,
    ) -> Findings:
        """Causes come before their symptoms, since the first fault is given as the reason."""
        return (
            self._timing(now)
            | self._base(now)
            | self._silent(now, profile)
            | self._tilt(now, estimate, profile)
            | self.plausibility.check(now, estimator, estimate, limiter, profile)
            | self._receiver(now, estimator, profile)
            | self._hitch(now, estimator, profile)
        )

    def _age(self, now: float, kind: type) -> float:
        return now - self.heard_at.get(kind.__name__, -1e9)

    def _receiver(self, now: float, estimator: Estimator, profile: Profile) -> Findings:
        found, safety, locator = {}, profile.safety, estimator.locator
        used_age = 1e9 if locator.used_at is None else now - locator.used_at
        fresh = self.fix if self._age(now, Fix) < safety.gnss_gap_s + GAP_GRACE else None
        # Held for a while, so that a fix that flips beside trees makes one stop and one alarm.
        if self.degraded and now - self.degraded.time < max(safety.steady_fix_s, LINGER):
            found["rtk_lost"] = f"it was {self.degraded.kind}"
        elif locator.stuck and self._age(now, Fix) < LINGER:
            found["gnss_stuck"] = ""
        elif locator.jumped or now - locator.moved_at < LINGER:
            found["position_jump"] = ""
        elif self.ports.get("gnss"):
            found["gnss_stale"] = self.ports["gnss"]
        elif used_age > safety.gnss_gap_s + GAP_GRACE:
            found["gnss_stale"] = "its fixes are late or repeated" if fresh else self._no_fix(now)
        elif used_age > GAP_NOTICE:
            found["gnss_gap"] = ""
        age = fresh.correction_age if fresh else None
        if age is not None and age > safety.max_correction_age_s / 2:
            old = age > safety.max_correction_age_s
            found["corrections_old" if old else "corrections_ageing"] = f"{age:.0f} s"
        return found

    def _silent(self, now: float, profile: Profile) -> Findings:
        sensors = (
            ("imu_stale", Inertial, "imu"),
            ("odometry_stale", Odometry, "base"),
            ("steering_stale", SteeringAngle, "base"),
        )
        silent = {
            name: self.ports.get(device, "")
            for name, kind, device in sensors
            if self._age(now, kind) > profile.safety.sensor_timeout_s
        }
        if not profile.has_odometry:  # so no dead reckoning either
            silent.pop("odometry_stale", None)
            if self._age(now, Fix) > profile.safety.sensor_timeout_s:
                silent = {"gnss_stale": self.ports.get("gnss") or self._no_fix(now)} | silent
        if profile.imu.protocol == "receiver" and "imu_stale" in silent:
            silent["imu_stale"] = "no heading in $PANDA or $PAOGI"
        return silent

    def _no_fix(self, now: float) -> str:
        return "it has no fix" if self._age(now, NoFix) < 2 else "it is silent"

    def _hitch(self, now: float, estimator: Estimator, profile: Profile) -> Findings:
        if profile.trailer is None:
            return {}
        if self._age(now, HitchAngle) > profile.safety.sensor_timeout_s:
            return {"hitch_stale": self.ports.get("hitch", "")}
        if now - self.heard_at.get("broken hitch", -1e9) < LINGER:
            return {"hitch_broken": ""}
        return trailer_guard.check_sensor(estimator.hitch)

    def _base(self, now: float) -> Findings:
        found = {}
        if self.base and self.base.fault:
            found["base_fault"] = self.base.fault
        if self.base and self.base.manual:
            found["base_manual"] = ""
        if self.send_failure and now - self.send_failure.time < LINGER:
            found["can_send_failed"] = self.send_failure.problem
        return found

    def _tilt(self, now: float, estimate: Estimate, profile: Profile) -> Findings:
        timeout = profile.safety.sensor_timeout_s
        without = now - self.heard_at.get("tilt", -1e9) > 2 * timeout
        if without:  # the last tilt that was heard says nothing of the present
            missed = profile.safety.require_tilt and self._age(now, Inertial) <= timeout
            return {"tilt_stale": ""} if missed else {}
        roll, pitch = abs(degrees(estimate.roll)), abs(degrees(estimate.pitch))
        share, detail = max(
            (roll / profile.safety.max_roll_deg, f"{roll:.0f}° of roll"),
            (pitch / profile.safety.max_pitch_deg, f"{pitch:.0f}° of pitch"),
        )
        return {} if share <= 0.9 else {"tilt" if share > 1 else "tilt_high": detail}

    def _timing(self, now: float) -> Findings:
        interval, self.ticked_at = 0.0 if self.ticked_at is None else now - self.ticked_at, now
        return {"tick_late": f"{interval:.2f} s between ticks"} if interval > LATE_TICK else {}
