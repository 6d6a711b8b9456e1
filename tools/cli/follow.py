"""`fieldflock follow`."""

from math import isfinite
from pathlib import Path
from typing import Annotated

import typer

from agent.link.endpoints import DEFAULT_ENDPOINT
from agent.link.messages import HEARTBEAT_RANGE_S
from profiles.errors import UserError
from tools.cli.attending import attend, terminating_as_interrupt
from tools.cli.link_options import KeysOption, RobotOption, WaitOption
from tools.client import Robot


def command(
    file: Annotated[Path, typer.Argument(help="The path: CSV or GeoJSON.")],
    endpoint: RobotOption = DEFAULT_ENDPOINT,
    keys: KeysOption = None,
    offset: Annotated[
        float, typer.Option(metavar="M", help="Drive this far left of the path; negative is right.")
    ] = 0.0,
    speed: Annotated[
        float | None, typer.Option(metavar="MAX", help="Never drive faster than this, in m/s.")
    ] = None,
    fence: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A boundary that the whole machine must stay inside."),
    ] = None,
    heartbeat: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Stay, and have the robot stop if it hears nothing from here for this long.",
        ),
    ] = None,
    behind: Annotated[
        str, typer.Option(metavar="NAME", help="Keep station behind this peer; needs --gap.")
    ] = "",
    gap: Annotated[
        float | None,
        typer.Option(metavar="M", help="How far behind: between rear axles, along the path."),
    ] = None,
    wait: WaitOption = False,
) -> None:
    """Drive a path, from where the robot stands to its end."""
    if not isfinite(offset):
        raise UserError(f"--offset must be a number of metres, not {offset}")
    if speed is not None and not (isfinite(speed) and speed > 0):
        raise UserError(f"--speed must be above 0 m/s, not {speed:g}")
    least, most = HEARTBEAT_RANGE_S
    if heartbeat is not None and not least <= heartbeat <= most:
        raise UserError(f"--heartbeat must be {least:g} to {most:g} s, not {heartbeat:g}")
    with terminating_as_interrupt(), Robot(endpoint, keys=keys) as robot:
        job_id = robot.follow(
            file, offset, speed, fence=fence, heartbeat_s=heartbeat, behind=behind, gap_m=gap or 0.0
        )
        attend(robot, f"Following {file.name}.", job_id, heartbeat, wait)
