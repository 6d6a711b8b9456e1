"""The faults that can be injected by name. One table serves the simulator and the bench.

They act on the machine and its sensors; the pilot is told nothing.
"""

import re
from collections.abc import Callable
from math import inf
from types import UnionType
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict, replace

from agent.geometry.arrays import Array
from drivers.lidar.scan import PLANAR_RANGE_M, pack_ranges, unpack_ranges
from drivers.readings import (
    AnyScan,
    Fix,
    HitchAngle,
    Inertial,
    Odometry,
    PlanarScan,
    Reading,
    SteeringAngle,
)
from profiles.errors import UserError
from tools.sim.models.plant import Plant
from tools.sim.models.truth import PlantFaults

_JUMP_DEG = 2.0 / 111_200  # 2 m to the north
_FORM = re.compile(r"([\w-]+)(?:@(\d{1,6}(?:\.\d*)?|\.\d+))?(?:\+(\d{1,6}(?:\.\d*)?|\.\d+))?")
_HEALTHY = PlantFaults()
_COVER_M = 0.03, 0.07  # from a scanner's axis
# The share of beams that glare turns into a false return. All true returns are lost.
_GLARE_SHARE, _PLANAR_GLARE_SHARE = 0.05, 0.5


class Injection(NamedTuple):
    summary: str
    causes: tuple[str, ...] = ()  # the faults that the pilot may stop for; the first is the usual
    stops_within_s: float = inf  # if it lasts that long, the pilot must be braking, wherever it is
    sensor: type | UnionType | None = None
    # From a reading and the first that was touched, what arrives instead. By default nothing.
    corrupt: Callable[[Any, Any], Reading | None] = lambda reading, first: None
    damage: PlantFaults = _HEALTHY
    shove_m: float = 0.0
    lasts_s: float = inf  # unless a duration is given


def _frozen(reading: Reading, first: Reading) -> Reading:
    return replace(first, time=reading.time)


def _changed(**fields: object) -> Callable[[Reading, Reading], Reading]:
    return lambda reading, first: replace(reading, **fields)


def _stuck_fix(fix: Fix, first: Fix) -> Fix:
    return replace(first, time=fix.time, epoch=fix.epoch)


def _jumped(fix: Fix, first: Fix) -> Fix:
    return replace(fix, lat=fix.lat + _JUMP_DEG)


def _outlier(fix: Fix, first: Fix) -> Fix:
    return _jumped(fix, first) if fix.epoch == first.epoch else fix


def _floating(fix: Fix, first: Fix) -> Fix:
    return replace(_jumped(fix, first), kind="rtk_float")


def _reversed(wheels: Odometry, first: Odometry) -> Odometry:
    return replace(wheels, speed=-wheels.speed)


def _stuck_rear(angles: SteeringAngle, first: SteeringAngle) -> SteeringAngle:
    return replace(angles, rear=first.rear)


def _noise_like(scan: AnyScan) -> Array:
    """Return a number from 0 to 1 for each beam."""
    ranges = unpack_ranges(scan)
    assert ranges is not None
    return np.random.default_rng(round(1000 * scan.time)).random(ranges.shape)


def _covered(scan: AnyScan, first: AnyScan) -> AnyScan:
    return replace(scan, ranges=pack_ranges(np.interp(_noise_like(scan), (0, 1), _COVER_M)))


def _blinded(scan: AnyScan, first: AnyScan) -> AnyScan:
    share = _PLANAR_GLARE_SHARE if isinstance(scan, PlanarScan) else _GLARE_SHARE
    noise = _noise_like(scan) / share
    return replace(scan, ranges=pack_ranges(PLANAR_RANGE_M * noise * (noise < 1)))


_SCANNER = ("lidar_stale", "lidar_covered", "lidar_blinded")
_aged, _zeroed = _changed(correction_age=900.0), _changed(speed=0.0)
_STEERING = ("steering_not_following", "off_path")
_REAR_STEERING = ("rear_steering_not_following", "off_path")
_MOVED = ("odometry_wrong", "position_jump")
_FENCED = ("geofence_ahead", "outside_geofence", "off_path", *_MOVED)

INJECTIONS = {
    "gnss_gap": Injection(
        "the receiver is silent for 1.5 s", ("gnss_stale",), 2.2, Fix, lasts_s=1.5
    ),
    "gnss_stale": Injection("the receiver is silent", ("gnss_stale",), 2.2, Fix),
    "gnss_stuck": Injection(
        "the receiver repeats one position", ("gnss_stuck",), inf, Fix, _stuck_fix
    ),
    "gnss_outlier": Injection("one fix is 2 m off", (), inf, Fix, _outlier, lasts_s=0.3),
    "rtk_lost": Injection("the fix is float, and 2 m off", ("rtk_lost",), 2.2, Fix, _floating),
    "corrections_old": Injection(
        "corrections are 15 minutes old", ("corrections_old",), 0.5, Fix, _aged
    ),
    "position_jump": Injection(
        "the fix is 2 m off, but RTK fixed", ("position_jump",), inf, Fix, _jumped
    ),
    "imu_stale": Injection("the IMU is silent", ("imu_stale",), 1.2, Inertial),
    "imu_stuck": Injection("the IMU repeats one reading", ("imu_stuck",), inf, Inertial, _frozen),
    "tilt_stale": Injection(
        "the IMU gives no roll and pitch", ("tilt_stale",), inf, Inertial, _changed(tilt=None)
    ),
    "odometry_stale": Injection("no wheel speed comes", ("odometry_stale",), 1.2, Odometry),
    "odometry_wrong": Injection(
        "the wheel speed sticks at zero", (*_MOVED, "heading_not_found"), inf, Odometry, _zeroed
    ),
    "wheels_reversed": Injection(
        "the wheel speed has the wrong sign", ("wheels_reversed",), inf, Odometry, _reversed
    ),
    "wheels_spinning": Injection(
        "it bogs down with its wheels turning",
        ("odometry_wrong", "no_progress", "heading_not_found"),
        damage=PlantFaults(wheels="spinning"),
    ),
    "no_progress": Injection(
        "the wheels are blocked",
        ("no_progress", "heading_not_found", "odometry_wrong"),
        damage=PlantFaults(wheels="blocked"),
    ),
    "runaway": Injection(
        "the drive goes to full speed for 5 s",
        ("runaway", "off_path"),
        damage=PlantFaults(wheels="runaway"),
        lasts_s=5.0,
    ),
    "steering_stale": Injection("no steering angle comes", ("steering_stale",), 1.2, SteeringAngle),
    "steering_stuck": Injection(
        "the steering sensor repeats one angle", _STEERING, inf, SteeringAngle, _frozen
    ),
    "steering_jammed": Injection(
        "the steering jams", _STEERING, damage=PlantFaults(steering="jammed")
    ),
    "steering_not_following": Injection(
        "the steering runs to full lock", _STEERING, damage=PlantFaults(steering="runaway")
    ),
    "rear_steering_stale": Injection(
        "no rear angle comes (with four-wheel steering)",
        ("rear_steering_stale",),
        1.2,
        SteeringAngle,
        _changed(rear=None),
    ),
    "rear_steering_stuck": Injection(
        "the rear steering's sensor repeats one angle",
        _REAR_STEERING,
        inf,
        SteeringAngle,
        _stuck_rear,
    ),
    "rear_steering_jammed": Injection(
        "the rear steering jams", _REAR_STEERING, damage=PlantFaults(rear_steering="jammed")
    ),
    "rear_steering_runaway": Injection(
        "the rear steering runs to full lock",
        _REAR_STEERING,
        damage=PlantFaults(rear_steering="runaway"),
    ),
    "off_path": Injection("it is shoved 1.8 m to its left", ("off_path", *_MOVED), shove_m=1.8),
    "geofence_ahead": Injection(
        "it is shoved 0.8 m to its left, towards the fence", _FENCED, shove_m=0.8
    ),
    "outside_geofence": Injection(
        "it is shoved 2.5 m to its left, over the fence", _FENCED, shove_m=2.5
    ),
    "tilt": Injection(
        "it runs onto a bank, 3° past its limit of roll",
        ("tilt",),
        2.3,
        damage=PlantFaults(bank=True),
    ),
    "base_fault": Injection(
        "the base reports a fault", ("base_fault",), 0.3, damage=PlantFaults(base_fault=True)
    ),
    "base_manual": Injection(
        "a person takes the controls", ("base_manual",), 0.3, damage=PlantFaults(manual=True)
    ),
    "can_send_failed": Injection(
        "the adapter refuses every frame", ("can_send_failed",), 0.3, damage=PlantFaults(deaf=True)
    ),
    "tick_late": Injection(
        "the computer freezes for 1 s",
        ("tick_late",),
        0.45,
        damage=PlantFaults(frozen=True),
        lasts_s=1.0,
    ),
    "hitch_stale": Injection(
        "no hitch angle comes (with a trailer)", ("hitch_stale",), inf, HitchAngle
    ),
    "hitch_broken": Injection(
        "the hitch sensor's wire breaks", ("hitch_broken",), inf, HitchAngle, _changed(angle=None)
    ),
    "hitch_stuck": Injection("the hitch angle sticks", ("hitch_stuck",), inf, HitchAngle, _frozen),
    "lidar_stale": Injection("the scanners are silent", ("lidar_stale",), inf, AnyScan),
    "lidar_covered": Injection("a sack covers each scanner", _SCANNER, inf, AnyScan, _covered),
    "lidar_blinded": Injection(
        "glare leaves the scanners only false returns", _SCANNER, inf, AnyScan, _blinded
    ),
    "heartbeat_lost": Injection(
        "the link to the operator is cut", ("heartbeat_lost",), damage=PlantFaults(link_cut=True)
    ),
}
TRAILER_INJECTIONS = ("hitch_stale", "hitch_broken", "hitch_stuck")
REAR_AXLE_INJECTIONS = tuple(name for name in INJECTIONS if name.startswith("rear_steering"))
SCANNER_INJECTIONS = ("lidar_stale", "lidar_covered", "lidar_blinded")
FENCE_INJECTIONS = ("geofence_ahead", "outside_geofence")


class ScheduledFault(Struct, frozen=True):
    name: str
    at_s: float
    lasts_s: float


def catalogue() -> str:
    return "\n".join(f"  {name:<23} {each.summary}" for name, each in INJECTIONS.items())


def parse_fault(text: str, default_at_s: float | None = None) -> ScheduledFault:
    """Parse NAME@SECONDS[+DURATION]. With a default, the time may be left out."""
    found = _FORM.fullmatch(text.strip())
    name = (found[1] if found else text.strip().partition("@")[0]).lower().replace("-", "_")
    if name not in INJECTIONS:
        raise UserError(f"there is no fault {name[:40]!r}. Choose one of:\n{catalogue()}")
    at_s = float(found[2]) if found and found[2] else default_at_s
    if not found or at_s is None or (found[3] and float(found[3]) == 0):
        raise UserError(f"write {text[:60]!r} as NAME@SECONDS[+DURATION], like {name}@8+2.5")
    return ScheduledFault(name, at_s, float(found[3] or INJECTIONS[name].lasts_s))


class InjectedFault(Struct):
    name: str
    start: float  # on the plant's clock
    end: float
    begun: bool = False
    first: Reading | None = None


class FaultInjector:
    """Lets each fault act on a plant and its readings while its time lasts."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.injected: list[InjectedFault] = []
        self.active: list[InjectedFault] = []
        self.shove_side = 1.0  # to the left

    def add(self, fault: ScheduledFault) -> None:
        """Schedule a fault, whose time counts from now."""
        start = self._plant.truth.time + fault.at_s - 1e-6
        self.injected.append(InjectedFault(fault.name, start, start + fault.lasts_s))

    def clear(self) -> None:
        """Ends all that have begun."""
        for each in self.active:
            each.end = self._plant.truth.time

    def update(self) -> None:
        plant, now = self._plant, self._plant.truth.time
        active = [each for each in self.injected if each.start <= now < each.end]
        if active == self.active:
            return
        self.active, plant.damage = active, _HEALTHY
        for each in active:
            injection = INJECTIONS[each.name]
            harm = {key: value for key, value in asdict(injection.damage).items() if value}
            plant.damage = replace(plant.damage, **harm)
            plant.shove_m += 0.0 if each.begun else self.shove_side * injection.shove_m
            each.begun = True

    def corrupt(self, readings: list[Reading]) -> list[Reading]:
        for each in self.active:
            injection, arriving = INJECTIONS[each.name], []
            for reading in readings:
                if not (injection.sensor and isinstance(reading, injection.sensor)):
                    arriving.append(reading)
                    continue
                each.first = each.first or reading
                if (corrupted := injection.corrupt(reading, each.first)) is not None:
                    arriving.append(corrupted)
            readings = arriving
        return readings
