"""Reads Penn Treebank brackets."""

import re
from collections.abc import Iterable, Iterator

from tensorvine.errors import UserError
from tensorvine.treebank.files import BYTE_ORDER_MARK, Block, StrPath, read_lines, source_name
from tensorvine.treebank.phrases import without_traces
from tensorvine.treebank.sentences import TOP_LABELS, Phrase, Sentence, Word, unescaped

# Only ASCII spaces separate: CRAFT has thin spaces inside words.
_TOKEN = re.compile(
    r"\(\s*(?P<tag>[^\s()]+)\s+(?P<form>[^\s()]+)\s*\)|\(\s*(?P<label>[^\s()]*)|\)|[^\s()]+",
    re.ASCII,
)
_BRACKET = re.compile(r"[()]")
_TOP = re.compile(r"\((?:TOP|ROOT)?\s*(?:\(|$)")


def read_brackets(path: StrPath, *, traces: bool = False) -> Iterator[Sentence]:
    """Stream a file's trees. A fault raises `UserError` with the file and line.

    `traces` keeps the empty elements, as words tagged -NONE-.
    """
    return map(parse_tree if traces else parse_block, split(read_lines(path), source_name(path)))


def looks_like_trees(text: str) -> bool:
    """Whether tags and labels outnumber loose words. "(see above)" is no tree, but "(UH Hi)" is."""
    leaves = labels = loose = 0
    nested = upper_case = False
    for token in _TOKEN.finditer(text):
        tag, _, label = token.groups()
        leaves += bool(tag)
        labels += bool(label)
        loose += token[0][0] not in "()"
        nested |= label is not None
        upper_case |= bool(tag) and tag == tag.upper()
    return leaves + labels > loose and (nested or upper_case)


def split(lines: Iterable[str], source: str) -> Iterator[Block]:
    """One block for each tree. One that is damaged does not take the next ones with it."""
    block, depth = Block([], source, 1), 0
    for number, line in enumerate(lines, start=1):
        if line.strip() and (not block.lines or _starts_tree(line, block.lines[0], depth)):
            yield from _trees(block, depth)
            block, depth = Block([], source, number), 0
        if block.lines or line.strip():
            block.lines.append(line)
            depth += line.count("(") - line.count(")")
    yield from _trees(block, depth)


class TreeStarts:
    """Given each piece of a file in turn, it names the places there where `split` starts afresh."""

    def __init__(self) -> None:
        self._held: list[str] = []  # a line that has not ended
        self._first, self._depth = "", 0

    def __call__(self, piece: str) -> list[int]:
        if "\n" not in piece:
            self._held.append(piece)
            return []
        held = "".join(self._held)
        *lines, rest = (held + piece).split("\n")
        self._held, place, places = [rest], -len(held), []
        for written in lines:
            line = written.removeprefix(BYTE_ORDER_MARK)
            if line.strip() and (not self._first or _starts_tree(line, self._first, self._depth)):
                self._first, self._depth = line, 0
                places += [place] * (place >= 0)
            self._depth += line.count("(") - line.count(")")
            place += len(written) + 1
        return places


def _starts_tree(line: str, first: str, depth: int) -> bool:
    if depth > 0:
        return bool(_TOP.match(line))
    return _indent(line) <= _indent(first) + 1 and not line.lstrip().startswith(")")


def _indent(line: str) -> int:
    return len(line.expandtabs()) - len(line.expandtabs().lstrip())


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
            following = len(text) - len(text[bracket.end() :].lstrip())
            line += text.count("\n", start, following)
            start = following
    if text:
        yield Block(text[start:].split("\n"), block.source, line)


def parse_block(block: Block) -> Sentence:
    sentence = without_traces(parse_tree(block))
    if not sentence.words:
        raise sentence.error("the tree has no words, only empty elements")
    return sentence


def parse_tree(block: Block) -> Sentence:
    """A tree with its traces. A top label that is empty, TOP or ROOT is not one of the phrases."""
    block.check_encoding()
    text = "\n".join(block.lines)
    words: list[Word] = []
    phrases: list[Phrase] = []
    unclosed: list[tuple[int, int]] = []  # each one's index in the phrases, and place in the text

    def error(problem: str, place: int) -> UserError:
        return UserError(problem, block.source, block.line + text.count("\n", 0, place))

    for token in _TOKEN.finditer(text):
        tag, form, label = token.groups()
        if words and not unclosed:
            raise error(
                f"unbalanced brackets: found {token[0][:20]!r} after the tree's last ')'",
                token.start(),
            )
        if tag:
            words.append(Word(unescaped(form), xpos=tag))
        elif label is not None:
            if not label and any(phrases[index].label for index, _ in unclosed):
                raise error("unbalanced brackets, or a phrase with no label", token.start())
            unclosed.append((len(phrases), token.start()))
            phrases.append(Phrase(label, len(words), len(words)))
        elif token[0] != ")":
            raise error(f"expected a word as (TAG word), found {token[0][:20]!r}", token.start())
        elif not unclosed:
            raise error("unbalanced brackets: this ')' closes nothing", token.start())
        else:
            index, place = unclosed.pop()
            label, first, _ = phrases[index]
            if first == len(words):
                raise error(f"the brackets ({label[:20]}) hold no word", place)
            phrases[index] = Phrase(label, first, len(words) - 1)
    if unclosed or not words:
        raise error(f"unbalanced brackets: the tree that starts here lacks {len(unclosed)} ')'", 0)

    top = 0
    while top < len(phrases) and phrases[top].label in TOP_LABELS:
        if phrases[top][1:] != (0, len(words) - 1):
            break
        top += 1
    if any(not phrase.label for phrase in phrases[top:]):
        raise error("the tree has a phrase with no label", 0)
    return Sentence(words, [], block.source, block.line, phrases[top:])
