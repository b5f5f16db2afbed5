"""The processes of one `torchrun`, and how they agree. Without it, there is one rank, alone.

Ranks wait for each other only in `gather`, which has no time limit to speak of. A rank that finds
a user's mistake goes there too, so the others hear of it in place of the number that they await.
"""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

from tensorvine.errors import UserError
from tensorvine.inference.devices import find_device

Value = TypeVar("Value")

# Reading, scoring, tuning and saving take as long as they take. A rank that dies closes its
# sockets, which ends the wait at once.
_LONGEST_WAIT = timedelta(days=20)
_FAILED = -1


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
