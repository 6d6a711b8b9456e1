"""The options of the commands that take a file of roads."""

from typing import Annotated

from typer import Option

RobotsOption = Annotated[
    int | None,
    Option(metavar="N", help="How many drive in `column` (5), or how many ploughs sweep `roads`."),
]
WidthOption = Annotated[
    float | None,
    Option(metavar="M", help="Of the roads that state none.", show_default="by lanes, or by kind"),
]
VergeOption = Annotated[
    float | None,
    Option(
        metavar="M",
        help="Ground that ploughs drive on, round the roads that state no verge.",
        show_default="1.5",
    ),
]
