"""Picks the back end, and ties the kernels into autograd."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.backends import InsideOutside
from tensorvine.charts.grammar import tensor
from tensorvine.charts.grammar.problem import Frame, Nodes, Scores
from tensorvine.charts.native import import_kernels


@cache
def kernels() -> ModuleType:
    """The numba back end, imported on first use, as numba is slow to import."""
    return import_kernels("tensorvine.charts.grammar.cpu")


def _module(backend: str) -> Any:
    if backend == "triton":
        return import_module("tensorvine.charts.grammar.gpu")
    return kernels() if backend == "cpu" else tensor


def log_partition(scores: Scores, frame: Frame, backend: str) -> Float[Tensor, " batch"]:
    """In the widest float."""
    if backend == "cpu" and scores.need_gradient():
        return marginals(scores, frame, backend)[0]
    if scores.need_gradient():
        return tensor.log_partition(scores, frame)
    return _module(backend).log_partition(scores, frame)


def marginals(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Scores]:
    """The log partition in the widest float, and each part's expected count."""
    if backend == "cpu" and scores.need_gradient():
        totals, *found = InsideOutside.apply(
            lambda parts: kernels().marginals(Scores(*parts), frame),
            lambda parts: tensor.marginals(Scores(*parts), frame),
            torch.float64,
            *scores,
        )
        return totals, Scores(*found)
    return (kernels() if backend == "cpu" else tensor).marginals(scores, frame)


def best(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Nodes]:
    """The best score, without a gradient, and its derivation."""
    return _module(backend).best(scores, frame)


def sample(scores: Scores, frame: Frame, backend: str, draws: int) -> Nodes:
    return (kernels() if backend == "cpu" else tensor).sample(scores, frame, draws)
