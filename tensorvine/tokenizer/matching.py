"""Finds the strings of a user's exceptions in a text."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from tensorvine.tokenizer.addresses import addresses
from tensorvine.tokenizer.characters import CASED, CASELESS, DIGIT, MARK, is_unspaced, kind_of
from tensorvine.tokenizer.exceptions import UserRule, parsed_rule

# Rules are looked up by their first piece, so that many rules take no longer than one.
_PIECE = re.compile(r"[A-Za-z0-9]+|\S")


class Found(NamedTuple):
    rule: UserRule
    tokens: list[tuple[int, int]]  # where each starts and ends


class Exceptions:
    def __init__(self, lines: Iterable[str] = ()) -> None:
        """`lines` is what `read_exceptions` gave."""
        self._rules: dict[str, list[tuple[str, list[int], UserRule]]] = defaultdict(list)
        for rule in sorted(map(parsed_rule, lines), key=lambda rule: -len(rule.string)):
            for form in ("NFC", "NFD"):
                string = _plain(unicodedata.normalize(form, rule.string))
                tokens = [rule.string] if rule.is_multiword else rule.tokens
                sizes = [len(unicodedata.normalize(form, own.replace(" ", ""))) for own in tokens]
                entries = self._rules[_PIECE.findall(string)[0]]
                if (entry := (string, [0, *accumulate(sizes)], rule)) not in entries[-1:]:
                    entries.append(entry)

    def find(self, paragraphs: Sequence[str]) -> Iterator[Found]:
        """Yield the longest matches from the left, placed as `find_units` lays the text out."""
        offset = 0
        for paragraph in paragraphs if self._rules else ():
            for rule, tokens in self._in_paragraph(_plain(paragraph)):
                yield Found(rule, [(offset + start, offset + end) for start, end in tokens])
            offset += len(paragraph) + 1

    def _in_paragraph(self, text: str) -> Iterator[Found]:
        done, in_address = 0, None
        for piece in _PIECE.finditer(text):
            if piece[0] not in self._rules or (start := piece.start()) < done:
                continue
            if in_address is None:
                in_address = {
                    at for first, last in addresses(text) for at in range(first + 1, last)
                }
            for string, edges, rule in self._rules[piece[0]]:
                end = _end_of(string, text, start)
                if end and not any(at in in_address or _in_word(text, at) for at in (start, end)):
                    places = [at for at in range(start, end) if not text[at].isspace()]
                    yield Found(rule, [(places[a], places[b - 1] + 1) for a, b in pairwise(edges)])
                    done = end
                    break


def _plain(text: str) -> str:
    return text.replace("\u2019", "'")


def _end_of(string: str, text: str, start: int) -> int | None:
    """A space in the string matches any spaces."""
    end = start
    for word in string.split(" "):
        if end > start:
            gap = text[end : end + 80]
            if not gap[:1].isspace():
                return None
            end += len(gap) - len(gap.lstrip())
        if not text.startswith(word, end):
            return None
        end += len(word)
    return end


def _in_word(text: str, place: int) -> bool:
    """Tell whether a cut here would part a character from its marks, or a word between spaces."""
    if not 0 < place < len(text):
        return False
    left, right = text[place - 1], text[place]
    if kind_of(right) >= MARK:
        return True
    spelled = all(kind_of(own) in (CASED, CASELESS, DIGIT, MARK) for own in (left, right))
    return spelled and not (is_unspaced(left) or is_unspaced(right))
