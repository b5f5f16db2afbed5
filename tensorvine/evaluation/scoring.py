"""Scores a model, its oracle or files of parses against gold trees."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count, islice, tee
from typing import TYPE_CHECKING

from tensorvine.corpus.batches import windows
from tensorvine.corpus.inputs import input_files
from tensorvine.corpus.reader import RawText, Reader, side_by_side
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.evaluation.stretches import Spelt, stretches
from tensorvine.metrics import AttachmentScores, BracketScores
from tensorvine.metrics.attachment import AlignedScores
from tensorvine.metrics.shares import MatchCounts, shuffling_test
from tensorvine.treebank import Sentence
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import READINGS, Format
from tensorvine.treebank.surface import raw_pieces
from tensorvine.treebank.text import from_pieces

if TYPE_CHECKING:  # scoring a file needs no torch
    from tensorvine.parsers.base import Parser

Scores = AttachmentScores | BracketScores
SCORES: dict[Format, Callable[[], Scores]] = {
    Format.CONLLU: AttachmentScores,
    Format.BRACKETS: BracketScores,
}


def say_conventions(trees: Format, reporter: Reporter) -> None:
    if trees == Format.BRACKETS:
        reporter.say(f"conventions: EVALB's, with the Collins settings: {BracketScores().settings}")


def score_model(parser: "Parser", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    """Score a model, and add its counts and its speed, which leaves out loading and reading."""
    from tensorvine.inference.pipeline import parse_window, work_per_word  # noqa: PLC0415

    scores, words, seconds = SCORES[parser.trees](), 0, 0.0
    counts_before, work_before = parser.counts.copy(), parser.work.copy()
    for window in windows(gold):
        given = list(map(parser.without_answers, window))
        if not words:
            parse_window(parser, [min(given, key=len)])  # loads the compiled code
            counts_before, work_before = parser.counts.copy(), parser.work.copy()
        start = time.perf_counter()
        parsed = parse_window(parser, given)
        seconds += time.perf_counter() - start
        words += sum(map(len, window))
        for pair in zip(window, parsed, strict=True):
            scores.add(*pair)
    counts = {name: number - counts_before[name] for name, number in parser.counts.items()}
    work = {name: steps - work_before[name] for name, steps in parser.work.items()}
    figures = {**_percentages(scores, source), **counts, **work_per_word(work)}
    return {**figures, "words_per_second": words / seconds}


def score_oracle(parser: "Parser", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    scores = SCORES[parser.trees]()
    for sentence in gold:
        scores.add(sentence, parser.oracle(sentence))
    return _percentages(scores, source)


def score_text(
    parser: "Parser", gold: Iterable[Sentence], source: object, exceptions: tuple[str, ...] = ()
) -> dict[str, float]:
    """Score a model on the gold sentences' raw text, which it must cut up by itself."""
    from tensorvine.inference import pipeline  # noqa: PLC0415
    from tensorvine.parsers.base import Request  # noqa: PLC0415

    if parser.trees != Format.CONLLU or Format.TEXT not in parser.reads:
        raise UserError(
            "--from text needs a model that gives dependencies for raw text, such as neural, "
            f"and this is a {parser.config.model} model"
        )
    request = Request(exceptions=exceptions)
    parser.check_request(request)

    def parsed(sentences: Iterable[Sentence]) -> Iterator[Sentence]:
        text = RawText(from_pieces(raw_pieces(sentences), f"the text of {source}"))
        segmented = pipeline.segment(parser, [text], request, Reporter(), count(1))
        return pipeline.parse(parser, segmented, request)

    reading, parsing = _Stopwatch(), _Stopwatch()
    gold, spelt, first = tee(gold, 3)
    list(parsed(islice(first, 1)))  # loads the compiled code
    del first
    counts_before, scores = parser.counts.copy(), AlignedScores()
    # The model reads ahead of the scorer, so it is the one that waits for the file.
    files = [map(Spelt.of, own) for own in (gold, parsing.timed(parsed(reading.timed(spelt))))]
    for stretch in stretches([source, "the model's output"], files, Reporter()):
        scores.add_stretch(*stretch)
    scores.finish()
    _require_sentences(scores, source)
    counts = {name: number - counts_before[name] for name, number in parser.counts.items()}
    speed = scores.words / (parsing.seconds - reading.seconds)
    return {**scores.all_percentages(), **counts, "words_per_second": speed}


class _Stopwatch:
    """Adds up the time that it takes to draw a stream's sentences."""

    seconds = 0.0

    def timed(self, sentences: Iterator[Sentence]) -> Iterator[Sentence]:
        while True:
            start = time.perf_counter()
            sentence = next(sentences, None)
            self.seconds += time.perf_counter() - start
            if sentence is None:
                return
            yield sentence


def score_files(
    outputs: Sequence[StrPath], gold: StrPath, reader: Reader, *, from_text: bool = False
) -> dict[str, float]:
    """Score the first output. With a second, add its headline score and the p-value between them.

    A sentence that is invalid in one file is skipped in all. An output that is `from_text`, or
    whose words or sentences are not the gold ones, gets all of UD's metrics.
    """
    paths = [gold, *outputs]
    input_files(paths)
    accepted = [Format.CONLLU] if from_text else list(SCORES)
    trees, gold_blocks = reader.blocks(gold, accepted, "evaluating")
    files = [gold_blocks, *(reader.blocks(path, [trees])[1] for path in outputs)]
    if trees == Format.CONLLU:
        scores = _aligned_scores(paths, files, reader.reporter)
        result, strata = _percentages(scores[0], gold), [own.strata for own in scores]
        if from_text or scores[0].retokenised:
            result = scores[0].all_percentages()
        headline, last = "las", scores[-1].percentages()
    else:
        brackets, strata = _bracket_scores(paths, files, reader.reporter)
        result, headline, last = _percentages(brackets[0], gold), "f1", brackets[-1].percentages()
    if len(outputs) > 1:
        result |= {f"other_{headline}": last[headline], "p_value": shuffling_test(*strata)}
    say_conventions(trees, reader.reporter)
    return result


def _aligned_scores(
    paths: Sequence[StrPath], files: Sequence[Iterator[Block]], reporter: Reporter
) -> list[AlignedScores]:
    scores = [AlignedScores(stratified=len(files) > 2) for _ in files[1:]]
    for gold, *outputs in stretches(paths, [map(Spelt.read, own) for own in files], reporter):
        for own, predicted in zip(scores, outputs, strict=True):
            own.add_stretch(gold, predicted)
    for own in scores:
        own.finish()
    return scores


def _bracket_scores(
    paths: Sequence[StrPath], files: Sequence[Iterator[Block]], reporter: Reporter
) -> tuple[list[BracketScores], list[list[MatchCounts]]]:
    scores = [BracketScores() for _ in files[1:]]
    strata: list[list[MatchCounts]] = [[] for _ in scores]
    for blocks in side_by_side(paths, files):
        sentences: list[Sentence] = []
        with reporter.skipping():
            sentences = list(map(READINGS[Format.BRACKETS].parse, blocks))
        # Other words are no fault of one sentence: the files are out of step.
        for own, counts, found in zip(scores, strata, sentences[1:], strict=False):
            counts.append(own.add(sentences[0], found))
    return scores, strata


def _require_sentences(scores: Scores, source: object) -> None:
    if not scores.sentences:
        raise UserError("no sentences to score", source)


def _percentages(scores: Scores, source: object) -> dict[str, float]:
    _require_sentences(scores, source)
    left_out = scores.unannotated() if isinstance(scores, AttachmentScores) else []
    return {name: value for name, value in scores.percentages().items() if name not in left_out}
