"""A simulated machine's devices: bytes in, bytes out. It does no IO and reads no clock."""

from typing import Protocol

from drivers.readings import (
    BaseState,
    Command,
    Fix,
    HitchAngle,
    Inertial,
    Odometry,
    Reading,
    SteeringAngle,
)
from profiles.schema import Profile
from tools.bench.amiga import Amiga
from tools.bench.base import SlcanBase
from tools.bench.encoding import XsensEncoder, encode_nmea, hitch_counts
from tools.bench.hunter import Hunter
from tools.bench.inertial import OneAxisGyrometer, ReceiverWithImu, WitMotion
from tools.bench.person import Person
from tools.bench.steering_board import SteeringBoard
from tools.sim.hand import HandDriver
from tools.sim.machine import Machine
from tools.sim.scenarios import Scenario
from tools.sim.skid_steer import SkidSteer


class EmulatedBase(Protocol):
    state: BaseState  # what is to be wrong with it
    refusing: bool

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        """Once a step of the plant. Its answers, and what the plant is to do."""

    def report(self, reading: Reading) -> bytes: ...


def _base_of(machine: Machine, profile: Profile) -> EmulatedBase:
    plant = machine.plant
    if profile.base.protocol == "hunter":
        return Hunter(plant)
    if profile.base.protocol == "amiga" and isinstance(plant, SkidSteer):
        return Amiga(plant)
    if profile.base.protocol == "agopengps":
        return SteeringBoard(plant, profile.base.steer_switch)
    return SlcanBase(profile)


def _imu_of(profile: Profile) -> XsensEncoder | WitMotion | OneAxisGyrometer | ReceiverWithImu:
    match profile.imu.protocol:
        case "witmotion":
            return WitMotion(profile.imu)
        case "one-axis":
            return OneAxisGyrometer(profile.imu)
        case "receiver":
            return ReceiverWithImu(profile)
    return XsensEncoder(profile.imu.mounting_deg)


class Emulation:
    def __init__(self, machine: Machine, scenario: Scenario, profile: Profile) -> None:
        self._machine, self._profile = machine, profile
        self.base, self.imu = _base_of(machine, profile), _imu_of(profile)
        self.hand: HandDriver | None = None  # someone who drives the course, whatever is commanded
        self.person = Person(scenario.course, profile) if profile.drive.by_person else None
        self._steered = Command()

    def to_base(self, data: bytes) -> bytes:
        """Once before each step of the machine. Gives the base's answers."""
        machine, plant, damage = self._machine, self._machine.plant, self._machine.plant.damage
        own = None
        if self.hand and not self.hand.finished:
            own = self.hand.drive(plant.truth, machine.scorer.marks[-1])
        # Taking the controls of a Hunter or an Amiga changes its mode.
        taken = own is not None and isinstance(self.base, Hunter | Amiga)
        self.base.state = BaseState(0.0, damage.manual or taken, "injected" * damage.base_fault)
        self.base.refusing = damage.deaf
        answers, command = self.base.receive(data)
        if self.person:
            self._steered = command or self._steered
            command = self.person.drive(machine, self._steered, own)
        elif own:
            command = own
        if command:
            plant.command(command)
        return answers

    def to_imu(self, data: bytes) -> None:
        if isinstance(self.imu, WitMotion):
            self.imu.receive(data)

    def encode(self, reading: Reading) -> tuple[str, bytes]:
        """The port that carries a reading, "gnss", "imu", "base" or "hitch", and its bytes."""
        imu, truth, trailer = self.imu, self._machine.plant.truth, self._profile.trailer
        match reading:
            case Fix() if isinstance(imu, ReceiverWithImu):
                return "gnss", imu.encode(reading)
            case Fix():
                return "gnss", encode_nmea(reading, self._profile.gnss.heading_offset_deg or 0.0)
            case Inertial() if isinstance(imu, ReceiverWithImu):
                imu.sense(reading, truth)
            case Inertial() if not isinstance(imu, ReceiverWithImu):
                return "imu", imu.encode(reading, truth.heading)
            case HitchAngle() if trailer and trailer.sensor.port:
                return "hitch", f"{hitch_counts(reading, trailer.sensor):.0f}\r\n".encode()
            case Odometry() | SteeringAngle() | HitchAngle():
                return "base", self.base.report(reading)
        return "base", b""
