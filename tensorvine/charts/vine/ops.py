"""Picks the back end, and ties the kernels into autograd. Scores have no label axis here."""

import math
from functools import cache
from types import ModuleType
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.gradients import recording, variable
from tensorvine.charts.native import import_kernels
from tensorvine.charts.vine import tensor
from tensorvine.charts.vine.problem import Frame, Scores

BACKENDS = ("auto", "tensor", "cpu", "triton")


def resolve_backend(backend: str, device: torch.device) -> str:
    """`tensor` or `cpu`."""
    if backend not in BACKENDS:
        raise ValueError(f"expected backend to be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "triton":
        raise ValueError("this version has no Triton kernels; backend='auto' runs on any device")
    if backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' expected tensors on the CPU, got them on {device}")
    if backend == "cpu" and _transforming():
        raise ValueError("torch.func, forward-mode AD and tracing need backend='auto' or 'tensor'")
    if backend == "auto":
        return "cpu" if device.type == "cpu" and not _transforming() else "tensor"
    return backend


def _transforming() -> bool:
    """Whether torch is following tensors in a way that cannot see into the kernels."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )


@cache
def kernels() -> ModuleType:
    """The numba back end, imported on first use, as numba is slow to import."""
    return import_kernels("tensorvine.charts.vine.cpu")


def _module(backend: str) -> Any:
    return kernels() if backend == "cpu" else tensor


def log_partition(
    scores: Scores, frame: Frame, backend: str, dtype: torch.dtype
) -> Float[Tensor, " batch"]:
    if backend == "cpu" and scores.need_gradient():
        return _InsideOutside.apply(frame, dtype, *scores)[0]
    return _module(backend).log_partition(scores, frame).to(dtype)


def marginals(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Scores]:
    """The log partition in the widest float, and each part's probability."""
    if backend == "cpu" and scores.need_gradient():
        totals, *found = _InsideOutside.apply(frame, torch.float64, *scores)
        return totals, Scores(*found)
    return _module(backend).marginals(scores, frame)


def best(
    scores: Scores, frame: Frame, backend: str
) -> tuple[Float[Tensor, " batch"], Int[Tensor, "batch words"]]:
    """The best score, without a gradient, and its heads."""
    return _module(backend).best(scores, frame)


def sample(
    scores: Scores, frame: Frame, backend: str, draws: int
) -> Int[Tensor, "draws batch words"]:
    return _module(backend).sample(scores, frame, draws)


class _InsideOutside(torch.autograd.Function):
    """Gives the log partition and the marginals.

    Both passes run at once, while the chart is in cache, and only the marginals are kept.
    """

    @staticmethod
    def forward(ctx: Any, frame: Frame, dtype: torch.dtype, *parts: Any) -> tuple[Any, ...]:
        totals, found = kernels().marginals(Scores(*parts), frame)
        unparsed = totals.numpy() == -math.inf
        ctx.frame, ctx.unparsed = frame, torch.from_numpy(unparsed) if unparsed.any() else None
        ctx.save_for_backward(*parts, *found)
        ctx.set_materialize_grads(False)
        return totals.to(dtype), *found

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *through: Any) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        scores, found = Scores(*saved[: len(through)]), saved[len(through) :]
        gradients: list[Any] = [None] * len(through)
        if upstream is not None:
            if ctx.unparsed is not None:
                # These sentences have no gradient, even if the loss made NaN of their -inf.
                upstream = upstream.masked_fill(ctx.unparsed, 0)
            scale = upstream.to(scores.arcs.dtype).view(-1, 1, 1)
            for index, part in enumerate(found):
                if ctx.needs_input_grad[2 + index]:
                    gradients[index] = part * (scale if part.dim() == 3 else scale[:, 0])
        if any(part is not None for part in through):
            for index, part in enumerate(_through_marginals(scores, ctx.frame, Scores(*through))):
                known = gradients[index]
                gradients[index] = part if known is None else known + part
        return None, None, *gradients


def _through_marginals(scores: Scores, frame: Frame, upstream: Scores) -> Scores:
    """The gradient of the scores, given that of the marginals. It takes the tensor path."""
    connected = torch.is_grad_enabled()
    with recording():
        parts = scores.map(lambda part: variable(part, connected=connected))
        pairs = zip(tensor.marginals(parts, frame)[1], upstream, strict=True)
        outputs, given = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
        found = torch.autograd.grad(
            outputs, parts.present(), given, create_graph=connected, materialize_grads=True
        )
    return scores.refill(found)
