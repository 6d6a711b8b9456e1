"""What a machine's devices make of the truth: readings, noisy and late."""

from heapq import heappop, heappush
from math import radians
from random import Random

from agent.schema.route import Origin
from drivers.readings import HitchAngle, Odometry, Reading, SteeringAngle
from tools.sim.models.imu import ImuModel
from tools.sim.models.plant import Plant
from tools.sim.models.receiver import ReceiverModel
from tools.sim.models.skid_steer import SkidSteer
from tools.sim.models.truth import GroundTruth

_BASE_LATENCY_S = 0.002
_STILL_RAD_S = 0.001


class SensorModels:
    """Steps a plant, and holds each reading back until its time of arrival."""

    def __init__(self, plant: Plant, origin: Origin, random: Random) -> None:
        self._plant, self._random = plant, random
        self.receiver = ReceiverModel(plant, origin, random)
        self._imu = ImuModel(plant, random)
        self._on_the_way: list[tuple[float, int, Reading]] = []
        self._serial = 0

    def step(self) -> list[Reading]:
        """Advance the plant by STEP_S, and return what arrived meanwhile, in order."""
        before = self._plant.truth
        truth = self._plant.step()
        fix, inertial = self.receiver.sense(before, truth), self._imu.sense(before, truth)
        for reading in (fix, inertial, *self._base(truth), self._hitch(truth)):
            if reading is not None:
                self._serial += 1
                heappush(self._on_the_way, (reading.time, self._serial, reading))
        arrived = []
        while self._on_the_way and self._on_the_way[0][0] <= truth.time:
            arrived.append(heappop(self._on_the_way)[2])
        return arrived

    def _hitch(self, truth: GroundTruth) -> HitchAngle | None:
        if truth.trailer is None:
            return None
        noise = self._random.gauss(0, radians(self._plant.model_errors.hitch_noise_deg))
        return HitchAngle(truth.time + _BASE_LATENCY_S, truth.hitch + noise)

    def _base(self, truth: GroundTruth) -> tuple[Odometry, SteeringAngle]:
        plant, errors, gauss = self._plant, self._plant.model_errors, self._random.gauss
        speed = plant.wheel_speed * errors.odometry_factor / plant.profile.drive.odometry_scale
        noise, time = gauss(0, errors.odometry_noise_m_s), truth.time + _BASE_LATENCY_S
        rear = turn = None
        if isinstance(plant, SkidSteer):  # with the noise of the speed, so that it draws no more
            turn = plant.wheel_turn * errors.odometry_factor
            turn = turn + noise / plant.profile.body.track_m if abs(turn) > _STILL_RAD_S else 0.0
        if plant.rear_axle:
            rear = gauss(plant.rear_axle.sensed, radians(errors.steering_noise_deg))
        return (
            Odometry(time, speed + noise if speed else 0.0),  # encoders are silent at rest
            SteeringAngle(
                time,
                gauss(plant.sensed_steering, radians(errors.steering_noise_deg)),
                rear=rear,
                yaw_rate=turn,
            ),
        )
