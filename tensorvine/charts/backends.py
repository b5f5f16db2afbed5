"""The choice of back end."""

import os
from importlib.util import find_spec

import torch
from torch import Tensor

from tensorvine.charts.tracing import (
    batching,
    never_read,
    settled_when_traced,
    symbolic,
    transforming,
)
from tensorvine.charts.trials import kernels_work

BACKENDS = ("auto", "tensor", "cpu", "triton")


def resolve_backend(backend: str, device: torch.device, chart: str) -> str:
    """Check the user's choice, and return `tensor`, `cpu` or `triton`."""
    if backend not in BACKENDS:
        raise ValueError(f"expected backend to be one of {', '.join(BACKENDS)}, got {backend!r}")
    if backend == "triton" and (obstacle := _triton_obstacle(device)):
        raise ValueError(obstacle)
    if backend == "cpu" and device.type != "cpu":
        raise ValueError(f"backend='cpu' expected tensors on the CPU, got them on {device}")
    if backend in ("cpu", "triton") and transforming():
        raise ValueError("torch.func, forward-mode AD and tracing need backend='auto' or 'tensor'")
    if backend != "auto":
        return backend
    if transforming():
        return "tensor"
    if device.type == "cpu":
        return "cpu"
    return "triton" if device.type == "cuda" and kernels_work(chart, device) else "tensor"


@settled_when_traced
def _triton_obstacle(device: torch.device) -> str | None:
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not interpreted:
        return (
            "backend='triton' expected tensors on a CUDA device, or on the CPU with "
            f"TRITON_INTERPRET=1, got them on {device}"
        )
    if find_spec("triton") is None:
        return "backend='triton' needs Triton, which is not installed"
    return None


def readable(tensor: Tensor) -> bool:
    """Tell whether a tensor's values may decide the tensor path's shapes and branches."""
    return not (symbolic() or batching() or never_read(tensor))
