"""Checks of the arguments that every layer takes. Each error says what was expected.

On CUDA, checks of what a tensor holds are assertions, so that the host never waits.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.charts.operators import define
from tensorvine.charts.tracing import (
    batching,
    bounded_by_trace,
    leave_old_graph,
    never_read,
    on_host,
    symbolic,
)
from tensorvine.errors import is_size
from tensorvine.semirings import Semiring, TorchStruct

Lengths = Int[Tensor, " batch"] | Sequence[int] | None
Values = Int[Tensor, "*shape"]

_HOST = torch.device("cpu")
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_scores(name: str, scores: Any, device: torch.device | None = None) -> None:
    leave_old_graph()
    if not isinstance(scores, Tensor):
        raise ValueError(f"expected {name} to be a tensor, got {type(scores).__name__}")
    if scores.dtype not in _FLOATS:
        raise ValueError(f"expected {name} to have a floating-point dtype, got {scores.dtype}")
    if device is not None and scores.device != device:
        raise ValueError(
            f"expected {name} on {device} with the other scores, got it on {scores.device}"
        )


def check_shape(name: str, tensor: Tensor, *shapes: tuple[int, ...]) -> None:
    for shape in shapes:  # the compiler of torch 2.10 gets `in` wrong for symbolic sizes
        if tensor.shape == shape:
            return
    expected = " or ".join(str(list(shape)) for shape in shapes)
    raise ValueError(f"expected {name} of shape {expected}, got {list(tensor.shape)}")


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor without waiting for the work queued on the device, as a plain copy would."""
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


def checked_range(
    name: str,
    values: Values,
    wrong: Bool[Tensor, "*shape"],
    expected: str,
    limit: int = 0,
    *,
    instead: int,
) -> Values:
    """Refuse the `wrong` values, and return the values to go on with.

    `limit` fills any `{}` in `expected`; it is passed apart because it may be symbolic. An
    assertion on a device fails some time later, so until then `instead` replaces wrong values.
    """
    check = _check_op if symbolic() else _check
    return check(values, wrong, f"expected {name} {expected}", limit, instead)


def _check(values: Values, wrong: Tensor, message: str, limit: int, instead: int) -> Values:
    if never_read(values):
        torch._assert_async(~wrong.any(), message.format(limit))
        return values.masked_fill(wrong, instead)
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        raise ValueError(f"{message.format(limit)}, got {values[tuple(place)].item()} at {place}")
    return values


# As an op, the check gives the same error in compiled code, and runs before its result is used.
_check_op = define(
    "checked_range(Tensor values, Tensor wrong, str message, SymInt limit, int instead) -> Tensor",
    lambda *given: _check(*given).clone(memory_format=torch.contiguous_format),
    lambda values, *_: values.new_empty(values.shape),
)


def check_same(left: Tensor, right: Tensor, what: str) -> None:
    """Check that two distributions' frames agree. No kernel relies on this for its bounds."""
    if left is right:
        return
    message = f"expected {what}"
    if left.shape == right.shape and (symbolic() or never_read(left)):
        torch._assert_async((left == right).all(), message)
    elif left.shape != right.shape or not torch.equal(left, right):
        raise ValueError(message)


def checked_lengths(lengths: Lengths, batch: int, words: int, device: torch.device) -> Tensor:
    return bounded_by_trace(_lengths(lengths, batch, words, device), words)


def _lengths(lengths: Lengths, batch: int, words: int, device: torch.device) -> Tensor:
    if lengths is None:
        return torch.full((batch,), words, dtype=torch.int64, device=device)
    from_host = not isinstance(lengths, Tensor) or lengths.is_cpu
    lengths = as_integers("lengths", lengths, _HOST if from_host else device)
    check_shape("lengths", lengths, (batch,))
    # On a short batch, a list is checked in a fraction of the time of three torch calls.
    # Under `torch.func`, torch 2.4 cannot make one.
    listed = lengths.tolist() if on_host(lengths) and not batching() else None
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


def result_dtype(*scores: Tensor | None) -> torch.dtype:
    wide = torch.float64 in [part.dtype for part in scores if part is not None]
    return torch.float64 if wide else torch.float32


def as_semiring(semiring: Any) -> Semiring:
    if isinstance(semiring, type):
        semiring = semiring() if issubclass(semiring, Semiring) else TorchStruct(semiring)
    if not isinstance(semiring, Semiring):
        raise ValueError(f"expected a semiring, ours or torch-struct's, got {semiring!r}")
    return semiring
