"""`fieldflock follow`."""

import signal
import time
from math import isfinite
from pathlib import Path
from typing import Annotated

import typer

from agent.link.endpoints import DEFAULT_ENDPOINT
from profiles.errors import UserError
from tools.cli.link_options import RobotOption
from tools.cli.status import describe_job
from tools.cli.terminal import ProgressLine, plain
from tools.client import NoAnswerError, Robot

POLL_S = 0.2
SILENCE_S = 30.0  # borne while waiting, before giving up


def command(
    file: Annotated[Path, typer.Argument(help="The path: CSV or GeoJSON.")],
    endpoint: RobotOption = DEFAULT_ENDPOINT,
    offset: Annotated[
        float, typer.Option(metavar="M", help="Drive this far left of the path; negative is right.")
    ] = 0.0,
    speed: Annotated[
        float | None, typer.Option(metavar="MAX", help="Never drive faster than this, in m/s.")
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Stay until the job ends. Ctrl-C then stops the robot.")
    ] = False,
) -> None:
    """Drive a path, from where the robot stands to its end."""
    if not isfinite(offset):
        raise UserError(f"--offset must be a number of metres, not {offset}")
    if speed is not None and not (isfinite(speed) and speed > 0):
        raise UserError(f"--speed must be above 0 m/s, not {speed:g}")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Robot(endpoint) as robot:
            job_id = robot.follow(file, offset, speed)
            try:
                print(plain(f"Following {file.name}."), flush=True)
                if wait:
                    print(plain(wait_for_end(robot, job_id)))
            except KeyboardInterrupt:
                raise UserError(f"interrupted, so a stop was sent: {robot.stop()}") from None
    finally:
        signal.signal(signal.SIGTERM, previous)


def wait_for_end(robot: Robot, job_id: str) -> str:
    """Raises UserError if the job ends in any other way than by being finished."""
    progress, heard = ProgressLine(), time.monotonic()
    try:
        while True:
            try:
                status, heard = robot.status().status, time.monotonic()
            except NoAnswerError:
                if time.monotonic() - heard > SILENCE_S:
                    raise UserError(
                        f"no answer from {robot.endpoint} for {SILENCE_S:g} s; "
                        "the robot may still be driving"
                    ) from None
                progress.show("No answer from the robot; it may still be driving.")
                continue
            if status.job is None or status.job.id != job_id:
                raise UserError("the job was cancelled or replaced")
            if status.job.finished:
                return describe_job(status.job)
            if status.mode == "stopped":
                raise UserError(f"stopped at {status.job.driven_m:.1f} m: {status.stop_reason}")
            progress.show(describe_job(status.job))
            time.sleep(POLL_S)
    finally:
        progress.clear()
