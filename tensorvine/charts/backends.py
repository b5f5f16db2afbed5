"""What the `ops` of every chart share: the choice of back end, and autograd around the kernels."""

import math
import os
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.gradients import recording, variable

BACKENDS = ("auto", "tensor", "cpu", "triton")

# A chart's scores, or their marginals: each has the batch axis first, or is absent.
Parts = Sequence[Tensor | None]
Marginalise = Callable[[Any], tuple[Float[Tensor, " batch"], Parts]]


def resolve_backend(backend: str, device: torch.device) -> str:
    """`tensor`, `cpu` or `triton`."""
    if backend not in BACKENDS:
        raise ValueError(f"expected backend to be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "triton":
        _check_triton(device)
    if backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' expected tensors on the CPU, got them on {device}")
    if backend in ("cpu", "triton") and _transforming():
        raise ValueError("torch.func, forward-mode AD and tracing need backend='auto' or 'tensor'")
    if backend == "auto":
        return "cpu" if device.type == "cpu" and not _transforming() else "tensor"
    return backend


def _check_triton(device: torch.device) -> None:
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not interpreted:
        raise ValueError(
            "backend='triton' expected tensors on a CUDA device, or on the CPU with "
            f"TRITON_INTERPRET=1, got them on {device}"
        )
    if find_spec("triton") is None:
        raise ValueError("backend='triton' needs Triton, which is not installed")


def _transforming() -> bool:
    """Whether torch is following tensors in a way that cannot see into the kernels."""
    return (
        torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.jit.is_tracing()
    )


def readable(tensor: Tensor) -> bool:
    """Whether its values may decide shapes and branches."""
    return not (
        tensor.is_meta or torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()
    )


class InsideOutside(torch.autograd.Function):
    """`apply(kernel, reference, dtype, *parts)` gives the log partition, then the marginals.

    `kernel` and `reference` both take the parts and give those two. The kernel runs both passes at
    once, while the chart is in cache. The reference is the tensor path, for second derivatives.
    """

    @staticmethod
    def forward(
        ctx: Any, kernel: Marginalise, reference: Marginalise, dtype: torch.dtype, *parts: Any
    ) -> tuple[Any, ...]:
        totals, found = kernel(parts)
        ctx.reference = reference
        ctx.unparsed = totals == -math.inf
        ctx.save_for_backward(*parts, *found)
        ctx.set_materialize_grads(False)
        return totals.to(dtype), *found

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *through: Any) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        parts, found = saved[: len(through)], saved[len(through) :]
        gradients: list[Any] = [None] * len(through)
        if upstream is not None:
            if ctx.unparsed is not None:
                # These sentences have no gradient, even if the loss made NaN of their -inf.
                upstream = upstream.masked_fill(ctx.unparsed, 0)
            scale = upstream.to(found[0].dtype)
            for index, part in enumerate(found):
                if ctx.needs_input_grad[3 + index]:
                    gradients[index] = part * scale.view(-1, *[1] * (part.dim() - 1))
        if any(part is not None for part in through):
            for index, part in _through_marginals(ctx.reference, parts, through).items():
                known = gradients[index]
                gradients[index] = part if known is None else known + part
        return None, None, None, *gradients


def _through_marginals(reference: Marginalise, parts: Parts, upstream: Parts) -> dict[int, Tensor]:
    """The gradient of each part that is present, by its index, given those of the marginals."""
    connected = torch.is_grad_enabled()
    with recording():
        variables = {
            index: variable(part, connected=connected)
            for index, part in enumerate(parts)
            if part is not None
        }
        _, found = reference([variables.get(index) for index in range(len(parts))])
        pairs: Any = zip(found, upstream, strict=True)
        outputs, given = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
        gradients = torch.autograd.grad(
            outputs, list(variables.values()), given, create_graph=connected, materialize_grads=True
        )
    return dict(zip(variables, gradients, strict=True))
