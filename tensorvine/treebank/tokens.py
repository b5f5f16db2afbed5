"""Reads tokenised text: one sentence a line, split at spaces."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence

from tensorvine.errors import UserError
from tensorvine.process import collector_paused
from tensorvine.treebank.blocks import Block, single_lines
from tensorvine.treebank.sentences import Sentence, Word

# A no-break space is there to keep a token whole.
_TOKEN = re.compile(r"\S+", re.ASCII)
_WORD = re.compile(r"\S+(?: \S+)*", re.ASCII)
# Unlike "et al." and "z. B.", a sentence ends in a mark that stands alone or follows a long word.
_SENTENCE_END = re.compile(r"""(?:[?!。]|(?: |[^\W\d]{3})\.)["'”’)]*$""")  # noqa: RUF001
_MOST_PARTS = 4  # Vietnamese has words of four syllables, with spaces between them


def split(lines: Iterable[str], source: str) -> Iterator[Block]:
    return (block for block in single_lines(lines, source) if block.lines[0].strip())


def parse_block(block: Block) -> Sentence:
    block.check()
    forms = _TOKEN.findall(block.lines[0])
    block.check_words(len(forms))
    return Sentence(list(map(Word, forms)), [], block.source, block.line)


@collector_paused()
def from_words(words: Sequence[object]) -> Sentence:
    """Make a sentence. A word may hold spaces, as "12 000" does, unless it looks like a text."""
    forms = []
    for word in words:
        if not (isinstance(word, str) and _WORD.fullmatch(word)):
            raise _refusal(word)
        if "\0" in word:
            raise UserError(f"found a NUL character, which is not text, in the word {word!r:.40}")
        forms.append(str(word))
    phrases = [form for form in forms if " " in form and any(map(str.isalpha, form))]
    for form in phrases:
        if (
            len(phrases) == len(forms)
            or form.count(" ") >= _MOST_PARTS
            or _SENTENCE_END.search(form)
        ):
            raise _refusal(form)
    if phrases:
        advice = "a text is given as one string, and a `Sentence` may hold any word"
        warnings.warn(f"an item with spaces in a list is read as one word; {advice}", stacklevel=1)
    return Sentence(list(map(Word, forms)))


def _refusal(word: object) -> UserError:
    problem = "expected each word to be a string with no spaces, or a short one such as '12 000'"
    hint = (
        "; a text is given as one string, a list of texts to `pipe`, and any word in a `Sentence`"
    )
    return UserError(f"{problem}, found {word!r:.40}{hint * isinstance(word, str)}")
