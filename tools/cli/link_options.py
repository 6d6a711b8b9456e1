"""Options shared by the verbs that talk to a daemon."""

from typing import Annotated

import typer

RobotOption = Annotated[
    str,
    typer.Option(
        "--robot", envvar="FIELDFLOCK_ROBOT", metavar="ENDPOINT", help="Where the daemon listens."
    ),
]
