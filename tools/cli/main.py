"""Picks the verb, and imports that verb's module alone: `stop` must not wait for numpy."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, NoReturn

from profiles.errors import UserError
from tools.cli.terminal import plain

if TYPE_CHECKING:
    import typer

# Each is a module of this package that holds `command`: a function, or a Typer of sub-verbs.
VERBS = {
    "Try it": ("demo", "sim", "bench", "benchmark"),
    "Set up": ("run", "profile", "doctor", "calibrate", "service", "keys"),
    "Work": ("record", "follow", "formation", "stop", "resume", "cancel", "centre"),
    "Plan": ("path", "plan", "terrain"),
    "Inspect": ("status", "watch", "map", "logs", "report", "replay", "decode"),
}


def build(first_word: str) -> "typer.Typer":
    """The application with one verb if `first_word` is one, else with all of them."""
    import typer

    def show_version(wanted: bool) -> None:
        if wanted:
            from importlib.metadata import version

            print(f"fieldflock {version('fieldflock')}")
            raise typer.Exit

    def root(
        version: bool = typer.Option(
            False, "--version", callback=show_version, is_eager=True, help="Print the version."
        ),
    ) -> None:
        """The onboard agent for off-road and farm robots. Start with: fieldflock demo"""

    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(root)
    verbs = [verb for group in VERBS.values() for verb in group]
    for verb in [first_word] if first_word in verbs else verbs:
        command = import_module(f"tools.cli.{verb}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=verb)
        else:
            app.command(verb)(command)
    return app


def _stop_at_once(words: list[str]) -> None:
    """Sends a plainly spelt `stop` and exits. Loading typer first would add a third to its time."""
    if words[:1] != ["stop"]:
        return
    rest = [
        part for word in words[1:] for part in (word.split("=", 1) if word[:2] == "--" else [word])
    ]
    options = dict(zip(rest[::2], rest[1::2], strict=False))
    if len(rest) % 2 or not options.keys() <= {"--robot", "--keys"}:
        return
    from tools.cli.halting import halt

    halt(
        "stop",
        options.get("--robot", os.environ.get("FIELDFLOCK_ROBOT") or None),
        options.get("--keys"),
    )
    sys.exit(0)


def _fail(message: str) -> NoReturn:
    # Messages quote files and robots, whose text must not reach the terminal as escapes.
    sys.exit("fieldflock: " + "\n".join(map(plain, message.split("\n"))))


def main() -> None:
    # The matrices are tiny: BLAS threads would only spin, and could make replays differ.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        _stop_at_once(sys.argv[1:])
        build(sys.argv[1] if len(sys.argv) > 1 else "")(prog_name="fieldflock")
    except UserError as error:
        _fail(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}")
