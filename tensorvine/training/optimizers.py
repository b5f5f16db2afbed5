"""One step of gradient descent: the optimizers, and mixed precision on CUDA."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tensorvine.parsers.network.objective import Objective
from tensorvine.parsers.network.weights import under
from tensorvine.training.muon import GateMuon
from tensorvine.training.ranks import ALONE, Ranks, Replica

_BETAS = (0.9, 0.99)


def half_precision(device: torch.device) -> torch.dtype | None:
    """Choose the dtype of a whole step. On the CPU, each network chooses for itself."""
    if device.type != "cuda":
        return None
    return torch.bfloat16 if torch.cuda.get_device_capability(device)[0] >= 8 else torch.float16


class Optimizers:
    def __init__(self, objective: Objective, ranks: Ranks = ALONE) -> None:
        self._objective = objective
        self.device = next(objective.parameters()).device
        self._half = half_precision(self.device) if objective.schedule.fast else None
        # Under bfloat16 too, as cuDNN's LSTM may still compute in float16.
        self._scaler = torch.amp.GradScaler(self.device.type, enabled=self._half is not None)
        self._optimizers = _optimizers(objective)
        self._replica = Replica(objective, ranks) if ranks.size > 1 else None

    def step(self, batch: list[int], done: float, sizes: Sequence[int] = ()) -> Tensor:
        """Take one step and return its loss. `done` is the share of the training that is over.

        Several ranks are each given the whole batch, and the `sizes` of the epoch's examples.
        """
        schedule, replica = self._objective.schedule, self._replica
        with torch.autocast(self.device.type, self._half, enabled=self._half is not None):
            loss = replica.loss(batch, sizes) if replica else self._objective(batch)
        self._scaler.scale(loss).backward()
        if replica:
            loss = replica.finish(loss)
        for optimizer in self._optimizers:
            for group in optimizer.param_groups:
                group["lr"] = group["full_rate"] * schedule.share_of_rate(done)
            if schedule.largest_gradient and not isinstance(optimizer, torch.optim.SparseAdam):
                self._scaler.unscale_(optimizer)
                parts = [part for group in optimizer.param_groups for part in group["params"]]
                nn.utils.clip_grad_norm_(parts, schedule.largest_gradient)
            self._scaler.step(optimizer)
            optimizer.zero_grad()
        self._scaler.update()
        return loss.detach()

    def state(self) -> dict[str, Tensor]:
        state = {
            f"{number}.{index}.{name}": torch.as_tensor(value)
            for number, optimizer in enumerate(self._optimizers)
            for index, values in optimizer.state_dict()["state"].items()
            for name, value in values.items()
        }
        scaler = self._scaler.state_dict()
        return state | {f"scaler.{name}": torch.tensor(value) for name, value in scaler.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for number, optimizer in enumerate(self._optimizers):
            values: dict[int, dict[str, object]] = defaultdict(dict)
            parts = [part for group in optimizer.param_groups for part in group["params"]]
            for key, value in under(f"{number}.", state).items():
                index, name = key.split(".")
                # The tokenizer's table has gained rows since the first checkpoints were saved.
                if value.dim() == 2 and (added := len(parts[int(index)]) - len(value)):
                    value = nn.functional.pad(value, (0, 0, 0, added))
                values[int(index)][name] = value if value.is_floating_point() else value.item()
            optimizer.load_state_dict({**optimizer.state_dict(), "state": dict(values)})
        if scaler := under("scaler.", state):
            self._scaler.load_state_dict({name: value.item() for name, value in scaler.items()})


def _optimizers(objective: Objective) -> list[torch.optim.Optimizer]:
    """Give tables sparse Adam, as plain Adam keeps moving a rare row long after its use."""
    schedule = objective.schedule
    kind_of = {}
    for module in objective.modules():
        if isinstance(module, nn.EmbeddingBag):
            module.sparse, kind_of[module.weight] = True, "tables"
        elif isinstance(module, nn.LSTM) and schedule.muon:
            kind_of |= {part: "gates" for part in module.parameters() if part.dim() == 2}
    groups: dict[str, dict[float, dict[str, Any]]] = defaultdict(dict)
    for name, part in objective.named_parameters():
        own = (rate for start, rate in schedule.own_rates.items() if name.startswith(start))
        rate = next(own, schedule.learning_rate)
        if part.requires_grad:
            by_rate = groups[kind_of.get(part, "rest")]
            by_rate.setdefault(rate, {"params": [], "full_rate": rate})["params"].append(part)
    decay = schedule.weight_decay
    builders: dict[str, Callable[[list[dict[str, Any]]], torch.optim.Optimizer]] = {
        "rest": partial(torch.optim.AdamW, betas=_BETAS, weight_decay=decay, fused=True),
        "tables": partial(torch.optim.SparseAdam, betas=_BETAS),
        "gates": partial(GateMuon, weight_decay=decay, fast=schedule.fast),
    }
    return [build([*groups[kind].values()]) for kind, build in builders.items() if groups[kind]]
