"""Reads a profile by name or from a file."""

import tomllib
from pathlib import Path

import msgspec

from profiles.schema import Profile


def load_profile(source: str) -> Profile:
    """`source` is the name of a shipped profile, or a TOML file."""
    file = Path(__file__).with_name(f"{source}.toml")
    return msgspec.convert(tomllib.loads(file.read_text()), Profile)
