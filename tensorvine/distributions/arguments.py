"""Checks of the arguments that every layer takes. Each error says what was expected."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.charts.tracing import on_host
from tensorvine.distributions.values import checked_range
from tensorvine.errors import checked_size, is_size
from tensorvine.semirings import Semiring, TorchStruct

Lengths = Int[Tensor, " batch"] | Sequence[int] | None

_HOST = torch.device("cpu")
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_scores(name: str, scores: Any, device: torch.device | None = None) -> None:
    if not isinstance(scores, Tensor):
        raise ValueError(f"expected {name} to be a tensor, got {type(scores).__name__}")
    if scores.dtype not in _FLOATS:
        raise ValueError(f"expected {name} to have a floating-point dtype, got {scores.dtype}")
    if device is not None and scores.device != device:
        raise ValueError(
            f"expected {name} on {device} with the other scores, got it on {scores.device}"
        )


def check_shape(name: str, tensor: Tensor, *shapes: tuple[int, ...]) -> None:
    if tensor.shape not in shapes:
        expected = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"expected {name} of shape {expected}, got {list(tensor.shape)}")


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On the device. A plain copy from the host would wait for all the work queued there."""
    if tensor.device.type == "cpu" and device.type in ("cuda", "meta"):
        # The clone is not pinned, so it has been read by the time the call returns.
        return tensor.clone().to(device, non_blocking=True)
    return tensor.to(device)


def as_integers(name: str, values: Any, device: torch.device) -> Int[Tensor, "..."]:
    if isinstance(values, Tensor) and values.dtype == torch.int64 and values.device == device:
        return values
    try:
        tensor = values if isinstance(values, Tensor) else torch.as_tensor(values, device=_HOST)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"expected {name} to be a tensor or list of integers: {error}") from None
    inexact = tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool
    if inexact and tensor.numel():
        raise ValueError(f"expected {name} to have an integer dtype, got {tensor.dtype}")
    return moved(tensor.to(torch.int64), device)


def checked_lengths(lengths: Lengths, batch: int, words: int, device: torch.device) -> Tensor:
    if lengths is None:
        return torch.full((batch,), words, dtype=torch.int64, device=device)
    from_host = not isinstance(lengths, Tensor) or lengths.is_cpu
    lengths = as_integers("lengths", lengths, _HOST if from_host else device)
    check_shape("lengths", lengths, (batch,))
    # On a short batch, a list is checked in a fraction of the time of three torch calls.
    listed = lengths.tolist() if on_host(lengths) else None
    if listed and 1 <= min(listed) <= max(listed) <= words:
        # The kernels trust these, so the caller must not be able to change them.
        return lengths.clone() if device == _HOST else moved(lengths, device)
    wrong = (lengths < 1) | (lengths > words)
    lengths = checked_range("lengths", lengths, wrong, "from 1 to {}", words, instead=1)
    return moved(lengths, device).clone()


def checked_draws(sample_shape: Any) -> int:
    if not isinstance(sample_shape, Sequence) or not all(is_size(n, 0) for n in sample_shape):
        raise ValueError(f"expected sample_shape to be sizes, such as (5,), got {sample_shape}")
    return math.prod(sample_shape)


def check_count(count: Any) -> None:
    checked_size("count", count, 1)


def as_semiring(semiring: Any) -> Semiring:
    if isinstance(semiring, type):
        semiring = semiring() if issubclass(semiring, Semiring) else TorchStruct(semiring)
    if not isinstance(semiring, Semiring):
        raise ValueError(f"expected a semiring, ours or torch-struct's, got {semiring!r}")
    return semiring
