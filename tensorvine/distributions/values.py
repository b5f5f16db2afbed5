"""Checks of what tensors hold. On CUDA they are assertions, so that the host never waits."""

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from tensorvine.charts.operators import define
from tensorvine.charts.tracing import never_read, symbolic

Values = Int[Tensor, "*shape"]


def checked_range(
    name: str,
    values: Values,
    wrong: Bool[Tensor, "*shape"],
    expected: str,
    limit: int = 0,
    *,
    instead: int,
) -> Values:
    """The values to go on with. `limit` fills any `{}` in `expected`, as it may be symbolic.

    An assertion on a device fails some time later, so until then `instead` replaces wrong values.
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
    """For the frames of two distributions. No kernel relies on this for its bounds."""
    if left is right:
        return
    message = f"expected {what}"
    if left.shape == right.shape and (symbolic() or never_read(left)):
        torch._assert_async((left == right).all(), message)
    elif left.shape != right.shape or not torch.equal(left, right):
        raise ValueError(message)
