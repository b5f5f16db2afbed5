"""Autograd as the outside pass of a tensor path, whatever grad mode the caller is in."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def recording() -> Iterator[None]:
    """Record a graph, also under `no_grad` and `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def need_gradient(parts: Iterable[Tensor | None]) -> bool:
    return torch.is_grad_enabled() and any(p is not None and p.requires_grad for p in parts)


def as_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Do what `tensor.to(dtype)` does, without the microsecond that it takes to change nothing."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype=dtype)


def recordable(tensor: Tensor) -> Tensor:
    """Return the tensor, or a copy if inference mode made it. Call this while recording."""
    return tensor.clone() if tensor.is_inference() else tensor


def variable(tensor: Tensor, *, connected: bool) -> Tensor:
    """Return a stand-in to differentiate by, which passes gradients back only if `connected`.

    It is always a new node, so that inputs computed from one another are not counted twice.
    """
    if connected and tensor.requires_grad:
        return tensor.view_as(tensor)
    return recordable(tensor).detach().requires_grad_()


def widest_float(device: torch.device) -> torch.dtype:
    """Return the dtype for log-space arithmetic, as float32 would lose digits on large scores."""
    return torch.float32 if device.type == "mps" else torch.float64
