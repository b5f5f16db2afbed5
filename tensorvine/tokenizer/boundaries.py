"""Corrects the odds of sentences' ends, so that no mark or list marker is a sentence by itself."""

# ruff: noqa: RUF001
import re
import unicodedata

import numpy as np
from jaxtyping import Float

from tensorvine.tokenizer.characters import CASED, DIGIT, OTHER, Indices
from tensorvine.tokenizer.lines import BULLETS
from tensorvine.tokenizer.units import NOTHING, PARAGRAPH, Flags, Units, after, before

Odds = Float[np.ndarray, " units"]

_CITATION = re.compile(r"\[(?:\d[\d,;\s\u2013-]{0,40}|(?<=[.?!\"”\]]\[)[\w ?]{1,30})\]")
_MARKER = re.compile(r"\(?(?:\d{1,3}(?:\.\d{1,2})*|[a-zA-Z]|[ivx]{2,4}|[IVX]{2,4})[.)](?=\s)")
_BULLETS = list(map(ord, BULLETS + "#—"))
_STOPS = list(map(ord, ".?!。？！…"))
_QUOTES = list(map(ord, "\"'“”‘’«»‹›"))


def keep_marks_with_sentences(odds: Odds, units: Units, opens_line: Flags) -> None:
    """Change in place each unit's log odds of ending a sentence."""
    code, kind = units.codes[units.starts], units.characters.kinds[units.starts]
    ends_paragraph = units.gaps == PARAGRAPH
    trailing = _closing(units, code, kind, opens_line) | _citations(units, code)
    trailing &= ~opens_line | (_categories(code, kind, "Pe") & ~before(ends_paragraph))
    lower = (kind == CASED) & ~units.characters.capitals(units.starts)
    goes_on = after(lower | (code == ord(",")) | (code == ord(";")))

    # The evidence for an end moves past the marks that trail it.
    led = np.flatnonzero(after(trailing))
    for at in led.tolist():
        if not goes_on[at + 1]:
            odds[at + 1] = max(odds[at], odds[at + 1])
    odds[led] = -np.inf
    # "Stop!" he said.
    quoted = trailing & np.isin(code, _QUOTES) & before(np.isin(code, _STOPS)) & goes_on
    odds[quoted & ~after(opens_line)] = -np.inf

    opens = opens_line | before((odds > 0) | ((odds > -2) & np.isin(code, _STOPS)))
    marks = np.isin(code, _BULLETS)
    odds[opens & marks & ~after(opens_line)] = -np.inf
    numbered = after((code == ord(".")) | (code == ord(")"))) & (units.ends - units.starts <= 4)
    end = 0
    for at in np.flatnonzero(opens & (numbered | (code == ord("(")))).tolist():
        if at >= end and (marker := _MARKER.match(units.text, units.starts[at])):
            end = int(np.searchsorted(units.starts, marker.end()))
            odds[at:end] = -np.inf


def _closing(units: Units, code: Indices, kind: Indices, opens_line: Flags) -> Flags:
    """Find closing brackets and quotes, and the marks that end emphasis or stand for a note."""
    touches = units.gaps == NOTHING
    spaced_word = ((kind == CASED) | (kind == DIGIT)) & (
        units.characters.unspaced[units.starts] == 0
    )
    # Which way a quote faces differs by language, so the spaces around it decide where they can.
    quotes = np.isin(code, _QUOTES)
    either = quotes | np.isin(code, list(map(ord, "_*¹²³⁰⁴⁵⁶⁷⁸⁹†‡")))
    leads = touches & (after(spaced_word) | after(either & touches & after(spaced_word)))
    closing = either & before(touches) & ~leads & ~(touches & _categories(code, kind, "Pi"))
    closing |= _categories(code, kind, "Pf") & ~touches
    return closing | _categories(code, kind, "Pe") | (quotes & after(opens_line))


def _categories(code: Indices, kind: Indices, category: str) -> Flags:
    marks = np.unique(code[kind == OTHER]).tolist()
    return np.isin(code, [own for own in marks if unicodedata.category(chr(own)) == category])


def _citations(units: Units, code: Indices) -> Flags:
    """Find notes such as [3], but not a number that opens an entry of a list of references."""
    flags = np.zeros(len(code), bool)
    for at in np.flatnonzero(code == ord("[")).tolist():
        if found := _CITATION.match(units.text, units.starts[at]):
            flags[at : np.searchsorted(units.starts, found.end())] = True
    return flags
