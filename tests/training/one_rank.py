"""One of two ranks, which runs several commands in turn, as each start of torch is slow.

Its argument is a JSON file that maps names to a command's arguments and the changes made for it.
"""

import io
import json
import os
import sys
import time
from contextlib import redirect_stderr
from datetime import timedelta
from functools import partial
from itertools import count
from pathlib import Path

import pytest
import torch
from torch import distributed

from tensorvine.cli import main
from tensorvine.errors import UserError
from tensorvine.inference import folders
from tensorvine.parsers.network.objective import Schedule
from tensorvine.parsers.pcfg.learning import BoundaryObjective
from tensorvine.training import checkpoints, descent, runs
from tensorvine.training.optimizers import Optimizers
from tensorvine.training.ranks import Replica

RANK = int(os.environ.get("RANK", 0))
PATIENCE = timedelta(seconds=2)


def before(patch, owner, name, action):
    real = getattr(owner, name)

    def changed(*arguments, **options):
        action(*arguments)
        return real(*arguments, **options)

    patch.setattr(owner, name, changed)


def no_dropout(patch, notes):
    real = torch.nn.Module.train
    patch.setattr(torch.nn.Module, "train", lambda module, mode=True: real(module, False))


def compared(patch, notes):
    """Notes how far each step's gradient is from that of the whole batch in this one process."""
    finish, wanted = Replica.finish, {}

    def work_out(optimizers, batch, *_):
        parts = [part for part in optimizers._objective.parameters() if part.requires_grad]
        gradients = torch.autograd.grad(optimizers._objective(batch), parts, allow_unused=True)
        wanted.clear()
        wanted.update(zip(parts, gradients, strict=True))
        notes.setdefault("batches", []).append(len(batch))

    def compare(replica, loss):
        loss = finish(replica, loss)
        for part, gradient in wanted.items():
            assert (part.grad is None) == (gradient is None)
            if gradient is None:
                notes["unused"] = True
                continue
            assert part.grad.is_sparse == gradient.is_sparse
            found, gradient = part.grad.to_dense(), gradient.to_dense()
            error = (found - gradient).abs().max() / gradient.abs().max().clamp_min(0.01)
            notes.setdefault("errors", []).append(error.item())
        return loss

    before(patch, Optimizers, "step", work_out)
    patch.setattr(Replica, "finish", compare)


def with_unused_layer(patch, notes):
    real = BoundaryObjective.__init__

    def build(objective, *arguments):
        real(objective, *arguments)
        objective.unused = torch.nn.Linear(2, 2)

    patch.setattr(BoundaryObjective, "__init__", build)


def watched(patch, notes):
    """Notes each step's seed and weights, and each write."""

    def note(optimizers, *_):
        weights = sum(part.double().sum().item() for part in optimizers._objective.parameters())
        notes.setdefault("seeds", []).append(torch.initial_seed())
        notes.setdefault("weights", []).append(weights)

    before(patch, Optimizers, "step", note)
    for owner, name in ((checkpoints, "save"), (folders, "save"), (runs.TrainingRun, "save_log")):
        before(patch, owner, name, lambda *_: notes.update(saves=notes.get("saves", 0) + 1))


def one_fast_clock(patch, notes):
    if RANK == 1:
        patch.setattr(descent, "SECONDS_BETWEEN_PAUSES", 0)


def scores_that_fall_on_the_first(patch, notes):
    scores = count(0, 1 if RANK else -1)
    patch.setattr(BoundaryObjective, "headline", "score")
    patch.setattr(BoundaryObjective, "validate", lambda *_: {"score": next(scores)})
    patch.setattr("tensorvine.parsers.pcfg.learning.Schedule", partial(Schedule, patience=1))


def slow_scoring(patch, notes):
    """Longer than the time limit of the group that carries gradients."""
    group = partial(distributed.new_group, backend="gloo", timeout=PATIENCE)
    patch.setattr(
        "tensorvine.training.ranks.Ranks.gradient_group", lambda r, _: r.gather() and group()
    )
    sleeps = iter([1.5 * PATIENCE.total_seconds()])
    before(patch, BoundaryObjective, "validate", lambda *_: time.sleep(next(sleeps, 0)))


def _failing(rank, owner, name, call, patch, notes):
    calls = count(1)

    def fail(*_):
        if next(calls) == call and rank == RANK:
            raise UserError("the disk is full")

    before(patch, owner, name, fail)


first_cannot_save = partial(_failing, 0, checkpoints, "save", 8)
second_fails_in_a_step = partial(_failing, 1, BoundaryObjective, "forward", 3)


def run(arguments, changes, store):
    notes, errors = {}, io.StringIO()
    with pytest.MonkeyPatch.context() as patch, redirect_stderr(errors):
        meeting = {"init_method": store.as_uri(), "rank": RANK, "world_size": 2}
        join = partial(distributed.init_process_group, **meeting)
        patch.setattr(distributed, "init_process_group", join)
        for change in changes:
            globals()[change](patch, notes)
        try:
            main([argument.replace("RANK", str(RANK)) for argument in arguments])
        except SystemExit as ended:
            return {**notes, "status": ended.code, "err": errors.getvalue()}


if __name__ == "__main__":
    plan = Path(sys.argv[1])
    commands = json.loads(plan.read_text())
    found = {name: run(*commands[name], plan.with_name(f"{name}.store")) for name in commands}
    plan.with_name(f"{RANK}.json").write_text(json.dumps(found))
