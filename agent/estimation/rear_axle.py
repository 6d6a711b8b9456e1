"""Learns the offset and the lag of a steered rear axle, and gives its wheels' true angle.

The gyro shows only the difference between the two axles' offsets. What they have in common makes
the machine crab, and to one antenna that looks the same as a wrong heading. So with one antenna
each axle is given half of the difference, which is the best guess where both are built alike.
Two antennas show the crab: sideslip that lasts on level, straight ground is then taken for offset.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from agent.estimation.backlash import follow
from agent.estimation.ekf_states import COMPLIANCE, SIDE_FORCE, SLIP_BIAS, YAW
from agent.estimation.pose_ekf import PoseEkf
from agent.estimation.sensor_sync import MotionSample
from agent.estimation.steering_calibration import (
    INITIAL_SIGMAS,
    MAX_STATE,
    OFFSET,
    SteeringCalibration,
)
from agent.estimation.steering_lag import SteeringLagEstimator
from agent.geometry.arrays import clamp
from agent.schema.tick import PERIOD_S
from drivers.readings import Reading, SteeringAngle
from profiles.schema import Profile

MAX_OFFSET_RAD = MAX_STATE[OFFSET]
OFFSET_SIGMA_RAD = INITIAL_SIGMAS[OFFSET]
OFFSET_WALK_PER_M = 1e-3
SIDESLIP_NOISE_RAD2_M = 2e-3  # of the unexplained sideslip: its variance times its length
TELLING_LOAD_M_S2 = 0.5  # under more, sideslip is rather the tyres'


class RearAxleEstimator(Struct):
    lag: SteeringLagEstimator
    offset: float  # true angle minus reported angle
    variance: float = OFFSET_SIGMA_RAD**2  # of that; only two antennas lessen it
    wheel: float = 0.0  # the angle behind the linkage's play, on the sensor's scale
    last: tuple[float, float] | None = None  # the time and the angle of the last reading

    @classmethod
    def start(cls, profile: Profile) -> "RearAxleEstimator | None":
        """Return None for a machine whose rear axle is fixed."""
        if profile.rear_steering is None:
            return None
        return cls(SteeringLagEstimator.start(profile, rear=True), profile.rear_steering.offset)

    def at_wheels(
        self, samples: list[MotionSample], readings: tuple[Reading, ...], play: float
    ) -> list[MotionSample]:
        """Return the samples with the rear wheels' true angle at the time of each.

        The last reading before a sample is late, which the pose EKF would take for a lag of slip.
        """
        known = [self.last] if self.last else []
        known += [
            (r.time, r.rear)
            for r in readings
            if isinstance(r, SteeringAngle) and r.rear is not None
        ]
        if not known:
            return samples
        self.last, corrected = known[-1], []
        times, reported = zip(*known, strict=True)
        angles = np.interp([sample.time for sample in samples], times, reported).tolist()
        for sample, angle in zip(samples, angles, strict=True):
            recent = sample.time >= known[0][0]  # a receiver's samples are dated back
            self.wheel = follow(self.wheel, angle if recent else sample.rear_steering, play)
            corrected.append(replace(sample, rear_wheels=self.wheel + self.offset))
        return corrected

    def share_offset(
        self, learnt: float, calibration: SteeringCalibration, filters: tuple[PoseEkf, ...]
    ) -> None:
        """Take over this axle's share of what the calibration has just added to the front's."""
        share = self.variance / (self.variance + OFFSET_SIGMA_RAD**2)
        change = self._shift(-share * learnt, calibration)
        for ekf in filters:  # the fixes have shown the course, which is to stay
            ekf.state[YAW] -= change

    def learn_from_crab(
        self, speed: float, calibration: SteeringCalibration, filters: tuple[PoseEkf, ...]
    ) -> None:
        """Move one tick's share of the unexplained sideslip into both offsets."""
        state, metres = filters[0].state, abs(speed) * PERIOD_S
        self.variance = min(self.variance + OFFSET_WALK_PER_M**2 * metres, OFFSET_SIGMA_RAD**2)
        metres /= 1 + (filters[0].lateral_load / TELLING_LOAD_M_S2) ** 4
        gain = self.variance * metres / (self.variance * metres + SIDESLIP_NOISE_RAD2_M)
        self.variance *= 1 - gain
        unexplained = state[SLIP_BIAS] - state[COMPLIANCE] * state[SIDE_FORCE]
        self._shift(gain * unexplained * (1 if speed > 0 else -1), calibration)
        for ekf in filters:
            ekf.state[SLIP_BIAS] *= 1 - gain
            ekf.state[SIDE_FORCE] *= 1 - gain

    def _shift(self, wanted: float, calibration: SteeringCalibration) -> float:
        """Add to both offsets alike, which leaves the rate of turn as it is. Return how much."""
        change = clamp(self.offset + wanted, -MAX_OFFSET_RAD, MAX_OFFSET_RAD) - self.offset
        self.offset += change
        calibration.state[OFFSET] += change
        return change
