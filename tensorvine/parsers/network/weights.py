"""Stores networks in a model's one table of weights, each under a name of its own."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

AnyNetwork = TypeVar("AnyNetwork", bound=nn.Module)
_SCALE = ".scale"


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Select the tensors whose names have this prefix, and take it off."""
    return {name[len(prefix) :]: part for name, part in tensors.items() if name.startswith(prefix)}


def stored(name: str, network: nn.Module, storage: str = "float32") -> dict[str, Tensor]:
    """Copy a network's weights. With `int8` storage, each row of a matrix gets its own scale."""
    weights = {}
    for key, part in network.state_dict(prefix=f"{name}.").items():
        part = part.to("cpu", copy=True).contiguous()
        if storage == "int8" and part.dim() == 2 and part.is_floating_point():
            scale = part.abs().amax(1, keepdim=True).clamp_min(1e-12) / 127
            part, weights[key + _SCALE] = (part / scale).round().to(torch.int8), scale
        weights[key] = part
    return weights


def restored(
    name: str, weights: Mapping[str, Tensor], build: Callable[[], AnyNetwork], device: torch.device
) -> AnyNetwork:
    """Build a network and load what `stored` kept. A missing or extra weight is an error."""
    own = under(f"{name}.", weights)
    for key in [key for key in own if key + _SCALE in own]:
        own[key] = own[key] * own.pop(key + _SCALE)
    with torch.random.fork_rng([]):  # loading a model must not move the caller's seed
        network = build()
    network.load_state_dict(own)
    return network.to(device).eval()
