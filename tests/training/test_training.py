import json
import shutil
import signal
import subprocess
import sys
import time
from itertools import count

import pytest
import torch

import tensorvine as tv
from tensorvine.encoders.recurrent import has_bfloat16
from tensorvine.inference import folders
from tensorvine.parsers.network.objective import Schedule
from tensorvine.training import checkpoints, descent, optimizers
from tensorvine.training.descent import Descent
from tensorvine.training.muon import orthogonalised
from tests.conftest import SAMPLE, sample_training, training_log

SHORT = ["--set=epochs=3"]


def files(folder):
    """They are named after their content."""
    return json.loads((folder / "config.json").read_text())["files"]


def untimed(folder):
    timed = ("seconds", "words_per_second")
    return [{k: v for k, v in entry.items() if k not in timed} for entry in training_log(folder)]


def interrupt(patch, owner, name, call):
    real, calls = getattr(owner, name), count(1)

    def interrupted(*arguments, **options):
        if next(calls) == call:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    patch.setattr(owner, name, interrupted)


@pytest.fixture
def unfinished(run, tmp_path, monkeypatch):
    folder = tmp_path / "unfinished"
    with monkeypatch.context() as patch:
        interrupt(patch, optimizers.Optimizers, "step", 30)
        stopped = run(*sample_training("neural", folder), *SHORT)
    assert stopped.status == 130
    assert "--resume goes on" in stopped.err
    return folder


@pytest.mark.parametrize("kind", ["neural", "spans", "pcfg"])
def test_a_run_that_is_interrupted_again_and_again_ends_the_same(kind, run, tmp_path, monkeypatch):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert run(*sample_training(kind, whole), *SHORT).status == 0
    monkeypatch.setattr(descent, "SECONDS_BETWEEN_PAUSES", 0)
    stops = [
        (optimizers.Optimizers, "step", 1),
        (optimizers.Optimizers, "step", 7),
        (checkpoints, "save", 20),
        (optimizers.Optimizers, "step", 15),
        *[(optimizers.Optimizers, "step", 30)] * (kind == "neural"),  # inside the tokenizer's
        (folders, "save", 1),
        (checkpoints, "remove", 1),
    ]
    for stop in stops:
        with monkeypatch.context() as patch:
            interrupt(patch, *stop)
            assert run(*sample_training(kind, broken), *SHORT, "--resume").status == 130
    assert run(*sample_training(kind, broken), *SHORT, "--resume").status == 0
    assert files(broken) == files(whole)
    assert untimed(broken) == untimed(whole)
    assert sorted(p.name for p in broken.iterdir()) == sorted(p.name for p in whole.iterdir())


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_weights(run, tmp_path, neural_model):
    folder, log = tmp_path / "killed", tmp_path / "killed" / "training-log.jsonl"
    arguments = sample_training("neural", folder)
    with subprocess.Popen([sys.executable, "-m", "tensorvine", *arguments]) as process:
        while process.poll() is None and not (log.exists() and len(training_log(folder)) > 2):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    (folder / ".0123456789ab.partial").write_text("half a checkpoint")
    assert run(*arguments, "--resume").status == 0
    assert files(folder) == files(neural_model)
    assert len(list(folder.iterdir())) == 4


def test_an_unfinished_run_is_not_lost_by_mistake(run, unfinished, tmp_path):
    again = [*sample_training("neural", unfinished), *SHORT]
    before = (unfinished / folders.CHECKPOINT).read_bytes()
    shorter = tmp_path / "shorter.conllu"
    shorter.write_text((SAMPLE / "train.conllu").read_text().partition("\n\n")[2])
    for more, problem in [
        ([], "an unfinished run here; --resume"),
        (["--resume", "--set=k=5"], "another config, with k=64"),
        (["--resume", "--train", shorter], "other training sentences"),
        (["--resume", "--dev", shorter], "other dev sentences"),
        (["--overwrite", "--set=encoder=/no/such/folder"], "cannot load '/no/such/folder'"),
    ]:
        refused = run(*again, *more)
        assert (refused.status, problem in refused.err) == (2, True), refused.err
    assert (unfinished / folders.CHECKPOINT).read_bytes() == before
    assert "has not finished" in run("parse", SAMPLE / "dev.conllu", "--model", unfinished).err

    (unfinished / folders.CHECKPOINT).write_bytes(before[:-9])
    assert "the checkpoint is damaged" in run(*again, "--resume").err
    assert run(*again, "--overwrite").status == 0


def test_a_checkpoint_from_a_later_release_is_named(unfinished, monkeypatch):
    monkeypatch.setattr(checkpoints, "FORMAT_VERSION", 0)
    with pytest.raises(tv.UserError, match=r"checkpoint has format 1.*upgrade"):
        checkpoints.load(unfinished)


def test_an_older_model_stays_whole_until_the_new_one_is_done(
    run, neural_model, tmp_path, monkeypatch
):
    folder = shutil.copytree(neural_model, tmp_path / "model")
    again = [*sample_training("neural", folder), *SHORT]
    with monkeypatch.context() as patch:
        interrupt(patch, optimizers.Optimizers, "step", 30)
        run(*again, "--overwrite")
    assert (files(folder), untimed(folder)) == (files(neural_model), untimed(neural_model))
    assert run(*again, "--resume").status == 0
    assert tv.load(folder).config.epochs == 3


def test_the_seed_decides_the_weights(run, tmp_path):
    for name, seed in [("a", 1), ("b", 2), ("c", 1)]:
        torch.manual_seed(ord(name))
        run(*sample_training("spans", tmp_path / name), "--set=epochs=1", f"--set=seed={seed}")
    assert files(tmp_path / "a") == files(tmp_path / "c") != files(tmp_path / "b")


@pytest.mark.parametrize("kind", ["neural", "spans"])
@pytest.mark.slow
def test_mixed_precision_trains_and_resumes(kind, run, tmp_path, monkeypatch):
    """The steps that CUDA takes, with the CPU's autocast and scaler in their place."""
    monkeypatch.setattr(optimizers, "half_precision", lambda device: torch.bfloat16)
    # Without the instructions, oneDNN has no bfloat16 LSTM, and torch does not look for its own.
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", has_bfloat16())
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    assert run(*sample_training(kind, whole), *SHORT).status == 0
    losses = [entry["loss"] for entry in training_log(whole) if entry.get("network") == "parser"]
    assert losses[-1] < 0.7 * losses[0]
    with monkeypatch.context() as patch:
        interrupt(patch, optimizers.Optimizers, "step", 30)
        run(*sample_training(kind, broken), *SHORT)
    assert checkpoints.load(broken).stages["parser"].tensors["optimizers.scaler.scale"] > 1
    run(*sample_training(kind, broken), *SHORT, "--resume")
    assert files(broken) == files(whole)


@pytest.mark.parametrize("kind", ["neural", "spans", "pcfg"])
def test_float32_trains_alike_whatever_the_device_offers(kind, run, tmp_path, monkeypatch):
    settings = ["--set=epochs=1", "--set=precision=float32"]
    assert run(*sample_training(kind, tmp_path / "plain"), *settings).status == 0
    monkeypatch.setattr(optimizers, "half_precision", lambda device: torch.bfloat16)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    run(*sample_training(kind, tmp_path / "offered"), *settings)
    assert files(tmp_path / "plain") == files(tmp_path / "offered")


class Scripted(torch.nn.Linear):
    """Its dev scores are given."""

    headline = "score"

    def __init__(self, scores, patience):
        super().__init__(1, 1)
        self.schedule = Schedule(len(scores), 0.1, batch_size=100, patience=patience)
        self.scores, self.seen, self.batches = iter(scores), [], []

    def draw_epoch(self):
        return [3, 20, 7, 150] * 20

    def forward(self, batch):
        self.batches.append(batch)
        return self.weight.sum() + self.bias.sum()

    def validate(self, dev):
        self.seen.append(self.weight.item())
        return {"score": next(self.scores)}


@pytest.mark.parametrize(("patience", "epochs", "best"), [(2, 4, 2), (3, 7, 5), (None, 7, 5)])
def test_the_best_epoch_is_kept_and_patience_ends_the_run(patience, epochs, best):
    objective = Scripted([1, 5, 4, 3, 6, 2, 2], patience)
    figures = list(Descent(objective, 0).run(["dev"], lambda share: None))
    assert (len(figures), figures[-1]["best_epoch"]) == (epochs, best)
    assert objective.weight.item() == objective.seen[best - 1]
    assert len(set(objective.seen)) == epochs


def test_batches_go_by_the_count_of_words():
    objective = Scripted([0], None)
    list(Descent(objective, 0).run([], lambda share: None))
    sizes = objective.draw_epoch()
    assert sorted(index for batch in objective.batches for index in batch) == list(range(80))
    for batch in objective.batches:
        assert len(batch) == 1 or len(batch) * max(sizes[index] for index in batch) <= 100
    assert len(objective.batches) <= 29


@pytest.mark.parametrize("shape", [(4, 8, 20), (4, 20, 8)])
def test_muon_finds_nearly_the_orthogonal_factor(shape):
    matrices = torch.randn(shape)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    turned = left.mT @ orthogonalised(matrices).float() @ right.mT
    assert ((turned - torch.eye(8)).abs() < 0.35).all()
    assert not orthogonalised(torch.zeros(shape)).any()
