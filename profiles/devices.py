"""The sections of a profile that describe its devices."""

from typing import Annotated, Literal

from msgspec import Meta

from profiles.section import NotNegative, Positive, Section

Baud = Annotated[int, Meta(ge=1200, le=12_000_000)]
Quantity = Literal[
    "engaged",
    "implement",
    "speed",
    "steering",
    "front_left_speed",
    "front_right_speed",
    "rear_left_speed",
    "rear_right_speed",
]


class Gnss(Section, frozen=True, kw_only=True):
    port: str = ""
    baud: Baud = 115200
    antenna_m: tuple[float, float, float]  # forward, left, up from the ground under the rear axle
    latency_s: NotNegative = 0.06
    # Two antennas: how far apart, and where the receiver's heading points, leftwards from forward.
    baseline_m: Positive | None = None
    heading_offset_deg: Annotated[float, Meta(ge=-360, le=360)] | None = None

    def __post_init__(self) -> None:
        if (self.baseline_m is None) != (self.heading_offset_deg is None):
            raise ValueError("two antennas need both baseline_m and heading_offset_deg")


class Imu(Section, frozen=True, kw_only=True):
    port: str = ""
    baud: Baud = 115200
    mounting_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)  # its roll, pitch, yaw on the body


class Output(Section, frozen=True, kw_only=True):
    """What one signal to the base carries."""

    signal: str  # MESSAGE.SIGNAL in the DBC file
    value: Quantity | float
    scale: float = 1.0  # from SI and radians to the signal's unit


class Feedback(Section, frozen=True, kw_only=True):
    """A measurement: the mean of some signals from the base."""

    signals: Annotated[tuple[str, ...], Meta(min_length=1)]
    scale: float = 1.0  # from the signals' unit to SI and radians


class Flag(Section, frozen=True, kw_only=True):
    """Raised while a signal from the base has any value but the normal ones."""

    signal: str
    normal: Annotated[tuple[int, ...], Meta(min_length=1)] = (0,)


class Base(Section, frozen=True, kw_only=True):
    port: str = ""
    bitrate: Annotated[int, Meta(gt=0)] = 500_000
    baud: Baud = 115200  # of the serial line to an slcan adapter
    repeat_s: Annotated[float, Meta(ge=0.01, le=0.25)] = 0.05  # longest pause between commands
    dbc: str = ""
    send: tuple[Output, ...] = ()
    speed: Feedback | None = None
    steering: Feedback | None = None
    manual: Flag | None = None
    faults: tuple[Flag, ...] = ()


class Hitch(Section, frozen=True, kw_only=True):
    """The trailer's potentiometer: a signal on the base's bus, or a serial line of counts."""

    signal: str = ""  # MESSAGE.SIGNAL in the base's DBC file
    port: str = ""  # used in place of the signal if both are given
    baud: Baud = 115200
    zero_counts: float = 2048.0  # with the trailer in line
    deg_per_count: float = 0.0879  # positive if the counts rise as its heading turns left
    valid_counts: tuple[float, float] = (50.0, 4045.0)  # outside them a wire is broken

    def __post_init__(self) -> None:
        if self.deg_per_count == 0:
            raise ValueError("deg_per_count cannot be 0")
        if not self.valid_counts[0] < self.zero_counts < self.valid_counts[1]:
            raise ValueError("zero_counts must lie between the two valid_counts")


class Lidar(Section, frozen=True, kw_only=True):
    """A Velodyne VLP-16."""

    port: str = ""  # ADDRESS:PORT of this computer, to which it sends
    sender: str = ""  # its own address, if packets from any other are to be passed over
    position_m: tuple[float, float, float]  # forward, left, up from the ground under the rear axle
    mounting_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)  # its roll, pitch, yaw on the body
    view_deg: tuple[float, float] = (-60.0, 60.0)  # the azimuths used, leftwards from its own front
    headroom_m: Positive = 2.5  # what is higher above the machine's wheels is passed under
    # Ahead of the nose, the ground that it cannot see is taken as level with the wheels, once.
    blind_start_m: Annotated[float, Meta(ge=0, le=5)] = 0.0

    def __post_init__(self) -> None:
        right, left = self.view_deg
        if not (right >= -360 and left <= 360 and 60 <= left - right <= 340):
            raise ValueError("view_deg must go from right to left, over 60 to 340 degrees")
        if self.position_m[2] <= 0:
            raise ValueError("position_m must be above the ground")
