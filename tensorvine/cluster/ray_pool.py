"""Hands shards to a pool of Ray Data workers. Ray is started only when there is work for it."""

import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, redirect_stdout
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch

from tensorvine.cluster import ray_sessions
from tensorvine.cluster.folders import ShardFolder
from tensorvine.cluster.workers import MOST_TRIES, Job, Outcome, Worker
from tensorvine.errors import UserError

# Ray's store holds the job, and else only a few bytes for each shard.
_STORE_BYTES = 1 << 28


class Cluster(ExitStack):
    def __init__(self, address: str, device: str, workers: int | None) -> None:
        super().__init__()
        if not all(map(find_spec, ["ray", "pyarrow", "pandas"])):
            raise UserError('--ray needs Ray Data; in a clone, run: pip install ".[ray]"')
        ray_sessions.check_address(address)
        if device not in ("auto", "cpu", "cuda"):
            raise UserError(
                f"with --ray, expected the device to be auto, cpu or cuda, not {device!r}"
            )
        if device == "cuda" and address == ray_sessions.LOCAL and not torch.cuda.device_count():
            raise UserError("this machine has no device 'cuda' that torch can use")
        self._address, self._device, self._workers = address, device, workers
        self._ray: Any = None

    def _connect(self, job_bytes: int = 0) -> Any:
        if self._ray is not None:
            return self._ray
        self.enter_context(redirect_stdout(sys.stderr))  # Ray prints that a worker has died
        if self._address == ray_sessions.LOCAL:
            gpus = 0 if self._device == "cpu" else torch.cuda.device_count()
            self._ray = self.enter_context(ray_sessions.started(gpus, _STORE_BYTES + 2 * job_bytes))
        else:
            self._ray = self.enter_context(ray_sessions.joined(self._address))
        return self._ray

    def parse(self, job: Job, indices: list[int]) -> Iterator[tuple[int, Outcome]]:
        """Yield the shards' outcomes as they end. Ray replaces a worker that dies."""
        ray = self._connect(sum(part.nbytes for part in job.state.weights.values()))
        device, workers = pool(ray.cluster_resources(), self._device, self._workers)
        data = import_module("ray.data")
        context = data.DataContext.get_current()
        context.enable_progress_bars = context.print_on_execution_start = False
        context.execution_no_progress_timeout_s = -1  # a slow model may need hours for a shard
        outcomes = data.from_items(indices, override_num_blocks=len(indices)).map(
            _Actor,
            fn_constructor_args=([ray.put(job)], device),
            compute=data.ActorPoolStrategy(
                size=min(workers, len(indices)), max_tasks_in_flight_per_actor=2
            ),
            num_cpus=1,
            num_gpus=int(device == "cuda"),
        )
        batches = iter(outcomes.iter_batches(batch_size=None, prefetch_batches=0))
        with self._failures_reported():
            for batch in self.enter_context(closing(batches)):
                yield from map(pickle.loads, batch["outcome"])

    def settle(self, folder: ShardFolder, ids_before: Mapping[int, int]) -> None:
        """Settle drafts in plain tasks, which start sooner than Ray Data's and need no torch."""
        ray = self._connect()
        task = ray.remote(max_retries=MOST_TRIES)(ShardFolder.settle)
        with self._failures_reported():
            ray.get([task.remote(folder, index, ids) for index, ids in ids_before.items()])

    @contextmanager
    def _failures_reported(self) -> Iterator[None]:
        errors = self._ray.exceptions
        try:
            yield
        except errors.RayTaskError as error:
            if isinstance(error.cause, UserError):
                raise error.cause from None
            raise
        except (errors.RayActorError, errors.WorkerCrashedError, errors.OutOfMemoryError) as error:
            cause = " ".join(str(error).split())
            raise UserError(
                "workers cannot start, or keep dying; each needs tensorvine installed, and enough "
                f"memory (see --workers). The same command goes on from here. Ray says: {cause}"
            ) from None


def pool(resources: Mapping[str, float], device: str, workers: int | None) -> tuple[str, int]:
    """Choose the workers' device and number. A given number may make the cluster grow."""
    cores, gpus = (int(resources.get(name, 0)) for name in ("CPU", "GPU"))
    if device == "auto":
        device = "cuda" if gpus else "cpu"
    room = min(cores, gpus) if device == "cuda" else cores
    if not (workers or room):
        raise UserError(f"the cluster has no {'GPU' if device == 'cuda' and not gpus else 'core'}")
    return device, workers or room


class _Actor:
    def __init__(self, stored: list[Any], device: str) -> None:
        (job,) = import_module("ray").get(stored)
        self._worker = Worker(job, device)

    def __call__(self, row: Mapping[str, int]) -> dict[str, bytes]:
        torch.set_num_threads(1)  # here, as it holds for the thread that calls it
        index = int(row["item"])
        return {"outcome": pickle.dumps((index, self._worker.outcome(index)))}
