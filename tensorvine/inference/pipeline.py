"""The stages that a sentence passes through: read, segment, batch, score, decode and write.

Each stage is a function from a stream to a stream, and none calls back into an earlier one.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, count

import torch

from tensorvine.corpus.batches import WINDOW_WORDS, in_batches, windows
from tensorvine.corpus.inputs import Formats
from tensorvine.corpus.reader import Content, RawText, Reader, read
from tensorvine.corpus.reporting import Reporter
from tensorvine.parsers.base import BEST_TREE, Parser, Request
from tensorvine.process import collector_paused
from tensorvine.treebank import Sentence
from tensorvine.treebank.files import StrPath, writing_text
from tensorvine.treebank.formats import WRITERS, Format
from tensorvine.treebank.sections import Part
from tensorvine.treebank.surface import described
from tensorvine.treebank.text import Passage

# Cuts raw text into sentences, as `Parser.segment` does.
Segment = Callable[[Iterable[Passage], Iterator[int], Request], Iterator[Sentence]]


def parse_files(
    parser: Parser,
    paths: Sequence[StrPath],
    output: StrPath,
    request: Request,
    given: Format | None,
    reader: Reader,
) -> None:
    """Run the `parse` command in this process, a section at a time."""
    formats, reporter, ids = parser.formats(given), reader.reporter, count(1)
    parser.check_request(request)
    with writing_text(output) as stream:
        for section in reader.sections(paths, "parsing", formats):
            parses = parse_section(parser, section, formats, request, reporter, ids)
            stream.writelines(map(str.encode, parses))
    reporter.say_fallbacks(parser.counts)
    for name, figure in work_per_word(parser.work).items():
        reporter.say(f"{name.replace('_', ' ')}: {figure:,.2f}")


def parse_section(
    parser: Parser,
    section: Iterable[Part],
    formats: Formats,
    request: Request,
    reporter: Reporter,
    ids: Iterator[int],
) -> Iterator[str]:
    """Turn a section of the input into the text of its parses."""
    contents = (read(part, formats, reporter) for part in section)
    sentences = segment(parser, contents, request, reporter, ids)
    parses = parse(parser, sentences, request)  # batch, score and decode
    return map(WRITERS[parser.trees], parses)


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
