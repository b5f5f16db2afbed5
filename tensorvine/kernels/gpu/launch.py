"""Defines and launches Triton kernels."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor


def kernel(function: Callable[..., None]) -> Any:
    """Apply `triton.jit`, but specialise on constants and dtypes alone, so never on a length."""
    parameters = inspect.signature(function).parameters.values()
    varying = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=varying)


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: Any) -> None:
    """Queue a kernel on the current stream of the device that holds its first tensor."""
    if 0 in grid:
        return
    device = next(each.device for each in arguments if isinstance(each, Tensor))
    if not isinstance(kernel, triton.JITFunction):
        # Triton's interpreter computes in numpy, which warns of the infinities that we mean.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            kernel[grid](*arguments, **constants)
    elif device.type != "cuda":
        raise ValueError(
            f"backend='triton' expected tensors on a CUDA device, got them on {device}"
        )
    else:
        with torch.cuda.device(device):
            kernel[grid](*arguments, **constants)


def launch_task(kernel: Any, programs: int, task: Any, *others: Any, **constants: Any) -> None:
    """Launch a kernel whose first parameters are named after fields of the NamedTuple `task`."""
    shared = [getattr(task, name) for name in kernel.arg_names if name in task._fields]
    launch(kernel, (programs,), *shared, *others, **constants)
