"""Options shared by the verbs that talk to a daemon."""

from pathlib import Path
from typing import Annotated

import typer

from agent.link.endpoints import DEFAULT_ENDPOINT

ROBOT_HELP = "Where the daemon listens, or the name of a robot whose key is known."

RobotOption = Annotated[
    str, typer.Option("--robot", envvar="FIELDFLOCK_ROBOT", metavar="ENDPOINT", help=ROBOT_HELP)
]
RobotsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--robot",
        envvar="FIELDFLOCK_ROBOT",
        metavar="ENDPOINT",
        help=f"{ROBOT_HELP} Repeatable.",
        show_default=DEFAULT_ENDPOINT,
    ),
]
KeysOption = Annotated[
    Path | None,
    typer.Option(
        "--keys",
        envvar="FIELDFLOCK_KEYS",
        metavar="DIR",
        help="The key folder.",
        show_default="~/.config/fieldflock/keys",
        readable=False,
    ),
]
WaitOption = Annotated[
    bool, typer.Option("--wait", help="Stay until the job ends. Ctrl-C then stops the robot.")
]
