"""Tries a chart's Triton kernels on a device, before `backend="auto"` trusts them there.

On a few small problems, their answers must agree with those of the tensor path.
"""

import math
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from typing import Any

import torch
from torch import Tensor

from tensorvine.charts.grammar.derivations import score_parts, used_parts
from tensorvine.charts.grammar.problem import GrammarFrame, GrammarScores, WordMask
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.charts.span.problem import SpanFrame, to_chart
from tensorvine.charts.tracing import settled_when_traced
from tensorvine.charts.vine.problem import VineFrame, VineScores

_TOLERANCE = 1e-3

_verdicts: dict[tuple[str, torch.device], bool] = {}
_lock = threading.Lock()


class Draws:
    """Random inputs that are the same on every device, and leave torch's random state alone."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._generator = device, torch.Generator().manual_seed(0)

    def scores(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32).to(self.device)

    def integers(self, limit: int, *shape: int) -> Tensor:
        return torch.randint(limit, shape, generator=self._generator).to(self.device)


@settled_when_traced
def kernels_work(chart: str, device: torch.device) -> bool:
    """Try a chart's Triton kernels once on each device, and warn if they fail."""
    if (chart, device) in _verdicts:
        return _verdicts[chart, device]
    with _lock:
        if (chart, device) not in _verdicts:
            # A new thread has none of the caller's modes and hooks, and cannot disturb them.
            with ThreadPoolExecutor(1) as pool:
                fault = pool.submit(_fault, chart, device).result()
            _verdicts[chart, device] = fault is None
            if fault is not None:
                warnings.warn(
                    f"the {chart} chart takes the slower tensor path on {device}, as {fault}. "
                    "Pass backend='tensor' to silence this warning.",
                    RuntimeWarning,
                    stacklevel=2,
                )
    return _verdicts[chart, device]


def _fault(chart: str, device: torch.device) -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed"
    package = f"tensorvine.charts.{chart}"
    answers = {"vine": _vine_answers, "span": _span_answers, "grammar": _grammar_answers}[chart]
    expected = answers(import_module(f"{package}.tensor"), Draws(torch.device("cpu")))
    try:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            found = answers(import_module(f"{package}.gpu"), Draws(device))
            wrong = [name for name in expected if not _agree(found[name].cpu(), expected[name])]
    except Exception as error:  # Triton, its compilers and the driver each have their own kinds
        return f"its Triton kernels failed with {type(error).__name__}: {error}"
    return f"its Triton kernels gave wrong answers ({', '.join(wrong)})" if wrong else None


def _agree(found: Tensor, expected: Tensor) -> bool:
    return found.shape == expected.shape and torch.allclose(
        found.double(), expected.double(), rtol=0, atol=_TOLERANCE
    )


def _vine_answers(backend: Any, draw: Draws) -> dict[str, Tensor]:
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


def _span_answers(backend: Any, draw: Draws) -> dict[str, Tensor]:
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
        totals, parts = backend.marginals(*problem)
        found[f"{name} marginals"] = torch.cat([totals, parts.flatten()])
        found[f"{name} max"], spans = backend.best(*problem)
        found[f"{name} mode"] = to_chart(spans, words)
    return found


def _grammar_answers(backend: Any, draw: Draws) -> dict[str, Tensor]:
    """Query a ragged batch with unary rules, an incomplete symbol, a mask and a spine."""
    batch, words, tags = 2, 6, 2
    binary, unary = list(product((2, 3), range(3), range(4))), [(2, 0), (2, 1)]
    grammar = Grammar(4, binary, unary, incomplete=1)
    mask = WordMask._make(draw.integers(6, 3, batch, words) > 0)
    mask.end.fill_(True)
    mask.begin[:, :3] = True
    frame = GrammarFrame(
        grammar, torch.tensor([words, 3], device=draw.device), words, 4, mask, None
    )
    rules = (draw.scores(size).expand(batch, -1) for size in (len(binary), len(unary), 3))
    scores = GrammarScores(draw.scores(batch, words, tags), *rules)
    totals, nodes = backend.best(scores, frame)
    return {
        "log partition": backend.log_partition(scores, frame),
        "max": totals,
        # Derivations that use the same rules tie, so only the score is compared.
        "mode": score_parts(scores, *used_parts(nodes, frame, tags)),
    }
