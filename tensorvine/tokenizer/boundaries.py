"""Corrects the odds of sentences' ends, so that no mark or list marker is a sentence by itself."""

# ruff: noqa: RUF001
import re
import unicodedata

import numpy as np
from jaxtyping import Float

from tensorvine.tokenizer.characters import CASED, DIGIT, Indices, among, marks_in
from tensorvine.tokenizer.lines import BULLETS
from tensorvine.tokenizer.shapes import SUPERSCRIPTS
from tensorvine.tokenizer.units import (
    NOTHING,
    PARAGRAPH,
    SPACE,
    Flags,
    Units,
    after,
    before,
    latest,
)

Odds = Float[np.ndarray, " units"]

_CITATION = re.compile(r"\[(?:\d[\d,;\s\u2013-]{0,40}|(?<=[.?!\"”\]]\[)[\w ?]{1,30})\]")
# A note's number that lost its raised type, and a source in brackets after its sentence.
_NUMBERED = re.compile(r"\d{1,3}(?:[,\u2013-]\d{1,3})*(?=\s+(\w)|\s*$)")
_SOURCE = re.compile(r"\([^\W\d_][^()?!:]{1,80}\s\d{4}[a-z]?(?:[,:][\w. \u2013-]{1,12})?\)")
_MARKER = re.compile(r"\(?(?:\d{1,3}(?:\.\d{1,2})*|[a-zA-Z]|[ivx]{2,4}|[IVX]{2,4})[.)](?=\s)")
_MARKUP = BULLETS + "#—_"
_STOPS = ".?!。？！…"
_QUOTES = "\"'“”‘’«»‹›"


def keep_marks_with_sentences(odds: Odds, units: Units, opens_line: Flags) -> None:
    """Change in place each unit's log odds of ending a sentence."""
    code, kind = units.codes[units.starts], units.characters.kinds[units.starts]
    ends_paragraph = units.gaps == PARAGRAPH
    cited, present = _citations(units, code), marks_in(code)
    trailing = _closing(units, present, opens_line) | cited
    trailing &= ~opens_line | (_of_category(code, present, "Pe") & ~before(ends_paragraph))
    lower = (kind == CASED) & ~units.characters.capitals(units.starts)
    bound = among(code, ",;，、；" + _STOPS) & before(units.gaps == NOTHING)
    goes_on = after((lower | bound) & ~cited)

    # A note shows that a period is no abbreviation's, if it touches it or the word is long.
    after_long = before(units.ends - units.starts > 3)
    noted = among(code, _STOPS) & ((units.gaps == NOTHING) | after_long) & after(cited)
    noted &= odds > -np.inf
    odds[noted] = np.maximum(odds[noted], 2)
    # An opening quote that stands apart, as in French, is easily taken for a closing one.
    apart = _of_category(code, present, "Pi") & (units.gaps != NOTHING) & ~trailing
    led_in = after(apart) & among(code, _STOPS) & (odds > -np.inf)
    odds[led_in] = np.maximum(odds, after(odds))[led_in]
    sure = led_in & after_long & ~after(lower, 2)
    odds[sure] = np.maximum(odds[sure], 2)
    odds[apart] = -np.inf
    # The evidence for an end moves past the marks that trail it.
    led = np.flatnonzero(after(trailing))
    for at in led.tolist():
        if not goes_on[at + 1]:
            odds[at + 1] = max(odds[at], odds[at + 1])
    odds[led] = -np.inf
    smiley = (code == ord(")")) & before(among(code, ":;-="))
    # The sentence goes on in `"Stop!" he said` and `Li [3] found`, and none starts with
    # a comma or a period that touches the word before.
    inside = (trailing & goes_on & ~smiley) | after(bound)
    odds[inside & ~after(opens_line)] = -np.inf

    opens = opens_line | before((odds > 0) | ((odds > -2) & among(code, _STOPS)))
    opens |= (
        before(code == ord(":"))
        & (code == ord("1"))
        & (units.ends - units.starts == 1)
        & before(units.gaps == SPACE)
    )
    marks = among(code, _MARKUP)
    row = latest(~(marks & before(marks & (units.gaps == NOTHING))))
    # A row of dashes or stars that stands apart is a rule, and no marker.
    rule = (row < np.arange(len(row))) & (units.gaps != NOTHING) & (code != ord("#"))
    odds[marks & ~rule & opens[row] & ~after(opens_line)] = -np.inf
    numbered = after((code == ord(".")) | (code == ord(")"))) & (units.ends - units.starts <= 4)
    end = 0
    for at in np.flatnonzero(opens & (numbered | (code == ord("(")))).tolist():
        if at >= end and (marker := _MARKER.match(units.text, units.starts[at])):
            end = int(np.searchsorted(units.starts, marker.end()))
            # After a word, as in "Round 2.", the likelier end says whose number it is.
            if not opens_line[at] and kind[at - 1] == CASED and odds[end - 1] > odds[at - 1]:
                odds[at - 1] = -np.inf
            else:
                odds[at:end] = -np.inf


def _closing(units: Units, marks: str, opens_line: Flags) -> Flags:
    """Find closing brackets and quotes, and the marks that end emphasis or stand for a note."""
    code, kind = units.codes[units.starts], units.characters.kinds[units.starts]
    touches = units.gaps == NOTHING
    spaced_word = ((kind == CASED) | (kind == DIGIT)) & (
        units.characters.unspaced[units.starts] == 0
    )
    # Which way a quote faces differs by language, so the spaces around it decide where they can.
    quotes = among(code, _QUOTES)
    either = quotes | among(code, "_*†‡" + SUPERSCRIPTS)
    leads = touches & (after(spaced_word) | after(either & touches & after(spaced_word)))
    closing = either & before(touches) & ~leads & ~(touches & _of_category(code, marks, "Pi"))
    closing |= _of_category(code, marks, "Pf") & ~touches
    return closing | _of_category(code, marks, "Pe") | (quotes & after(opens_line))


def _of_category(code: Indices, marks: str, category: str) -> Flags:
    return among(code, "".join([own for own in marks if unicodedata.category(own) == category]))


def _citations(units: Units, code: Indices) -> Flags:
    """Find notes such as [3], but not a number that opens an entry of a list of references."""
    kind, touches = units.characters.kinds[units.starts], units.gaps == NOTHING
    stop, raised = among(code, _STOPS), among(code, SUPERSCRIPTS)
    flags = raised & before(stop & touches)[latest(~(raised & before(raised)))]
    # A short or capitalised word before a number is an abbreviation, as in "pp.12" and "Fig.3".
    word = (kind == CASED) & ~units.characters.capitals(units.starts)
    word = (word & (units.ends - units.starts > 3)) | among(code, ")%")
    numbered = (kind == DIGIT) & before(stop & touches) & before(word & touches, 2)
    for pattern, starts in (
        (_CITATION, code == ord("[")),
        (_NUMBERED, numbered),
        (_SOURCE, (code == ord("(")) & before(stop & (units.gaps == SPACE))),
    ):
        for at in np.flatnonzero(starts).tolist():
            found = pattern.match(units.text, units.starts[at])
            if found and not (found.lastindex and found[1].islower()):
                flags[at : np.searchsorted(units.starts, found.end())] = True
    return flags
