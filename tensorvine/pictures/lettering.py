"""Text in a picture: how it is escaped, how much room it needs, and which way it runs."""

import html
import re
import unicodedata
from collections.abc import Iterable
from functools import cache, lru_cache

# Control characters, and the others that XML forbids.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")

# The viewer picks the font, so widths are bounds: in ems, enough for DejaVu Sans, a wide one.
_WIDTHS = {
    character: ems
    for characters, ems in {
        " 'ijlIJ.,:;/\\|": 0.34,
        "ftr!()[]-": 0.42,
        'csz"?*_`': 0.56,
        "abdeghknopquvxy0123456789${}EFLPSTY": 0.64,
        "ABCDGHKNOQRUVXZ&": 0.79,
        "wM#+<=>^~": 0.87,
        "mW%@жмфшщыю": 1.0,
        "ЖФШЩЫЮЉЊǄǅǆǇǈǊǋǱǲǳŒ‰": 1.4,
        "‱⸺﷼": 2.0,
        "⸻ﷺﷻ": 3.0,
        "﷽": 12.0,
    }.items()
    for character in characters
}
_SCRIPT_WIDTHS = {
    **dict.fromkeys(["LATIN", "GREEK", "CYRILLIC", "HEBREW", "THAI", "LAO"], 0.72),
    **dict.fromkeys(["ARABIC", "ARMENIAN", "DEVANAGARI"], 0.9),
    **dict.fromkeys(["CJK", "HIRAGANA", "KATAKANA", "HANGUL", "IDEOGRAPHIC", "FULLWIDTH"], 1.05),
    **dict.fromkeys(["TAMIL", "MALAYALAM", "MYANMAR", "SINHALA", "EGYPTIAN"], 1.6),
    "CUNEIFORM": 3.0,
}
_OTHER_WIDTH = 1.3


def visible(text: str) -> str:
    """Spell out each unprintable character as a Python escape."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def escaped(text: str) -> str:
    """Escape text for XML and HTML."""
    return html.escape(visible(text))


def width(text: str, size: float) -> float:
    return size * _text_ems(text)


@lru_cache(maxsize=4096)
def _text_ems(text: str) -> float:
    # An accented letter is as wide as the plain one.
    return sum(map(_ems, unicodedata.normalize("NFD", visible(text))))


@cache
def _ems(character: str) -> float:
    if character in _WIDTHS:
        return _WIDTHS[character]
    category, name = unicodedata.category(character), unicodedata.name(character, "")
    if category in ("Mn", "Cf") or name.startswith(("HANGUL JUNGSEONG", "HANGUL JONGSEONG")):
        return 0.0
    return _SCRIPT_WIDTHS.get(name.partition(" ")[0], _OTHER_WIDTH) + 0.2 * (category == "Lu")


def direction(text: str) -> int:
    """Return 1 if the first letter runs left to right, -1 if right to left, and 0 for none."""
    for kind in map(unicodedata.bidirectional, text):
        if kind in ("L", "R", "AL"):
            return 1 if kind == "L" else -1
    return 0


def right_to_left(forms: Iterable[str]) -> bool:
    return sum(map(direction, forms)) < 0
