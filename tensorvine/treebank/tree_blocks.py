"""Finds where each tree of a bracket file lies. A damaged one does not take the next with it."""

import re
from collections.abc import Iterable, Iterator

from tensorvine.treebank import blocks
from tensorvine.treebank.blocks import LARGE_BLOCK, Block, is_too_large
from tensorvine.treebank.encodings import BYTE_ORDER_MARK

_BRACKET, _SPACES = re.compile(r"[()]"), re.compile(r"\s*")
_TOP = re.compile(r"\((?:TOP|ROOT)?\s*(?:\(|$)")


class _Layout:
    """Follows a file line by line."""

    def __init__(self) -> None:
        self.depth = 0
        self._indent: int | None = None  # of the line that the tree started on

    def starts_tree(self, line: str) -> bool:
        if self.depth > 0:
            starts = bool(_TOP.match(line))
        elif not (content := line.lstrip()):
            return False
        else:
            starts = self._indent is None or (
                _indent(line) <= self._indent + 1 and not content.startswith(")")
            )
        if starts:
            self.depth, self._indent = 0, _indent(line)
        self.depth += line.count("(") - line.count(")")
        return starts


def _indent(line: str) -> int:
    return len(line[: len(line) - len(line.lstrip())].expandtabs())


def split(lines: Iterable[str], source: str) -> Iterator[Block]:
    """One block for each tree."""
    layout, block, size = _Layout(), Block([], source, 1), 0
    for number, line in enumerate(lines, start=1):
        depth = layout.depth
        if layout.starts_tree(line):
            yield from _trees(block, depth)
            block, size = Block([line], source, number), len(line)
        elif block.lines:
            block.lines.append(line)
            size += len(line)
            if is_too_large(block.lines, size):
                # What follows is read afresh, so that nothing is dropped without an error.
                *trees, unfinished = _trees(block, layout.depth)
                yield from trees
                yield unfinished._replace(lines=[LARGE_BLOCK]) if layout.depth else unfinished
                layout, block = _Layout(), Block([], source, number)
    yield from _trees(block, layout.depth)


class TreeStarts:
    """Given each piece of a file in turn, it names the places there where `split` starts afresh."""

    def __init__(self) -> None:
        self._layout = _Layout()
        self._held: list[str] = []  # a line that has not ended
        self._size = 0

    def __call__(self, piece: str) -> list[int]:
        *lines, rest = piece.split("\n")
        place, places = 0, []
        for line in lines:
            whole = "".join([*self._held, line]).lstrip(BYTE_ORDER_MARK)
            too_long = self._size + len(line) > blocks.LONGEST_LINE
            if self._layout.starts_tree(blocks.LONG_LINE if too_long else whole) and not self._size:
                places.append(place)
            self._held, self._size, place = [], 0, place + len(line) + 1
        self._size += len(rest)
        if self._size <= blocks.LONGEST_LINE:
            self._held.append(rest)
        return places


def _trees(block: Block, depth: int) -> Iterator[Block]:
    if depth == 0:
        yield from _balanced_trees(block)
    elif depth < 0 or _TOP.match(block.lines[0]):
        yield block
    else:
        # With no top labels to go by, an unclosed tree has swallowed the rest of the file.
        starts = [at for at, line in enumerate(block.lines) if not at or line.startswith("(")]
        for start, end in zip(starts, [*starts[1:], None], strict=True):
            yield Block(block.lines[start:end], block.source, block.line + start)


def _balanced_trees(block: Block) -> Iterator[Block]:
    """Several trees may share a line."""
    text, line = "\n".join(block.lines).rstrip(), block.line
    start = depth = 0
    for bracket in _BRACKET.finditer(text):
        depth += 1 if bracket[0] == "(" else -1
        if depth == 0 and bracket.end() < len(text):
            yield Block(text[start : bracket.end()].split("\n"), block.source, line)
            following = next(_SPACES.finditer(text, bracket.end())).end()
            line += text.count("\n", start, following)
            start = following
    if text:
        yield Block(text[start:].split("\n"), block.source, line)
