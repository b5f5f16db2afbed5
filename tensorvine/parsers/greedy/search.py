"""Lays sentences out for the kernel, and runs it."""

from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tensorvine.constraints import Decisions
from tensorvine.constraints.decisions import FREE
from tensorvine.kernels.cpu import import_kernels
from tensorvine.parsers.base import State
from tensorvine.parsers.greedy.config import GreedyConfig
from tensorvine.treebank import Sentence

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
