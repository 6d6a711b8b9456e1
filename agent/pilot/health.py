"""Checks of the machine and its devices. They run with or without a job."""

from math import degrees, hypot

from msgspec import Struct
from msgspec.structs import replace

from agent.estimation.estimate import Estimate
from agent.estimation.estimator import Estimator
from agent.pilot.faults import Findings
from drivers.readings import (
    BaseState,
    Fix,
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
FIX_INTERVAL = 0.25  # s: a gap is counted from when the next fix was due, at 5 Hz or more
STUCK_TIME = 0.6  # s of one repeated value while moving
DISAGREEMENT_TIME = 0.6  # s
STEERING_TOLERANCE = 0.06  # rad beyond what the slowest and the quickest steering would do


class Health(Struct):
    heard_at: dict[str, float] = {}
    since: dict[str, float] = {}  # when each lasting condition began
    ports: dict[str, str] = {}  # what is wrong with each
    fix: Fix | None = None
    inertial: Inertial | None = None
    base: BaseState | None = None
    send_failure: SendFailure | None = None
    frozen: dict[str, bool] = {}  # whether a sensor's last reading repeats the one before
    stuck: dict[str, bool] = {}
    degraded: Fix | None = None  # the last fix that was not RTK fixed
    ticked_at: float | None = None

    def hear(self, readings: tuple[Reading, ...]) -> None:
        for reading in readings:
            self.heard_at[type(reading).__name__] = reading.time
            if isinstance(reading, Inertial):
                last, self.inertial = self.inertial, reading
                self.frozen["imu"] = (
                    last is not None and replace(last, time=reading.time) == reading
                )
                if reading.tilt is not None:
                    self.heard_at["tilt"] = reading.time
            elif isinstance(reading, Fix):
                before, self.fix = self.fix, reading
                place = reading.lat, reading.lon
                self.frozen["gnss"] = before is not None and (before.lat, before.lon) == place
                if reading.kind != "rtk_fixed":
                    self.degraded = reading
            elif isinstance(reading, BaseState):
                self.base = reading
            elif isinstance(reading, PortState):
                self.ports[reading.device] = reading.problem
            elif isinstance(reading, SendFailure):
                self.send_failure = reading

    def check(
        self, now: float, estimator: Estimator, estimate: Estimate, profile: Profile
    ) -> Findings:
        return (
            self._receiver(now, estimator, profile)
            | self._silent(now, profile)
            | self._implausible(now, estimator, estimate)
            | self._base(now)
            | self._tilt(now, estimate, profile)
            | self._timing(now)
        )

    def _age(self, now: float, kind: type) -> float:
        return now - self.heard_at.get(kind.__name__, -1e9)

    def _lasts(self, name: str, holds: bool, now: float, seconds: float) -> bool:
        if not holds:
            self.since.pop(name, None)
            return False
        return now - self.since.setdefault(name, now) >= seconds

    def _receiver(self, now: float, estimator: Estimator, profile: Profile) -> Findings:
        found, safety, locator = {}, profile.safety, estimator.locator
        used_age = 1e9 if locator.used_at is None else now - locator.used_at
        fresh = self.fix if self._age(now, Fix) < safety.gnss_gap_s + FIX_INTERVAL else None
        # Held for a while, so that a fix that flips beside trees makes one stop and one alarm.
        if self.degraded and now - self.degraded.time < max(safety.steady_fix_s, FIX_INTERVAL):
            found["rtk_lost"] = f"it was {self.degraded.kind}"
        elif locator.jumped:
            found["position_jump"] = ""
        elif self.ports.get("gnss"):
            found["gnss_stale"] = self.ports["gnss"]
        elif used_age > safety.gnss_gap_s + FIX_INTERVAL:
            searching = "it has no fix" if self._age(now, NoFix) < 2 else "it is silent"
            found["gnss_stale"] = "its fixes are late or repeated" if fresh else searching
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
        return {
            name: self.ports.get(device, "")
            for name, kind, device in sensors
            if self._age(now, kind) > profile.safety.sensor_timeout_s
        }

    def _implausible(self, now: float, estimator: Estimator, estimate: Estimate) -> Findings:
        found, speed = {}, abs(estimate.speed)
        for sensor, kind, seconds in (("imu", Inertial, STUCK_TIME), ("gnss", Fix, 0.15)):
            # At rest a coarse sensor does repeat itself. Once stuck, only a new value clears it.
            frozen = self.frozen.get(sensor, False) and self._age(now, kind) < FIX_INTERVAL
            caught = self._lasts(sensor, frozen and speed > 0.25, now, seconds)
            self.stuck[sensor] = caught or (frozen and self.stuck.get(sensor, False))
            if self.stuck[sensor]:
                found[f"{sensor}_stuck"] = ""
        velocity = self.fix.velocity if self.fix and self._age(now, Fix) < FIX_INTERVAL else None
        ground = speed if velocity is None else hypot(*velocity)
        differs = abs(ground - speed) > 0.3 + 0.25 * min(ground, speed)
        if self._lasts("odometry", differs, now, DISAGREEMENT_TIME):
            found["odometry_wrong"] = f"{speed:.1f} against {ground:.1f} m/s"
        miss = estimator.steering_lag.unexplained
        if self._lasts("steering", miss > STEERING_TOLERANCE and speed > 0.1, now, 0.25):
            found["steering_not_following"] = f"{degrees(miss):.0f}° off"
        return found

    def _base(self, now: float) -> Findings:
        found = {}
        if self.base and self.base.fault:
            found["base_fault"] = self.base.fault
        if self.base and self.base.manual:
            found["base_manual"] = ""
        if self.send_failure and now - self.send_failure.time < 0.5:
            found["can_send_failed"] = self.send_failure.problem
        return found

    def _tilt(self, now: float, estimate: Estimate, profile: Profile) -> Findings:
        timeout = profile.safety.sensor_timeout_s
        without = now - self.heard_at.get("tilt", -1e9) > 2 * timeout
        if profile.safety.require_tilt and without and self._age(now, Inertial) <= timeout:
            return {"tilt_stale": ""}
        roll, pitch = abs(degrees(estimate.roll)), abs(degrees(estimate.pitch))
        share, detail = max(
            (roll / profile.safety.max_roll_deg, f"{roll:.0f}° of roll"),
            (pitch / profile.safety.max_pitch_deg, f"{pitch:.0f}° of pitch"),
        )
        return {} if share <= 0.9 else {"tilt" if share > 1 else "tilt_high": detail}

    def _timing(self, now: float) -> Findings:
        interval, self.ticked_at = 0.0 if self.ticked_at is None else now - self.ticked_at, now
        return {"tick_late": f"{interval:.2f} s between ticks"} if interval > LATE_TICK else {}
