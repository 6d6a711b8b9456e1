"""`fieldflock record`: turns the daemon's trail into a path file."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from math import copysign, cos, hypot, inf, radians, remainder
from pathlib import Path
from typing import Annotated

import typer

from agent.link.endpoints import DEFAULT_ENDPOINT
from agent.link.messages import TrailPoint
from profiles.errors import UserError
from tools.cli.link_options import KeysOption, RobotOption
from tools.cli.options import DurationOption, ForceOption, check_duration
from tools.cli.terminal import ProgressLine, plain
from tools.client import NoAnswerError, RefusedError, Robot
from tools.plans.saving import check_destinations

SPACING_M = 0.1
MOVING_M_S = 0.03  # below this, the sign of the speed is noise
GAP_S = 0.35
POLL_S = 0.2
EARTH_RADIUS_M = 6_371_000.0  # a sphere is good enough to space points


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The CSV file to write.")],
    endpoint: RobotOption = DEFAULT_ENDPOINT,
    keys: KeysOption = None,
    duration: DurationOption = None,
    force: ForceOption = False,
) -> None:
    """Teach a path while someone drives by hand. This never moves the robot."""
    from tools.formats.path_csv import PathCsvWriter

    check_duration(duration)
    _check_target(file, force)
    progress = ProgressLine()
    with ExitStack() as stack:
        writer: PathCsvWriter | None = None

        def write(lat: float, lon: float, speed: float) -> None:
            nonlocal writer
            # Opened late, so that a recording of nothing replaces nothing.
            writer = writer or stack.enter_context(closing(PathCsvWriter(file, force)))
            writer.add(lat, lon, speed)

        recording = Recording(write, progress.say)
        ending = stack.enter_context(_ending_on_signal())
        stack.callback(progress.clear)
        robot = stack.enter_context(Robot(endpoint, keys=keys))
        _record(robot, recording, progress, ending, duration or inf)
    if not recording.points:
        raise UserError(
            f"nothing was written to {file}: the robot did not move with an RTK fixed position "
            "and a known heading"
        )
    gaps = f"; gaps: {recording.gaps}, check them before following it" if recording.gaps else ""
    print(plain(f"Wrote {recording.points} points, {recording.length_m:.1f} m, to {file}{gaps}."))


class Recording:
    """Thins the trail to a point every SPACING_M, and keeps the stop points of reversals."""

    def __init__(
        self, write: Callable[[float, float, float], None], warn: Callable[[str], None]
    ) -> None:
        self._write = write
        self._warn = warn
        self.points = 0
        self.gaps = 0
        self.length_m = 0.0
        self._previous: TrailPoint | None = None
        self._written: TrailPoint | None = None
        self._tip: TrailPoint | None = None  # as far as the present leg has come
        self._speed = 0.0  # the last on that leg; its sign is the leg's direction
        self._turning = False
        self._restarted = False

    def note_restart(self) -> None:
        self._restarted = True

    def add(self, point: TrailPoint) -> None:
        self._look_for_gap(point)
        self._tip = self._tip or point
        if abs(point.speed_m_s) < MOVING_M_S:
            if not self._turning:
                self._tip = point
            return
        if point.speed_m_s * self._speed <= 0:
            # A machine that rocks back as it brakes has not begun a new leg.
            self._turning = True
            if _distance(self._tip, point) < SPACING_M:
                return
            self._speed = self._speed or point.speed_m_s
            self.finish()
        self._tip, self._speed, self._turning = point, point.speed_m_s, False
        if self._written is None or _distance(self._written, point) >= SPACING_M:
            self._keep(point)

    def finish(self) -> None:
        """Writes the point at which the present leg ended."""
        if self._speed and self._tip and self._tip is not self._written:
            self._keep(self._tip)

    def _keep(self, point: TrailPoint) -> None:
        self._write(point.lat, point.lon, copysign(max(abs(self._speed), 0.1), self._speed))
        self.length_m += _distance(self._written or point, point)
        self.points += 1
        self._written = point

    def _look_for_gap(self, point: TrailPoint) -> None:
        previous, self._previous = self._previous, point
        restarted, self._restarted = self._restarted, False
        if previous is None or not (restarted or point.time_s - previous.time_s > GAP_S):
            return
        if not self.points:
            self._tip = None  # the path has not begun: it begins after the gap
            return
        self.gaps += 1
        cause = (
            "the daemon restarted"
            if restarted
            else f"no trusted position for {point.time_s - previous.time_s:.1f} s"
        )
        self._warn(
            f"Gap of {_distance(previous, point):.1f} m at {self.length_m:.1f} m "
            f"({previous.lat:.7f}, {previous.lon:.7f}): {cause}. `follow` would cut across it."
        )


def _record(
    robot: Robot,
    recording: Recording,
    progress: ProgressLine,
    ending: threading.Event,
    duration: float,
) -> None:
    beginning = robot.trail()
    run, number = beginning.run, beginning.first
    progress.say("Recording. Drive the path, then press Ctrl-C.")
    heard = time.monotonic()
    end, last_round = heard + duration, False
    while not last_round:
        last_round = ending.wait(min(POLL_S, end - time.monotonic())) or time.monotonic() >= end
        try:
            while (reply := robot.trail(number)).points or reply.run != run:
                if reply.run != run:
                    run, number = reply.run, 0
                    recording.note_restart()
                    continue
                for point in reply.points:
                    recording.add(point)
                number, heard = reply.first + len(reply.points), time.monotonic()
                if not reply.more:
                    break
            waiting = "waiting for an RTK fixed position and a heading"
        except (NoAnswerError, RefusedError):
            waiting = "no answer from the robot, which keeps ten minutes"
        silence = time.monotonic() - heard
        note = f"; {waiting}" if silence > 1 else ""
        progress.show(f"{recording.points} points, {recording.length_m:.1f} m{note}")
    recording.finish()
    if silence > 1 and recording.points:
        recording.gaps += 1
        progress.say(f"The last {silence:.0f} s are missing from the path ({waiting}).")


def _check_target(file: Path, force: bool) -> None:
    """Before the drive, not after it."""
    check_destinations([file], [], force)
    if file.suffix.lower() in (".json", ".geojson"):
        raise UserError(f"{file}: a recording is CSV; give it a name that ends in .csv")
    if not os.access(file if file.exists() else file.parent, os.W_OK):
        raise UserError(f"cannot write {file}: permission denied")


@contextmanager
def _ending_on_signal() -> Iterator[threading.Event]:
    ending = threading.Event()

    def end(*_: object) -> None:
        # From a thread: the handler may have interrupted `wait` while it held the event's lock.
        threading.Thread(target=ending.set).start()

    previous = {number: signal.signal(number, end) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield ending
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _distance(one: TrailPoint, other: TrailPoint) -> float:
    east = remainder(other.lon - one.lon, 360) * cos(radians(one.lat))
    return EARTH_RADIUS_M * radians(hypot(east, other.lat - one.lat))
