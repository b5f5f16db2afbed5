"""Gives each word the tagger's head, or else its best one."""

from itertools import pairwise

import numpy as np
import torch

from tensorvine.constraints.decisions import FREE
from tensorvine.errors import UserError
from tensorvine.parsers.base import BEST_TREE, Request, State
from tensorvine.parsers.dependency.base import DependencyParser
from tensorvine.parsers.dependency.constraints import Constraints, tagging_cost
from tensorvine.parsers.dependency.decoding import annotate
from tensorvine.parsers.greedy.config import GreedyConfig
from tensorvine.parsers.greedy.search import GreedySearch, TagBatch
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format


class GreedyParser(DependencyParser):
    config_class = GreedyConfig
    config: GreedyConfig
    reads = (Format.CONLLU,)

    def __init__(self, config: GreedyConfig, state: State, device: torch.device) -> None:
        super().__init__(config, state, device)
        self.single_root = config.repair
        self.counts.update(cycles=0, cyclic_sentences=0)
        self._constraints = Constraints(config, state.weights, device, self.counts)
        self._search = GreedySearch(config, state)
        tuned = state.weights.get(config.bounds_name)
        self._bounds = self._search.loosest() if tuned is None else tuned.numpy()
        names = np.array(state.vocabularies["relations"], object)
        self._relations = names[state.weights["relations"].numpy()]

    def check_request(self, request: Request) -> None:
        super().check_request(request)
        if request.probabilities or request.k_best is not None:
            raise UserError(
                "a greedy model has no distribution over trees, so no probabilities or k-best"
            )

    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        self.config.check_tags(sentence)
        super().check(sentence, request)

    def cost(self, words: int) -> int:
        return tagging_cost(words)

    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        tagged = self._search.batch(batch)
        self.config.warn_of_unknown_tags(int(np.count_nonzero(tagged.tags)), len(tagged.tags))
        if decided := self._constraints.decide(batch, request):
            kept = decided.relaxed(single_root=True)
            self._constraints.count_relaxed(decided, kept)
            tagged = tagged.under(kept)
        if request.keep_heads:
            tagged = tagged.given(batch)
        heads, cycles = self._search.run(tagged, self._bounds, repair=self.config.repair)
        self.counts.update(cycles=int(cycles.sum()), cyclic_sentences=int((cycles > 0).sum()))
        parsed = self._labelled(batch, tagged, heads)
        annotate(batch, parsed, request)
        return [[own] for own in parsed]

    def _labelled(
        self, sentences: list[Sentence], batch: TagBatch, heads: np.ndarray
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
        found = self._search.run(batch, self._bounds, repair=self.config.repair).heads
        return gold.with_tree(found.tolist(), [word.deprel for word in gold.words])


PARSER = GreedyParser
