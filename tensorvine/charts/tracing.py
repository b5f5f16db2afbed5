"""Tells whether torch is tracing the code or just running it. Nothing here imports dynamo."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _len_torch_dispatch_stack
from torch.compiler import is_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_MODES = (torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY)
_OLD_COMPILER = torch.__version__ < "2.5"


def leave_old_graph() -> None:
    """Break the graph where torch cannot trace a layer, so that `fullgraph=True` says why."""
    if _OLD_COMPILER and is_compiling():
        # In that release, only this private call can give a reason. It does nothing in eager code.
        from torch._dynamo.comptime import comptime  # noqa: PLC0415

        comptime(
            lambda tracer: tracer.graph_break(
                "tensorvine needs torch 2.10 or newer for fullgraph=True and torch.export"
            )
        )


def symbolic() -> bool:
    """Tell whether tensors stand for values to come, as in `torch.compile` and `torch.export`."""
    if is_compiling():
        return True
    return _len_torch_dispatch_stack() > 0 and any(
        torch._C._get_dispatch_mode(mode) is not None for mode in _MODES
    )


def batching() -> bool:
    """Tell whether a tensor may stand for many, as in `vmap`, so that code cannot branch on it."""
    return _are_functorch_transforms_active() or torch.jit.is_tracing()


def transforming() -> bool:
    """Tell whether `torch.func`, forward-mode AD or `jit.trace` is on. None can enter a kernel."""
    return batching() or torch.autograd.forward_ad._current_level >= 0


def bounded_by_trace(lengths: Tensor, words: Any) -> Tensor:
    """Make a `jit.trace` fail on a longer batch, whose last words its unrolled loops would miss.

    In a trace, `words` is a tensor that follows the input, and `int(words)` is frozen.
    """
    if not torch.jit.is_tracing():
        return lengths
    most = int(words)
    warnings.warn(
        f"torch.jit.trace fixes this layer's size, so pad every batch to {most} words, or use "
        "torch.compile. A longer batch fails with an index out of range.",
        RuntimeWarning,
        stacklevel=2,
    )
    return lengths + lengths.new_zeros(most + 1)[words]


def on_host(tensor: Tensor) -> bool:
    """Tell whether Python can read a tensor's values without waiting for a device."""
    return not symbolic() and tensor.is_cpu


def never_read(tensor: Tensor) -> bool:
    """Tell whether to assert on the device, not wait for it. Others, like MPS, may not assert."""
    return tensor.is_cuda or tensor.is_meta


def settled_when_traced(function: Function) -> Function:
    """Do what `torch.compiler.assume_constant_result` does, without its slow import."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def untraced(function: Function) -> Function:
    """Do what `torch.compiler.disable` does, without its slow import."""

    @wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        if is_compiling():
            return torch.compiler.disable(function)(*arguments, **options)
        return function(*arguments, **options)

    return cast(Function, run)
