"""Gives each word the tagger's head, or else its best one."""

from collections.abc import Mapping
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from tensorvine.constraints import Decisions
from tensorvine.constraints.decisions import FREE
from tensorvine.errors import UserError
from tensorvine.kernels.cpu import import_kernels
from tensorvine.parsers.base import BEST_TREE, Request, State
from tensorvine.parsers.dependency.base import DependencyParser
from tensorvine.parsers.dependency.constraints import Constraints, tagging_cost
from tensorvine.parsers.dependency.decoding import annotate
from tensorvine.parsers.greedy.config import GreedyConfig
from tensorvine.treebank import Sentence
from tensorvine.treebank.formats import Format

# The longest arc of each tag: as a dependent and as a head, with the head on the left and right.
Bounds = Int[np.ndarray, "tags roles sides"]
_GIVEN = 2.0  # firmer than any probability


class ArcTypes(NamedTuple):
    """The arc to each word. A root's has the head tag -1, and length 0."""

    head_tags: Int[np.ndarray, " words"]
    sides: Int[np.ndarray, " words"]
    lengths: Int[np.ndarray, " words"]


class TagBatch(NamedTuple):
    """Sentences end to end."""

    tags: Int[np.ndarray, " words"]
    starts: Int[np.ndarray, " batch+1"]
    forced: Int[np.ndarray, " words"]
    firmness: Float[np.ndarray, " words"]  # repair moves the least firm heads

    def under(self, decisions: Decisions) -> "TagBatch":
        inside = np.arange(decisions.heads.shape[1]) < np.diff(self.starts)[:, None]
        forced, firmness = (part.numpy()[inside] for part in decisions)
        return self._replace(forced=forced, firmness=firmness)

    def given(self, sentences: list[Sentence]) -> "TagBatch":
        heads = np.array([FREE if h is None else h for own in sentences for h in own.heads])
        return self._replace(
            forced=np.where(heads == FREE, self.forced, heads),
            firmness=np.where(heads == FREE, self.firmness, np.float32(_GIVEN)),
        )

    def only(self, kept: Bool[np.ndarray, " batch"]) -> "TagBatch":
        lengths = np.diff(self.starts)
        words, starts = np.repeat(kept, lengths), np.append(0, lengths[kept].cumsum())
        return TagBatch(self.tags[words], starts, self.forced[words], self.firmness[words])

    def arcs(self, heads: Int[np.ndarray, " words"]) -> ArcTypes:
        offsets = heads - 1 + np.repeat(self.starts[:-1], np.diff(self.starts))
        offsets = np.where(heads > 0, offsets - np.arange(len(heads)), 0)
        head_tags = np.where(heads > 0, self.tags[np.arange(len(heads)) + offsets], -1)
        return ArcTypes(head_tags, (offsets > 0).astype(np.int64), abs(offsets))


class Graphs(NamedTuple):
    heads: Int[np.ndarray, " words"]
    cycles: Int[np.ndarray, " batch"]  # before any repair


class GreedySearch:
    def __init__(self, config: GreedyConfig, state: State) -> None:
        self._config = config
        self._numbers: Mapping[str, int] = {
            tag: number for number, tag in enumerate(state.vocabularies["tags"], start=1)
        }
        self._arcs, self._roots = (state.weights[name].numpy() for name in ("arcs", "roots"))

    def loosest(self) -> Bounds:
        return np.full((len(self._roots), 2, 2), self._config.k, np.int64)

    def batch(self, sentences: list[Sentence]) -> TagBatch:
        names = chain.from_iterable(map(self._config.tags_of, sentences))
        tags = np.array([self._numbers.get(name, 0) for name in names], np.int64)
        starts = np.cumsum([0, *map(len, sentences)], dtype=np.int64)
        return TagBatch(tags, starts, np.full_like(tags, FREE), np.zeros(len(tags), np.float32))

    def run(self, batch: TagBatch, bounds: Bounds, *, repair: bool) -> Graphs:
        lengths = np.diff(batch.starts)
        graphs = Graphs(np.empty_like(batch.tags), np.empty_like(lengths))
        scratch = np.empty((2, lengths.max()), np.int64)
        weights = self._arcs, self._roots, bounds
        import_kernels("tensorvine.search.greedy").parse(*batch, *weights, repair, *graphs, scratch)
        return graphs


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
