"""Scores a model, its oracle or files of parses against gold trees."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from tensorvine.corpus.batches import windows
from tensorvine.corpus.pairs import read_pairs
from tensorvine.corpus.reader import Reader, check_inputs, side_by_side
from tensorvine.errors import UserError
from tensorvine.metrics import AttachmentScores, BracketScores
from tensorvine.metrics.shares import Stratum
from tensorvine.metrics.significance import shuffling_test
from tensorvine.treebank import Sentence
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.files import StrPath
from tensorvine.treebank.formats import READINGS, Format
from tensorvine.treebank.heads import Pair

if TYPE_CHECKING:  # scoring a file needs no torch
    from tensorvine.inference.model import Model

Scores = AttachmentScores | BracketScores


class TreeKind(NamedTuple):
    scores: Callable[[], Scores]
    headline: str  # the score that two outputs are compared by
    require: Callable[[Sentence], object]  # raises unless the sentence has a whole tree
    hide: Callable[[Sentence], Sentence]  # a copy without what a model is to predict


TREE_KINDS = {
    Format.CONLLU: TreeKind(
        AttachmentScores,
        "las",
        Sentence.known_heads,
        lambda gold: gold.with_tree([None] * len(gold), ["_"] * len(gold)),
    ),
    Format.BRACKETS: TreeKind(
        BracketScores,
        "f1",
        Sentence.known_phrases,
        lambda gold: (
            gold.dependencies
            if isinstance(gold, Pair)
            else gold.with_phrases(["_"] * len(gold), None)
        ),
    ),
}


def say_conventions(trees: Format, reader: Reader) -> None:
    if trees == Format.BRACKETS:
        reader.say(f"conventions: EVALB's, with the Collins settings: {BracketScores().settings}")


def gold_sentences(model: "Model", gold: StrPath, reader: Reader) -> Iterator[Sentence]:
    def check(sentence: Sentence) -> None:
        TREE_KINDS[model.parser.trees].require(sentence)
        model.parser.check(sentence)

    if (heads := model.heads_of_gold_trees(reader.say)) is not None:
        return read_pairs(gold, heads, "evaluating", check, reader)
    return reader.sentences([gold], "evaluating", check, [model.parser.trees])


def score_model(model: "Model", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    """With the model's counts, and `words_per_second`, which leaves out loading and reading."""
    kind = TREE_KINDS[model.parser.trees]
    scores, words, seconds, before = kind.scores(), 0, 0.0, model.counts
    work = model.work
    for window in windows(gold):
        hidden = list(map(kind.hide, window))
        if not words:
            model.parse_window([min(hidden, key=len)])  # loads the compiled code
            before, work = model.counts, model.work
        start = time.perf_counter()
        parsed = model.parse_window(hidden)
        seconds += time.perf_counter() - start
        words += sum(map(len, window))
        for pair in zip(window, parsed, strict=True):
            scores.add(*pair)
    counts = {name: count - before[name] for name, count in model.counts.items()}
    figures = {**_percentages(scores, source), **counts, **model.work_per_word(since=work)}
    return {**figures, "words_per_second": words / seconds}


def score_oracle(model: "Model", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    scores = TREE_KINDS[model.parser.trees].scores()
    for sentence in gold:
        scores.add(sentence, model.parser.oracle(sentence))
    return _percentages(scores, source)


def score_files(outputs: Sequence[StrPath], gold: StrPath, reader: Reader) -> dict[str, float]:
    """The first output's scores. With a second, its headline score and the p-value between them.

    A sentence that is invalid in one file is skipped in all.
    """
    paths = [gold, *outputs]
    check_inputs(paths)
    trees, gold_blocks = reader.open(gold, list(TREE_KINDS), bar=reader.bar([gold], "evaluating"))
    kind, files = TREE_KINDS[trees], [reader.open(path, [trees])[1] for path in outputs]
    scores = [kind.scores() for _ in outputs]
    strata: list[list[Stratum]] = [[] for _ in outputs]
    for blocks in side_by_side(paths, [gold_blocks, *files]):
        sentences: list[Sentence] = []
        with reader.skipping():
            sentences = [_tree(block, trees) for block in blocks]
        # Other words are no fault of one sentence: the files are out of step.
        for own, counts, found in zip(scores, strata, sentences[1:], strict=False):
            counts.append(own.add(sentences[0], found))
    result = _percentages(scores[0], gold)
    if len(outputs) > 1:
        result[f"other_{kind.headline}"] = scores[1].percentages()[kind.headline]
        result["p_value"] = shuffling_test(*strata)
    say_conventions(trees, reader)
    return result


def _tree(block: Block, trees: Format) -> Sentence:
    sentence = READINGS[trees].parse(block)
    TREE_KINDS[trees].require(sentence)
    return sentence


def _percentages(scores: Scores, source: object) -> dict[str, float]:
    if not scores.sentences:
        raise UserError("no sentences to score", source)
    return scores.percentages()
