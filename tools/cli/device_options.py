"""The options that name a machine and its ports, spelt as `fieldflock run` has them."""

from collections.abc import Sequence
from typing import Annotated

import typer

from profiles.loader import load_profile, override, parse_setting
from profiles.schema import Profile

ProfileOption = Annotated[
    str,
    typer.Option(
        envvar="FIELDFLOCK_PROFILE", metavar="NAME|FILE", help="A shipped profile, or a TOML file."
    ),
]
GnssOption = Annotated[
    str | None, typer.Option(envvar="FIELDFLOCK_GNSS", metavar="PORT", help="The receiver's port.")
]
ImuOption = Annotated[
    str | None, typer.Option(envvar="FIELDFLOCK_IMU", metavar="PORT", help="The IMU's port.")
]
CanOption = Annotated[
    str | None,
    typer.Option(
        envvar="FIELDFLOCK_CAN", metavar="BUS", help="The base: slcan:PORT, socketcan:can0, ..."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a profile value. Repeatable."),
]


def profile_with(
    source: str,
    gnss: str | None,
    imu: str | None,
    can: str | None,
    settings: Sequence[str] | None = None,
) -> Profile:
    changes = dict(parse_setting(setting) for setting in settings or ())
    ports = {"gnss.port": gnss, "imu.port": imu, "base.port": can}
    changes |= {key: port for key, port in ports.items() if port}
    return override(load_profile(source), changes)
