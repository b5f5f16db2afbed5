"""A document that is still to be parsed, and how a Python program gives a stream of them."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank.encodings import BYTE_ORDER_MARK
from tensorvine.treebank.sentences import Sentence
from tensorvine.treebank.text import Passage, from_pieces

_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_LIKE_A_SENTENCE = re.compile(r"\S\s+\S|\w[.!?。]\s*$")


class Record(NamedTuple):
    """One text and its id."""

    id: Any
    text: str | None  # None if it has its sentences already
    source: str  # names it in an error, and tells its sentences from those of its neighbours
    offset: int = 0  # from which its words' offsets count
    one_sentence: bool = False
    sentences: list[Sentence] | None = None  # if the input had them, so that none are to be found
    file: str | None = None  # if the output is to say which it came from
    error: str | None = None  # why it was skipped, if it only holds the place of what was

    def passages(self) -> Iterable[Passage]:
        if self.text is None:
            return []
        if not self.one_sentence:
            return from_pieces([self.text], self.source, offset=self.offset)
        text = self.text.replace(BYTE_ORDER_MARK, " ").rstrip()
        return [Passage(text, self.source, 1, self.offset, True, one_sentence=True)] if text else []


def text_problem(text: str) -> str | None:
    """Say what a string holds that no text does, if anything."""
    if not (found := _NOT_TEXT.search(text)):
        return None
    if found[0] == "\0":
        return f"found a NUL character, which is not text, at offset {found.start()}"
    return f"U+{ord(found[0]):04X} at offset {found.start()} is half of a surrogate pair"


def from_text(text: object, text_id: object, source: str) -> Record:
    if not isinstance(text, str):
        raise UserError(f"expected a string, found {_described(text)}", source)
    if problem := text_problem(text):
        raise UserError(problem, source)
    return Record(text_id, text, source)


def from_texts(texts: Any) -> Iterator[Record]:
    """Stream the records of what `pipe` was given. What is no stream of texts is refused now."""
    if isinstance(texts, str):
        raise UserError("pipe takes many texts; for one, call parser(text)")
    if hasattr(texts, "columns"):
        raise UserError(
            'pipe takes no whole table; give it table["text"], or zip(table["id"], table["text"])'
        )
    if isinstance(texts, bytes | bytearray) or not isinstance(texts, Iterable):
        raise UserError(f"expected an iterable of texts, found {type(texts).__name__}")
    # A dict and a pandas Series have ids of their own, so their values are never pairs.
    pairs = texts.items() if hasattr(texts, "items") else _paired(texts)
    return (from_text(text, own, _place(at, own)) for at, (own, text) in enumerate(pairs))


def _paired(items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    warned = False
    for position, item in enumerate(items):
        if isinstance(item, str) or not _is_pair(item):
            yield position, item
            continue
        label, text = item
        if not warned and (warned := _looks_mistaken(item)):
            warnings.warn(
                f"pipe takes (id, text) pairs, so at position {position} the text is {text!r:.60} "
                f"and {label!r:.60} is its id; for a list of words, call parse",
                stacklevel=1,
            )
        yield label, text


def _looks_mistaken(pair: Any) -> bool:
    """Return whether a pair is rather `(text, id)`, as spaCy has it, or a list of two words."""
    label, text = pair
    if not isinstance(label, str) or (isinstance(text, str) and not text.strip()):
        return False
    if isinstance(text, str) and _LIKE_A_SENTENCE.search(text):
        return False
    are_words = isinstance(pair, list) and len(label) > 1 and f"{label}{text}".isalpha()
    return are_words or bool(_LIKE_A_SENTENCE.search(label))


def _place(position: int, label: object) -> str:
    is_position = type(label) is int and label == position
    return f"the text at position {position}" + ("" if is_position else f" (id {label!r:.60})")


def _is_pair(item: Any) -> bool:
    if isinstance(item, Sequence):
        return len(item) == 2 and not isinstance(item, bytes | bytearray)
    return getattr(item, "shape", None) == (2,)  # a row of an array


def _described(value: object) -> str:
    shown = f"{value!r:.60}"
    if value is None or re.fullmatch(r"nan|<NA>|NaT|np\.float\d+\(nan\)", shown):
        return f"a missing value ({shown}); leave it out, or give an empty string"
    if isinstance(value, Mapping):
        return f"{shown}; give (id, text) pairs"
    return f"{type(value).__name__} {shown}"
