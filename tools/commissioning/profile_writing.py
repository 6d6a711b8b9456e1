"""Writes profiles as commented TOML, and the reference of their keys."""

import json
import os
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec import NODEFAULT, inspect

from profiles.devices import Feedback, Flag
from profiles.errors import UserError
from profiles.loader import load_profile, shipped_profiles
from profiles.schema import PROFILE_FORMAT, Profile

_PLACE = "Forward, left and up from the ground under the rear axle"
_MOUNTING = "Roll, pitch and yaw (Z-Y-X) of the sensor's axes on the body"
_LISTS = ("scanners",)  # sections that are arrays of tables

SECTIONS = {
    "body": "The machine's size and mass.",
    "steering": "Angles are those of a bicycle model's front wheel; left is positive.",
    "rear_steering": "The rear axle, if it steers too; left is positive.",
    "drive": "Speeds are those of the middle of the rear axle.",
    "gnss": "The RTK receiver.",
    "imu": "The gyrometer, and the tilt if it has one.",
    "base": "How commands reach the machine, and what it reports.",
    "base.motors": "A differential drive: in place of base.speed and base.steering.",
    "ntrip": "Corrections from a caster. The password is never written in a profile.",
    "lidar": "A Velodyne VLP-16, if one is fitted. It counts as the first scanner.",
    "scanners": "One table for each further scanner, of any kind; six at most.",
    "trailer": "A one-axle trailer, if one is hitched.",
    "trailer.sensor": "The potentiometer on the hitch.",
    "blade": "A plough's blade or a brush, if one is fitted.",
    "implement": "The implement, at the trailer's axle or else the rear axle.",
    "control": "The steering law and the speeds.",
    "safety": "The limits at which the machine refuses a job, slows or stops.",
    "terrain": "The limits for rough ground, used only with a raster or a lidar.",
}

# What each key means: the one source of `profile new` and docs/profiles.md.
KEYS = {
    "format": "Version of the file's format",
    "name": "Name in status and logs; with extends, the default is the file's name",
    "body.mass_kg": "Mass in working order",
    "body.wheelbase_m": "From the rear axle to the front axle",
    "body.track_m": "Distance between the left and right wheels' middles",
    "body.wheel_radius_m": "Radius of the rear wheels",
    "body.ground_clearance_m": "Height of the lowest part between the wheels",
    "body.gravity_centre_height_m": "Centre of gravity, above the ground",
    "body.gravity_centre_ahead_m": "Centre of gravity, ahead of the rear axle",
    "body.nose_m": "Outline ahead of the front axle; a wheel's radius if unstated",
    "body.tail_m": "Outline behind the rear axle; a wheel's radius if unstated",
    "body.width_m": "Outline's width; the track and 0.2 m if unstated",
    "body.slip_deg_per_m_s2": "Tyre slip angle for a sideways load; a first guess, then learnt",
    "steering.max_angle_deg": "Angle at full lock",
    "steering.max_rate_deg_s": "Highest steering rate",
    "steering.lag_s": "From command to angle, dead time included; calibrate finds it",
    "steering.offset_deg": "True angle minus reported angle; calibrate finds it",
    "steering.gain": "True curvature over that of the reported angle; calibrate finds it",
    "steering.turn_on_spot": "A skid steer may turn on the spot where no arc is tight enough",
    "rear_steering.max_angle_deg": "Angle at full lock",
    "rear_steering.max_rate_deg_s": "Highest steering rate",
    "rear_steering.lag_s": "From command to angle, dead time included; a first guess, then learnt",
    "rear_steering.offset_deg": "True angle minus reported angle; a first guess, then learnt",
    "drive.max_speed_m_s": "Top speed forwards",
    "drive.max_reverse_speed_m_s": "Top speed in reverse",
    "drive.lag_s": "From command to speed; calibrate finds it",
    "drive.gain": "Settled speed over commanded speed; calibrate finds it",
    "drive.max_acceleration_m_s2": "Highest acceleration to command",
    "drive.max_braking_m_s2": "Deceleration that is always available; sets stopping distances",
    "drive.odometry_scale": "True speed over reported speed; calibrate finds it",
    "drive.by_person": "A person sets the speed, and fieldflock only steers",
    "gnss.port": "Serial port, or board for an All-in-One's receiver; --gnss overrides it",
    "gnss.baud": "Serial baud rate",
    "gnss.antenna_m": _PLACE,
    "gnss.latency_s": "From the instant of a fix to its first byte; a first guess, then learnt",
    "gnss.baseline_m": "Distance between two antennas",
    "gnss.heading_offset_deg": "Direction of the two antennas' heading: 0 forward, 90 left",
    "gnss.setup": "f9p sets up a u-blox F9P, or two of them as a moving base and its rover",
    "gnss.position_sigma_m": "Standard deviation of an RTK fixed position, east or north",
    "gnss.velocity_sigma_m_s": "Standard deviation of the velocity, east or north",
    "gnss.heading_sigma_rad": "Standard deviation of two antennas' heading",
    "gnss.moving_base": "A second receiver gives the heading, on a port of its own",
    "gnss.heading_port": "Second receiver's serial port; --gnss-heading overrides it",
    "gnss.heading_baud": "Second receiver's baud rate, if different",
    "imu.protocol": "Kind of sensor; receiver reads $PANDA or $PAOGI, board reads PGN 253",
    "imu.port": "Serial port; --imu overrides it",
    "imu.baud": "Serial baud rate",
    "imu.mounting_deg": f"{_MOUNTING}; calibrate refines it",
    "imu.rate_hz": "A WitMotion is set to this rate, if one is given",
    "imu.auto_zero": "Keep a WitMotion's automatic zeroing, which may hide slow turns",
    "imu.deg_s_per_count": "Scale of a one-axis gyrometer or $PANDA's yaw rate; left positive",
    "imu.zero_counts": "What a one-axis gyrometer reads at rest",
    "imu.roll_sign": "-1 reverses the roll of $PANDA, $PAOGI and PGN 253",
    "imu.pitch_sign": "-1 reverses the pitch of $PANDA and $PAOGI",
    "imu.gyro_sigma_rad_s": "Standard deviation of one yaw rate sample at rest",
    "imu.model": "WitMotion model, needed to turn off its automatic zeroing",
    "base.protocol": "The kind of base; dbc needs only a DBC file and a mapping",
    "base.port": "slcan:PORT, socketcan:can0, or a board's port or udp:ADDRESS; --can overrides it",
    "base.bitrate": "CAN bit rate",
    "base.baud": "Baud rate of an slcan adapter or steering board",
    "base.repeat_s": "Longest pause between commands",
    "base.dbc": "DBC file, relative to the profile that names it",
    "base.send": "What each signal to the base carries",
    "base.speed": "Signals that report the speed",
    "base.steering": "Signals that report the steering angle",
    "base.rear_steering": "Signals that report the rear axle's angle, if it steers",
    "base.inner_wheel": "The reported angle is that of the wheel on the inside of the turn",
    "base.yaw_rate": "Signals that report the yaw rate, in place of steering on a skid steer",
    "base.manual": "A signal that shows when a person has taken over",
    "base.faults": "Signals that show a fault of the base",
    "base.handshake_s": "Time for the base to grant control",
    "base.parking_brake": "Hunter: operate the parking brake",
    "base.request_bytes": "Hunter: the length of its mode and brake frames",
    "base.heartbeat_node": "Amiga: node number for a heartbeat, if one is needed",
    "base.steer_switch": "AgOpenGPS: a steer switch or button is fitted",
    "base.sections": "AgOpenGPS: how many sections follow the implement",
    "base.machine_port": "AgOpenGPS: the machine module's serial port, or udp:ADDRESS",
    "base.listen_port": "AgOpenGPS: the UDP port of this computer to which the board sends",
    "base.rtcm_port": "AgOpenGPS: the board's UDP port for corrections",
    "base.motors.left": "Signal that reports the left motor's speed",
    "base.motors.right": "Signal that reports the right motor's speed",
    "base.motors.unit": "Unit of those signals, and of left_motor and right_motor",
    "base.motors.gear_ratio": "Turns of the motor for one turn of the wheel",
    "base.motors.pole_pairs": "Half the motor's magnets, where the speed is in ERPM as on a VESC",
    "base.motors.mirrored": "The side that a positive speed drives backwards",
    "base.motors.node_ids": "ODrive, VESC: CAN ids of the left and right controllers",
    "base.motors.release_on_cancel": "ODrive, VESC: without a job, let the wheels turn freely",
    "base.motors.odrive_v3": "ODrive: a v3 board, with firmware 0.5",
    "base.motors.brake_current_a": "VESC: brake current at zero speed",
    "ntrip.url": "ntrip://HOST:PORT/MOUNT, or ntrips:// for TLS; empty for no client",
    "ntrip.user": "The account's name; empty if the caster needs none",
    "ntrip.password_file": "A file that holds the password, relative to the profile",
    "ntrip.version": "NTRIP version of the request",
    "ntrip.gga_s": "Time between positions sent to the caster; 0 sends none",
    "ntrip.timeout_s": "Time without corrections before reconnecting",
    "ntrip.ca_file": "PEM certificates to trust in place of the system's",
    "ntrip.rtcm_only": "Forward only valid RTCM 3; false for other formats, such as CMR",
    "ntrip.network": "Treat every base station as virtual, and ignore its moves",
    "lidar.port": "ADDRESS:PORT of this computer, to which the lidar sends",
    "lidar.sender": "The lidar's address; packets from others are ignored",
    "lidar.position_m": _PLACE,
    "lidar.mounting_deg": _MOUNTING,
    "lidar.view_deg": "The azimuths used, from right to left of its own front",
    "lidar.headroom_m": "Returns above this height are ignored",
    "lidar.blind_start_m": "Unseen ground ahead of the nose that is taken as level at the start",
    "scanners.kind": "A Velodyne VLP-16, or one of LDROBOT's planar scanners",
    "scanners.port": "ADDRESS:PORT for a VLP-16, else a serial port; --lidar overrides it",
    "scanners.baud": "Baud rate of a planar scanner",
    "scanners.sender": "A VLP-16's address; packets from others are ignored",
    "scanners.position_m": _PLACE,
    "scanners.mounting_deg": _MOUNTING,
    "scanners.view_deg": "The azimuths used, from right to left of its own front",
    "scanners.headroom_m": "Returns above this height are ignored",
    "scanners.blind_start_m": "As lidar.blind_start_m, for the first VLP-16",
    "trailer.hitch_m": "From the rear axle back to the hitch",
    "trailer.length_m": "From the hitch to the trailer's axle",
    "trailer.tail_m": "Outline behind the trailer's axle",
    "trailer.width_m": "Outline's width",
    "trailer.max_angle_deg": "Hitch angle at which the trailer strikes the machine",
    "trailer.sensor.signal": "MESSAGE.SIGNAL in the base's DBC file",
    "trailer.sensor.port": "Serial port that sends one number a line; used in place of the signal",
    "trailer.sensor.baud": "Serial baud rate",
    "trailer.sensor.zero_counts": "Reading with the trailer in line; calibrate finds it",
    "trailer.sensor.deg_per_count": "Positive if the reading rises in a right turn",
    "trailer.sensor.valid_counts": "A reading outside this range means a broken wire",
    "blade.width_m": "Width of the blade",
    "blade.ahead_m": "Distance ahead of the rear axle",
    "implement.width_m": "Working width",
    "implement.on_delay_s": "Delay from the command until work begins",
    "implement.off_delay_s": "Delay from the command until work ends",
    "control.law": "The steering law",
    "control.observer": "Observe both sideslip angles, in the lenain law",
    "control.prediction": "Anticipate the path's curvature, in the lenain law",
    "control.pursuit_lookahead_m": "How far ahead the pursuit law aims",
    "control.stanley_gain_per_s": "How quickly the stanley law returns to the path",
    "control.stanley_preview_s": "How early the stanley law steers for a bend",
    "control.pursuit_integral_per_m": "The pursuit law's integral gain",
    "control.stanley_integral_per_m": "The stanley law's integral gain",
    "control.pid_kd_per_m": "The pid law's derivative gain",
    "control.pid_derivative_m": "The pid law's derivative gain over its proportional gain",
    "control.pid_integral_per_m": "The pid law's integral gain over its proportional gain",
    "control.pid_filter_m": "Distance below which the pid law's derivative uses the heading",
    "control.pid_preview_s": "How early the pid law steers for a bend",
    "control.lenain_kd_per_m": "How quickly the lenain law returns to the path",
    "control.cruise_speed_m_s": "Speed on paths that state none",
    "control.creep_speed_m_s": "Speed until the heading is found",
    "control.max_lateral_acceleration_m_s2": "Limit that sets the speed in bends",
    "safety.max_start_distance_m": "Farthest from the path that a job may start",
    "safety.max_path_error_m": "Lateral error that stops the machine",
    "safety.max_start_angle_deg": "Largest angle to the path at which a job may start",
    "safety.max_roll_deg": "Roll that stops the machine",
    "safety.max_pitch_deg": "Pitch that stops the machine",
    "safety.require_tilt": "false only for a gyrometer that has no tilt, on level ground",
    "safety.gnss_gap_s": "Longest tolerated gap in the fixes",
    "safety.sensor_timeout_s": "Longest silence of the gyrometer or the base",
    "safety.max_correction_age_s": "Correction age that stops the machine; a warning comes at half",
    "safety.steady_fix_s": "Time that a regained RTK fix must hold before driving",
    "safety.slow_speed_m_s": "Top speed while a fault slows the machine",
    "safety.peer_clearance_m": "Clearance to another robot ahead",
    "safety.peer_side_clearance_m": "Clearance to another robot at the side",
    "safety.resume_after_steady_fix": "Resume automatically after a stop for lost RTK",
    "safety.crop_height_m": "Scanners ignore anything lower, including a person lying down",
    "safety.resume_after_obstacle": "Resume automatically after a stop for what a scanner saw",
    "safety.blind_reverse_speed_m_s": "With scanners: top reverse speed if none looks behind",
    "terrain.max_roll_rate_deg_s": "Roll rate that limits the speed",
    "terrain.max_pitch_rate_deg_s": "Pitch rate that limits the speed",
    "terrain.smoothing_m": "Shortest stretch over which those rates are taken",
    "terrain.suspension_travel_m": "Travel of one wheel, up or down",
    "terrain.friction": "Friction coefficient of the tyres on this ground",
    "terrain.margin_m": "Clearance beside obstacles",
    "terrain.noise_m": "Largest unevenness that is treated as map noise",
    "terrain.deviation_weight": "Path cost of each m² off the line",
    "terrain.speed_weight": "Path cost of each m/s lost over a metre",
    "terrain.change_weight": "Path cost of each m² of change from the present path",
}


# Longer endings first.
_UNITS = {
    "_deg_per_m_s2": "° per m/s²",
    "deg_s_per_count": "°/s a count",
    "deg_per_count": "° a count",
    "_per_m": "1/m",
    "_per_s": "1/s",
    "_m_s2": "m/s²",
    "_deg_s": "°/s",
    "_rad_s": "rad/s",
    "_rad": "rad",
    "_m_s": "m/s",
    "_deg": "°",
    "_kg": "kg",
    "_current_a": "A",
    "_hz": "Hz",
    "_counts": "counts",
    "_bytes": "bytes",
    "bitrate": "bit/s",
    "baud": "bit/s",
    "_m": "m",
    "_s": "s",
}


class ProfileKey(NamedTuple):
    section: str
    name: str
    default: object  # NODEFAULT if it is required
    choices: tuple[object, ...]

    @property
    def dotted(self) -> str:
        return f"{self.section}.{self.name}".lstrip(".")

    @property
    def unit(self) -> str:
        return next((unit for end, unit in _UNITS.items() if self.name.endswith(end)), "")

    @property
    def meaning(self) -> str:
        choices = f" ({', '.join(map(literal, self.choices))})" * (len(self.choices) > 1)
        return KEYS.get(self.dotted, "") + choices


def all_keys(kind: type = Profile, section: str = "") -> Iterator[ProfileKey]:
    """A section's own keys, then those of the sections in it. A signal's mapping is one key."""
    info, inner = inspect.type_info(kind), []
    assert isinstance(info, inspect.StructType)
    for field in info.fields:
        options = field.type.types if isinstance(field.type, inspect.UnionType) else (field.type,)
        first = options[0]
        if isinstance(first, inspect.VarTupleType) and field.name in _LISTS:
            first = first.item_type
        if isinstance(first, inspect.StructType) and first.cls not in (Feedback, Flag):
            inner.append(all_keys(first.cls, f"{section}.{field.name}".lstrip(".")))
        else:
            choices = first.values if isinstance(first, inspect.LiteralType) else ()
            yield ProfileKey(section, field.name, field.default, choices)
    for keys in inner:
        yield from keys


def _tables(profile: Profile) -> Iterator[tuple[str, dict[str, Any] | None, list[ProfileKey]]]:
    """Each section with the profile's values, if it has that section; of a list, each table."""
    whole = msgspec.to_builtins(profile)
    for section, keys in groupby(all_keys(), key=lambda key: key.section):
        table = whole
        for name in filter(None, section.split(".")):
            table = table and table[name]
        listed = list(keys)
        for each in (table or [None]) if section in _LISTS else [table]:
            yield section, each, listed


def _header(section: str) -> str:
    return f"[[{section}]]" if section in _LISTS else f"[{section}]"


def resolved_text(profile: Profile) -> str:
    """A file that gives this very profile."""
    lines = []
    for section, table, keys in _tables(profile):
        if table is not None:
            lines += ["", _header(section)] * bool(section)
            given = (key.name for key in keys if table[key.name] is not None)
            lines += [f"{name} = {literal(table[name])}" for name in given]
    return "\n".join([*lines, ""])


def starting_text(source: str, file: Path) -> str:
    """Extends `source`. What is not a default is written out; the rest is in comments."""
    lines = [
        "# A fieldflock profile. The values that are written out are those of the profile that it",
        "# extends: measure your machine, and put its own in their place. To change any other key,",
        "# take the # from its line, and from its [section] if that has one.",
        "# Then: fieldflock profile check, fieldflock doctor, fieldflock calibrate.",
        f"format = {PROFILE_FORMAT}",
        f"extends = {literal(reference(source, file))}",
    ]
    for section, table, keys in _tables(load_profile(source)):
        if not section:
            continue
        lines += [
            "",
            f"# {SECTIONS.get(section, '')}",
            f"{'# ' * (table is None)}{_header(section)}",
        ]
        for key in keys:
            value = key.default if table is None else table[key.name]
            shown = "..." if value is None or value is NODEFAULT else literal(value)
            # What is special to that machine, such as its tilt limits, must not pass unseen.
            stated = table is not None and value != key.default and section != "base"
            setting = f"{key.name} = {shown}".split("\n")
            setting[0] = f"{setting[0]:{32 if stated else 30}}  # {key.meaning}"
            lines += setting if stated else [f"# {line}" for line in setting]
    return "\n".join([*lines, ""])


def reference_tables() -> str:
    """The last part of docs/profiles.md."""
    lines = []
    for section, keys in groupby(all_keys(), key=lambda key: key.section):
        heading = [f"### `{_header(section)}`", "", SECTIONS.get(section, "")]
        lines += heading if section else ["### At the top"]
        lines += ["", "| Key | Unit | Default | Meaning |", "|---|---|---|---|"]
        for key in keys:
            absent = "required" if key.default is NODEFAULT else "none"
            unset = key.default in (NODEFAULT, None, "", ())
            default = absent if unset else f"`{literal(key.default)}`"
            meaning = key.meaning.replace("$", r"\$")
            lines.append(f"| `{key.name}` | {key.unit} | {default} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def literal(value: object) -> str:
    if isinstance(value, dict):
        pairs = (f"{key} = {literal(item)}" for key, item in value.items() if item is not None)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], dict):
            return "[\n" + "".join(f"    {literal(item)},\n" for item in value) + "]"
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, str):
        text = json.dumps(value.encode(errors="replace").decode(), ensure_ascii=False)
        return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", text)
    return json.dumps(value)


def reference(source: str, beside: Path) -> str:
    """What a file must give as `extends` to mean that profile, wherever it is read from."""
    if source in shipped_profiles():
        return source
    way = os.path.relpath(Path(source).expanduser().resolve(), beside.parent.resolve())
    return f"./{way}" if way in shipped_profiles() else way


def write_new(file: Path, text: str) -> None:
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise UserError(f"{file} already exists. Choose another name.") from None
    except OSError as error:
        raise UserError(f"Cannot write {file}: {error.strerror}.") from None
