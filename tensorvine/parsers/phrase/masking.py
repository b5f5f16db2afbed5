"""What the phrase models share: the keys that choose policies, and the tuning of each policy."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Annotated, Any

import torch
from pydantic import AfterValidator, Field, FiniteFloat
from torch import Tensor

from tensorvine.constraints import Policies
from tensorvine.parsers.base import Auto, Config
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


def _policy_names(value: str) -> str:
    if value != "none" and not set(value.split("+")) <= set(POLICIES):
        raise ValueError("not a union of policies")
    return value


class MaskConfig(Config):
    constraints: Annotated[str, AfterValidator(_policy_names)] = Field(
        "ghp+unary", description=f"none, or any of {', '.join(POLICIES)} joined by +"
    )
    ghp: FiniteFloat | Auto = Field("auto", description="a number, or auto")
    hp: Annotated[float, Field(ge=0, le=1)] | Auto = Field(
        "auto", description="a number from 0 to 1, or auto"
    )
    quad: Annotated[FiniteFloat, Field(ge=0)] | Auto = Field(
        "auto", description="a number from 0, or auto"
    )
    linear: Annotated[int, Field(ge=0, le=10**9)] | Auto = Field(
        "auto", description="a whole number from 0, or auto"
    )
    unary: FiniteFloat | Auto = Field("auto", description="a number, or auto")

    def policies(self, weights: Mapping[str, Tensor]) -> Policies:
        """Those that `constraints` names, each at the value given or else the tuned one."""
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
    """No more than is quick to parse many times."""
    trees = sorted((tree for tree in dev if len(tree) <= _LONGEST), key=len)
    trees = trees[:: 1 + len(trees) // _MOST_TREES]
    return [trees[start : start + _BATCH] for start in range(0, len(trees), _BATCH)]


def best_settings(f1: Callable[[Policies], float]) -> dict[str, float]:
    """Each policy is tuned alone, but for `unary`, which is tuned on top of `ghp`."""
    tuned: dict[str, float] = {}
    for name, grid in _GRIDS.items():
        beside = {"ghp": tuned["ghp"]} if name == "unary" else {}
        tried: dict[float, dict[str, Any]] = {value: {**beside, name: value} for value in grid}
        found = {value: f1(Policies(**settings)) for value, settings in tried.items()}
        tuned[name] = next(float(v) for v in grid if found[v] >= max(found.values()) - _TOLERANCE)
    return tuned
