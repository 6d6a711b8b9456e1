"""An animated picture in a report, with its controls. Without scripts it plays in a loop."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files

from msgspec import Struct

SPEEDS = (1, 2, 5, 10, 20)


class Caption(Struct, frozen=True):
    at_s: float
    text: str
    colour: str  # of its mark on the slider


class Animation(Struct, frozen=True, kw_only=True):
    """An SVG that CSS animations move. Times are those of the run that it shows."""

    svg: str  # goes into the page as it is, so its maker escapes its text
    length_s: float
    speed: int  # at which it plays by itself, as a multiple of real time
    still_s: float  # what is shown to those who ask for less motion
    captions: Sequence[Caption]


def clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(int(seconds), 60))


def player_html(animation: Animation) -> str:
    length_s, marks, buttons = animation.length_s, [], []
    for caption in animation.captions:
        colour = f"--colour:{escape(caption.colour)}"
        marks.append(f'<i style="left:{100 * caption.at_s / length_s:.1f}%;{colour}"></i>')
        buttons.append(
            f'<li><button data-at="{caption.at_s:.1f}" style="{colour}">'
            f"<b>{clock(caption.at_s)}</b> {escape(caption.text)}</button></li>"
        )
    speeds = "".join(
        f'<option value="{speed}"{" selected" * (speed == animation.speed)}>{speed}&times;</option>'
        for speed in sorted({*SPEEDS, animation.speed})
    )
    style, script = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("player.css", "player.js")
    )
    return (
        f'<div class="player" data-speed="{animation.speed}" data-still="{animation.still_s:.1f}">'
        f"<style>{style}</style>{animation.svg}"
        '<div class="controls" hidden><button class="play">Play</button>'
        f'<div class="reel"><div class="marks">{"".join(marks)}</div>'
        f'<input type="range" min="0" max="{length_s:.1f}" step="0.1" aria-label="Time"></div>'
        '<span class="clock"></span>'
        f'<select aria-label="Playing speed">{speeds}</select></div>'
        f'<ol class="captions">{"".join(buttons)}</ol><script>{script}</script></div>'
    )
