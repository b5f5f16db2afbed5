"""Gradient descent, for the kinds of model that have a network."""

from collections.abc import Callable, Iterator, Sequence

import torch

from tensorvine.errors import UserError
from tensorvine.parsers.protocol import Objective
from tensorvine.treebank import Sentence

_BETAS = (0.9, 0.99)
_BATCH_WORDS = 1000
# A small treebank gets smaller batches, so that it too has enough steps to learn from.
_FEWEST_BATCHES = 16


def descend(
    objective: Objective, dev: list[Sentence], advance: Callable[[float], None]
) -> Iterator[dict[str, float]]:
    """Gives each epoch's figures. `advance` is told of each step's share of the work."""
    optimizers = _optimizers(objective)
    for epoch in range(objective.epochs):
        batches = _shuffled_batches(objective.sizes)
        losses = torch.zeros((), device=next(objective.parameters()).device)
        objective.train()
        for step, batch in enumerate(batches):
            done = (epoch + step / len(batches)) / objective.epochs
            loss = objective(batch)
            loss.backward()
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = objective.learning_rate * (1 - done)
                optimizer.step()
                optimizer.zero_grad()
            losses += loss.detach()
            advance(1 / len(batches) / objective.epochs)
        objective.train(False)
        if not losses.isfinite():
            raise UserError(f"training diverged in epoch {epoch + 1}; try another seed")
        figures = {"epoch": epoch + 1, "loss": losses.item() / len(batches)}
        yield {**figures, **objective.validate(dev)} if dev else figures


def _optimizers(objective: Objective) -> list[torch.optim.Optimizer]:
    """Plain Adam would go on moving a rare feature's row for many steps after each sight of it."""
    tables = [part for part in objective.modules() if isinstance(part, torch.nn.EmbeddingBag)]
    for table in tables:
        table.sparse = True
    rows = [table.weight for table in tables]
    rest = [part for part in objective.parameters() if not any(part is row for row in rows)]
    dense = torch.optim.AdamW(rest, betas=_BETAS, weight_decay=0.1, fused=True)
    return [dense, torch.optim.SparseAdam(rows, betas=_BETAS)] if rows else [dense]


def _shuffled_batches(sizes: Sequence[int]) -> list[list[int]]:
    """Examples of about one size, so that little is padding, but not the same ones each time."""
    words = min(_BATCH_WORDS, sum(sizes) // _FEWEST_BATCHES)
    batches: list[list[int]] = [[]]
    for index in (torch.tensor(sizes) + 2 * torch.rand(len(sizes))).argsort().tolist():
        if batches[-1] and (len(batches[-1]) + 1) * sizes[index] > words:
            batches.append([])
        batches[-1].append(index)
    return [batches[index] for index in torch.randperm(len(batches))]
