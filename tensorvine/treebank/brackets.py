"""Reads Penn Treebank brackets."""

import re
from collections.abc import Iterator

from tensorvine.errors import UserError
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.files import StrPath, read_blocks
from tensorvine.treebank.phrases import without_traces
from tensorvine.treebank.sentences import TOP_LABELS, Phrase, Sentence, Word, unescaped
from tensorvine.treebank.tree_blocks import split

# Only ASCII spaces separate: CRAFT has thin spaces inside words.
_TOKEN = re.compile(
    r"\(\s*(?P<tag>[^\s()]+)\s+(?P<form>[^\s()]+)\s*\)|\(\s*(?P<label>[^\s()]*)|\)|[^\s()]+",
    re.ASCII,
)
DEEPEST = 100_000


def read_brackets(
    path: StrPath, *, traces: bool = False, encoding: str | None = None
) -> Iterator[Sentence]:
    """Stream the trees of a file or folder. A fault raises `UserError` with the file and line.

    `traces` keeps the empty elements, as words tagged -NONE-. `encoding` is as in `read_conllu`.
    """
    return map(parse_tree if traces else parse_block, read_blocks(path, split, encoding))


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


def parse_block(block: Block) -> Sentence:
    sentence = without_traces(parse_tree(block))
    if not sentence.words:
        raise sentence.error("the tree has no words, only empty elements")
    return sentence


def parse_tree(block: Block) -> Sentence:
    """A tree with its traces. A top label that is empty, TOP or ROOT is not one of the phrases."""
    block.check()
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
            block.check_words(len(words))
        elif label is not None:
            if len(unclosed) == DEEPEST:
                raise error(f"the brackets nest more than {DEEPEST:,} deep", token.start())
            if not label and unclosed and phrases[unclosed[-1][0]].label:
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
