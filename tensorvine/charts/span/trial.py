"""The small problems on which a device's kernels must agree with the tensor path."""

from typing import Any

import torch
from torch import Tensor

from tensorvine.charts.span.problem import SpanFrame
from tensorvine.charts.span.trees import to_chart
from tensorvine.charts.trials import Draws


def answers(backend: Any, draw: Draws) -> dict[str, Tensor]:
    """Query a ragged batch, first plain and then with a mask and labels, some of them fixed."""
    batch, words, labels = 2, 9, 3
    cells = (batch, words, words)
    plain = SpanFrame(torch.tensor([words, 4], device=draw.device), words, 1)
    mask = draw.integers(2, *cells) > 0
    # Single words and prefixes stay open, so that each sentence has a tree.
    mask[:, 0] = True
    mask.diagonal(dim1=1, dim2=2).fill_(True)
    fixed = draw.integers(3 * labels, *cells) - 2 * labels
    masked = plain._replace(labels=labels, mask=mask, fixed=fixed)
    problems = {
        "plain": (draw.scores(*cells), plain),
        "masked": (draw.scores(*cells, labels), masked),
    }
    found = {}
    for name, problem in problems.items():
        found[f"{name} log partition"] = backend.log_partition(*problem)
        totals, mass = backend.marginals(*problem)
        found[f"{name} marginals"] = torch.cat([totals, mass.flatten()])
        found[f"{name} max"], spans = backend.best(*problem)
        found[f"{name} mode"] = to_chart(spans, words)
    return found
