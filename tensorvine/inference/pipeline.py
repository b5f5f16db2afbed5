"""The stages that a sentence passes through: read, segment, batch, score, decode and write.

Each stage is a function from a stream to a stream, and none calls back into an earlier one.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain

import torch

from tensorvine.corpus.batches import WINDOW_WORDS, in_batches, windows
from tensorvine.corpus.reader import Content, RawText
from tensorvine.corpus.reporting import Reporter
from tensorvine.parsers.base import BEST_TREE, Parser, Request
from tensorvine.process import collector_paused
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format
from tensorvine.treebank.surface import described
from tensorvine.treebank.text import Passage

# Cuts raw text into sentences, as `Parser.segment` does.
Segment = Callable[[Iterable[Passage], Iterator[int], Request], Iterator[Sentence]]


def segment(
    parser: Parser,
    contents: Iterable[Content],
    request: Request,
    reporter: Reporter,
    ids: Iterator[int],
    segmenter: Segment | None = None,
) -> Iterator[Sentence]:
    """Cut any raw text into sentences, and yield the sentences that the parser can take."""
    check, cut = partial(parser.check, request=request), segmenter or parser.segment
    for content in contents:
        if isinstance(content, RawText):
            yield from reporter.keep(cut(content.passages, ids, request), check)
        elif Format.TEXT in parser.reads:
            # Beside sentences from raw text, these too need an id and a text to be valid CoNLL-U.
            yield from map(described, reporter.keep(content, check), ids)
        else:
            yield from reporter.keep(content, check)


def parse(parser: Parser, sentences: Iterable[Sentence], request: Request) -> Iterator[Sentence]:
    """Parse checked sentences in their order, holding one window of them at a time."""
    for window in windows(sentences, WINDOW_WORDS // (request.k_best or 1)):
        yield from parse_window(parser, window, request)


@torch.inference_mode()
@collector_paused()
def parse_window(
    parser: Parser, window: list[Sentence], request: Request = BEST_TREE
) -> list[Sentence]:
    """Sort a window into batches, and have the parser score and decode each."""
    parses = in_batches(partial(parser.parse, request=request), window, parser.cost)
    return list(chain.from_iterable(parses))


def work_per_word(work: Mapping[str, int]) -> dict[str, float]:
    """Divide each kind of step that a search has counted by the words that it has searched."""
    words = work.get("words")
    return {f"{name}_per_word": n / words for name, n in work.items() if words and name != "words"}
