"""A profile: everything that fieldflock knows of a machine before it drives."""

from functools import cached_property
from math import cos, radians, sin, tan
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import asdict

from profiles.devices import Base, Gnss, Hitch, Imu, Lidar, Ntrip, Scanner
from profiles.section import NotNegative, Positive, Section

PROFILE_FORMAT = 1
MAX_SCANNERS = 6


class Body(Section, frozen=True, kw_only=True):
    mass_kg: Positive
    wheelbase_m: Positive
    track_m: Positive
    wheel_radius_m: Positive
    ground_clearance_m: Positive
    gravity_centre_height_m: Positive
    gravity_centre_ahead_m: Positive  # of the rear axle
    # The outline, for geofences and other machines. Unstated, it is that of the wheels.
    nose_m: NotNegative | None = None  # ahead of the front axle
    tail_m: NotNegative | None = None  # behind the rear axle
    width_m: Positive | None = None
    # Tyre slip angle per m/s² of sideways load. Only a first guess: it is learnt while driving.
    slip_deg_per_m_s2: Annotated[float, Meta(ge=0.1, le=6)] = 1.3

    def __post_init__(self) -> None:
        if self.gravity_centre_ahead_m >= self.wheelbase_m:
            raise ValueError("gravity_centre_ahead_m must be less than wheelbase_m")

    @cached_property
    def outline(self) -> tuple[float, float, float]:
        """How far it reaches behind the rear axle, ahead of it, and to each side."""
        tail, nose = (self.wheel_radius_m if m is None else m for m in (self.tail_m, self.nose_m))
        return tail, self.wheelbase_m + nose, (self.width_m or self.track_m + 0.2) / 2

    @property
    def compliance(self) -> float:
        return radians(self.slip_deg_per_m_s2)


class AxleSteering(Section, frozen=True, kw_only=True):
    """The steering of one axle."""

    max_angle_deg: Annotated[float, Meta(ge=1, le=70)]
    max_rate_deg_s: Positive
    lag_s: Annotated[float, Meta(ge=0.02, le=1.5)]  # command to angle, dead time included
    offset_deg: Annotated[float, Meta(ge=-10, le=10)] = 0.0  # true angle minus reported angle

    @cached_property
    def max_angle(self) -> float:
        return radians(self.max_angle_deg)

    @cached_property
    def max_rate(self) -> float:
        return radians(self.max_rate_deg_s)

    @cached_property
    def offset(self) -> float:
        return radians(self.offset_deg)


class Steering(AxleSteering, frozen=True, kw_only=True):
    gain: Annotated[float, Meta(ge=0.7, le=1.3)] = 1.0  # true curvature over that of the angle
    turn_on_spot: bool = False  # a skid steer may do so where no arc is tight enough


class Drive(Section, frozen=True, kw_only=True):
    max_speed_m_s: Annotated[float, Meta(gt=0, le=15)]
    max_reverse_speed_m_s: Positive = 1.5
    lag_s: Annotated[float, Meta(ge=0.02, le=3)]
    gain: Annotated[float, Meta(ge=0.5, le=1.5)] = 1.0  # settled speed over commanded speed
    max_acceleration_m_s2: Positive
    max_braking_m_s2: Positive
    odometry_scale: Annotated[float, Meta(ge=0.5, le=1.5)] = 1.0  # true over reported speed
    by_person: bool = False  # a person sets the speed, and fieldflock only steers


class Trailer(Section, frozen=True, kw_only=True):
    """One axle, on a hitch behind the rear axle."""

    hitch_m: NotNegative  # behind the rear axle
    length_m: Annotated[float, Meta(ge=0.5, le=15)]  # from the hitch to its axle
    tail_m: NotNegative = 0.4  # behind its axle
    width_m: Positive
    max_angle_deg: Annotated[float, Meta(ge=10, le=120)] = 80.0  # where it strikes the machine
    sensor: Hitch = Hitch()

    def __post_init__(self) -> None:
        if self.hitch_m >= self.length_m:
            raise ValueError("hitch_m must be less than length_m")


class Blade(Section, frozen=True, kw_only=True):
    """A plough's blade or a brush, square across the machine. `implement` lowers it."""

    width_m: Annotated[float, Meta(gt=0, le=20)]
    ahead_m: Annotated[float, Meta(ge=0, le=20)]  # of the rear axle


class Implement(Section, frozen=True, kw_only=True):
    """What works the ground at the trailer's axle, or else at the rear axle."""

    width_m: Annotated[float, Meta(gt=0, le=60)]
    on_delay_s: Annotated[float, Meta(ge=0, le=10)] = 0.0  # from the command until it works
    off_delay_s: Annotated[float, Meta(ge=0, le=10)] = 0.0


class Control(Section, frozen=True, kw_only=True):
    law: Literal["preview", "lenain", "pursuit", "stanley", "pid"] = "preview"
    observer: bool = True  # of both sideslip angles, in the "lenain" law
    prediction: bool = True  # of the path's curvature, in the "lenain" law
    lenain_kd_per_m: Positive = 0.7
    pursuit_lookahead_m: Positive = 2.5
    pursuit_integral_per_m: NotNegative = 0.0
    stanley_gain_per_s: Positive = 1.5
    stanley_preview_s: NotNegative = 0.3
    stanley_integral_per_m: NotNegative = 0.0
    pid_kd_per_m: Positive = 0.7
    pid_derivative_m: Positive = 5.0  # the derivative gain over the proportional gain
    pid_integral_per_m: NotNegative = 0.02  # the integral gain over the proportional gain
    pid_filter_m: Positive = 1.0  # over less than this, the derivative is taken from the heading
    pid_preview_s: NotNegative = 0.35
    cruise_speed_m_s: Positive = 1.0  # for paths that state none
    creep_speed_m_s: Annotated[float, Meta(ge=0.1, le=0.6)] = 0.4  # until the heading is found
    max_lateral_acceleration_m_s2: Positive = 1.5


class Safety(Section, frozen=True, kw_only=True):
    max_start_distance_m: Positive = 2.0
    max_path_error_m: Positive = 0.75
    max_start_angle_deg: Annotated[float, Meta(gt=0, le=60)] = 45.0
    max_roll_deg: Annotated[float, Meta(gt=0, le=60)] = 20.0
    max_pitch_deg: Annotated[float, Meta(gt=0, le=60)] = 25.0
    require_tilt: bool = True  # false only for a gyrometer that has none, on level ground
    gnss_gap_s: Annotated[float, Meta(ge=0, le=1.5)] = 1.5  # ridden through by dead reckoning
    sensor_timeout_s: Annotated[float, Meta(ge=0.1, le=1)] = 0.3  # gyrometer and base feedback
    max_correction_age_s: Positive = 10.0
    steady_fix_s: NotNegative = 3.0  # of RTK fixed, after it was lost, before driving again
    slow_speed_m_s: Positive = 1.0  # while a fault asks for it
    peer_clearance_m: Positive = 1.0  # kept free between its outline and a peer's ahead
    peer_side_clearance_m: Positive = 0.3
    resume_after_steady_fix: bool = False
    # These three apply while a scanner is fitted.
    crop_height_m: Annotated[float, Meta(ge=0, le=2)] = 0.0  # what is lower is driven through
    resume_after_obstacle: bool = True  # false: after stopping for something, wait for `resume`
    blind_reverse_speed_m_s: Annotated[float, Meta(ge=0.1, le=1.5)] = 0.3  # where none looks


class Terrain(Section, frozen=True, kw_only=True):
    """What ground the machine can take, and how it chooses its way. Used only with a map."""

    max_roll_rate_deg_s: Positive = 11.5
    max_pitch_rate_deg_s: Positive = 11.5
    # The shortest stretch over which those rates are taken. Zero: as a rigid wheel rolls.
    smoothing_m: Annotated[float, Meta(ge=0, le=3)] = 0.0
    suspension_travel_m: Positive = 0.05  # of one wheel, up or down from the plane of all four
    friction: Annotated[float, Meta(ge=0.1, le=1.5)] = 0.6
    margin_m: Annotated[float, Meta(ge=0.05, le=1)] = 0.25  # beside what cannot be crossed
    noise_m: Annotated[float, Meta(ge=0, le=0.05)] = 0.012  # the most that is put down to the map
    # Of the criterion that chooses a way: for each m² off the line, each m/s lost over a metre,
    # and each m² between the new way and the present one.
    deviation_weight: Positive = 1.0
    speed_weight: NotNegative = 4.0
    change_weight: NotNegative = 0.3

    def __post_init__(self) -> None:
        if self.change_weight >= self.deviation_weight:
            raise ValueError(
                "change_weight must be less than deviation_weight, or it never returns"
            )


class Profile(Section, frozen=True, kw_only=True):
    format: Literal[1] = 1
    name: str
    body: Body
    steering: Steering
    rear_steering: AxleSteering | None = None
    drive: Drive
    gnss: Gnss
    imu: Imu
    base: Base
    ntrip: Ntrip = Ntrip()
    lidar: Lidar | None = None
    scanners: Annotated[tuple[Scanner, ...], Meta(max_length=MAX_SCANNERS)] = ()  # after `lidar`
    trailer: Trailer | None = None
    blade: Blade | None = None
    implement: Implement | None = None
    control: Control = Control()
    safety: Safety = Safety()
    terrain: Terrain = Terrain()

    def __post_init__(self) -> None:
        if self.base.protocol == "agopengps" and not self.drive.by_person:
            raise ValueError("an AgOpenGPS board has no throttle: set drive.by_person = true")
        if self.drive.by_person and self.base.protocol in ("hunter", "amiga"):
            raise ValueError(f"drive.by_person cannot go with base.protocol {self.base.protocol}")
        if self.drive.by_person and self.base.motors:
            raise ValueError("drive.by_person cannot go with base.motors, which steer by speed")
        if self.drive.by_person and self.safety.resume_after_steady_fix:
            raise ValueError(
                "safety.resume_after_steady_fix would take the wheel from the person who drives"
            )
        if self.imu.protocol == "board" and self.base.protocol != "agopengps":
            raise ValueError('imu.protocol = "board" needs base.protocol = "agopengps"')
        if self.imu.protocol == "one-axis" and self.safety.require_tilt:
            raise ValueError(
                "a one-axis gyrometer gives no tilt: for level ground only, "
                "set safety.require_tilt = false"
            )
        self._check_kinematics()

    def _check_kinematics(self) -> None:
        if self.steering.turn_on_spot and not self.skid_steer:
            raise ValueError("steering.turn_on_spot is for a skid steer, and this base steers")
        if self.rear_steering is None:
            return
        if self.skid_steer:
            raise ValueError("a skid steer has no axle to steer: leave out [rear_steering]")
        if self.base.protocol != "dbc" or self.drive.by_person:
            raise ValueError(
                '[rear_steering] needs base.protocol = "dbc" and drive.by_person = false'
            )
        if self.base.inner_wheel:
            raise ValueError(
                "[rear_steering] needs the angle at the middle of each axle, not base.inner_wheel"
            )

    @cached_property
    def skid_steer(self) -> bool:
        return self.base.yaw_rate is not None or self.base.motors is not None

    @cached_property
    def rear_lock(self) -> float:
        """The largest rear angle that is used; zero if that axle is fixed or held straight.

        It is held straight for a trailer and under the baseline laws, whose models have it so.
        With both axles on the path it never turns further than the front one.
        """
        if self.rear_steering is None or self.trailer or self.control.law != "preview":
            return 0.0
        return min(self.rear_steering.max_angle, self.steering.max_angle)

    @cached_property
    def all_scanners(self) -> tuple[Scanner, ...]:
        """`[lidar]`, then `[[scanners]]`. Readings name their scanner by its index here."""
        if self.lidar is None:
            return self.scanners
        return (Scanner(kind="vlp16", **asdict(self.lidar)), *self.scanners)

    @property
    def fitted_scanners(self) -> dict[int, Scanner]:
        """The scanners whose port is set, by their index."""
        return {index: each for index, each in enumerate(self.all_scanners) if each.port}

    @property
    def mapping_scanner(self) -> int | None:
        """The index of the first VLP-16, which maps the ground for the jobs that ask for it."""
        return next((i for i, each in enumerate(self.all_scanners) if not each.planar), None)

    @cached_property
    def has_odometry(self) -> bool:
        """Whether the base reports a speed. If not, the speed is the receiver's."""
        return self.base.speed is not None or not self.drive.by_person

    @cached_property
    def max_curvature(self) -> float:
        """Of the rear axle's path, with each axle that is steered at full lock."""
        return self.curvature_at_lock(self.rear_lock)

    def curvature_at_lock(self, rear_angle: float) -> float:
        """Return the curvature at full front lock, with the rear wheels this far the other way."""
        slope = cos(rear_angle) * tan(self.steering.max_angle) + sin(rear_angle)
        return min(self.steering.gain, 1.0) * slope / self.body.wheelbase_m

    @cached_property
    def extent(self) -> tuple[float, float, float]:
        """As `Body.outline`, with its blade, and whatever is towed in line behind it."""
        tail, nose, half_width = self.body.outline
        if self.blade:
            nose = max(nose, self.blade.ahead_m)
            half_width = max(half_width, self.blade.width_m / 2)
        if self.trailer is None:
            return tail, nose, half_width
        towed = self.trailer.hitch_m + self.trailer.length_m + self.trailer.tail_m
        return towed, nose, max(half_width, self.trailer.width_m / 2)
