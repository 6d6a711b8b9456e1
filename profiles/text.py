"""The one place that turns a user's file into text, however it was saved."""

import codecs
import re
from pathlib import Path

from profiles.errors import UserError

MEGABYTE = 1_000_000
GARBLED = re.compile(r"^[^#\n]*?([^\0-\x7f]{3}|[ÂÃ][\x80-\xbf])", re.MULTILINE)  # not in comments
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(file: Path, max_bytes: int = MEGABYTE, words_matter: bool = False) -> str:
    """The file's text, with every kind of line end as a line feed.

    Text that is not Unicode is read as Windows-1252. Where `words_matter`, and not only numbers,
    text that does not look Western in that code page is refused.
    """
    try:
        with file.open("rb") as stream:
            too_large = file.stat().st_size > max_bytes
            data = b"" if too_large else stream.read(max_bytes + 1)  # a pipe has no size
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}.") from None
    if too_large or len(data) > max_bytes:
        raise UserError(f"{file} is larger than the limit of {max_bytes / MEGABYTE:g} MB.")
    encoding = wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every code page; only names and comments can come out wrong.
        text = "\0" if encoding else data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        if words_matter and (garbled := GARBLED.search(text)):
            line = text.count("\n", 0, garbled.start()) + 1
            raise UserError(
                f"{file}, line {line}: the text's encoding is unclear. Save the file as UTF-8."
            ) from None
    if "\0" in text:
        raise UserError(f"{file} is not a text file, or is damaged. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by where the zero bytes of ASCII characters fall."""
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    zeros = tuple(head[lane::4].count(0) > len(head) / 8 for lane in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(zeros)
