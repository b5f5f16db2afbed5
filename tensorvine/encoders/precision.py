"""bfloat16 on the CPU, where it is the faster."""

from contextlib import AbstractContextManager, nullcontext

import torch


def has_bfloat16() -> bool:
    """Elsewhere it is emulated, and slower than float32."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return torch.backends.mkldnn.is_available() and native()


def fastest(device: torch.device, *, allowed: bool) -> AbstractContextManager[object]:
    """Other devices are left as the caller set them."""
    if allowed and device.type == "cpu" and has_bfloat16():
        return torch.autocast("cpu", torch.bfloat16)
    return nullcontext()
