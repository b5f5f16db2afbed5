"""Reads tokenised text: one sentence a line, split at spaces."""

import re
from collections.abc import Iterable, Iterator, Sequence

from tensorvine.errors import UserError
from tensorvine.process import collector_paused
from tensorvine.treebank.blocks import Block, single_lines
from tensorvine.treebank.sentences import Sentence, Word

# A no-break space is there to keep a token whole.
_TOKEN = re.compile(r"\S+", re.ASCII)


def split(lines: Iterable[str], source: str) -> Iterator[Block]:
    return (block for block in single_lines(lines, source) if block.lines[0].strip())


def parse_block(block: Block) -> Sentence:
    block.check()
    forms = _TOKEN.findall(block.lines[0])
    block.check_words(len(forms))
    return Sentence(list(map(Word, forms)), [], block.source, block.line)


@collector_paused()
def from_words(words: Sequence[object]) -> Sentence:
    """Make a sentence. A word with a space is refused, as it is most likely a whole sentence."""
    for word in words:
        if not (isinstance(word, str) and _TOKEN.fullmatch(word)):
            hint = "; a text is given as one string, not in a list" * isinstance(word, str)
            problem = f"expected each word to be a string with no spaces, found {word!r:.40}"
            raise UserError(problem + hint)
    return Sentence([Word(str(word)) for word in words])
