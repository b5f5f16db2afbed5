"""Memory that a kernel must write before it reads."""

import math

import torch
from torch import Tensor

# Tests set this, so that a read of a cell that nothing wrote spoils the result.
POISONED = False


def scratch(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    memory = torch.empty(shape, dtype=dtype, device=device)
    if POISONED:
        memory.fill_(math.nan if dtype.is_floating_point else torch.iinfo(dtype).max // 2)
    return memory
