"""Feeds each tick's readings to the filters, and gathers their results."""

from msgspec import Struct, field

from agent.estimation import pose_filter
from agent.estimation.estimate import Estimate
from agent.estimation.handling import Handling
from agent.estimation.hitch import HitchFilter
from agent.estimation.locator import Locator
from agent.estimation.motion import MotionMerger
from agent.estimation.pose_filter import PoseFilter
from agent.estimation.sideslip_observer import SideslipObserver
from agent.estimation.steering_lag import SteeringLag
from agent.geometry.angles import wrap
from agent.geometry.route import Origin
from drivers.readings import Command, Fix, HitchAngle, Reading, SteeringAngle
from profiles.schema import Profile


class Estimator(Struct):
    locator: Locator
    handling: Handling
    steering_lag: SteeringLag
    merger: MotionMerger = field(default_factory=MotionMerger)
    observer: SideslipObserver = field(default_factory=SideslipObserver)
    hitch: HitchFilter = field(default_factory=HitchFilter)
    speed: float = 0.0

    @classmethod
    def start(cls, profile: Profile) -> "Estimator":
        locator = Locator(PoseFilter.start(profile))
        return cls(locator, Handling.start(profile), SteeringLag.start(profile))

    def update(
        self, now: float, readings: tuple[Reading, ...], command: Command, profile: Profile
    ) -> Estimate:
        """`command` is the one that was in force while these readings were made."""
        samples = self.merger.merge(readings, profile)
        fixes = [reading for reading in readings if isinstance(reading, Fix)]
        self.locator.update(now, samples, fixes, profile)
        pose = self.locator.present(now)
        if samples:
            # The mean over the tick is half a tick old.
            mean = sum(sample.wheel_speed for sample in samples) / len(samples)
            age = 0.0 if samples[-1].still else (now - samples[0].time) / 2
            self.speed = pose.state[pose_filter.SCALE] * (mean + pose.acceleration * min(age, 0.05))
        self.handling.update(samples, pose, profile)
        if profile.trailer:
            hitch = [r.angle for r in readings if isinstance(r, HitchAngle) and r.angle is not None]
            bias = pose.state[pose_filter.GYRO_BIAS]
            turning = sum(sample.yaw_rate(bias) for sample in samples) / max(len(samples), 1)
            self.hitch.update(hitch, self.speed, pose.slide, turning, profile.trailer)
        if command.engaged:
            angles = [reading.angle for reading in readings if isinstance(reading, SteeringAngle)]
            self.steering_lag.update(command.steering, angles, abs(self.speed) > 0.1, profile)
        else:
            self.steering_lag.rest_at(self.merger.steering)
        if self.locator.search is None:
            east, north, yaw = pose.state[:3]
            steering = self.merger.steering + profile.steering.offset
            self.observer.update((east, north, yaw), self.speed, steering, profile.body.wheelbase_m)
        else:
            self.observer = SideslipObserver()
        return self._gather(pose, profile)

    def move_origin(self, origin: Origin, now: float, profile: Profile) -> Estimate:
        """Works in this plane from now on, and gives the present estimate in it."""
        if origin != self.locator.origin:
            self.locator.move_origin(origin)
            self.observer.pose = None
        return self._gather(self.locator.present(now), profile)

    def _gather(self, pose: PoseFilter, profile: Profile) -> Estimate:
        state, oriented = pose.state, self.locator.search is None
        east, north = state[:2] if oriented else self.locator.antenna
        offset, gain, understeer, pull = self.handling.state.tolist()
        return Estimate(
            located=self.locator.used_at is not None and self.locator.origin is not None,
            oriented=oriented,
            east=east,
            north=north,
            yaw=wrap(state[pose_filter.YAW]),
            lever=pose_filter.level(pose.motion, *profile.gnss.antenna_m),
            speed=self.speed,
            yaw_rate=pose.motion.yaw_rate(state[pose_filter.GYRO_BIAS]),
            roll=pose.motion.roll,
            pitch=pose.motion.pitch,
            steering=self.merger.steering,
            actuator=self.steering_lag.best(profile),
            load=pose.load,
            compliance=state[pose_filter.COMPLIANCE],
            drift=state[pose_filter.DRIFT],
            steering_offset=offset,
            steering_gain=gain,
            understeer=understeer,
            pull=pull,
            skew=self.handling.skew,
            observed_rear_slip=self.observer.rear,
            observed_front_slip=self.observer.front,
            hitch=self.hitch.angle,
            hitch_rate=self.hitch.rate,
            trailer_slide=self.hitch.slide,
        )
