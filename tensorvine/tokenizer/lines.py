"""Tells a line break that the writer meant from one that only wraps the text.

A wrapped line is full: the next word would not have fitted within the width of the lines near it.
"""

# ruff: noqa: RUF001
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tensorvine.tokenizer.characters import CASED, Indices, among
from tensorvine.tokenizer.units import NOTHING, PARAGRAPH, Units, after, before

# Text is wrapped between these widths, and a full line reaches this share of the longest.
_NARROWEST, _WIDEST, _FULL = 28, 130, 0.8
_VERY_WIDE = 240
_NEAR = 3  # lines on each side
# How many characters on each side can bear on a line break.
LINE_CONTEXT = 1000
# What a break adds to the log odds that a sentence ends: one that is no wrap; the same where the
# sentence seems to go on, after a comma or in lower case; and one that may be a wrap.
_STRONG, _FAIR, _WEAK = 13.0, 6.5, 3.0
_RAGGED = 0.6

BULLETS = "-*+•◦▪‣⁃●○■·–"
_NUMBER = r"\d{1,2}(?:\.\d{1,2})*"
_ITEM = rf"(?:[{BULLETS}]|\(?(?:{_NUMBER}|[^\W\d_]|[ivx]{{2,4}})\)|{_NUMBER}\.)"
# A list item may go on for lines, whereas a heading, a table's row, a rule or a fence is just one.
_LAYOUT = re.compile(rf"({_ITEM}[^\S\n]+\S)|#{{1,6}} |\|.*\|[^\S\n]*$|[-=*_`~]{{3,}}\w*\s*$", re.M)


class LineBreaks(NamedTuple):
    units: Indices  # those that end a line
    evidence: Float[np.ndarray, " items"]  # log odds; infinite where the layout leaves no doubt


def line_breaks(units: Units) -> LineBreaks:
    if "\n" not in units.text and "\r" not in units.text:
        return LineBreaks(np.zeros(0, int), np.zeros(0))
    breaks = np.flatnonzero((units.codes == ord("\n")) | (units.codes == ord("\r")))
    closes_line = units.gaps == PARAGRAPH
    closes_line[np.searchsorted(units.starts, breaks) - 1] = True
    last = np.flatnonzero(closes_line)
    first, final = np.append(0, last[:-1] + 1), units.gaps[last] == PARAGRAPH
    starts, characters = units.starts[first], units.characters

    # A Chinese or Japanese character fills two columns, and a line may break after any of them.
    unspaced = characters.unspaced[units.starts] > 0
    wide = np.append(0, unspaced.cumsum())
    margins = np.append(0, breaks + 1)[np.searchsorted(breaks, starts)]
    indent = np.where(before(final), 0, starts - margins)
    widths = indent + units.ends[last] - starts + wide[last + 1] - wide[first]
    gaps = np.flatnonzero((units.gaps != NOTHING) | unspaced)
    first_word = gaps[np.searchsorted(gaps, first)]
    reach = widths + 1 + after(units.ends[first_word] - starts)

    # One long word, such as an address, overflows any width.
    own = np.where(first_word < last, widths, 0)
    paragraph = final.cumsum() - final
    width = np.max([own, *_near(own, paragraph)], axis=0)
    meant = (reach < _FULL * width) | (width > _WIDEST)

    lower = (characters.kinds[starts] == CASED) & ~characters.capitals(starts)
    # Wider text is taken for wrapped only if the line is quite full, and more than that says so.
    peers = np.any([abs(near - widths) < 0.05 * widths for near in _near(own, paragraph)], axis=0)
    quite_full = (reach > 0.98 * width) & (width <= _VERY_WIDE)
    meant &= ~(quite_full & (peers | (after(final) & after(lower))))
    capital, short = after(characters.capitals(starts)), widths < _NARROWEST
    comma = among(characters.plain[units.starts[last]], ",-")
    # A greeting ends in a comma too.
    goes_on = (after(lower) & (width <= _WIDEST)) | (comma & ~short)
    evidence = np.where(goes_on, _FAIR, _STRONG) * meant
    # Lines that were wrapped by hand are ragged.
    evidence[(width <= _WIDEST) & (reach > width / 2) & ~short] *= _RAGGED
    # The longest line of some may only seem full, and hardly any text is wrapped very narrow.
    lone = ~meant & (np.sum(_near(meant & ~final, paragraph), axis=0) >= 2)
    lone &= ~np.any(_near(~meant & ~final & after(lower), paragraph), axis=0)
    narrow = ~meant & (reach < _NARROWEST)
    evidence[lone & capital] = _WEAK
    evidence[narrow] = np.where(capital, _FAIR, _WEAK)[narrow]
    evidence[narrow & capital & ~comma & (width < _NARROWEST)] = _STRONG

    item, alone = np.zeros((2, len(last)), bool)
    marked = (characters.kinds[starts] != CASED) | (units.codes[units.ends[first]] == ord(")"))
    for at in np.flatnonzero(marked & ~unspaced[first]).tolist():
        if found := _LAYOUT.match(units.text, starts[at], units.ends[last[at]]):
            (item if found[1] else alone)[at] = True
    # A wrap may put a dash or a number at the start of a line, but seldom twice.
    listed = item & (np.any(_near(item, paragraph), axis=0) | before(meant | narrow))
    evidence[alone | after(alone | listed)] = np.inf
    return LineBreaks(last[~final], evidence[~final])


def _near(values: np.ndarray, paragraph: Indices) -> list[np.ndarray]:
    """List the values of the nearby lines, with 0 for those beyond the paragraph."""
    padded, numbers = np.pad(values, _NEAR), np.pad(paragraph, _NEAR, constant_values=-1)
    shifts = (slice(at, at + len(values)) for at in range(2 * _NEAR + 1) if at != _NEAR)
    return [padded[shift] * (numbers[shift] == paragraph) for shift in shifts]
