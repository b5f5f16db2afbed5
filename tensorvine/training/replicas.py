"""One rank's copy of an objective, whose gradient is that of the whole batch."""

from collections.abc import Sequence
from inspect import signature
from typing import Any

import torch
from jaxtyping import Float, Shaped
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from tensorvine.parsers.network.objective import Objective
from tensorvine.training.ranks import Ranks

# No buffer changes in training, so no step need send them. Torch has renamed the option.
_RENAMED = "forward_sync_buffers" in signature(DistributedDataParallel).parameters
_FIXED_BUFFERS: dict[str, Any] = {
    "forward_sync_buffers" if _RENAMED else "broadcast_buffers": False
}


class Replica:
    def __init__(self, objective: Objective, ranks: Ranks) -> None:
        self._ranks, self._idle = ranks, False
        device = next(objective.parameters()).device
        self._group = ranks.gradient_group(device)
        # A pretrained model has parameters that go unused. Told to look for some, DDP prints a
        # warning on each rank unless it finds one.
        whole = nn.Sequential(objective)
        whole.unused = nn.Parameter(torch.zeros(1, device=device))
        bags = (module for module in objective.modules() if isinstance(module, nn.EmbeddingBag))
        self._tables = [bag.weight for bag in bags if bag.weight.requires_grad]
        # NCCL cannot reduce sparse gradients, and DDP leaves alone what is frozen when it starts.
        for table in self._tables:
            table.requires_grad_(False)
        self._parallel = DistributedDataParallel(
            whole, process_group=self._group, find_unused_parameters=True, **_FIXED_BUFFERS
        )
        for table in self._tables:
            table.requires_grad_(True)

    def loss(self, batch: list[int], sizes: Sequence[int]) -> Float[Tensor, ""]:
        """Return the loss of this rank's share, weighted so that the ranks' mean is the batch's."""
        ranks = self._ranks
        share = batch[ranks.rank :: ranks.size]
        weight = sum(sizes[index] for index in share) / sum(sizes[index] for index in batch)
        # DDP needs a backward pass from every rank, so one with no share takes an example at 0.
        self._idle = not share
        loss = self._parallel(share or batch[:1]) * (weight * ranks.size)
        ranks.gather()
        return loss

    def finish(self, loss: Float[Tensor, ""]) -> Float[Tensor, ""]:
        """After the backward pass, average the gradients that DDP did not. Return the loss."""
        for table in self._tables:
            table.grad = self._mean_gradient(table)
        loss = loss.detach() / self._ranks.size
        distributed.all_reduce(loss, group=self._group)
        return loss

    def _mean_gradient(self, table: Float[Tensor, "rows size"]) -> Tensor | None:
        """Only the rows that were used travel, and sparse Adam moves no others."""
        if self._idle or table.grad is None:
            rows, values = table.new_empty(0, dtype=torch.int64), table.detach()[:0]
        else:
            own = table.grad.coalesce()
            rows, values = own.indices()[0], own.values() / self._ranks.size
        counts = self._ranks.gather(len(rows))
        if not any(counts):
            return None
        rows, values = self._joined(rows, counts), self._joined(values, counts)
        return torch.sparse_coo_tensor(rows[None], values, table.shape, check_invariants=False)

    def _joined(
        self, own: Shaped[Tensor, "own ..."], counts: list[int]
    ) -> Shaped[Tensor, "all ..."]:
        padded = own.new_zeros(max(counts), *own.shape[1:])
        padded[: len(own)] = own
        parts = [torch.empty_like(padded) for _ in counts]
        distributed.all_gather(parts, padded, self._group)
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)])
