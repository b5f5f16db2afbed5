"""Where a word stands in its text, as CoNLL-U's MISC column records it.

A token has `TokenRange=start:end`. The words of a multiword token are placed by their forms, and
have a `WordRange=start:end` of their own only where the forms would place them wrongly.
"""

import re
import unicodedata
from collections.abc import Sequence

Offsets = tuple[int, int]

_RANGE = re.compile(r"(?:^|\|)(?:Token|Word)Range=([0-9]{1,18}):([0-9]{1,18})(?:\||$)")
_SPACES = re.compile(r"\s+")


def recorded_offsets(misc: str) -> Offsets | None:
    found = _RANGE.search(misc)
    return (int(found[1]), int(found[2])) if found else None


def inner_offsets(token: str, words: Sequence[str], start: int, end: int) -> list[Offsets]:
    """Place a multiword token's words from the forms and the token's range, without the text.

    Forms are in NFC, so the range's length tells whether the text was in NFC or in NFD.

    Example:
        >>> inner_offsets("Bob's", ["Bob", "'s"], 4, 9), inner_offsets("du", ["de", "le"], 0, 2)
        ([(4, 7), (7, 9)], [(0, 2), (0, 2)])
    """
    written = token if len(token) == end - start else unicodedata.normalize("NFD", token)
    if len(written) != end - start:
        return [(start, end)] * len(words)
    return _offsets_in(written, token, words, start)


def inner_miscs(written: str, token: str, words: Sequence[str], start: int) -> list[str]:
    """Return the MISC of each word of a multiword token, which is "_" for nearly all of them.

    Words are placed by their forms, so one needs a `WordRange` only where normalisation has moved
    it inside its token.

    Args:
        written: The token as it stands in the text, before any normalisation.
        token: The token's form.
        words: Its words' forms.
        start: Where the token starts in its source.

    Example:
        >>> half_composed = "Ne\\u0301gré's"
        >>> inner_miscs(half_composed, "Négré's", ["Négré", "'s"], 0)
        ['WordRange=0:6', 'WordRange=6:8']
    """
    if written != token:
        true = _offsets_in(written, token, words, start)
        if true != inner_offsets(token, words, start, start + len(written)):
            return [f"WordRange={first}:{last}" for first, last in true]
    return ["_"] * len(words)


def _offsets_in(written: str, token: str, words: Sequence[str], start: int) -> list[Offsets]:
    """Place the words in the token as it was written. One that is not there gets all of it."""
    whole, found = (start, start + len(written)), _spelled_out(token, words)
    if written == token:
        return [(start + own[0], start + own[1]) if own else whole for own in found]
    places = {}  # from a place in the form to that in the text
    for place in range(len(written) + 1):
        prefix = unicodedata.normalize("NFC", _SPACES.sub(" ", written[:place]))
        if token.startswith(prefix):
            places[len(prefix)] = start + place
    return [
        (places[own[0]], places[own[1]]) if own and places.keys() >= set(own) else whole
        for own in found
    ]


def _spelled_out(token: str, words: Sequence[str]) -> list[Offsets | None]:
    """Find the words with which the token begins, and then those with which it ends."""
    found: list[Offsets | None] = [None] * len(words)
    left, right = 0, len(token)
    for at, word in enumerate(words):
        if not token.startswith(word, left):
            break
        found[at] = left, left + len(word)
        left += len(word)
    for at in reversed(range(len(words))):
        if found[at] or not token.endswith(words[at], 0, right):
            break
        found[at] = right - len(words[at]), right
        right -= len(words[at])
    return found
