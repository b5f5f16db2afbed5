"""The small problems on which a device's kernels must agree with the tensor path."""

import math
from typing import Any

import torch
from torch import Tensor

from tensorvine.charts.trials import Draws
from tensorvine.charts.vine.problem import VineFrame, VineScores


def answers(backend: Any, draw: Draws) -> dict[str, Tensor]:
    """Query a ragged batch as a matrix with no bound, and as a band with every kind of part."""
    batch, words, k, states = 2, 9, 3, 3
    lengths = torch.tensor([words, 4], device=draw.device)
    dense = VineScores(draw.scores(batch, words, words), draw.scores(batch, words, 1))
    dense.arcs[:, 1, 2] = -math.inf
    shapes = [(words, 2 * k + 1), (words, states), (words, 2 * k + 1), (words, 2), (states,)]
    band = VineScores(*(draw.scores(batch, *shape) for shape in shapes))
    problems = {
        "dense": (dense, VineFrame(lengths, words - 1, True, True)),
        "banded": (
            band,
            VineFrame(lengths, k, False, False, draw.integers(states - 1, batch, words)),
        ),
    }
    found = {}
    for name, problem in problems.items():
        found[f"{name} log partition"] = backend.log_partition(*problem)
        totals, parts = backend.marginals(*problem)
        found[f"{name} marginals"] = torch.cat([totals, *map(torch.flatten, parts.present())])
        found[f"{name} max"], found[f"{name} mode"] = backend.best(*problem)
    return found
