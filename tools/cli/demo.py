"""`fieldflock demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from profiles.errors import UserError
from tools.analysis.report.page import check_destination, write_report
from tools.cli.terminal import ProgressLine
from tools.sim.demo.field import TITLE, field_section, run_field
from tools.sim.demo.sections import PARTS, DemoSection
from tools.sim.parallel import in_background
from tools.sim.report.chapters import SIMULATED
from tools.sim.report.field_picture import SIGNATURE
from tools.sim.report.fieldwork import field_animation

DEFAULT_REPORT = Path("fieldflock-demo/report.html")
ReportOption = Annotated[Path, Option(metavar="FILE", help="Where to write the report.")]
PictureOption = Annotated[
    Path | None, Option(metavar="FILE", help="Also write the replay as an animated .svg.")
]
SeedOption = Annotated[
    int, Option(metavar="N", min=0, help="Of the noise and the lost messages in the field.")
]


def command(
    report: ReportOption = DEFAULT_REPORT, picture: PictureOption = None, seed: SeedOption = 0
) -> None:
    """Let three simulated robots work a field, and write a report with a replay and plots."""
    check_destination(report)
    if picture:
        _check_picture(picture, report)
    with in_background(list(PARTS.values())) as others:
        print(f"{TITLE} (simulated)", flush=True)
        with ProgressLine() as progress:
            record = run_field(seed, lambda share: progress.show(f"Driven: {100 * share:.0f} %"))
        animation = field_animation(record)
        sections = [_shown(field_section(record, animation))]
        for title, result in zip(PARTS, others, strict=True):
            print(f"{title} (simulated)", flush=True)
            sections.append(_shown(result()))
    chapters = [chapter for section in sections for chapter in section.chapters]
    write_report(report, "fieldflock demo", SIMULATED, chapters)
    if picture:
        picture.parent.mkdir(parents=True, exist_ok=True)
        picture.write_bytes(animation.svg.encode())
        print(f"Picture: {picture.resolve()}")
    print(f"Report with plots: {report.resolve()}")
    print("Open it in a browser to see the replay.")
    print("Next: `fieldflock sim` lists more scenarios; `fieldflock bench` runs the real daemon.")
    for section in sections:
        if section.failure:
            raise UserError(f"a run did not end as it should. {section.failure}")


def _check_picture(picture: Path, report: Path) -> None:
    check_destination(picture, SIGNATURE, "picture.svg")
    if picture.suffix.lower() != ".svg":
        raise UserError(f"{picture}: the picture is an SVG, so its name must end in .svg.")
    if picture.resolve() == report.resolve():
        raise UserError(f"--picture and --report both name {picture}. Give each its own file.")


def _shown(section: DemoSection) -> DemoSection:
    print(f"\n{section.table.as_text()}\n", flush=True)
    return section
