"""The config keys that choose a phrase model's masking policies, and the tuning of each policy."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from tensorvine.constraints import Policies
from tensorvine.metrics import BracketScores
from tensorvine.parsers.config import Auto, Config, Number, Share, called, joined_by_plus, key
from tensorvine.treebank import Sentence

POLICIES = tuple(field.name for field in fields(Policies))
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
_MOST_TREES, _LONGEST, _BATCH = 3000, 100, 256


_TUNED = "; `auto` is tuned on the dev file"


class MaskConfig(Config):
    constraints: Annotated[
        str, joined_by_plus(POLICIES), called(f"none, or any of {', '.join(POLICIES)} joined by +")
    ] = key("ghp+unary", "the policies that close cells of the chart")
    ghp: Number | Auto = key("auto", "closes a word whose log ratio is above this" + _TUNED)
    hp: Share | Auto = key("auto", "closes this share of a sentence's positive log ratios" + _TUNED)
    quad: Annotated[Number, Field(ge=0)] | Auto = key(
        "auto", "leaves at most this many cells open for each word" + _TUNED
    )
    linear: Annotated[int, Field(ge=0, le=10**9), called("a whole number from 0")] | Auto = key(
        "auto", "lets this many words open a row of cells" + _TUNED
    )
    unary: Number | Auto = key(
        "auto", "closes a word to unary chains above this log ratio" + _TUNED
    )

    def policies(self, weights: Mapping[str, Tensor]) -> Policies:
        """Return the named policies, each at its given setting or else its tuned one."""
        names = [name for name in POLICIES if name in self.constraints.split("+")]
        given = {name: getattr(self, name) for name in names}
        values: dict[str, Any] = {
            name: weights[f"tuned.{name}"].item() if value == "auto" else value
            for name, value in given.items()
        }
        return Policies(**values)


def as_weights(tuned: Mapping[str, float]) -> dict[str, Tensor]:
    return {f"tuned.{n}": torch.tensor(value, dtype=torch.float64) for n, value in tuned.items()}


def tuning_batches(dev: list[Sentence]) -> list[list[Sentence]]:
    """Batch no more of the dev set than is quick to parse many times."""
    trees = sorted((tree for tree in dev if len(tree) <= _LONGEST), key=len)
    trees = trees[:: 1 + len(trees) // _MOST_TREES]
    return [trees[start : start + _BATCH] for start in range(0, len(trees), _BATCH)]


def bracket_f1(gold: Iterable[Sentence], found: Iterable[Sentence]) -> float:
    scores = BracketScores()
    for pair in zip(gold, found, strict=True):
        scores.add(*pair)
    return scores.percentages()["f1"]


def best_settings(f1: Callable[[Policies], float]) -> dict[str, float]:
    """Tune each policy alone, except for `unary`, which is tuned on top of `ghp`."""
    tuned: dict[str, float] = {}
    for name, grid in _GRIDS.items():
        beside = {"ghp": tuned["ghp"]} if name == "unary" else {}
        tried: dict[float, dict[str, Any]] = {value: {**beside, name: value} for value in grid}
        found = {value: f1(Policies(**settings)) for value, settings in tried.items()}
        tuned[name] = next(float(v) for v in grid if found[v] >= max(found.values()) - _TOLERANCE)
    return tuned
