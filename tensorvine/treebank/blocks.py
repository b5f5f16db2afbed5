"""Cuts text into lines, and lines into one block for each sentence, in bounded memory.

A fault, such as a bad byte, stays in the text as a surrogate until its block is parsed. So it
spoils one sentence and not the file.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank.dialects import EMPTY_ROW, HEADER, PLAIN, Dialect
from tensorvine.treebank.encodings import BYTE_ORDER_MARK, bad_byte

LONGEST_LINE, LARGEST_BLOCK = 20_000_000, 100_000_000  # in characters
MOST_WORDS = 2_000_000  # the most words, and the most lines, of one sentence
# These surrogates replace text that was past a limit.
LONG_LINE, LARGE_BLOCK = "\udbfe", "\udbff"


class Block(NamedTuple):
    """The lines of one sentence, without their line ends."""

    lines: list[str]
    source: str
    line: int  # the number of the first line
    dialect: Dialect = PLAIN  # of CoNLL-U only

    def check(self) -> None:
        """Raise `UserError` for the first fault that reading left in the text."""
        text = "\n".join(self.lines)
        try:
            text.encode()
        except UnicodeEncodeError as error:
            line = self.line + text.count("\n", 0, error.start)
            raise UserError(_problem(text, error.start), self.source, line) from None

    def check_words(self, words: int) -> None:
        if words > MOST_WORDS:
            problem = f"the sentence has more than {MOST_WORDS:,} words; split it"
            raise UserError(problem, self.source, self.line)


# A function from a file's lines and its name to its blocks.
Split = Callable[[Iterable[str], str], Iterator[Block]]


def _problem(text: str, place: int) -> str:
    if text[place] == LONG_LINE:
        return (
            f"the line has more than {LONGEST_LINE:,} characters; split it (only raw text, "
            "--from text, may have longer lines)"
        )
    if text[place] == LARGE_BLOCK:
        limits = f"{MOST_WORDS:,} lines or {LARGEST_BLOCK:,} characters"
        return f"the sentence that starts here does not end within {limits}; split it"
    return bad_byte(text, place)


def as_lines(pieces: Iterable[str]) -> Iterator[str]:
    held: list[str] = []
    size = 0  # of the line that has not ended
    for piece in pieces:
        start, ends, rest = piece.partition("\n")
        if size <= LONGEST_LINE < size + len(start):
            yield LONG_LINE
        size += len(start)
        if size <= LONGEST_LINE:
            held.append(start)
        if ends:
            # Files joined with `cat` have a byte-order mark where each began.
            if size <= LONGEST_LINE:
                yield "".join(held).lstrip(BYTE_ORDER_MARK)
            *lines, last = rest.split("\n")
            held, size = [last], len(last)
            marked = BYTE_ORDER_MARK in rest
            yield from (line.lstrip(BYTE_ORDER_MARK) for line in lines) if marked else lines
    if size <= LONGEST_LINE and (last := "".join(held).lstrip(BYTE_ORDER_MARK)):
        yield last


def is_too_large(lines: list[str], characters: int) -> bool:
    return characters > LARGEST_BLOCK or len(lines) > MOST_WORDS


def paragraphs(lines: Iterable[str], source: str, dialect: Dialect = PLAIN) -> Iterator[Block]:
    """Yield the runs of lines between blank ones, which are the sentences of CoNLL-U."""
    run: list[str] = []
    size, refused = 0, False
    for number, line in enumerate(chain(lines, [""]), start=1):
        if not line or line.isspace() or (line[0] == '"' and EMPTY_ROW.fullmatch(line)):
            has_header = "global.columns" in "".join(run)
            if has_header or line:
                dialect = dialect.after("\n".join([*run, line]))
            if run and not (has_header and len(run) == 1 and HEADER.match(run[0])):
                yield Block(run, source, number - len(run), dialect)
            run, size, refused = [], 0, False
        elif not refused:
            run.append(line)
            size += len(line)
            # The faulty block is yielded at once, as its end may be far off.
            if line is LONG_LINE or is_too_large(run, size):
                kept = run if line is LONG_LINE else [LARGE_BLOCK]
                yield Block(kept, source, number + 1 - len(run))
                run, refused = [], True


def single_lines(lines: Iterable[str], source: str) -> Iterator[Block]:
    return (Block([line], source, number) for number, line in enumerate(lines, start=1))
