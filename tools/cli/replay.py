"""`fieldflock replay`."""

import json
from importlib.metadata import version
from math import degrees
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from profiles.loader import load_profile, parse_setting
from tools.cli.terminal import ProgressLine, plain
from tools.logs.reader import Log, open_logs
from tools.logs.replay import Verdict, replay


def command(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Log files, or folders of them.")
    ],
    profile: Annotated[
        str | None, typer.Option(help="Use this profile instead of the recorded one.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a profile value. Repeatable."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Run the core again on a log. Exits 0 only if every command is identical."""
    changes = dict(parse_setting(setting) for setting in settings or ())
    other = None if profile is None else load_profile(profile)
    line = ProgressLine()

    def show(log: Log, ticks: int) -> None:
        if ticks % 2000 == 0:
            line.show(f"{ticks} ticks replayed, now in {log.path.name}")

    try:
        verdict = replay(open_logs(logs), other, changes, show)
    finally:
        line.clear()
    if as_json:
        print(json.dumps(msgspec.to_builtins(verdict)))
    else:
        print("\n".join(map(plain, [*verdict.notes, *_explain(verdict)])))
    raise typer.Exit(0 if verdict.identical else 1)


def _explain(verdict: Verdict) -> list[str]:
    lines = []
    if verdict.open_loop:
        changed = verdict.changed_settings
        more = f" and {len(changed) - 6} more" if len(changed) > 6 else ""
        lines += [
            f"The profile differs from the recorded one in {', '.join(changed[:6])}{more}.",
            "This is open loop: the sensors still tell of the recorded drive, so it shows what "
            "would have been commanded, not where the robot would have gone.",
        ]
    first = verdict.first_difference
    if verdict.identical:
        return [*lines, f"Identical: all {verdict.ticks} commands, bit for bit."]
    if not verdict.ticks:
        return [*lines, "Nothing was compared: no tick could be replayed."]
    if first is None:
        return [*lines, f"Incomplete: {verdict.ticks} commands are identical, but that is not all."]
    lines += [
        f"Different: {verdict.differing_ticks} of {verdict.ticks} commands.",
        f"The first is tick {first.tick}, {first.time_s:.1f} s into {first.file}:",
        f"  recorded  {_command(first.recorded)}",
        f"  replayed  {_command(first.replayed)}",
    ]
    for name, size in verdict.largest_differences.items():
        units = {"speed": f"{size:.3g} m/s", "steering": f"{degrees(size):.3g}°"}
        lines.append(f"Largest difference in {name}: {units.get(name, f'{size:.3g}')}")
    if verdict.recorded_versions != [version("fieldflock")]:
        lines.append(
            f"It was recorded by fieldflock {', '.join(verdict.recorded_versions)}; "
            f"this is {version('fieldflock')}."
        )
    elif not verdict.open_loop and max(verdict.largest_differences.values(), default=1) < 1e-6:
        lines.append("So small a difference can be another processor's or numpy's rounding.")
    return lines


def _command(fields: dict[str, Any]) -> str:
    units = {"speed": " m/s", "steering": " rad"}
    return ", ".join(f"{name} {value!r}{units.get(name, '')}" for name, value in fields.items())
