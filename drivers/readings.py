"""What drivers give the core, and the command that they take from it.

SI and radians; east-north-up; body forward-left-up; left positive. `time` is the monotonic clock
when the bytes arrived. Every number is finite: a codec drops a message that holds one that is not.
Logs hold the tags and the field names, so those never change.
"""

from collections.abc import Callable
from typing import Literal

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

FixKind = Literal["single", "dgps", "rtk_float", "rtk_fixed"]
Device = Literal["gnss", "imu", "base", "hitch", "lidar", "gnss_heading"]
Vector = tuple[float, float, float]
Tilt = tuple[float, float]  # roll (left side up), pitch (nose down); Z-Y-X

GRAVITY_M_S2 = 9.81
DAY_S = 86400.0  # at which an epoch wraps
MAX_FIXED_ERROR_M = 0.1  # a true RTK fixed solution states a centimetre or two


class _Reading(Struct, frozen=True, omit_defaults=True):
    time: float


class Fix(_Reading, frozen=True, tag="Fix"):
    """One valid epoch of the receiver: where the antenna was."""

    epoch: float  # UTC seconds of the day on the receiver's clock; wraps at midnight
    lat: float  # WGS84 degrees
    lon: float
    kind: FixKind
    altitude: float | None = None  # above sea level
    satellites: int | None = None
    correction_age: float | None = None
    accuracy: float | None = None  # horizontal, as the receiver states it
    velocity: tuple[float, float] | None = None  # east, north
    heading: float | None = None  # of the body, anticlockwise from east; two antennas only
    speed: float | None = None  # of the antenna, from sentences that give it with no course
    heading_age: float = 0.0  # by which the heading's epoch is older, if a second receiver gave it
    heading_problem: str = ""  # why two antennas give no heading, if that is known

    @property
    def precise(self) -> bool:
        """Whether it is RTK fixed, and states no error that belies that.

        A moving base's rover is "fixed" on the other antenna, however far off both are.
        """
        return self.kind == "rtk_fixed" and (self.accuracy or 0.0) <= MAX_FIXED_ERROR_M

    @property
    def quality(self) -> str:
        """The kind of fix, for a message."""
        belied = self.kind == "rtk_fixed" and not self.precise
        return f"fixed, but states an error of {self.accuracy:.2f} m" if belied else self.kind


class NoFix(_Reading, frozen=True, tag="NoFix"):
    """The receiver is alive but has no position."""

    reason: str = ""  # if more is wrong than its view of the sky


class Inertial(_Reading, frozen=True, tag="Inertial"):
    """In the body frame, after the mounting rotation."""

    rates: Vector  # about forward, left, up
    tilt: Tilt | None = None
    acceleration: Vector | None = None  # specific force: +9.81 upwards at rest


class Odometry(_Reading, frozen=True, tag="Odometry"):
    speed: float  # of the middle of the rear axle, along its wheels; negative in reverse


class SteeringAngle(_Reading, frozen=True, tag="SteeringAngle"):
    angle: float  # of the bicycle model's front wheel
    yaw_rate: float | None = None  # of a skid steer, as its wheels give it
    rear: float | None = None  # of its rear wheel, if that is steered and has been reported anew


class HitchAngle(_Reading, frozen=True, tag="HitchAngle"):
    angle: float | None  # trailer's heading minus the machine's; None: the wire is broken


class Scan(_Reading, frozen=True, tag="Scan"):
    """One turn of the lidar, thinned to the columns of its view: see drivers.lidar.scan."""

    age: float  # at `time`, of the middle column
    sweep: float  # seconds from the leftmost column to the rightmost
    first_azimuth: float  # of the rightmost, leftwards from the sensor's front
    ranges: str
    scanner: int = 0  # its index in the profile's `all_scanners`


class PlanarScan(_Reading, frozen=True, tag="PlanarScan"):
    """One turn of a planar scanner: as a Scan, with one ring and wider columns."""

    age: float
    sweep: float
    first_azimuth: float
    ranges: str
    scanner: int = 0


class BaseState(_Reading, frozen=True, tag="BaseState"):
    """Sent only by bases that report a mode or a fault word."""

    manual: bool = False
    fault: str = ""


class PortState(_Reading, frozen=True, tag="PortState"):
    """A port was opened or lost. Sent on each change."""

    device: Device
    problem: str = ""  # empty while the port is open
    scanner: int = 0  # which one, if the device is "lidar"

    @property
    def channel(self) -> str:
        """The device's name, which differs from scanner to scanner."""
        return scanner_channel(self.scanner) if self.device == "lidar" else self.device


def scanner_channel(index: int) -> str:
    """Return a scanner's name in messages and in the raw log: lidar, lidar2, lidar3 and so on."""
    return f"lidar{index + 1}" if index else "lidar"


class SendFailure(_Reading, frozen=True, tag="SendFailure"):
    """A command did not reach the bus. Sent for each one."""

    problem: str


class ReferenceStation(_Reading, frozen=True, tag="ReferenceStation"):
    """Where the corrections say that their base station stands (RTCM 1005 or 1006)."""

    source: str  # the caster's HOST:PORT/MOUNT
    station_id: int
    position_m: Vector  # Earth-centred, Earth-fixed
    virtual: bool = False  # computed by a network for this robot, so it moves by design


AnyScan = Scan | PlanarScan
_Measurement = Fix | NoFix | Inertial | Odometry | SteeringAngle | HitchAngle | AnyScan
Reading = _Measurement | BaseState | PortState | SendFailure | ReferenceStation
OnReading = Callable[[Reading], None]
OnBytes = Callable[[str, float, bytes], None]  # taps raw traffic: channel, time, data


class Command(Struct, frozen=True):
    speed: float = 0.0  # along the rear wheels; where a person sets it, as measured
    steering: float = 0.0
    engaged: bool = False  # false leaves the base to its manual controls
    implement: bool = False  # switched on, where the profile has such an output
    # Of a skid steer, on top of what speed and steering give. At zero speed it turns on the spot.
    yaw_rate: float | UnsetType = UNSET
    rear_steering: float | UnsetType = UNSET  # only where that axle is steered

    @property
    def moves(self) -> bool:
        return bool(self.speed or self.yaw_rate)

    def halted(self) -> "Command":
        """Return the same command with no motion, along or on the spot."""
        return replace(self, speed=0.0, yaw_rate=UNSET)
