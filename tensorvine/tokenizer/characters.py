"""What Unicode says of each character, as arrays. Saved models depend on all of this."""

import sys
import unicodedata
from functools import lru_cache
from zlib import crc32

import numpy as np
from jaxtyping import Bool, Int, UInt64

# The kinds of characters. A mark, which includes the joiner, belongs to the character before it.
SPACE, CASED, CASELESS, DIGIT, SYMBOL, FLAG, OTHER, MARK, JOINER = range(1, 10)
_KINDS = {"Ll": CASED, "Lu": CASED, "Lt": CASED, "Lo": CASELESS, "Nd": DIGIT}
_KINDS |= dict.fromkeys(("So", "Sm", "Cn"), SYMBOL) | dict.fromkeys(("Mn", "Mc", "Me", "Cf"), MARK)
_EXCEPTIONS = (
    (0x200B, 0x200B, OTHER),  # the zero-width space
    (0x200D, 0x200D, JOINER),
    (0x2080, 0x2089, DIGIT),  # subscripts
    (0x1160, 0x11FF, MARK),  # the vowels and finals of decomposed Hangul
    (0xD7B0, 0xD7FF, MARK),
    (0xFF9E, 0xFF9F, MARK),  # the voicing of half-width kana
    (0x1F3FB, 0x1F3FF, MARK),  # skin tones
    (0x1F1E6, 0x1F1FF, FLAG),  # two of these make a flag
)
# Text is typeset more often than treebanks are.
_PLAIN = dict(zip("\u2018\u2019\u201c\u201d\u201e\u2010\u2011", '\'\'"""--', strict=True))

# A row for each code point, filled in when it is first met.
_TABLE = np.zeros((sys.maxunicode + 1, 4), np.int32)
_LOWER_CASE = crc32(b"Ll") >> 1
_BASE = 0x9E3779B97F4A7C15

Indices = Int[np.ndarray, " items"]
Hashes = UInt64[np.ndarray, " items"]


def folded(text: str) -> str:
    """Lower the case and make quotes plain, keeping the number of characters."""
    return text.lower() if text.isascii() else "".join([_PLAIN.get(c, c.lower()[0]) for c in text])


def kind_of(character: str) -> int:
    if character.isspace():
        return SPACE
    special = (kind for first, last, kind in _EXCEPTIONS if first <= ord(character) <= last)
    return next(special, _KINDS.get(unicodedata.category(character), OTHER))


def is_unspaced(character: str) -> bool:
    """Tell whether a character is Chinese or Japanese, where lines break anywhere."""
    wide = unicodedata.east_asian_width(character) in "WF"
    wide &= kind_of(character) in (CASELESS, OTHER)
    return wide and not unicodedata.name(character, "").startswith("HANGUL")


def _row(character: str) -> tuple[int, int, int, int]:
    kind, shape = kind_of(character), unicodedata.category(character)
    plain = "0" if kind == DIGIT else folded(character)
    if kind == DIGIT:
        shape = "Nd"
    elif shape == "Lo":
        shape = unicodedata.name(character, "").partition(" ")[0]  # the script
    elif shape[0] == "P":
        shape = unicodedata.category(plain)
    return kind, ord(plain), crc32(shape.encode()) >> 1, is_unspaced(character)


def code_points(text: str) -> Indices:
    return np.frombuffer(text.encode("utf-32-le"), np.uint32)


def among(codes: Indices, characters: str) -> Bool[np.ndarray, " items"]:
    return _members(characters).take(codes, mode="clip")


@lru_cache(maxsize=64)
def _members(characters: str) -> Bool[np.ndarray, " codes"]:
    """The last item is false, and answers for all higher code points."""
    codes = code_points(characters)
    return np.bincount(codes, minlength=int(codes.max(initial=0)) + 2) > 0


def marks_in(codes: Indices) -> str:
    """List the different characters that are punctuation or symbols."""
    kinds = _kinds(codes)
    return "".join(map(chr, np.unique(codes[(kinds == OTHER) | (kinds == SYMBOL)]).tolist()))


def _kinds(codes: Indices) -> Indices:
    kinds = _TABLE[:, 0][codes]
    if kinds.all():
        return kinds
    for code in np.unique(codes[kinds == 0]).tolist():
        _TABLE[code] = _row(chr(code))
    return _TABLE[:, 0][codes]


class Characters:
    def __init__(self, text: str) -> None:
        self.text, codes = text, code_points(text)
        _kinds(codes)
        self.kinds, self.plain, self.shapes, self.unspaced = _TABLE.take(codes, 0).T.copy()
        # A polynomial hash modulo 2 ** 64: sums of prefixes give that of any span in one step.
        powers = np.full(len(codes) + 1, _BASE, np.uint64).cumprod()
        self._inverses = np.full(len(codes) + 1, pow(_BASE, -1, 1 << 64), np.uint64).cumprod()
        self._sums = np.zeros_like(powers)
        np.cumsum(powers[:-1] * (self.plain + 1).astype(np.uint64), out=self._sums[1:])

    def capitals(self, places: Indices) -> Bool[np.ndarray, " items"]:
        return (self.kinds[places] == CASED) & (self.shapes[places] != _LOWER_CASE)

    def hashes(self, starts: Indices, ends: Indices) -> Hashes:
        """Hash the folded spelling of each span of characters."""
        return (self._sums[ends] - self._sums[starts]) * self._inverses[starts]
