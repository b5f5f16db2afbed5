"""Scores a model, its oracle or files of parses against gold trees."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from tensorvine.corpus.batches import windows
from tensorvine.corpus.inputs import input_files
from tensorvine.corpus.reader import Reader, side_by_side
from tensorvine.corpus.reporting import Reporter
from tensorvine.errors import UserError
from tensorvine.metrics import AttachmentScores, BracketScores
from tensorvine.metrics.shares import MatchCounts, shuffling_test
from tensorvine.treebank import Sentence
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import READINGS, Format

if TYPE_CHECKING:  # scoring a file needs no torch
    from tensorvine.parsers.base import Parser

Scores = AttachmentScores | BracketScores


class TreeKind(NamedTuple):
    scores: Callable[[], Scores]
    headline: str  # the score that two outputs are compared by
    require: Callable[[Sentence], object]  # raises unless the sentence has a whole tree


TREE_KINDS = {
    Format.CONLLU: TreeKind(AttachmentScores, "las", Sentence.known_heads),
    Format.BRACKETS: TreeKind(BracketScores, "f1", Sentence.known_phrases),
}


def say_conventions(trees: Format, reporter: Reporter) -> None:
    if trees == Format.BRACKETS:
        reporter.say(f"conventions: EVALB's, with the Collins settings: {BracketScores().settings}")


def score_model(parser: "Parser", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    """Score a model, and add its counts and its speed, which leaves out loading and reading."""
    from tensorvine.inference.pipeline import parse_window, work_per_word  # noqa: PLC0415

    scores, words, seconds = TREE_KINDS[parser.trees].scores(), 0, 0.0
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
    counts = {name: count - counts_before[name] for name, count in parser.counts.items()}
    work = {name: steps - work_before[name] for name, steps in parser.work.items()}
    figures = {**_percentages(scores, source), **counts, **work_per_word(work)}
    return {**figures, "words_per_second": words / seconds}


def score_oracle(parser: "Parser", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    scores = TREE_KINDS[parser.trees].scores()
    for sentence in gold:
        scores.add(sentence, parser.oracle(sentence))
    return _percentages(scores, source)


def score_files(outputs: Sequence[StrPath], gold: StrPath, reader: Reader) -> dict[str, float]:
    """Score the first output. With a second, add its headline score and the p-value between them.

    A sentence that is invalid in one file is skipped in all.
    """
    paths = [gold, *outputs]
    input_files(paths)
    trees, gold_blocks = reader.blocks(gold, list(TREE_KINDS), "evaluating")
    kind, files = TREE_KINDS[trees], [reader.blocks(path, [trees])[1] for path in outputs]
    scores = [kind.scores() for _ in outputs]
    strata: list[list[MatchCounts]] = [[] for _ in outputs]
    for blocks in side_by_side(paths, [gold_blocks, *files]):
        sentences: list[Sentence] = []
        with reader.reporter.skipping():
            sentences = [_tree(block, trees) for block in blocks]
        # Other words are no fault of one sentence: the files are out of step.
        for own, counts, found in zip(scores, strata, sentences[1:], strict=False):
            counts.append(own.add(sentences[0], found))
    result = _percentages(scores[0], gold)
    if len(outputs) > 1:
        result[f"other_{kind.headline}"] = scores[1].percentages()[kind.headline]
        result["p_value"] = shuffling_test(*strata)
    say_conventions(trees, reader.reporter)
    return result


def _tree(block: Block, trees: Format) -> Sentence:
    sentence = READINGS[trees].parse(block)
    TREE_KINDS[trees].require(sentence)
    return sentence


def _percentages(scores: Scores, source: object) -> dict[str, float]:
    if not scores.sentences:
        raise UserError("no sentences to score", source)
    return scores.percentages()
