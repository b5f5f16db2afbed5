"""Finds a mark that a model knows, to stand in for one that its training never saw."""

# ruff: noqa: RUF001
import re
import unicodedata
from collections.abc import Callable, Sequence

from tensorvine.encoders.spelling import WordMemo

# Each kind of quotation mark, as it opens and as it closes. The likeliest stand-ins come first.
_DOUBLE_QUOTES = ('""', "“”", "«»", "「」", "„“", "〝〞", "＂＂", "‹›", "『』", "‟〟")
_SINGLE_QUOTES = ("''", "‘’", "‚‛", "＇＇")
_BRACKETS = ("()", "[]", "（）")
_QUOTES = "".join(_DOUBLE_QUOTES + _SINGLE_QUOTES)
_STRAIGHT = "\"'＂＇"
_CLOSING = "”»」〞›』〟’"
# A mark takes the first known one of its own family, and then of those after the space.
_FAMILIES = (
    "-‐‑﹣－− –—",
    "—–―‒⸺⸻ -",
    "•◦▪▫‣⁃●○■ *·-",
    ",，､،、",
    ".。．｡।۔",
    "?？؟‽",
    "!！‼",
    ":：",
    ";；؛",
    "%％٪‰",
)
_CATEGORIES = {"Ps": "([（", "Pe": ")]）", "Pd": "-–—", "Sc": "$€£¥￥₹₽₩"}
_MARK = re.compile(r"[^\w\s]")


class Kin:
    def __init__(self, is_known: Callable[[str], bool]) -> None:
        self._is_known = is_known
        self._stand_ins = WordMemo(self._find)

    def _find(self, mark: str) -> str:
        """Return the mark or its stand-in; or two, where it matters whether a quote opens."""
        if self._is_known(mark):
            return mark
        candidates: Sequence[str]
        if mark in _QUOTES:
            own = _SINGLE_QUOTES if mark in "".join(_SINGLE_QUOTES) else ()
            candidates = *own, *_DOUBLE_QUOTES, *_SINGLE_QUOTES, *_BRACKETS
        else:
            families = (own for own in _FAMILIES if mark in own.partition(" ")[0])
            category = "Ps" if mark in "¿¡" else unicodedata.category(mark)
            candidates = next(families, _CATEGORIES.get(category, "")).replace(" ", "")
        found = next((own for own in candidates if all(map(self._is_known, own))), mark)
        return "".join(dict.fromkeys(found))

    def word(self, word: str) -> str:
        """Respell a word that is a mark. A straight quote is taken to open."""
        if len(word) != 1 or not _MARK.match(word):
            return word
        return self._stand_ins[word][-(word in _CLOSING)]

    def sentence(self, words: Sequence[str]) -> Sequence[str]:
        """Respell every second straight quote as a closing one, if the model tells those apart."""
        for quote in "\"'":
            if len(pair := self._stand_ins[quote]) == 2 and quote in words:
                places = [at for at, word in enumerate(words) if word == quote]
                closing = {*places[1::2], len(words) - 1}.intersection(places)
                words = [pair[1] if at in closing else word for at, word in enumerate(words)]
        return words

    def text(self, text: str, marks: str) -> str:
        """Respell these marks of a text, keeping its length. Spaces tell which quotes open."""
        for mark in marks:
            stand_in = self._stand_ins[mark]
            if len(stand_in) == 2:
                opening = rf"(?<![^\s(\[]){mark}(?=\S)|(?<!\w){mark}(?=\w)"
                if mark not in _STRAIGHT + _CLOSING:
                    opening += rf"|(?<!\S){mark}|{mark}(?=\w)"
                text = re.sub(opening, stand_in[0], text)
            text = text.replace(mark, stand_in[-1])
        return text
