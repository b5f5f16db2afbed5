"""Chooses bfloat16 on a CPU where it is faster than float32."""

from contextlib import AbstractContextManager, nullcontext

import torch


def has_bfloat16() -> bool:
    """Return whether the CPU has bfloat16 instructions. Emulating them is slower than float32."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return torch.backends.mkldnn.is_available() and native()


def fastest(device: torch.device, *, allowed: bool) -> AbstractContextManager[object]:
    """Autocast to bfloat16 on a CPU that has it. Other devices stay as the caller set them."""
    if allowed and device.type == "cpu" and has_bfloat16():
        return torch.autocast("cpu", torch.bfloat16)
    return nullcontext()
