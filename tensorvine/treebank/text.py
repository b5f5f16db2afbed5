"""Reads raw text as passages of bounded size, each with its line and offset."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tensorvine.errors import UserError
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.encodings import BYTE_ORDER_MARK
from tensorvine.treebank.surface import described, raw_text, starts_paragraph

__all__ = ["Passage", "described", "from_pieces", "from_string", "raw_text", "starts_paragraph"]

BLOCK_SIZE = 8192
_LINE_BREAK = re.compile(r"\r\n?|\n")
_SURROGATE = re.compile("[\ud800-\udfff]")
_BLANK_LINES = re.compile(r"((?:\r\n?+|\n)[^\S\r\n]*[\r\n]\s*)")


class Passage(NamedTuple):
    """A paragraph or a part of one, as it stands in its source. A part may end inside a word."""

    text: str
    source: str
    line: int
    offset: int  # how many characters of the source come before it
    opens_paragraph: bool
    one_sentence: bool = False  # the tokenizer is not to look for sentence ends in it

    def check_encoding(self) -> None:
        if not self.text.isascii():
            Block(_LINE_BREAK.split(self.text), self.source, self.line).check()

    def continues(self, earlier: "Passage") -> bool:
        end = earlier.offset + len(earlier.text)
        return not self.opens_paragraph and (self.source, self.offset) == (earlier.source, end)

    def after(self, characters: int) -> "Passage":
        line = self.line + _line_breaks(self.text[:characters])
        place = self.source, line, self.offset + characters
        return Passage(self.text[characters:], *place, False, self.one_sentence)


def from_string(text: str) -> Iterator[Passage]:
    if not text.isascii() and (found := _SURROGATE.search(text)):
        problem = f"U+{ord(found[0]):04X} is half of a surrogate pair, and no character"
        raise UserError(problem, "<string>", 1 + _line_breaks(text[: found.start()]))
    return from_pieces([text], "<string>")


def from_pieces(
    pieces: Iterable[str], source: str, line: int = 1, offset: int = 0
) -> Iterator[Passage]:
    """Yield the passages of one text. Its pieces keep their line ends, and may be cut anywhere."""
    spaces, opens = "", True
    for block in _blocks(pieces):
        # Spaces at a block's end wait for the next, as they may be the start of a blank line.
        # A byte-order mark is not text, but keeps its place in the offsets.
        text = spaces + block.replace(BYTE_ORDER_MARK, " ")
        content = text.rstrip()
        spaces = text[len(content) :]
        parts = _BLANK_LINES.split(content)
        if len(spaces) > BLOCK_SIZE:
            parts.append(spaces[:-2] if spaces.endswith("\r\n") else spaces[:-1])
            spaces = spaces[len(parts[-1]) :]
        for index, part in enumerate(parts):
            if index % 2:
                opens = True
            elif part and not part.isspace():
                yield Passage(part, source, line, offset, opens)
                opens = False
            line, offset = line + _line_breaks(part), offset + len(part)


def _blocks(pieces: Iterable[str]) -> Iterator[str]:
    """Regroup the pieces into blocks of one size, so that it does not matter how they were cut."""
    held = ""
    for piece in pieces:
        start = 0
        while len(held) + len(piece) - start >= BLOCK_SIZE:
            end = start + BLOCK_SIZE - len(held)
            yield held + piece[start:end]
            held, start = "", end
        held += piece[start:]
    yield held


def _line_breaks(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")
