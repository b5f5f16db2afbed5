"""Chooses each policy's setting on held-out trees."""

import torch

from tensorvine.constraints import BoundaryTagger, Policies
from tensorvine.metrics import BracketScores
from tensorvine.parsers.pcfg.search import Search
from tensorvine.parsers.phrase.masking import UNTUNED, best_settings, tuning_batches
from tensorvine.treebank import Sentence

_RETRIES_ALLOWED = 5


@torch.inference_mode()
def tune(search: Search, tagger: BoundaryTagger, dev: list[Sentence]) -> dict[str, float]:
    batches = tuning_batches(dev)
    ratios = [tagger([tree.forms for tree in batch]) for batch in batches]

    def f1(policies: Policies) -> float:
        """Less a point for each percent of sentences retried, past an allowance."""
        scores, before = BracketScores(), search.counts["retried"]
        for batch, own in zip(batches, ratios, strict=True):
            for pair in zip(batch, search.parse(batch, own, policies), strict=True):
                scores.add(*pair)
        retried = 100 * (search.counts["retried"] - before) / sum(map(len, batches))
        return scores.percentages()["f1"] - max(0, retried - _RETRIES_ALLOWED)

    return best_settings(f1) if batches else dict(UNTUNED)
