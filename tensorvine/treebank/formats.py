"""Tells which format a file has, and how to read and write each."""

import re
from collections.abc import Callable, Iterator
from enum import StrEnum
from itertools import chain, takewhile
from typing import NamedTuple

from tensorvine.treebank import brackets, conllu, partial, tokens
from tensorvine.treebank.blocks import Block, Split, as_lines, paragraphs
from tensorvine.treebank.dialects import HEADER
from tensorvine.treebank.pauses import Paused
from tensorvine.treebank.sentences import Sentence


class Format(StrEnum):
    TEXT = "text"
    TOKENS = "tokens"
    CONLLU = "conllu"
    BRACKETS = "brackets"
    PARTIAL = "partial"


class Reading(NamedTuple):
    """How to read a format. Blocks are split off first, so that a fault spoils only one."""

    split: Split
    parse: Callable[[Block], Sentence]
    description: str


READINGS = {
    Format.CONLLU: Reading(paragraphs, conllu.parse_block, "CoNLL-U or CoNLL-X"),
    Format.BRACKETS: Reading(brackets.split, brackets.parse_block, "bracketed trees"),
    Format.PARTIAL: Reading(partial.split, partial.parse_block, "partly bracketed sentences"),
    Format.TOKENS: Reading(tokens.split, tokens.parse_block, "tokens, one sentence a line"),
}
WRITERS: dict[Format, Callable[[Sentence], str]] = {
    Format.CONLLU: Sentence.to_conllu,
    Format.BRACKETS: lambda sentence: sentence.to_brackets() + "\n",
}

# These are loose, so that a damaged row gets the reader's error, which says what is wrong with it.
_LIKE_A_ROW = re.compile(r"\d+(?:[.-]\d+)?\t|(?:[^\t]*\t){7,8}_|\d+ .* _ (?:.* )?_(?: |$)")
_WHOLE_ROW = re.compile(r"\d+(?:\t[^\t]*){9}[ \t]*$")
_SPACED_ROW = re.compile(r" *\d+(?: +\S+){2} +[A-Z]+(?: +\S+){2} +\d+ +[a-z:]+(?: +\S+){2}\s*$")
_CONLLU_COMMENT = re.compile(r"#\s*(?:sent_id|text|newdoc|newpar|global\.columns)\b")
# Prose never has a numbered row of several columns, a comment's key, or a leaf inside a phrase.
_SURE_ROW = re.compile(r"\d+(?:[.-]\d+)?(?:\t[^\t]*){5}|.*\s_(?:\s|$)")
_SURE_COMMENT = re.compile(r"#\s*(?:(?:sent_id|text|global\.columns|new\w+ id)\s*=|new\w+\s*$)")
_SURE_TREE = re.compile(
    r"\(\s*+[^\s()]*+\s*+\(\s*[^\s()]+\s+[^\s()]+\s*\)|\([A-Z]++\s*+\([A-Z]++ [^()]++\)"
)
_ROWS_TO_JUDGE_BY, _PIECES_TO_JUDGE_BY, _LONGEST_ROW = 40, 16, 4000


def peek(
    pieces: Iterator[str], source: str, suffices: Callable[[Block], bool] = lambda _: False
) -> tuple[Block, Iterator[str]]:
    """Return a file's opening, from its first line that is not blank, and all its pieces again.

    Where the input pauses, its whole lines so far are the opening, if that `suffices`.
    """
    first: list[str] = []
    unbroken = 0
    for piece in pieces:
        first.append(piece)
        if isinstance(piece, Paused):
            lines, end, _ = "".join(first).rpartition("\n")
            opening, is_full = _opening([lines + end], source)
            if is_full or suffices(opening):
                return opening, chain(first, pieces)
        elif (unbroken := unbroken + 1) == _PIECES_TO_JUDGE_BY:
            break
    return _opening(first, source)[0], chain(first, pieces)


def _opening(pieces: list[str], source: str) -> tuple[Block, bool]:
    """Return the first lines, and whether they are as many as are wanted."""
    seen: list[str] = []
    rows = 0
    for line in as_lines(piece.replace("\r", "") for piece in pieces):
        seen.append(line)
        rows += bool(line.strip()) and not line.startswith("#")
        if rows == _ROWS_TO_JUDGE_BY:
            break
    blank = next((at for at, line in enumerate(seen) if line.strip()), len(seen))
    return Block(seen[blank:], source, blank + 1), rows == _ROWS_TO_JUDGE_BY


def detect(opening: Block, *, prose: bool = False) -> Format:
    """Guess the format from most of the lines, so that no one line misleads. Tokens count as text.

    With `prose`, a doubtful case is text, because "(AP Photo)" read as a tree would lose a word.
    """
    # A spreadsheet may have put quotes around the cells and comments of CoNLL-U.
    lines = [
        line.replace('"', "") if line.startswith('"#') or '"\t' in line else line
        for line in opening.lines
    ]
    rows = [line for line in lines if line.strip() and not line.startswith("#")]
    comment = _SURE_COMMENT if prose else _CONLLU_COMMENT
    starts = [row[:_LONGEST_ROW] for row in rows]  # the patterns are slow on a long line
    comments = takewhile(lambda line: line.startswith("#"), lines)
    if any(map(HEADER.match, comments)):
        return Format.CONLLU
    if any(map(_WHOLE_ROW.match, starts)) or any(map(comment.match, lines[:1])):
        return Format.CONLLU
    if 2 * sum(_is_like_a_row(start, sure=prose) for start in starts) > len(rows):
        return Format.CONLLU
    joined = " ".join(rows)
    trees = brackets.looks_like_trees(joined) and (not prose or _SURE_TREE.search(joined))
    return Format.BRACKETS if trees else Format.TEXT


def _is_like_a_row(line: str, *, sure: bool) -> bool:
    if _SPACED_ROW.match(line):
        return True
    return bool(_LIKE_A_ROW.match(line) and (not sure or _SURE_ROW.match(line)))
