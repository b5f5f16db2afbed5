"""Chooses each tag's length bounds by parsing held-out trees again and again."""

from collections import Counter
from itertools import combinations, product

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.constraints.decisions import FREE, QUESTIONS
from tensorvine.parsers.base import State
from tensorvine.parsers.dependency.constraints import saved_tagger
from tensorvine.parsers.dependency.learning import head_scores, tuning_sentences
from tensorvine.parsers.greedy.config import GreedyConfig
from tensorvine.parsers.greedy.search import Bounds, GreedySearch, TagBatch
from tensorvine.treebank import Sentence

_LENGTHS = (0, 1, 2, 3, 4, 5, 7, 10, 15, 25, 50)
_MOST_SWEEPS, _MOST_TAGS = 3, 50


@torch.inference_mode()
def tuned_bounds(
    config: GreedyConfig, state: State, device: torch.device, dev: list[Sentence]
) -> dict[str, Tensor]:
    """Tune length bounds for each set of constraints that the model can be loaded with."""
    dev, search = tuning_sentences(dev), GreedySearch(config, state)
    free = search.batch(dev)
    gold = np.concatenate([sentence.known_heads() for sentence in dev])
    tuned = {"bounds.none": best_bounds(search, free, gold)}
    if config.questions:
        scores = head_scores(config, saved_tagger(config, state.weights, device), dev)
        for names in (own for size in (1, 2, 3) for own in combinations(QUESTIONS, size)):
            own = config.model_copy(update={"constraints": "+".join(names)})
            decided = own.thresholds(state.weights).decide(scores).relaxed(single_root=True)
            tuned[own.bounds_name] = best_bounds(search, free.under(decided), gold)
    return {name: torch.from_numpy(bounds) for name, bounds in tuned.items()}


def best_bounds(search: GreedySearch, batch: TagBatch, gold: Int[np.ndarray, " words"]) -> Bounds:
    """Move one bound at a time, from the commonest tag, if more heads come out right.

    Heads are counted after repair, which is what most users get.
    """
    bounds = search.loosest()
    tags = [tag for tag, _ in Counter(batch.tags.tolist()).most_common(_MOST_TAGS)]
    for _ in range(_MOST_SWEEPS):
        before = bounds.copy()
        for place in product(tags, range(2), range(2)):
            gains = gains_by_length(search, batch, gold, bounds, place)
            bounds[place] = max([int(bounds[place]), *gains], key=gains.__getitem__)
        if (bounds == before).all():
            break
    return bounds


def gains_by_length(
    search: GreedySearch,
    batch: TagBatch,
    gold: Int[np.ndarray, " words"],
    bounds: Bounds,
    place: tuple[int, int, int],
) -> dict[int, int]:
    """Count how many more heads are right at each value of one bound than at its loosest.

    Only a sentence in which a word chose an arc past the bound need be parsed again.
    """
    (tag, role, side), bounds, k = place, bounds.copy(), int(search.loosest()[place])
    bounds[place] = k
    arcs = batch.arcs(search.run(batch, bounds, repair=False).heads)
    bounded = ((arcs.head_tags if role else batch.tags) == tag) & (arcs.sides == side)
    chosen = arcs.lengths * (bounded & (batch.forced == FREE))
    longest = np.maximum.reduceat(chosen, batch.starts[:-1])

    def right_heads(length: int, sentences: Bool[np.ndarray, " batch"]) -> int:
        if not sentences.any():
            return 0
        bounds[place] = length
        found = search.run(batch.only(sentences), bounds, repair=True).heads
        return int(np.count_nonzero(found == gold[np.repeat(sentences, np.diff(batch.starts))]))

    return {
        length: right_heads(length, longest > length) - right_heads(k, longest > length)
        for length in (k, *(own for own in reversed(_LENGTHS) if own < k))
    }
