"""A simulated machine's devices: bytes in, bytes out. It does no IO and reads no clock."""

from drivers.readings import (
    BaseState,
    Command,
    Fix,
    HitchAngle,
    Inertial,
    NoFix,
    Odometry,
    PlanarScan,
    Reading,
    SteeringAngle,
    scanner_channel,
)
from profiles.schema import Profile
from tools.sim.bench.emulators.agopengps import (
    ALL_IN_ONE,
    NANO,
    GyroImu,
    ReceiverWithImu,
    SteeringBoardEmulator,
)
from tools.sim.bench.emulators.bases import (
    AmigaEmulator,
    EmulatedBase,
    HunterEmulator,
)
from tools.sim.bench.emulators.dbc_base import DbcBaseEmulator, DbcMotorsEmulator
from tools.sim.bench.emulators.encoding import (
    NO_FIX,
    OneAxisGyroEmulator,
    XsensEncoder,
    encode_nmea,
    hitch_counts,
)
from tools.sim.bench.emulators.imus import Bno085Emulator, WitMotionEmulator
from tools.sim.bench.emulators.ldrobot import LdrobotEmulator
from tools.sim.bench.emulators.motor_controllers import motor_pair
from tools.sim.bench.emulators.receivers import MovingBaseEmulator, UnicoreEmulator
from tools.sim.models.course import Course
from tools.sim.models.machine import HumanDriver, SimulatedMachine
from tools.sim.models.skid_steer import SkidSteer
from tools.sim.scenarios.scenario import Scenario

_REACTION_S = 0.7


class TractorDriver:
    """Sets off once the steering is engaged, keeps to the course's speeds, and brakes a moment
    after it lets go. `speed` and `steering` override that habit."""

    def __init__(self, course: Course, profile: Profile) -> None:
        self._hand = HumanDriver(course, profile)
        self._steered_at: float | None = None
        self.speed: float | None = None
        self.steering: float | None = None

    def drive(self, machine: SimulatedMachine, board: Command, own: Command | None) -> Command:
        """`own` is what they would do if asked to drive the course themselves."""
        truth = machine.plant.truth
        if board.engaged:
            self._steered_at = truth.time
        habit = own or self._hand.drive(truth, machine.scorer.samples[-1])
        going = self._steered_at is not None and truth.time - self._steered_at < _REACTION_S
        speed = habit.speed if going or own else 0.0
        # Their hands reach the wheel when their foot reaches the brake.
        held = machine.plant.held_steering
        steering = habit.steering if own or (truth.speed and not going) else held
        steering = steering if self.steering is None else self.steering
        return Command(
            speed if self.speed is None else self.speed,
            board.steering if board.engaged else steering,
            engaged=True,
            implement=board.implement,
        )


def _base_of(machine: SimulatedMachine, profile: Profile, imu: object) -> EmulatedBase:
    plant = machine.plant
    if (motors := profile.base.motors) and isinstance(plant, SkidSteer):
        return motor_pair(plant) if motors.node_ids else DbcMotorsEmulator(plant, motors)
    if profile.base.protocol == "hunter":
        return HunterEmulator(plant)
    if profile.base.protocol == "amiga" and isinstance(plant, SkidSteer):
        return AmigaEmulator(plant)
    if profile.base.protocol == "agopengps":
        firmware = ALL_IN_ONE if profile.base.on_network else NANO
        own_imu = imu if type(imu) is GyroImu and firmware is NANO else None
        return SteeringBoardEmulator(plant, profile.base.steer_switch, firmware, own_imu)
    return DbcBaseEmulator(profile)


def _imu_of(
    profile: Profile,
) -> XsensEncoder | WitMotionEmulator | Bno085Emulator | OneAxisGyroEmulator | GyroImu:
    match profile.imu.protocol:
        case "witmotion":
            return WitMotionEmulator(profile.imu)
        case "bno085":
            return Bno085Emulator(profile.imu)
        case "one-axis":
            return OneAxisGyroEmulator(profile.imu)
        case "receiver":
            return ReceiverWithImu(profile)
        case "board":
            return GyroImu(profile)
    return XsensEncoder(profile.imu.mounting_deg)


def _two_antennas_of(profile: Profile) -> MovingBaseEmulator | UnicoreEmulator | None:
    if profile.gnss.two_receivers:
        return MovingBaseEmulator(profile.gnss)
    return UnicoreEmulator(profile.gnss) if profile.gnss.baseline_m else None


class DeviceEmulators:
    def __init__(self, machine: SimulatedMachine, scenario: Scenario, profile: Profile) -> None:
        self._machine, self._profile = machine, profile
        self.imu = _imu_of(profile)
        self.base = _base_of(machine, profile, self.imu)
        self.two_antennas = _two_antennas_of(profile)
        self.hand: HumanDriver | None = None  # someone who drives the course, whatever is commanded
        self.person = TractorDriver(scenario.course, profile) if profile.drive.by_person else None
        self._steered = Command()
        scanners = enumerate(profile.all_scanners)
        self.planar = {index: LdrobotEmulator() for index, each in scanners if each.planar}

    def to_base(self, data: bytes) -> bytes:
        """Once before each step of the machine. Gives the base's answers."""
        machine, plant, damage = self._machine, self._machine.plant, self._machine.plant.damage
        own = None
        if self.hand and not self.hand.finished:
            own = self.hand.drive(plant.truth, machine.scorer.samples[-1])
        # Taking the controls of a Hunter or an Amiga changes its mode.
        taken = own is not None and isinstance(self.base, HunterEmulator | AmigaEmulator)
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

    def _relay_is_down(self) -> bool:
        booting = isinstance(self.base, SteeringBoardEmulator) and not self.base.awake
        return booting and self._profile.gnss.on_board

    def to_imu(self, data: bytes) -> None:
        if isinstance(self.imu, WitMotionEmulator):
            self.imu.receive(data)

    def to_receivers(self, first: bytes, second: bytes) -> tuple[bytes, bytes]:
        """Return the first receiver's answers, and all that the second has to send by now."""
        if not isinstance(pair := self.two_antennas, MovingBaseEmulator):
            return b"", b""
        epochs = pair.from_rover(self._machine.plant.truth.time)
        return pair.base.receive(first), pair.rover.receive(second) + epochs

    def encode(self, reading: Reading) -> tuple[str, bytes]:
        """The serial port that carries a reading, by its device's channel, and its bytes."""
        imu, truth, trailer = self.imu, self._machine.plant.truth, self._profile.trailer
        heading = truth.heading * self._machine.plant.model_errors.gyro_factor  # by the IMU's gyro
        match reading:
            case Fix() | NoFix() if self._relay_is_down():
                return "gnss", b""
            case NoFix() if isinstance(imu, ReceiverWithImu):
                return "gnss", imu.NO_FIX
            case NoFix():
                return "gnss", NO_FIX
            case Fix() if isinstance(imu, ReceiverWithImu):
                return "gnss", imu.encode(reading)
            case Fix():
                encode = self.two_antennas.encode if self.two_antennas else encode_nmea
                return "gnss", encode(reading)
            case Inertial() if isinstance(imu, GyroImu):
                imu.sense(reading, truth.time, heading)
            case Inertial() if not isinstance(imu, GyroImu):
                return "imu", imu.encode(reading, heading)
            case HitchAngle() if trailer and trailer.sensor.port:
                return "hitch", f"{hitch_counts(reading, trailer.sensor):.0f}\r\n".encode()
            case PlanarScan(scanner=index):
                return scanner_channel(index), self.planar[index].encode(reading)
            case Odometry() | SteeringAngle() | HitchAngle():
                return "base", self.base.report(reading)
        return "base", b""
