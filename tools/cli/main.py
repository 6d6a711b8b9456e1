"""Picks the verb, and imports that verb's module alone: `stop` must not wait for numpy."""

import os
import sys
from importlib import import_module
from typing import NoReturn

import typer

from profiles.errors import UserError
from tools.cli.terminal import plain

# Each is a module of this package that holds `command`: a function, or a Typer of sub-verbs.
VERBS = {
    "Try it": ("demo", "sim", "bench"),
    "Set up": ("run",),
    "Work": ("record", "follow", "stop", "resume", "cancel"),
    "Inspect": ("status", "decode"),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"fieldflock {version('fieldflock')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """The onboard agent for off-road and farm robots. Start with: fieldflock demo"""


def build(first_word: str) -> typer.Typer:
    """The application with one verb if `first_word` is one, else with all of them."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    verbs = [verb for group in VERBS.values() for verb in group]
    for verb in [first_word] if first_word in verbs else verbs:
        command = import_module(f"tools.cli.{verb}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=verb)
        else:
            app.command(verb)(command)
    return app


def _fail(message: str) -> NoReturn:
    # Messages quote files and robots, whose text must not reach the terminal as escapes.
    sys.exit("fieldflock: " + "\n".join(map(plain, message.split("\n"))))


def main() -> None:
    # The matrices are tiny: BLAS threads would only spin, and could make replays differ.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        build(sys.argv[1] if len(sys.argv) > 1 else "")(prog_name="fieldflock")
    except UserError as error:
        _fail(str(error))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}")
