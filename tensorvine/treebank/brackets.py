"""Reads Penn Treebank brackets.

A file is first split into one block for each tree, so that a damaged tree does not take the next
one with it. Each block is then parsed by itself.
"""

import re
import warnings
from collections.abc import Iterable, Iterator

from tensorvine.errors import UserError
from tensorvine.treebank import blocks
from tensorvine.treebank.blocks import LARGE_BLOCK, Block, is_too_large
from tensorvine.treebank.encodings import BYTE_ORDER_MARK
from tensorvine.treebank.files import StrPath, read_blocks
from tensorvine.treebank.phrases import plain_label, without_traces
from tensorvine.treebank.sentences import TOP_LABELS, Phrase, Sentence, Word, unescaped

# Only ASCII spaces separate: CRAFT has thin spaces inside words.
_TOKEN = re.compile(
    r"\(\s*+(?P<tag>[^\s()]++)\s++(?P<form>[^\s()]++(?: ++[^\s()]++)*+)\s*+\)"
    r"|\(\s*(?P<label>[^\s()]*)|\)|[^\s()]+",
    re.ASCII,
)
# (NNP New York) is one word, but (NP the dog) is a phrase whose words lack their tags.
_PHRASE_LABEL = re.compile(
    r"S|SBARQ?|SINV|SQ|FRAG|NAC|NML|NX|PRN|RRC|TOP|ROOT|(?:WH)?(?:ADJ|ADV|CONJ|UC|[ACDINPQV])P"
)
DEEPEST = 100_000

_BRACKET, _SPACES = re.compile(r"[()]"), re.compile(r"\s*")
_TOP = re.compile(r"\((?:TOP|ROOT)?\s*(?:\(|$)")


def read_brackets(
    path: StrPath, *, traces: bool = False, encoding: str | None = None
) -> Iterator[Sentence]:
    """Stream the trees of a bracket file. A fault raises `UserError` with the file and line.

    Args:
        path: A file, which may be compressed; a folder of files; or "-" for standard input.
        traces: Whether to keep the empty elements, as words tagged -NONE-.
        encoding: The code page of files that are not Unicode, such as "cp1252".

    Example:
        >>> next(read_brackets("examples/sample/dev.ptb")).phrases[:2]
        [Phrase(label='S', first=0, last=6), Phrase(label='NP-SBJ', first=0, last=1)]
    """
    trees = map(parse_tree if traces else parse_block, read_blocks(path, split, encoding))
    return map(Sentence.placed, trees)


def looks_like_trees(text: str) -> bool:
    """Return whether tags and labels outnumber loose words: "(UH Hi)", but not "(see above)"."""
    leaves = labels = loose = 0
    nested = upper_case = in_tree = False
    for token in _TOKEN.finditer(text):
        tag, form, label = token.groups()
        if tag and " " in form and not (in_tree and tag.isupper()):
            tag, label, loose = None, tag, loose + len(form.split())
        else:
            in_tree |= bool(label) and label.isupper()
        leaves += bool(tag)
        labels += bool(label)
        loose += token[0][0] not in "()"
        nested |= label is not None
        upper_case |= bool(tag) and tag == tag.upper()
    return leaves + labels > loose and (nested or upper_case)


def parse_block(block: Block) -> Sentence:
    sentence = without_traces(parse_tree(block))
    if not sentence.words:
        raise sentence.error("the tree has no words, only empty elements")
    return sentence


class GrowingTree:
    """The words and phrases that a block's brackets have given so far."""

    def __init__(self, block: Block) -> None:
        block.check()
        self._block, self.text = block, "\n".join(block.lines)
        self.words: list[Word] = []
        self.phrases: list[Phrase] = []
        self.unclosed: list[tuple[int, int]] = []  # each open phrase's index and place in the text

    def error(self, problem: str, place: int) -> UserError:
        line = self._block.line + self.text.count("\n", 0, place)
        return UserError(problem, self._block.source, line)

    def open(self, label: str, place: int) -> None:
        self.unclosed.append((len(self.phrases), place))
        self.phrases.append(Phrase(label, len(self.words), len(self.words)))

    def close(self, advice: str = "") -> None:
        index, place = self.unclosed.pop()
        label, first, _ = self.phrases[index]
        if first == len(self.words):
            raise self.error(f"the brackets ({label[:20]}) hold no word{advice}", place)
        self.phrases[index] = Phrase(label, first, len(self.words) - 1)


def parse_tree(block: Block) -> Sentence:
    """Parse a tree, and keep its traces. An empty, TOP or ROOT top label is not a phrase."""
    tree = GrowingTree(block)
    words, phrases, unclosed, error = tree.words, tree.phrases, tree.unclosed, tree.error
    for token in _TOKEN.finditer(tree.text):
        tag, form, label = token.groups()
        if words and not unclosed:
            problem = f"unbalanced brackets: found {token[0][:20]!r} after the tree's last ')'"
            raise error(problem, token.start())
        if tag:
            if " " in form and (not unclosed or _PHRASE_LABEL.fullmatch(plain_label(tag))):
                problem = f"expected a word as (TAG word), found {form.split(' ')[0][:20]!r}"
                raise error(problem, token.start("form"))
            if " " in form:  # lost brackets look the same. Python shows this once for a file.
                problem = "has leaves with spaces, as in (NNP New York), and each is one word"
                warnings.warn(f"{block.source} {problem}", stacklevel=1)
            words.append(Word(unescaped(form), xpos=tag))
            block.check_words(len(words))
        elif label is not None:
            if len(unclosed) == DEEPEST:
                raise error(f"the brackets nest more than {DEEPEST:,} deep", token.start())
            if not label and unclosed and phrases[unclosed[-1][0]].label:
                raise error("unbalanced brackets, or a phrase with no label", token.start())
            tree.open(label, token.start())
        elif token[0] != ")":
            raise error(f"expected a word as (TAG word), found {token[0][:20]!r}", token.start())
        elif not unclosed:
            raise error("unbalanced brackets: this ')' closes nothing", token.start())
        else:
            tree.close()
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


class _TreeTracker:
    """Follows a file's depth and indentation, to tell which lines start a tree."""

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
    """Yield one block for each tree."""
    tracker, block, size = _TreeTracker(), Block([], source, 1), 0
    for number, line in enumerate(lines, start=1):
        depth = tracker.depth
        if tracker.starts_tree(line):
            yield from _tree_blocks(block, depth)
            block, size = Block([line], source, number), len(line)
        elif block.lines:
            block.lines.append(line)
            size += len(line)
            if is_too_large(block.lines, size):
                # What follows is read afresh, so that nothing is dropped without an error.
                *trees, unfinished = _tree_blocks(block, tracker.depth)
                yield from trees
                yield unfinished._replace(lines=[LARGE_BLOCK]) if tracker.depth else unfinished
                tracker, block = _TreeTracker(), Block([], source, number)
    yield from _tree_blocks(block, tracker.depth)


class TreeStarts:
    """Is called on each piece of a file in turn, and returns where `split` starts afresh in it."""

    def __init__(self) -> None:
        self._tracker = _TreeTracker()
        self._held: list[str] = []  # a line that has not ended
        self._size = 0

    def __call__(self, piece: str) -> list[int]:
        *lines, rest = piece.split("\n")
        place, places = 0, []
        for line in lines:
            whole = "".join([*self._held, line]).lstrip(BYTE_ORDER_MARK)
            too_long = self._size + len(line) > blocks.LONGEST_LINE
            starts = self._tracker.starts_tree(blocks.LONG_LINE if too_long else whole)
            if starts and not self._size:
                places.append(place)
            self._held, self._size, place = [], 0, place + len(line) + 1
        self._size += len(rest)
        if self._size <= blocks.LONGEST_LINE:
            self._held.append(rest)
        return places


def _tree_blocks(block: Block, depth: int) -> Iterator[Block]:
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
    """Split a block whose brackets balance, in which several trees may share a line."""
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
