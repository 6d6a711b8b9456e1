"""Feeds each tick's readings to the filters, and gathers their results."""

from msgspec import Struct, field

from agent.estimation import steering_calibration as calibration
from agent.estimation.ekf_states import COMPLIANCE, SCALE, SIDE_FORCE, SLIP_BIAS, YAW
from agent.estimation.estimate import Estimate
from agent.estimation.hitch_filter import HitchFilter
from agent.estimation.localizer import Localizer
from agent.estimation.pose_ekf import PoseEkf
from agent.estimation.rear_axle import RearAxleEstimator
from agent.estimation.sensor_sync import SensorSync
from agent.estimation.sideslip_observer import SideslipObserver
from agent.estimation.steering_calibration import SteeringCalibration
from agent.estimation.steering_lag import SteeringLagEstimator
from agent.estimation.steering_play import SteeringPlayEstimator
from agent.geometry.arrays import wrap
from agent.schema.route import Origin
from drivers.readings import Command, HitchAngle, Reading, SteeringAngle
from profiles.schema import Profile

MAX_SPEED_AGE_S = 0.05  # over which the mean wheel speed is extrapolated
MIN_LAG_LEARNING_SPEED_M_S = 0.1


class Estimator(Struct):
    localizer: Localizer
    calibration: SteeringCalibration
    steering_lag: SteeringLagEstimator
    steering_play: SteeringPlayEstimator = field(default_factory=SteeringPlayEstimator.start)
    sensors: SensorSync = field(default_factory=SensorSync)
    observer: SideslipObserver = field(default_factory=SideslipObserver)
    hitch: HitchFilter = field(default_factory=HitchFilter)
    speed: float = 0.0
    rear_axle: RearAxleEstimator | None = None

    @classmethod
    def start(cls, profile: Profile) -> "Estimator":
        ekf, turning = PoseEkf.start(profile), SteeringCalibration.start(profile)
        lag, rear = SteeringLagEstimator.start(profile), RearAxleEstimator.start(profile)
        play = SteeringPlayEstimator.start(both_axles=rear is not None)
        return cls(Localizer(ekf), turning, lag, play, rear_axle=rear)

    def update(
        self, now: float, readings: tuple[Reading, ...], command: Command, profile: Profile
    ) -> Estimate:
        """Fuse one tick's readings, made while `command` was in force, and return the estimate."""
        readings, fixes = self.localizer.clock.retime(readings, profile)
        if command.yaw_rate and not command.speed:  # no rest, even if the wheels do not tell
            self.sensors.moved_at = now
        samples = self.sensors.merge(readings, profile)
        if self.rear_axle:
            samples = self.rear_axle.at_wheels(samples, readings, self.steering_play.play)
        self.localizer.update(now, samples, fixes, profile)
        pose = self.localizer.predict_to(now)
        if samples:
            # The mean over the tick is half a tick old.
            mean = sum(sample.wheel_speed for sample in samples) / len(samples)
            age = 0.0 if samples[-1].still else (now - samples[0].time) / 2
            gained = pose.acceleration * min(age, MAX_SPEED_AGE_S)
            self.speed = pose.state[SCALE] * (mean + gained)
        self.steering_play.update(samples, self.speed, pose, profile)
        offset = self.calibration.state.item(calibration.OFFSET)
        found = self.calibration.update(self.steering_play.at_wheels(samples), pose, profile)
        if any(found):
            self.localizer.ekf.anticipate_slip(*found)
            pose.shift_slip(found.compliance, found.pull_rad)
        if self.rear_axle:
            self._learn_rear_offset(self.rear_axle, offset, pose, profile)
        if profile.trailer:
            hitch = [r.angle for r in readings if isinstance(r, HitchAngle) and r.angle is not None]
            yaw_rate = sum(map(pose.yaw_rate, samples)) / max(len(samples), 1)
            self.hitch.update(hitch, self.speed, pose.sideslip, yaw_rate, profile.trailer)
        self._learn_lags(readings, command, profile)
        if self.localizer.heading_init is None:
            east, north, yaw = pose.state[:3]
            steering = self.sensors.steering + profile.steering.offset
            self.observer.update((east, north, yaw), self.speed, steering, profile.body.wheelbase_m)
        else:
            self.observer = SideslipObserver()
        return self._estimate(pose, profile)

    def _learn_rear_offset(
        self, rear: RearAxleEstimator, front_before: float, pose: PoseEkf, profile: Profile
    ) -> None:
        turning, filters = self.calibration, (self.localizer.ekf, pose)
        rear.share_offset(turning.state.item(calibration.OFFSET) - front_before, turning, filters)
        if profile.gnss.baseline_m and turning.filtering:
            rear.learn_from_crab(self.speed, turning, filters)

    def _learn_lags(
        self, readings: tuple[Reading, ...], command: Command, profile: Profile
    ) -> None:
        """Feed each steered axle's models. While something else steers, they rest at its angle."""
        front, rear = self.steering_lag, self.rear_axle.lag if self.rear_axle else None
        if not command.engaged:
            front.reset_to(self.sensors.steering)
            if rear:
                rear.reset_to(self.sensors.rear_steering)
            return
        sensed = [reading for reading in readings if isinstance(reading, SteeringAngle)]
        moving = abs(self.speed) > MIN_LAG_LEARNING_SPEED_M_S
        front.update(command.steering, [each.angle for each in sensed], moving, profile)
        if rear:
            angles = [each.rear for each in sensed if each.rear is not None]
            rear.update(command.rear_steering or 0.0, angles, moving, profile)

    def move_origin(self, origin: Origin, now: float, profile: Profile) -> Estimate:
        """Change to the plane of this origin, and return the present estimate in it."""
        if origin != self.localizer.origin:
            self.localizer.move_origin(origin)
            self.observer.pose = None
        return self._estimate(self.localizer.predict_to(now), profile)

    def _estimate(self, pose: PoseEkf, profile: Profile) -> Estimate:
        state, has_heading = pose.state, self.localizer.heading_init is None
        east, north = state[:2] if has_heading else self.localizer.antenna
        attitude, linkage, rear = pose.attitude, self.steering_play, self.rear_axle
        turning, filtering = self.calibration.state.tolist(), self.calibration.filtering
        return Estimate(
            has_position=self.localizer.used_at is not None and self.localizer.origin is not None,
            has_heading=has_heading,
            east=east,
            north=north,
            yaw=wrap(state[YAW]),
            yaw_sigma=pose.yaw_sigma,
            lever_arm=attitude.horizontal(*profile.gnss.antenna_m),
            speed=self.speed,
            yaw_rate=turning[calibration.YAW_RATE] if filtering else pose.yaw_rate(attitude),
            roll=attitude.roll,
            pitch=attitude.pitch,
            steering=self.sensors.steering,
            actuator=self.steering_lag.best(profile, linkage.play, linkage.wheel),
            lateral_load=pose.lateral_load,
            tilt_error=(pose.motion.roll - attitude.roll, pose.motion.pitch - attitude.pitch),
            side_force=state[SIDE_FORCE],
            compliance=state[COMPLIANCE],
            slip_bias=state[SLIP_BIAS],
            steering_offset=turning[calibration.OFFSET],
            steering_gain=turning[calibration.GAIN],
            understeer=turning[calibration.UNDERSTEER],
            yaw_disturbance=turning[calibration.DISTURBANCE],
            yaw_pull=turning[calibration.PULL],
            excess_ahead=tuple(turning[calibration.EXCESS]),
            yaw_lag_ratio=turning[calibration.LAG_RATIO],
            observed_rear_slip=self.observer.rear,
            observed_front_slip=self.observer.front,
            hitch=self.hitch.angle,
            hitch_rate=self.hitch.rate,
            trailer_sideslip=self.hitch.sideslip,
            turning_on_spot=self.sensors.on_spot,
            wheel_yaw_rate=self.sensors.wheel_yaw_rate,
            rear_steering=self.sensors.rear_steering,
            rear_offset=rear.offset if rear else 0.0,
            rear_actuator=rear.lag.best(profile, linkage.play, rear.wheel) if rear else None,
        )
