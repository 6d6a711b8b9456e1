"""`fieldflock run`."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from agent.link.endpoints import DEFAULT_ENDPOINT
from profiles.errors import UserError


def command(
    profile: Annotated[str, typer.Option(help="A shipped profile's name, or a TOML file.")],
    name: Annotated[str, typer.Option(help="This robot's name.")] = "robot",
    gnss: Annotated[str | None, typer.Option(metavar="PORT", help="The receiver's port.")] = None,
    imu: Annotated[str | None, typer.Option(metavar="PORT", help="The IMU's port.")] = None,
    can: Annotated[
        str | None, typer.Option(metavar="BUS", help="The base: slcan:PORT, socketcan:can0, ...")
    ] = None,
    state_dir: Annotated[
        Path | None,
        typer.Option(help="Where the job is kept.", show_default="~/.local/state/fieldflock/NAME"),
    ] = None,
    listen: Annotated[
        str, typer.Option(metavar="ENDPOINT", help="Where operators reach it; loopback only.")
    ] = DEFAULT_ENDPOINT,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a profile value. Repeatable."),
    ] = None,
) -> None:
    """Run the daemon that drives one robot."""
    from agent.runtime.process import run_daemon
    from profiles.loader import load_profile, override, parse_setting

    if not re.fullmatch(r"\w[\w.-]{0,31}", name):
        raise UserError(f"--name must be 1 to 32 letters, digits, '_', '-' or '.', not {name!r}")
    changes = dict(parse_setting(setting) for setting in settings or ())
    ports = {"gnss.port": gnss, "imu.port": imu, "base.port": can}
    changes |= {key: port for key, port in ports.items() if port is not None}
    machine = override(load_profile(profile), changes)
    raise typer.Exit(run_daemon(machine, name, state_dir or _default_state_folder(name), listen))


def _default_state_folder(name: str) -> Path:
    root = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(root) / "fieldflock" / name
