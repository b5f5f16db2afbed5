"""Tells which format a file has, and how to read and write each."""

import re
from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum
from itertools import chain
from typing import NamedTuple

from tensorvine.treebank import brackets, conllu, tokens
from tensorvine.treebank.files import Block, paragraphs
from tensorvine.treebank.sentences import Sentence


class Format(StrEnum):
    TEXT = "text"
    TOKENS = "tokens"
    CONLLU = "conllu"
    BRACKETS = "brackets"


class Reading(NamedTuple):
    """Lines are split into blocks first, so that a fault spoils one sentence and not the file."""

    split: Callable[[Iterable[str], str], Iterator[Block]]
    parse: Callable[[Block], Sentence]
    description: str


READINGS = {
    Format.CONLLU: Reading(paragraphs, conllu.parse_block, "CoNLL-U or CoNLL-X, with tags"),
    Format.BRACKETS: Reading(brackets.split, brackets.parse_block, "bracketed trees"),
    Format.TOKENS: Reading(tokens.split, tokens.parse_block, "tokens, one sentence a line"),
}
WRITERS: dict[Format, Callable[[Sentence], str]] = {
    Format.CONLLU: Sentence.to_conllu,
    Format.BRACKETS: lambda sentence: sentence.to_brackets() + "\n",
}

# Loose on purpose: a damaged row should get the reader's error, which says what is wrong with it.
_CONLLU_ROW = re.compile(r"[\d.-]+\t|(?:[^\t]*\t){7}|\d+ .* _(?: |$)")
_CONLLU_COMMENT = re.compile(r"#\s*(?:[\w.]+\s*=|newdoc|newpar)")
# Opening brackets down to a first (TAG word), or an opening that no tokeniser would write.
_BRACKETS = re.compile(
    r"(?:\s*+\(\s*+[^\s()]*+)*\s*+\([^\s()]+\s+[^\s()]+\s*(?:\)|$)|\s*\([^\s()]+\s*\([^\s()]"
    r"|\s*\(\s*\([^\s()]+\s*\(",
    re.ASCII,
)
_ROWS_TO_JUDGE_BY = 20


def peek(lines: Iterator[str], source: str) -> tuple[Block, Iterator[str]]:
    """The start of a file's first paragraph, and all the file's lines again."""
    seen: list[str] = []
    opening: list[str] = []
    rows = 0
    for line in lines:
        seen.append(line)
        if line.strip():
            opening.append(line)
            rows += not line.startswith("#")
        if rows == _ROWS_TO_JUDGE_BY or (rows and not line.strip()):
            break
    first = seen.index(opening[0]) + 1 if opening else 1
    return Block(opening, source, first), chain(seen, lines)


def detect(opening: Block) -> Format:
    """Tokens cannot be told from text."""
    rows = [line for line in opening.lines if not line.startswith("#")]
    if _BRACKETS.match(" ".join(rows)):
        return Format.BRACKETS
    if any(map(_CONLLU_ROW.match, rows)) or any(map(_CONLLU_COMMENT.match, opening.lines[:1])):
        return Format.CONLLU
    return Format.TEXT
