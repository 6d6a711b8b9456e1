"""The fault table. Checks only name faults; what each one does is decided here and nowhere else.

stop: zero speed at once, latched until `resume`; no job starts while the cause lasts.
slow: drive on at no more than `safety.slow_speed_m_s`.
warn: tell the operator.
"""

from typing import NamedTuple

from agent.pilot.status import Effect, FaultReport

# What the checks found this tick: each fault's name, with a measurement or "" as its detail.
Findings = dict[str, str]


class Fault(NamedTuple):
    effect: Effect
    cause: str
    advice: str
    blind: bool = False  # the pose or the steering is in doubt: brake with the wheels held
    misleading: bool = False  # the pose filter was fed lies: the heading is found anew
    of_fix: bool = False  # may be resumed from by itself, if the profile allows that


_SKY = "Check the antenna's view of the sky and the correction link."

FAULTS = {
    "gnss_gap": Fault("slow", "Driving by dead reckoning", _SKY),
    "gnss_stale": Fault(
        "stop",
        "No usable position from the receiver",
        "Check its cable, its port and the antenna's view of the sky.",
        of_fix=True,
    ),
    "gnss_stuck": Fault(
        "stop",
        "The receiver repeats one position while the wheels turn",
        "Restart the receiver.",
    ),
    "rtk_lost": Fault("stop", "The position is not steadily RTK fixed", _SKY, of_fix=True),
    "corrections_ageing": Fault("warn", "RTK corrections are late", "Check the correction link."),
    "corrections_old": Fault(
        "stop", "RTK corrections are too old", "Check the correction link.", of_fix=True
    ),
    "position_jump": Fault(
        "stop",
        "The position jumped away from dead reckoning",
        "Check that the base station is unchanged, and where the machine really stands.",
    ),
    "imu_stale": Fault("stop", "No data from the gyrometer", "Check its cable and its port."),
    "imu_stuck": Fault(
        "stop",
        "The gyrometer repeats one reading while moving",
        "Restart it.",
        blind=True,
        misleading=True,
    ),
    "tilt_stale": Fault(
        "stop", "The IMU gives no valid roll and pitch", "Set it to send Euler angles."
    ),
    "odometry_stale": Fault(
        "stop",
        "No wheel speed from the base",
        "Check that it is on, and the bus, its bit rate and the profile's mapping.",
        blind=True,
    ),
    "odometry_wrong": Fault(
        "stop",
        "The wheel speed disagrees with the receiver",
        "Look for spinning wheels or a stuck encoder.",
        blind=True,
        misleading=True,
    ),
    "wheels_reversed": Fault(
        "stop",
        "The wheel speed is opposite to the command",
        "Check the signs in the profile's mapping, and that the machine is not rolling back.",
        blind=True,
        misleading=True,
    ),
    "runaway": Fault(
        "stop",
        "The machine moves faster than commanded",
        "If nobody is driving it by hand, use the emergency stop.",
    ),
    "steering_stale": Fault(
        "stop",
        "No steering angle from the base",
        "Check that it is on, and the bus, its bit rate and the profile's mapping.",
        blind=True,
    ),
    "steering_not_following": Fault(
        "stop",
        "The steering does not follow its commands",
        "Look for a blocked wheel, a failed motor or a stuck sensor.",
        blind=True,
    ),
    "base_fault": Fault("stop", "The base reports a fault", "Clear it on the base."),
    "base_manual": Fault(
        "stop", "The base is under manual control", "Switch it to automatic to drive a job."
    ),
    "can_send_failed": Fault(
        "stop", "Commands do not reach the base", "Check the adapter, the wiring and terminators."
    ),
    "tick_late": Fault(
        "stop", "The control task ran late", "Find what else is loading the computer."
    ),
    "command_not_finite": Fault(
        "stop",
        "A controller gave a number that is not finite",
        "Keep the log and report it: this is a bug.",
        blind=True,
    ),
    "tilt_high": Fault("slow", "The machine is near its tilt limit", "Watch the ground ahead."),
    "tilt": Fault("stop", "The machine tilts too much", "Drive it to flatter ground by hand."),
    "off_path": Fault(
        "stop", "The machine is too far off its path", "Look at the ground and the steering."
    ),
    "wrong_way": Fault(
        "stop", "The machine faces the wrong way for this path", "Turn it round by hand."
    ),
    "heading_not_found": Fault(
        "stop",
        "Creeping did not show the heading",
        "Check that the machine can move and that its wheel speed is right.",
    ),
    "outside_geofence": Fault(
        "stop", "The machine is outside the geofence", "Drive it back inside by hand."
    ),
    "geofence_ahead": Fault(
        "stop",
        "The machine is about to reach the geofence",
        "Check the path, or drive it clear by hand.",
    ),
    "heartbeat_lost": Fault(
        "stop", "The operator's heartbeat is lost", "Restore the link to the operator's computer."
    ),
    "too_fast": Fault("stop", "The machine is too fast to be steered", "Slow down, then resume."),
    "slow_down": Fault("warn", "The machine is too fast for the bend ahead", "Slow down."),
    "reversing": Fault(
        "stop", "The machine is reversing", "Drive forwards along the path, then resume."
    ),
    "no_progress": Fault(
        "stop", "The machine does not advance as commanded", "Look for what holds it back."
    ),
    "no_way_through": Fault(
        "stop", "There is no way through", "Clear it, widen --corridor, or drive past by hand."
    ),
    "no_room_to_start": Fault(
        "stop",
        "Creeping to find the heading could meet an obstacle",
        "Drive 1 m by hand first, or park in the open.",
    ),
    "waiting_for_map": Fault("warn", "Waiting to see the ground", "It drives on once it has."),
    "ground_unknown": Fault(
        "stop", "The ground ahead is not on the map", "Map it, or drive past by hand."
    ),
    "hitch_stale": Fault("stop", "No hitch angle", "Check the sensor's port.", blind=True),
    "hitch_broken": Fault(
        "stop", "The hitch sensor reads outside its range", "Look for a broken wire.", blind=True
    ),
    "hitch_stuck": Fault(
        "stop",
        "The hitch angle does not follow the machine's turns",
        "Check the potentiometer's coupling and its calibration.",
        blind=True,
    ),
    "hitch_angle_high": Fault("warn", "Slowing for the hitch angle", "Plan a wider turn."),
    "jack_knife": Fault(
        "stop", "The trailer is about to jack-knife", "Straighten it by driving forward by hand."
    ),
    "lidar_stale": Fault(
        "stop", "No usable scans from the lidar", "Check its cable, its address and its window."
    ),
    "waiting_for_team": Fault("warn", "Waiting for the team", "It drives on when they do."),
    "peer_in_the_way": Fault("warn", "Another robot is in the way", "It drives on when that does."),
    "team_stop": Fault("stop", "A teammate made a safety stop", "See to it, then resume them all."),
    "team_broken": Fault("stop", "The team has changed", "Resume to go on with those that remain."),
    "link_lost": Fault("stop", "A teammate is no longer heard", "Check its daemon and the WLAN."),
    "name_clash": Fault("stop", "Two robots have the same name", "Give each its own --name."),
    "different_path": Fault("stop", "The leader is on another path", "Give both the same file."),
    "slot_unsafe": Fault("stop", "Its slot is too near a teammate's", "Widen the gap or offset."),
    "obstacle_in_the_way": Fault("warn", "An obstacle is in the way", "Move it, or wait."),
    "no_way": Fault("warn", "The team has no way on", "It tries again. Clear a way, or cancel."),
    "solve_failed": Fault(
        "warn", "The planner gave no plan", "It drives its last plan to the end, and asks again."
    ),
    "team_stalled": Fault("warn", "The team makes no progress", "See to the cause, or cancel."),
    "sweep_given_up": Fault(
        "stop", "The team has made no progress for 2 minutes", "See to the cause, then resume."
    ),
    "teammate_left": Fault("warn", "Going on without a teammate", "Its strip is left unswept."),
    "left_behind": Fault(
        "warn", "The team has gone on without this robot", "Cancel, and give it another job."
    ),
    "trail_broken": Fault(
        "stop", "The leader's trail is broken", "It reversed or lost its fix. Line up and resume."
    ),
    "trail_out_of_reach": Fault(
        "stop", "The leader's trail cannot be joined", "Line up behind the leader and resume."
    ),
    "trail_too_tight": Fault(
        "stop", "The leader turned too tightly for this slot", "Drive round the bend by hand."
    ),
}


def report(name: str, detail: str, active: bool = True) -> FaultReport:
    fault = FAULTS[name]
    cause = f"{fault.cause} ({detail})" if detail else fault.cause
    return FaultReport(name, fault.effect, f"{cause}. {fault.advice}", active)


def with_effect(findings: Findings, effect: Effect) -> Findings:
    return {name: detail for name, detail in findings.items() if FAULTS[name].effect == effect}
