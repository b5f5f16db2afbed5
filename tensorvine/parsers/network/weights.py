"""Stores networks in a model's one table of weights, each under a name of its own."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

AnyNetwork = TypeVar("AnyNetwork", bound=nn.Module)
_SCALE = ".scale"
_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn)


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
    name: str,
    weights: Mapping[str, Tensor],
    build: Callable[[], AnyNetwork],
    device: torch.device,
    *,
    sized_by_config: bool = True,
) -> AnyNetwork:
    """Build a network and load what `stored` kept. A missing or extra weight is an error.

    Anyone may have edited the config, so sizes that come from it are checked as they are used.
    """
    own = under(f"{name}.", weights)
    for key in [key for key in own if key + _SCALE in own]:
        own[key] = own[key] * own.pop(key + _SCALE)
    # Loading a model must not move the caller's seed.
    with torch.random.fork_rng([]), _OnlySavedShapes(own) if sized_by_config else nullcontext():
        network = build()
    network.load_state_dict(own)
    return network.to(device).eval()


class _OnlySavedShapes(TorchFunctionMode):
    """Refuses to allocate a matrix whose shape no saved weight has."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._shapes = {part.shape for part in weights.values()}

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if function in _FACTORIES and args:
            shape = torch.empty(*args, device="meta").shape
            if len(shape) > 1 and shape not in self._shapes:
                raise LookupError(f"no saved weight has the shape {list(shape)}")
        return function(*args, **kwargs or {})
