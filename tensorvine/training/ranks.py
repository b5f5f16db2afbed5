"""The processes of one `torchrun`, and how they agree. Without it, there is one rank, alone.

Ranks wait for each other only in `gather`, which has no time limit to speak of. A rank that finds
a user's mistake goes there too, so the others hear of it in place of the number that they await.
"""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from inspect import signature
from typing import Any, TypeVar

import torch
from jaxtyping import Float, Shaped
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from tensorvine.errors import UserError
from tensorvine.inference.devices import find_device
from tensorvine.parsers.network.objective import Objective

Value = TypeVar("Value")

# Reading, scoring, tuning and saving take as long as they take. A rank that dies closes its
# sockets, which ends the wait at once.
_LONGEST_WAIT = timedelta(days=20)
_FAILED = -1
# No buffer changes in training, so no step need send them. Torch has renamed the option.
_RENAMED = "forward_sync_buffers" in signature(DistributedDataParallel).parameters
_FIXED_BUFFERS: dict[str, Any] = {
    "forward_sync_buffers" if _RENAMED else "broadcast_buffers": False
}


class _RefusedError(Exception):
    """A user's mistake, which every rank now knows of."""


class Ranks:
    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.rank = 0 if group is None else distributed.get_rank()
        self.size = 1 if group is None else distributed.get_world_size()
        self.first = self.rank == 0  # the one that logs and saves
        self._nccl: Any = None

    def gather(self, number: int = 0, problem: str | None = None) -> list[int]:
        """Wait for every rank, and return each one's number, which must not be negative."""
        if self.size == 1:
            return [number]
        numbers = torch.zeros(self.size, dtype=torch.int64)
        numbers[self.rank] = number if problem is None else _FAILED
        distributed.all_reduce(numbers, group=self._group)
        if _FAILED in (found := numbers.tolist()):
            rank = found.index(_FAILED)
            raise _RefusedError(f"rank {rank}: " * (rank > 0) + self._everyones(problem)[rank])
        return found

    def from_first(self, compute: Callable[[], Value]) -> Value:
        """Compute a value on the first rank, and return it on all."""
        value: list[Any] = [compute() if self.first else None]
        if self.size > 1:
            self.gather()
            distributed.broadcast_object_list(value, 0, self._group)
        return value[0]

    def check_alike(self, values: Mapping[str, object]) -> None:
        """Raise an error if ranks differ, as machines may hold different files under one name."""
        if self.size > 1:
            self.gather()
            first, *others = self._everyones(values)
            for rank, theirs in enumerate(others, start=1):
                for name in first:
                    if theirs[name] != first[name]:
                        raise UserError(f"ranks 0 and {rank} differ in their {name}")

    def _everyones(self, value: object) -> list[Any]:
        values: list[Any] = [None] * self.size
        distributed.all_gather_object(values, value, self._group)
        return values

    def device(self, name: str) -> torch.device:
        """Find this rank's device. Each of a machine's ranks takes a GPU of its own."""
        device = find_device(name)
        if self.size == 1 or device.type == "cpu":
            return device
        shared = device.index is not None and os.environ.get("LOCAL_WORLD_SIZE") != "1"
        if device.type != "cuda" or shared:
            raise UserError(f"ranks cannot share the device {name!r}; give auto, cuda or cpu")
        if device.index is None:
            device = find_device(f"cuda:{os.environ['LOCAL_RANK']}")
        torch.cuda.set_device(device)
        return device

    def gradient_group(self, device: torch.device) -> Any:
        """Return the group for gradients. Torch's time limit suits it, as ranks `gather` first."""
        self.gather()
        if device.type == "cuda" and self._nccl is None:
            self._nccl = distributed.new_group(backend="nccl")
        return self._nccl or distributed.group.WORLD


ALONE = Ranks()


@contextmanager
def joined(report: Callable[[str], None]) -> Iterator[Ranks]:
    """Join the ranks for a command. The first reports a user's mistake, and all exit with 2."""
    if "LOCAL_RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield ALONE
        return
    distributed.init_process_group("gloo")
    ranks = Ranks(distributed.new_group(backend="gloo", timeout=_LONGEST_WAIT))
    problem, status = None, 0
    try:
        try:
            yield ranks
        except UserError as error:
            problem = str(error)
        ranks.gather(problem=problem)
    except _RefusedError as error:
        if ranks.first:
            report(str(error))
        ranks.gather()  # torchrun kills the rest as soon as one exits
        status = 2
    distributed.destroy_process_group()
    if status:
        sys.exit(status)


class Replica:
    """One rank's copy of an objective, whose gradient is that of the whole batch."""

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
