"""Scores a model, its oracle or a file of parses against gold trees."""

import time
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING

from tensorvine.errors import UserError
from tensorvine.metrics import AttachmentScores
from tensorvine.runs.batching import windows
from tensorvine.runs.corpus import Reader, check_inputs
from tensorvine.treebank import Sentence
from tensorvine.treebank.conllu import parse_block
from tensorvine.treebank.files import Block, StrPath, read_blocks

if TYPE_CHECKING:  # scoring a file needs no torch
    from tensorvine.runs.models import Model


def gold_sentences(model: "Model", gold: StrPath, reader: Reader) -> Iterator[Sentence]:
    def check(sentence: Sentence) -> None:
        sentence.known_heads()
        model.parser.check(sentence)

    return reader.sentences([gold], "evaluating", check)


def score_model(model: "Model", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    """With `words_per_second`, which leaves out loading and reading."""
    scores, seconds = AttachmentScores(), 0.0
    for window in windows(gold):
        # The model must not see the trees.
        hidden = [s.with_tree([None] * len(s), ["_"] * len(s)) for s in window]
        if not scores.words:
            model.parse_window([min(hidden, key=len)])  # loads the compiled code
        start = time.perf_counter()
        parsed = model.parse_window(hidden)
        seconds += time.perf_counter() - start
        for pair in zip(window, parsed, strict=True):
            scores.add(*pair)
    return {**_percentages(scores, source), "words_per_second": scores.words / seconds}


def score_oracle(model: "Model", gold: Iterable[Sentence], source: object) -> dict[str, float]:
    scores = AttachmentScores()
    for sentence in gold:
        scores.add(sentence, model.parser.oracle(sentence))
    return _percentages(scores, source)


def score_file(predicted: StrPath, gold: StrPath, reader: Reader) -> dict[str, float]:
    """A sentence that is invalid in either file is skipped in both."""
    check_inputs([gold, predicted])
    scores = AttachmentScores()
    for wanted, found in zip_longest(reader.blocks([gold], "evaluating"), read_blocks(predicted)):
        if wanted is None or found is None:
            extra, shorter = (found, gold) if wanted is None else (wanted, predicted)
            raise UserError(f"{shorter} ends before this sentence", extra.source, extra.line)
        pair = None
        with reader.skipping():
            pair = _tree(wanted), _tree(found)
        # Other words are no fault of one sentence: the files are out of step.
        if pair is not None:
            scores.add(*pair)
    return _percentages(scores, gold)


def _tree(block: Block) -> Sentence:
    sentence = parse_block(block)
    sentence.known_heads()
    return sentence


def _percentages(scores: AttachmentScores, source: object) -> dict[str, float]:
    if not scores.words:
        raise UserError("no sentences to score", source)
    return scores.percentages()
