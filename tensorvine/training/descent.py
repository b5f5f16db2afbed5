"""Gradient descent on one objective, which can stop after any step and go on to the same end.

Each epoch and each step seeds torch afresh, so a snapshot needs no generator's state, and every
rank draws the same batches.
"""

import hashlib
import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass

import torch
from torch import Tensor

from tensorvine.errors import UserError
from tensorvine.parsers.network.objective import Objective
from tensorvine.parsers.network.weights import under
from tensorvine.training.checkpoints import Snapshot
from tensorvine.training.optimizers import Optimizers
from tensorvine.training.ranks import ALONE, Ranks
from tensorvine.treebank import Sentence

# A small treebank gets smaller batches, so that it too has enough steps to learn from.
_FEWEST_BATCHES = 16
SECONDS_BETWEEN_PAUSES = 300.0

Figures = dict[str, float]


def seed_from(*parts: object) -> None:
    digest = hashlib.sha256(repr(parts).encode()).digest()
    torch.manual_seed(int.from_bytes(digest[:7]))


@dataclass
class _Progress:
    epoch: int = 0  # how many have ended
    step: int = 0
    loss: float = 0.0  # summed over this epoch's steps
    best_epoch: int = 0
    best_score: float = -math.inf
    finished: bool = False


class Descent:
    """When it has run, the objective has its best epoch's weights; with no dev set, its last."""

    def __init__(
        self,
        objective: Objective,
        seed: object,
        start: Snapshot | None = None,
        ranks: Ranks = ALONE,
    ) -> None:
        self.objective, self._seed, self._ranks = objective, seed, ranks
        self._optimizers = Optimizers(objective, ranks)
        self._progress = _Progress(**start.progress) if start else _Progress()
        self._best: dict[str, Tensor] = {}
        if start:
            objective.load_state_dict(under("weights.", start.tensors))
            self._optimizers.restore(under("optimizers.", start.tensors))
            self._best = under("best.", start.tensors)

    def snapshot(self) -> Snapshot:
        parts = {"weights": self._weights()}
        if not self._progress.finished:
            parts |= {"optimizers": self._optimizers.state(), "best": self._best}
        tensors = {f"{kind}.{n}": part for kind in parts for n, part in parts[kind].items()}
        return Snapshot(asdict(self._progress), tensors)

    def run(self, dev: list[Sentence], advance: Callable[[float], None]) -> Iterator[Figures]:
        """Train, yielding each epoch's figures, and now and then none, so a snapshot can be saved.

        `advance` is told of each step's share of the work.
        """
        progress, schedule = self._progress, self.objective.schedule
        advance(progress.epoch / schedule.epochs)
        while not progress.finished:
            figures = yield from self._epoch(advance)
            self.objective.train(False)
            if dev:
                figures |= self._ranks.from_first(lambda: self.objective.validate(dev))
                self._keep_if_best(figures)
            waited = progress.epoch - progress.best_epoch if self._best else 0
            if progress.epoch == schedule.epochs or waited >= (schedule.patience or math.inf):
                progress.finished = True
                if self._best:
                    self.objective.load_state_dict(self._best)
                    figures["best_epoch"] = progress.best_epoch
            yield figures
        advance(1)  # with `patience`, the work may end early
        self.objective.train(False)

    def _epoch(self, advance: Callable[[float], None]) -> Generator[Figures, None, Figures]:
        progress, schedule = self._progress, self.objective.schedule
        seed_from(self._seed, progress.epoch)
        sizes, ranks = self.objective.draw_epoch(), self._ranks
        batches = _shuffled_batches(sizes, schedule.batch_size)
        # Ranks that shared a seed would drop the same units.
        own_seed = [ranks.rank] if ranks.size > 1 else []
        # Summed on the device, so that no step waits for it.
        losses = torch.tensor(progress.loss, device=self._optimizers.device)
        self.objective.train()
        paused = time.monotonic()
        for step in range(progress.step, len(batches)):
            if step and any(ranks.gather(time.monotonic() - paused > SECONDS_BETWEEN_PAUSES)):
                progress.step, progress.loss = step, self._checked(losses)
                yield {}
                paused = time.monotonic()
            seed_from(self._seed, progress.epoch, step, *own_seed)
            done = (progress.epoch + step / len(batches)) / schedule.epochs
            losses += self._optimizers.step(batches[step], done, sizes)
            advance(1 / len(batches) / schedule.epochs)
        loss = self._checked(losses) / len(batches)
        progress.epoch, progress.step, progress.loss = progress.epoch + 1, 0, 0.0
        return {"epoch": progress.epoch, "loss": loss}

    def _checked(self, losses: Tensor) -> float:
        if not losses.isfinite():
            advice = "try another seed or a lower learning rate, with --overwrite"
            raise UserError(f"training diverged in epoch {self._progress.epoch + 1}; {advice}")
        return losses.item()

    def _keep_if_best(self, figures: Mapping[str, float]) -> None:
        """A tie goes to the later epoch: on a small dev set, the score may stand still for long."""
        headline, progress = self.objective.headline, self._progress
        if headline and figures[headline] >= progress.best_score:
            progress.best_epoch, progress.best_score = progress.epoch, figures[headline]
            self._best = self._weights()

    def _weights(self) -> dict[str, Tensor]:
        return {n: part.to("cpu", copy=True) for n, part in self.objective.state_dict().items()}


def _shuffled_batches(sizes: Sequence[int], batch_size: int) -> list[list[int]]:
    """Batch examples of about one size, with noise so that each epoch's batches differ."""
    most = min(batch_size, sum(sizes) // _FEWEST_BATCHES)
    batches: list[list[int]] = [[]]
    for index in (torch.tensor(sizes) + 2 * torch.rand(len(sizes))).argsort().tolist():
        if batches[-1] and (len(batches[-1]) + 1) * sizes[index] > most:
            batches.append([])
        batches[-1].append(index)
    return [batches[index] for index in torch.randperm(len(batches))]
