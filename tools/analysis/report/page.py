"""A report is a list of chapters, written as one HTML file that needs no network."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path

from msgspec import Struct

from profiles.errors import UserError
from tools.analysis.plots import Picture
from tools.analysis.report.player import Animation, player_html

_SIGNATURE = "<!doctype html>\n<!-- fieldflock report, format 1 -->\n"
_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1f2a24; background: #f6f7f3; margin: 0 }
header { background: #1d3b2c; color: #fff; padding: 2rem 0 1.4rem }
header > *, main, footer { max-width: 58rem; margin: 0 auto; padding: 0 1rem }
header p { color: #cfe3d4; margin-top: .4rem }
nav { margin-top: .8rem }
nav a { color: #fff; margin-right: 1.4rem; display: inline-block }
section { background: #fff; border: 1px solid #e0e4da; border-radius: 8px; margin: 1.5rem 0;
  padding: .4rem 1.6rem 1rem }
.cards { display: flex; flex-wrap: wrap; gap: .8rem; margin: 1rem 0 }
.cards div { flex: 1 1 9rem; background: #eef4ec; border-radius: 6px; padding: .7rem 1rem }
.cards b { display: block; font-size: 1.6rem }
.cards.wordy b { font-size: 1.05rem }
pre { background: #f1f3ee; border-radius: 6px; padding: .5rem .8rem; overflow-x: auto }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .4rem .7rem; border-bottom: 1px solid #e0e4da; text-align: right }
th:first-child, td:first-child, .prose th, .prose td { text-align: left }
.prose td { vertical-align: top; font-size: .92rem }
.prose td:not(:last-child) { white-space: nowrap }
h1, h2, p, .prose td:last-child { overflow-wrap: anywhere }
.prose td:last-child { min-width: 14rem }
figure { margin: 1.4rem 0 }
img { width: 100% }
figcaption, footer { color: #5b675f; font-size: .9rem; padding-bottom: 1rem }
"""


class Cards(Struct, frozen=True):
    """Headline figures, as label and value."""

    items: Sequence[tuple[str, str]]


class Table(Struct, frozen=True):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    prose: bool = False  # words, not figures: to the left, and the last column wraps

    def as_text(self) -> str:
        """Return it for a terminal: the first column to the left, the others to the right."""
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        )


class ShellCommand(Struct, frozen=True):
    """A line for the reader to type."""

    line: str


Block = str | Cards | Table | Picture | Animation | ShellCommand  # a string is a paragraph


class Chapter(Struct, frozen=True):
    title: str
    blocks: Sequence[Block]


def _row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _block(block: Block) -> str:
    match block:
        case str():
            return f"<p>{escape(block)}</p>"
        case ShellCommand(line):
            return f"<pre><code>{escape(line)}</code></pre>"
        case Animation():
            return player_html(block)
        case Cards(items):
            cards = (f"<div><b>{escape(value)}</b>{escape(label)}</div>" for label, value in items)
            kind = "cards wordy" if any(len(value) > 12 for _, value in items) else "cards"
            return f'<div class="{kind}">{"".join(cards)}</div>'
        case Table(header, rows, prose):
            body = "".join(_row(row, "td") for row in rows)
            kind = "table prose" if prose else "table"
            return f'<div class="{kind}"><table>{_row(header, "th")}{body}</table></div>'
        case Picture(svg, caption):
            # As images, plots cannot clash over their ids.
            source = f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
            return (
                f'<figure><img src="{source}" alt="{escape(caption)}">'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )


def render(title: str, lead: str, chapters: Sequence[Chapter]) -> str:
    """Return the page as HTML. All text is escaped here, so callers pass plain text."""
    links, sections = [], []
    for number, chapter in enumerate(chapters, 1):
        heading, blocks = escape(chapter.title), "\n".join(map(_block, chapter.blocks))
        links.append(f'<a href="#chapter-{number}">{heading}</a>')
        sections.append(f'<section id="chapter-{number}"><h2>{heading}</h2>\n{blocks}</section>\n')
    navigation = f"<nav>{' '.join(links)}</nav>" if len(links) > 1 else ""
    return (
        f'{_SIGNATURE}<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n<body>"
        f"<header><h1>{escape(title)}</h1><p>{escape(lead)}</p>{navigation}</header>\n"
        f"<main>{''.join(sections)}</main>"
        f"<footer>Written by fieldflock {version('fieldflock')}.</footer></body></html>\n"
    )


def check_destination(file: Path, signature: str = _SIGNATURE, like: str = "report.html") -> None:
    """Refuse to replace any file but an earlier one of its kind. Call it before long work."""
    if file.is_file():
        with file.open("rb") as existing:
            if existing.read(len(signature)) in (b"", signature.encode()):
                return
    if file.is_dir():
        raise UserError(f"{file} is a folder. Name a file, such as {file / like}.")
    above = next((folder for folder in file.parents if folder.exists()), None)
    if above and not above.is_dir():
        raise UserError(f"Cannot write {file}: {above} is not a folder.")
    if file.exists():
        kind = Path(like).stem
        raise UserError(f"{file} exists and is not a fieldflock {kind}. Move it, or name another.")


def write_report(file: Path, title: str, lead: str, chapters: Sequence[Chapter]) -> None:
    check_destination(file)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(render(title, lead, chapters).encode(errors="replace"))
