"""Health checks of the machine and its devices. They run with or without a job."""

from math import degrees

from msgspec import Struct, field

from agent.estimation.estimate import Estimate
from agent.estimation.estimator import Estimator
from agent.pilot.safety import jack_knife
from agent.pilot.safety.base_station import BaseStationMonitor
from agent.pilot.safety.drive_sides import DriveSidesMonitor
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.safety.limiter import Limiter
from agent.pilot.safety.plausibility import PlausibilityMonitor
from agent.pilot.safety.reception import FAULT_HOLD_S, ReceptionMonitor
from agent.pilot.safety.turn_monitor import TurnMonitor
from drivers import readings
from profiles.schema import Profile

MAX_TICK_INTERVAL_S = 0.3  # by then the driver has sent zero speed by itself
GNSS_SILENCE_S = 2.0  # after which a receiver that had no fix is called silent
TILT_SLOW_SHARE = 0.9  # of a tilt limit, beyond which the machine slows
BOARD_SILENT = "the steering board is silent: it is off, restarting or unplugged"
_NEVER = -1e9  # the time of what has not happened
_SENSORS = (  # the fault of its silence, its reading and its device
    ("imu_stale", readings.Inertial, "imu"),
    ("odometry_stale", readings.Odometry, "base"),
    ("steering_stale", readings.SteeringAngle, "base"),
)


class HealthMonitor(Struct):
    """Finds devices that are silent or report trouble, a poor fix, tilt, and late ticks."""

    plausibility: PlausibilityMonitor = field(default_factory=PlausibilityMonitor)
    base_station: BaseStationMonitor = field(default_factory=BaseStationMonitor)
    received_at: dict[str, float] = {}  # by kind of reading
    port_problems: dict[str, str] = {}  # by device
    reception: ReceptionMonitor = field(default_factory=ReceptionMonitor)
    base: readings.BaseState | None = None
    send_failure: readings.SendFailure | None = None
    ticked_at: float | None = None
    base_flags: ActiveFaults = {}  # raised since the last check, however briefly
    drive_sides: DriveSidesMonitor = field(default_factory=DriveSidesMonitor)
    no_fix_reason: str = ""  # as the receiver last gave it
    turns: TurnMonitor = field(default_factory=TurnMonitor)

    @property
    def fix(self) -> readings.Fix | None:
        return self.reception.fix

    def receive(self, received: tuple[readings.Reading, ...]) -> None:
        for reading in received:
            self.received_at[type(reading).__name__] = reading.time
            if isinstance(reading, readings.Odometry):
                self.drive_sides.receive(reading)
            elif isinstance(reading, readings.SteeringAngle):
                self.drive_sides.receive(reading)
                if reading.rear is not None:
                    self.received_at["rear steering"] = reading.time
            elif isinstance(reading, readings.Inertial):
                self.drive_sides.receive(reading)
                self.plausibility.receive(reading)
                if reading.tilt is not None:
                    self.received_at["tilt"] = reading.time
            else:
                self._receive_other(reading)

    def _receive_other(self, reading: readings.Reading) -> None:
        if isinstance(reading, readings.Fix):
            self.reception.receive(reading)
        elif isinstance(reading, readings.NoFix):
            self.no_fix_reason = reading.reason
        elif isinstance(reading, readings.HitchAngle) and reading.angle is None:
            self.received_at["broken hitch"] = reading.time
        elif isinstance(reading, readings.BaseState):
            self.base, self.base_flags = reading, _raised_flags(reading) | self.base_flags
        elif isinstance(reading, readings.PortState):
            self.port_problems[reading.channel] = reading.problem
        elif isinstance(reading, readings.SendFailure):
            self.send_failure = reading
        elif isinstance(reading, readings.ReferenceStation):
            self.base_station.receive(reading)

    def check(
        self,
        now: float,
        estimator: Estimator,
        estimate: Estimate,
        limiter: Limiter,
        profile: Profile,
    ) -> ActiveFaults:
        """Return the machine's faults, causes before symptoms: the first is given as the reason."""
        faults = (
            self._check_timing(now)
            | self._check_base(now)
            | self._check_timeouts(now, profile)
            | self._check_tilt(now, estimate, profile)
            | self.drive_sides.check(now, limiter.last_command.moves, profile)
            | self.plausibility.check(now, estimator, estimate, limiter, profile)
            | self.base_station.check()
            | self._check_gnss(now, estimator, estimate, profile)
            | self.turns.check(estimate, bool(limiter.spot_yaw_rate))
            | self._check_hitch(now, estimator, profile)
        )
        return faults and faults | self._blame_board(now, faults, profile)

    def _blame_board(self, now: float, faults: ActiveFaults, profile: Profile) -> ActiveFaults:
        """Give a silent steering board as the cause for all that comes through it."""
        silent = self._age(now, readings.SteeringAngle) > profile.safety.sensor_timeout_s / 2
        if profile.base.protocol != "agopengps" or not silent:
            return {}
        relayed = profile.gnss.on_board
        through_board = {
            "steering_stale": True,
            "gnss_stale": relayed,
            "imu_stale": profile.imu.protocol == "board" or (relayed and not profile.imu.has_port),
        }
        cause = self.port_problems.get("base") or BOARD_SILENT
        return {name: cause for name in faults if through_board.get(name)}

    def _age(self, now: float, kind: type) -> float:
        return now - self.received_at.get(kind.__name__, _NEVER)

    def _check_gnss(
        self, now: float, estimator: Estimator, estimate: Estimate, profile: Profile
    ) -> ActiveFaults:
        reception, localizer = self.reception, estimator.localizer
        reception.update_bounds(now, localizer, estimate.speed, profile)
        port_problem = self.port_problems.get("gnss", "")
        faults = reception.check(now, localizer, self._no_fix_reason(now), port_problem, profile)
        if self._lacks_speed(now, profile):
            reception.outage = ""
        rover_problem = self.port_problems.get("gnss_heading", "")
        return faults | reception.check_heading(localizer.heading_conflict, rover_problem, profile)

    def _lacks_speed(self, now: float, profile: Profile) -> bool:
        """Return whether the receiver is silent on a machine that has its speed from it alone."""
        silent = self._age(now, readings.Fix) > profile.safety.sensor_timeout_s
        return silent and not profile.has_odometry

    def _check_timeouts(self, now: float, profile: Profile) -> ActiveFaults:
        silent = {}
        for name, kind, device in _SENSORS:
            if self._age(now, kind) > profile.safety.sensor_timeout_s:
                silent[name] = self.port_problems.get(device, "")
        rear_age = now - self.received_at.get("rear steering", _NEVER)
        if profile.rear_steering and rear_age > profile.safety.sensor_timeout_s:
            silent |= {} if "steering_stale" in silent else {"rear_steering_stale": ""}
        if not profile.has_odometry:  # so no dead reckoning either
            silent.pop("odometry_stale", None)
            if self._lacks_speed(now, profile):
                problem = self.port_problems.get("gnss") or self._no_fix_reason(now)
                silent = {"gnss_stale": problem} | silent
        if profile.imu.protocol == "receiver" and "imu_stale" in silent:
            silent["imu_stale"] = "no heading in $PANDA or $PAOGI"
        if profile.imu.protocol == "board" and "imu_stale" in silent:
            silent["imu_stale"] = "no heading in the steering board's PGN 253"
        return silent

    def _no_fix_reason(self, now: float) -> str:
        heard = self._age(now, readings.NoFix) < GNSS_SILENCE_S
        return (self.no_fix_reason or "it has no fix") if heard else "it is silent"

    def _check_hitch(self, now: float, estimator: Estimator, profile: Profile) -> ActiveFaults:
        if profile.trailer is None:
            return {}
        if self._age(now, readings.HitchAngle) > profile.safety.sensor_timeout_s:
            return {"hitch_stale": self.port_problems.get("hitch", "")}
        if now - self.received_at.get("broken hitch", _NEVER) < FAULT_HOLD_S:
            return {"hitch_broken": ""}
        return jack_knife.check_sensor(estimator.hitch)

    def _check_base(self, now: float) -> ActiveFaults:
        faults = (_raised_flags(self.base) if self.base else {}) | self.base_flags
        self.base_flags = {}
        if self.send_failure and now - self.send_failure.time < FAULT_HOLD_S:
            faults["can_send_failed"] = self.send_failure.problem
        return faults

    def _check_tilt(self, now: float, estimate: Estimate, profile: Profile) -> ActiveFaults:
        timeout = profile.safety.sensor_timeout_s
        if now - self.received_at.get("tilt", _NEVER) > 2 * timeout:  # the last one is no guide
            missed = profile.safety.require_tilt and self._age(now, readings.Inertial) <= timeout
            return {"tilt_stale": ""} if missed else {}
        # The correction for acceleration must hide nothing: what is felt is what tips a machine.
        roll = degrees(max(abs(estimate.roll), abs(estimate.roll + estimate.tilt_error[0])))
        pitch = degrees(max(abs(estimate.pitch), abs(estimate.pitch + estimate.tilt_error[1])))
        share, angle, axis = max(
            (roll / profile.safety.max_roll_deg, roll, "roll"),
            (pitch / profile.safety.max_pitch_deg, pitch, "pitch"),
        )
        if share <= TILT_SLOW_SHARE:
            return {}
        return {"tilt" if share > 1 else "tilt_high": f"{angle:.0f}° of {axis}"}

    def _check_timing(self, now: float) -> ActiveFaults:
        interval, self.ticked_at = 0.0 if self.ticked_at is None else now - self.ticked_at, now
        late = interval > MAX_TICK_INTERVAL_S
        return {"tick_late": f"{interval:.2f} s between ticks"} if late else {}


def _raised_flags(base: readings.BaseState) -> ActiveFaults:
    faults = {"base_fault": base.fault} if base.fault else {}
    return faults | ({"base_manual": ""} if base.manual else {})
