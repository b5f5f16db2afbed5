"""Gives each word the tagger's head, or else its best one."""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tensorvine.constraints import Masker
from tensorvine.constraints.decisions import FREE
from tensorvine.errors import UserError
from tensorvine.parsers.base import Config, Request, State
from tensorvine.parsers.dependency import decoding
from tensorvine.parsers.dependency.constraints import Constraints, without_given
from tensorvine.parsers.dependency.head_tagging import TaggerLearner, tagging_cost
from tensorvine.parsers.greedy.config import GreedyConfig
from tensorvine.parsers.greedy.counting import GreedyCounter
from tensorvine.parsers.greedy.search import Batch, Search
from tensorvine.parsers.greedy.tuning import tuned_bounds
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format


class GreedyLearner(TaggerLearner):
    def __init__(self, config: GreedyConfig, device: torch.device) -> None:
        super().__init__(GreedyCounter(config), config, device, GreedyParser)
        self._keys, self.tunes = config, True  # the bounds, even with no tagger
        self._bounds: dict[str, Tensor] = {}

    def tune(self, dev: list[Sentence]) -> Mapping[str, float]:
        tuned = super().tune(dev)
        self._bounds = tuned_bounds(self._keys, self.state(), self._device, dev)
        tightened = self._bounds[self._keys.bounds_name] < self._keys.k
        return {**tuned, "tightened_bounds": int(tightened.sum())}

    def state(self) -> State:
        weights, vocabularies = super().state()
        return State(weights | self._bounds, vocabularies)


class GreedyParser:
    config_class: ClassVar[type[Config]] = GreedyConfig
    reads: ClassVar[tuple[Format, ...]] = (Format.CONLLU,)
    trees: ClassVar[Format] = Format.CONLLU

    def __init__(self, config: GreedyConfig, state: State, device: torch.device) -> None:
        self._config, self.single_root = config, config.repair
        self.counts: Counter[str] = Counter(cycles=0, cyclic_sentences=0)
        self.masker: Masker | None = None
        self._constraints = Constraints(config, state.weights, device, self.counts)
        self._search = Search(config, state)
        tuned = state.weights.get(config.bounds_name)
        self._bounds = self._search.loosest() if tuned is None else tuned.numpy()
        names = np.array(state.vocabularies["relations"], object)
        self._relations = names[state.weights["relations"].numpy()]

    @staticmethod
    def learner(config: GreedyConfig, device: torch.device) -> GreedyLearner:
        return GreedyLearner(config, device)

    def check(self, sentence: Sentence) -> None:
        self._config.check_tags(sentence)

    def cost(self, words: int) -> int:
        return tagging_cost(words)

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        return [best for (best,) in self.answer(sentences, Request())]

    def answer(self, sentences: list[Sentence], request: Request) -> list[list[Sentence]]:
        if request.probabilities or request.k_best is not None:
            raise UserError(
                "a greedy model has no distribution over trees, so no probabilities or k-best"
            )
        batch = self._search.batch(sentences)
        self._config.warn_of_unknown_tags(int(np.count_nonzero(batch.tags)), len(batch.tags))
        if decided := self._constraints.decide(sentences):
            decided = without_given(decided, sentences) if request.keep_heads else decided
            kept = decided.relaxed(single_root=True)
            self._constraints.count_relaxed(decided, kept)
            batch = batch.under(kept)
        if request.keep_heads:
            batch = batch.given(sentences)
        heads, cycles = self._search.run(batch, self._bounds, repair=self._config.repair)
        self.counts.update(cycles=int(cycles.sum()), cyclic_sentences=int((cycles > 0).sum()))
        parsed = self._with_relations(sentences, batch, heads)
        decoding.drop_stale_notes(parsed)
        if request.keep_heads:
            for given, own in zip(sentences, parsed, strict=True):
                decoding.keep_relations(given, own, request)
        return [[own] for own in parsed]

    def _with_relations(
        self, sentences: list[Sentence], batch: Batch, heads: np.ndarray
    ) -> list[Sentence]:
        head_tags, sides, _ = batch.arcs(heads)
        numbers, relations = heads.tolist(), self._relations[batch.tags, head_tags, sides].tolist()
        return [
            sentence.with_tree(numbers[start:end], relations[start:end])
            for sentence, (start, end) in zip(
                sentences, pairwise(batch.starts.tolist()), strict=True
            )
        ]

    def oracle(self, gold: Sentence) -> Sentence:
        """Each word whose gold arc the bounds allow takes it, and the others choose as ever."""
        batch = self._search.batch([gold]).given([gold])
        head_tags, sides, lengths = batch.arcs(batch.forced)
        reach = np.minimum(self._bounds[batch.tags, 0, sides], self._bounds[head_tags, 1, sides])
        allowed = lengths <= reach
        batch = batch._replace(
            forced=np.where(allowed, batch.forced, FREE), firmness=batch.firmness * allowed
        )
        found = self._search.run(batch, self._bounds, repair=self._config.repair).heads
        return gold.with_tree(found.tolist(), [word.deprel for word in gold.words])
