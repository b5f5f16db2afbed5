"""Reads partly bracketed sentences, such as `(NP The old dog) (? saw a cat) .`, one to a line.

Whole trees are read too. A word needs no tag, and no bracket need hold the whole sentence.
"""

import re
from collections.abc import Iterable, Iterator

from tensorvine.treebank.blocks import Block, is_too_large
from tensorvine.treebank.brackets import GrowingTree
from tensorvine.treebank.phrases import without_traces
from tensorvine.treebank.sentences import TOP_LABELS, Phrase, Sentence, Word, unescaped

ANY_LABEL = "?"
# A label touches its bracket, so "( the dog )" has two words and none.
_TOKEN = re.compile(
    r"\((?P<tag>[^\s()]++)\s++(?P<form>[^\s()]++)\s*+\)|\((?P<label>[^\s()]*)|\)|[^\s()]+", re.ASCII
)
_CONLLU_ROW = re.compile(r"[0-9]+(?:\t[^\t]*){9}")
_AS_WORDS = "write -LRB- and -RRB- for brackets that are words"


def split(lines: Iterable[str], source: str) -> Iterator[Block]:
    """Yield a block for each line. An indented line goes on with a bracket that is still open."""
    block, depth, size = Block([], source, 1), 0, 0
    for number, line in enumerate(lines, start=1):
        if not (depth > 0 and line[:1] in " \t)" and not is_too_large(block.lines, size)):
            if block.lines and block.lines[0].strip():
                yield block
            block, depth, size = Block([], source, number), 0, 0
        block.lines.append(line)
        depth, size = depth + line.count("(") - line.count(")"), size + len(line)
    if block.lines and block.lines[0].strip():
        yield block


def parse_block(block: Block) -> Sentence:
    """Parse a sentence. A bracket around one bare word gives its tag, as in a treebank."""
    tree = GrowingTree(block)
    words, phrases, unclosed, error = tree.words, tree.phrases, tree.unclosed, tree.error
    if _CONLLU_ROW.match(tree.text):
        raise error("this is a row of CoNLL-U, which has no brackets to keep", 0)
    for token in _TOKEN.finditer(tree.text):
        tag, form, label = token.groups()
        if label is not None:
            tree.open(label, token.start())
        elif token[0] != ")":
            words.append(Word(unescaped(form or token[0]), xpos=tag or "_"))
        elif not unclosed:
            raise error(f"this ')' closes nothing; {_AS_WORDS}", token.start())
        else:
            tree.close(f"; {_AS_WORDS}")
        block.check_words(max(len(words), len(phrases)))
    if unclosed:
        raise error(f"a '(' is not closed; {_AS_WORDS}", unclosed[-1][1])
    if any(own.label in TOP_LABELS[1:] and own[1:] != (0, len(words) - 1) for own in phrases):
        raise error("TOP and ROOT must hold the whole sentence; give each tree its own line", 0)
    whole = {Phrase(label, 0, len(words) - 1) for label in TOP_LABELS}
    kept = [own._replace(label=own.label or ANY_LABEL) for own in phrases if own not in whole]
    sentence = without_traces(Sentence(words, [], block.source, block.line, kept))
    if not sentence.words:
        raise sentence.error("the tree has no words, only empty elements")
    return sentence
