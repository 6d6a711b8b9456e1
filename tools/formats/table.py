"""Picks the reader for a file from a table of formats."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from profiles.errors import UserError
from profiles.text import MEGABYTE, read_text

MAX_BYTES = 100 * MEGABYTE
Content = TypeVar("Content")


@dataclass(frozen=True)
class Format(Generic[Content]):
    name: str
    recognises: Callable[[str], bool]  # from the first character that is not blank
    parse: Callable[[str, str], Content]  # from the text and the file's name


def is_json(text: str) -> bool:
    """Also under a line or two that JSON forbids, so that the message is about those."""
    return any(line.lstrip().startswith("{") for line in text[:1000].split("\n")[:3])


def is_table(text: str) -> bool:
    return not text.startswith("<")


def read_any(file: Path, formats: Sequence[Format[Content]], noun: str) -> Content:
    """The content decides, since files get renamed. The first format to recognise it reads it."""
    text = read_text(file, MAX_BYTES)
    content = text.lstrip()
    if not content:
        raise UserError(f"{file} is empty.")
    for each in formats:
        if each.recognises(content):
            return each.parse(text, str(file))
    names = " or ".join(each.name for each in formats)
    raise UserError(f"{file} is not a {noun} in a format that fieldflock reads: {names}.")
