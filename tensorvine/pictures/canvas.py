"""SVG shapes. They carry their own style, so they look the same in any page and change none."""

from collections.abc import Iterable
from enum import Enum
from math import ceil
from typing import NamedTuple

from tensorvine.pictures import lettering

MARGIN = 12
PAPER = "#fff"


class Ink(Enum):
    """Colours that the colour-blind can tell apart. `WRONG` and `GOLD` differ in stroke too."""

    WORD = "#1f2328"
    PLAIN = "#24584a"
    QUIET = "#656d76"
    WRONG = "#c4320a"
    GOLD = "#0b5cd5"


_TINTS = {Ink.WRONG: "#ffe6dc", Ink.GOLD: "#e1edff"}
_STROKES = {Ink.WRONG: ' stroke-width="2.2"', Ink.GOLD: ' stroke-dasharray="5 3"'}


class Font(NamedTuple):
    name: str
    size: int
    boxed: bool = False  # on a patch of paper, which hides the lines behind it

    def width(self, text: str) -> float:
        return lettering.width(text, self.size) + 6 * self.boxed


WORD, NOTE = Font("word", 16), Font("note", 12)
TAG, RELATION = Font("tag", 10, boxed=True), Font("relation", 11, boxed=True)
PHRASE = Font("phrase", 12, boxed=True)


class Picture(NamedTuple):
    shapes: str
    width: int
    height: int


class Canvas:
    """Collects shapes. x runs to `width` in the reading direction, and y down without limit."""

    def __init__(self, width: float, *, mirrored: bool = False) -> None:
        self._width, self._mirrored = width, mirrored
        self._top = self._bottom = 0.0
        self._lines: list[str] = []
        self._texts: list[str] = []

    def text(self, x: float, y: float, text: str, font: Font, ink: Ink, tip: str = "") -> None:
        """Draw text centred on the point, in front of every line."""
        x, reach = self._across(x), font.size * 0.7
        self._cover(y - reach, y + reach)
        if font.boxed:
            wide = font.width(text)
            self._texts.append(
                f'<rect x="{_n(x - wide / 2)}" y="{_n(y - reach)}" width="{_n(wide)}" '
                f'height="{_n(2 * reach)}" rx="3" fill="{_TINTS.get(ink, PAPER)}"/>'
            )
        turned = ' direction="rtl"' * (lettering.direction(text) < 0)
        shape = (
            f'<text class="{_classes(font.name, ink)}" x="{_n(x)}" y="{_n(y + reach / 2)}" '
            f'font-size="{font.size}" fill="{ink.value}"{turned}>{lettering.escaped(text)}</text>'
        )
        self._texts.append(f"<g>{_title(tip)}{shape}</g>" if tip else shape)

    def note(self, x: float, y: float, text: str) -> None:
        """Draw a remark that starts at the point."""
        self._cover(y - 9, y + 9)
        self._texts.append(
            f'<text class="tv-note" x="{_n(x)}" y="{_n(y + 4)}" font-size="{NOTE.size}" '
            f'fill="{Ink.QUIET.value}" text-anchor="start">{lettering.escaped(text)}</text>'
        )

    def line(self, name: str, steps: Iterable[tuple[float, float]], ink: Ink) -> None:
        points = [(self._across(x), y) for x, y in steps]
        self._cover(*(y for _, y in points))
        self._lines.append(_path(name, "M" + "L".join(_point(*at) for at in points), ink))

    def arrow(
        self,
        start: float | None,
        end: float,
        foot: float,
        crest: float,
        ink: Ink,
        strength: float,
        name: str = "arc",
    ) -> None:
        """Draw an arc from `start` to `end`, or with no `start` a straight arrow from the crest."""
        self._cover(foot, crest)
        end, away = self._across(end), 1 if crest > foot else -1
        neck = foot + 6 * away
        course = f"M{_point(end, crest)}"
        if start is not None:
            start = self._across(start)
            turn, bend = 8 if end > start else -8, crest - 8 * away
            course = (
                f"M{_point(start, foot)}V{_n(bend)}"
                f"Q{_point(start, crest)} {_point(start + turn, crest)}H{_n(end - turn)}"
                f"Q{_point(end, crest)} {_point(end, bend)}"
            )
        shaft = _path(name, f"{course}V{_n(neck)}", ink)
        head = f'<path d="M{_point(end, foot)}l-3.2 {7 * away}h6.4z" fill="{ink.value}"/>'
        # Even an arc of probability 0 must stay visible.
        faded = f' opacity="{0.2 + 0.8 * strength:.2f}"' * (strength < 1)
        self._lines.append(f"<g{faded}>{shaft}{head}</g>")

    def picture(self) -> Picture:
        shift = _point(MARGIN, ceil(MARGIN - self._top))
        shapes = "\n".join([*self._lines, *self._texts])
        return Picture(
            f'<g transform="translate({shift})">\n{shapes}\n</g>',
            ceil(self._width) + 2 * MARGIN,
            ceil(self._bottom - self._top) + 2 * MARGIN,
        )

    def _across(self, x: float) -> float:
        return self._width - x if self._mirrored else x

    def _cover(self, *heights: float) -> None:
        self._top, self._bottom = min(self._top, *heights), max(self._bottom, *heights)


def svg_opening(width: int, height: int) -> str:
    """Open an SVG with its own background, so that it can be read on a dark page too."""
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif" '
        'text-anchor="middle" direction="ltr" stroke-width="1.2">\n'
        f'<rect width="{width}" height="{height}" rx="6" fill="{PAPER}"/>\n'
    )


def as_svg(picture: Picture) -> str:
    return f"{svg_opening(picture.width, picture.height)}{picture.shapes}\n</svg>"


def moved_down(picture: Picture, distance: int) -> str:
    return f'<g transform="translate(0 {distance})">{picture.shapes}</g>\n'


def stacked(upper: Picture, lower: Picture) -> Picture:
    shapes = upper.shapes + moved_down(lower, upper.height)
    return Picture(shapes, max(upper.width, lower.width), upper.height + lower.height)


def _path(name: str, course: str, ink: Ink) -> str:
    style = f'fill="none" stroke="{ink.value}"{_STROKES.get(ink, "")}'
    return f'<path class="{_classes(name, ink)}" d="{course}" {style}/>'


def _title(tip: str) -> str:
    return f"<title>{lettering.escaped(tip)}</title>"


def _classes(name: str, ink: Ink) -> str:
    return f"tv-{name} tv-{ink.name.lower()}" if ink in _TINTS else f"tv-{name}"


def _point(x: float, y: float) -> str:
    return f"{_n(x)} {_n(y)}"


def _n(number: float) -> str:
    return f"{number:z.1f}".removesuffix(".0")
