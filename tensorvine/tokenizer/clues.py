"""Finds where a sentence goes on although it seems to end, by the classes of the words nearby."""

# ruff: noqa: RUF001
import re

import numpy as np

from tensorvine.tokenizer.characters import CASED, DIGIT, among
from tensorvine.tokenizer.lexicon import ABBREVIATION, COMMON, OPENER, WordClasses
from tensorvine.tokenizer.units import NOTHING, SPACE, Flags, Units, after, before

_OPEN_BRACKET = re.compile(r"\((?:[^()]*[,;]\s)?$")
_LABEL = re.compile(r"\d{1,3}[A-Z][.,;)]")
# With fewer speech words than this, too little text was counted to rule any word out.
_MANY_SPEECH_WORDS = 20


def unlisted_abbreviations(units: Units, lexicon: WordClasses) -> Flags:
    """Mark shortened words, as in "Supt. Hall", "J. K. Li", "(cf. Li)" and "apt. 4B,"."""
    kind, sizes = units.characters.kinds[units.starts], units.ends - units.starts
    capital, code = units.characters.capitals(units.starts), units.codes[units.starts]
    flags = (kind == CASED) & (sizes <= 5) & (units.gaps == NOTHING)
    flags &= after((code == ord(".")) & (units.gaps == SPACE)) & after(capital | (kind == DIGIT), 2)
    flags &= before((units.gaps != NOTHING) | (code == ord("(")))
    flags &= capital | before(among(code, "(,;")) | after(kind == DIGIT, 2)
    initial = flags & capital & (sizes == 1) & bool(lexicon.words)
    flags &= (sizes > 1) | (initial & before(initial, 2))
    for at in np.flatnonzero(flags).tolist():
        word, start = units.form(at), units.starts[at]
        if (following := lexicon.of(units.form(at + 2))) == OPENER:
            flags[at] = False
        elif initial[at]:
            continue
        elif capital[at]:
            # The network has learned to doubt shorter words, among which are many names.
            likely = len(word) == 4 or (len(word) == 5 and following != COMMON)
            flags[at] = likely and not lexicon.of(word) and lexicon.shortens(word.lower())
        else:
            flags[at] = (
                len(word) <= 3
                and lexicon.of(word) != OPENER
                and bool(
                    _OPEN_BRACKET.search(units.text, max(0, start - 80), start)
                    or _LABEL.match(units.text, units.starts[at + 2])
                )
            )
    return flags


def dotted_names(units: Units, lexicon: WordClasses) -> Flags:
    """Mark the periods of domains such as Amazon.De, which differ from "Bob.He" by the words."""
    capital, touches = units.characters.capitals(units.starts), units.gaps == NOTHING
    sizes = units.ends - units.starts
    flags = (units.codes[units.starts] == ord(".")) & touches & bool(lexicon.words)
    between = flags & before(capital & touches & (sizes > 3))
    flags = between & after(capital & (sizes == 2))
    for at in np.flatnonzero(flags).tolist():
        flags[at] = max(lexicon.of(units.form(at - 1)), lexicon.of(units.form(at + 1))) < OPENER
    return flags | (between & after(flags, 2))


def before_speech_tags(units: Units, lexicon: WordClasses) -> Flags:
    """Mark the closing quotes after which a name and a speech word say who spoke."""
    code, speech = units.codes[units.starts], lexicon.speech_words
    flags = among(code, "\"'”’»") & (units.gaps == SPACE) & before(among(code, "?!—…"))
    flags &= before(units.gaps == NOTHING) & after(units.characters.capitals(units.starts))
    for at in np.flatnonzero(flags).tolist():
        start = units.starts[at + 1]
        *names, word, stop = _tag(units.text[start : start + 80])
        flags[at] = (
            bool(names and lexicon.words)
            and lexicon.of(names[0]) != OPENER
            and all(lexicon.of(own[:-1]) >= ABBREVIATION for own in names if own[-1] == ".")
            and (word in speech or (bool(stop) and len(speech) < _MANY_SPEECH_WORDS))
        )
    return flags


def _tag(text: str) -> list[str]:
    """List the capitalised words that open a text, the next word, and any mark that stops there."""
    words = text.split()[:5]
    for at, word in enumerate(words):
        if word[0].islower():
            bare = word.rstrip(".,;:")
            return [*words[:at], bare, word[len(bare) :]]
        if not (word[0].isupper() and (word[-1].isalpha() or word[-1] == ".")):
            break
    return ["", ""]
