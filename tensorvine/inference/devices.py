"""Turns `--device` into a device that is really there."""

import torch

from tensorvine.errors import UserError


def find_device(name: str | torch.device) -> torch.device:
    """Check that a device exists. `auto` is CUDA where there is one, and else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    present = {
        "cpu": 1,
        "cuda": torch.cuda.device_count(),
        "mps": int(torch.backends.mps.is_available()),
    }
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in present:
        raise UserError(
            f"expected the device to be auto, cpu, cuda, cuda:N or mps, found {str(name)!r}"
        )
    if (device.index or 0) >= present[device.type]:
        raise UserError(f"this machine has no device {str(name)!r} that torch can use")
    return device
