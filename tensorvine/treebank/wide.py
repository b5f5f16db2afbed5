"""Recognises UTF-16 and UTF-32 that have no byte-order mark, by the text that they would give.

Almost any bytes decode as UTF-16. But the wrong bytes give a jumble of rare ideographs, symbols
and unassigned code points, whereas real text in any script keeps to its ordinary characters.
"""

import codecs
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

# UTF-32 comes first, as it also decodes as UTF-16.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Each national standard lists its everyday characters first, up to this leading byte.
_EVERYDAY = {"gb2312": 0xD7, "big5": 0xC6, "shift_jis": 0x98, "euc_kr": 0xC8}
# A short text may look ordinary by chance, so it is allowed no odd character.
_LEAST_SHARE, _SHORT_TEXT = 0.8, 16


def wide_encoding(opening: bytes, candidates: Iterable[str], *, whole: bool) -> str | None:
    """Return the candidate under which these bytes are ordinary text, if there is one.

    `whole` says that they are all of the file, and so cannot end inside a character.
    """
    blocks = {}
    for encoding in candidates:
        with suppress(UnicodeDecodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(opening, whole)
            least = _LEAST_SHARE if len(text) >= _SHORT_TEXT else 1
            if text and sum(map(_is_ordinary, text)) >= least * len(text):
                blocks[encoding] = len({ord(character) >> 8 for character in text})
    # A script keeps to few blocks of Unicode, and the wrong byte order scatters it.
    return min(blocks, key=blocks.__getitem__, default=None)


def likelier_order(opening: bytes, family: str) -> str:
    """Choose the byte order of "utf-16" or "utf-32", for bytes that need not be ordinary text."""
    return max(
        (f"{family}-le", f"{family}-be"),
        key=lambda encoding: sum(map(_is_ordinary, opening.decode(encoding, "ignore"))),
    )


@lru_cache(maxsize=1 << 14)
def _is_ordinary(character: str) -> bool:
    if "\u3400" <= character <= "\u9fff" or "\uac00" <= character <= "\ud7af":
        codes = ((character.encode(name, "ignore"), last) for name, last in _EVERYDAY.items())
        return any(len(code) == 2 and code[0] <= last for code, last in codes)
    # ASCII's spaces, digits and punctuation fall among these symbols when they are read in pairs.
    if "\u2000" <= character <= "\u2fff" or "\u3100" <= character <= "\u33ff":
        is_letter = "\u2c00" <= character <= "\u2dff"
        return is_letter or "\u200b" <= character <= "\u201f" or character == "…"
    return character in "\t\n\r" or unicodedata.category(character) not in ("Cc", "Cn", "Co")
