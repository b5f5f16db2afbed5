"""Tells which format a file has."""

import re
from enum import StrEnum

from tensorvine.treebank.files import Block


class Format(StrEnum):
    TEXT = "text"
    TOKENS = "tokens"
    CONLLU = "conllu"
    BRACKETS = "brackets"


# Loose on purpose: a damaged row should get the reader's error, which says what is wrong with it.
_CONLLU_ROW = re.compile(r"[\d.-]+\t|(?:[^\t]*\t){7}|\d+ .* _(?: |$)")
_BRACKETS = re.compile(r"\s*\(\s*[^\s()]*\s*\(")


def detect(first: Block) -> Format:
    """Judge by a file's first block. Tokens cannot be told from text."""
    rows = [line for line in first.lines if not line.startswith("#")]
    if not rows or any(_CONLLU_ROW.match(row) for row in rows):
        return Format.CONLLU
    return Format.BRACKETS if _BRACKETS.match(" ".join(rows[:3])) else Format.TEXT
