"""The sections of a profile that describe its devices."""

from profiles.section import NotNegative, Section


class Gnss(Section, frozen=True, kw_only=True):
    port: str = ""
    baud: int = 115200
    antenna_m: tuple[float, float, float]  # forward, left, up from the ground under the rear axle
    latency_s: NotNegative = 0.06


class Imu(Section, frozen=True, kw_only=True):
    port: str = ""
    baud: int = 115200
    mounting_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)  # its roll, pitch, yaw on the body


class Base(Section, frozen=True, kw_only=True):
    port: str = ""
    bitrate: int = 500_000
