"""Chooses each policy's setting on held-out trees."""

from typing import Any

import torch

from tensorvine.constraints import BoundaryTagger, Policies
from tensorvine.metrics import BracketScores
from tensorvine.parsers.pcfg.search import Search
from tensorvine.treebank import Sentence

# For training without a dev file.
UNTUNED = {"ghp": 2.0, "unary": 2.0, "hp": 0.95, "quad": 4.0, "linear": 12.0}
# From the tightest, and so the fastest, to the loosest.
_GRIDS = {
    "ghp": (0, 0.5, 1, 1.5, 2, 3, 4, 6, 9),
    "unary": (-1, 0, 1, 2, 3, 4, 6, 9),
    "hp": (1, 0.975, 0.95, 0.9, 0.85, 0.8, 0.7, 0.5),
    "quad": (2, 3, 4, 6, 8, 12),
    "linear": (8, 12, 16, 24, 32),
}
# A tighter setting is taken if it is within this much F1 of the best.
_TOLERANCE = 0.05
_RETRIES_ALLOWED = 5
_MOST_TREES, _LONGEST, _BATCH = 3000, 100, 256


@torch.inference_mode()
def tune(search: Search, tagger: BoundaryTagger, dev: list[Sentence]) -> dict[str, float]:
    """Each policy is tuned alone, but for `unary`, which is tuned on top of `ghp`."""
    trees = sorted((tree for tree in dev if len(tree) <= _LONGEST), key=len)
    trees = trees[:: 1 + len(trees) // _MOST_TREES]
    if not trees:
        return dict(UNTUNED)
    batches = [trees[start : start + _BATCH] for start in range(0, len(trees), _BATCH)]
    ratios = [tagger([tree.forms for tree in batch]) for batch in batches]

    def f1(settings: dict[str, Any]) -> float:
        """Less a point for each percent of sentences retried, past an allowance."""
        scores, before = BracketScores(), search.counts["retried"]
        for batch, own in zip(batches, ratios, strict=True):
            for pair in zip(batch, search.parse(batch, own, Policies(**settings)), strict=True):
                scores.add(*pair)
        retried = 100 * (search.counts["retried"] - before) / len(trees)
        return scores.percentages()["f1"] - max(0, retried - _RETRIES_ALLOWED)

    tuned: dict[str, float] = {}
    for name, grid in _GRIDS.items():
        beside = {"ghp": tuned["ghp"]} if name == "unary" else {}
        found = {value: f1({**beside, name: value}) for value in grid}
        tuned[name] = next(float(v) for v in grid if found[v] >= max(found.values()) - _TOLERANCE)
    return tuned
