"""Registers functions as `torch.ops.tensorvine.*`, which a compiler calls without looking in.

`torch.library.custom_op` would do, but the first call of such an op imports dynamo.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_LIBRARY = torch.library.Library("tensorvine", "DEF")


def define(
    schema: str,
    run: Callable[..., Any],
    fake: Callable[..., Any],
    backward: Callable[..., Any] | None = None,
    setup: Callable[..., None] | None = None,
) -> Any:
    """Define an op whose `fake` returns empty results. Without `backward` it has no gradient."""
    name = _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.tensorvine, name).default
    torch.library.register_fake(operator, fake, lib=_LIBRARY)
    torch.library.register_autograd(
        operator, backward or _unreachable, setup_context=setup or _detach, lib=_LIBRARY
    )
    return operator


def _detach(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.mark_non_differentiable(*([output] if isinstance(output, Tensor) else output))


def _unreachable(ctx: Any, *upstream: Any) -> None:
    raise RuntimeError("this op has no gradient")
