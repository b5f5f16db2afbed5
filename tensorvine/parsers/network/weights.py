"""Keeps several networks in one table of weights, each under a prefix."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

Network = TypeVar("Network", bound=nn.Module)


def prefixed(prefix: str, network: nn.Module) -> dict[str, Tensor]:
    return {prefix + name: part.cpu().clone() for name, part in network.state_dict().items()}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name[len(prefix) :]: part for name, part in tensors.items() if name.startswith(prefix)}


def rebuilt(prefix: str, weights: Mapping[str, Tensor], build: Callable[[], Network]) -> Network:
    """The inverse of `prefixed`. A weight that is missing or left over is an error."""
    with torch.random.fork_rng([]):  # loading a model must not move the caller's seed
        network = build()
    network.load_state_dict(under(prefix, weights))
    return network.eval()
