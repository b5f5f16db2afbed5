"""Two gloo processes on loopback, against one."""

import json
import os
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import tensorvine as tv
from tensorvine.inference import folders
from tensorvine.training.ranks import Ranks
from tests.cluster import namespaces
from tests.conftest import ROOT, SAMPLE, sample_training, training_log
from tests.sentences import row
from tests.training import one_rank
from tests.training.test_training import files, untimed

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback"),
]

KINDS = ["neural", "spans", "pcfg"]
ENVIRONMENT = {
    **os.environ,
    "GLOO_SOCKET_IFNAME": "lo",
    "OMP_NUM_THREADS": "1",
    "CUDA_VISIBLE_DEVICES": "",
}


def training(kind, folder, *more):
    """Batches have from one example to a few."""
    suffix = "conllu" if kind == "neural" else "ptb"
    options = {
        "--train": folder.parent / f"more.{suffix}",
        "--dev": SAMPLE / f"dev.{suffix}",
        "--out": folder,
        "--device": "cpu",
    }
    sizes = [own for own in sample_training(kind, folder) if own.startswith("--set")]
    sizes += ["--set=epochs=2", "--set=precision=float32"]
    sizes += ["--set=tokenizer_epochs=1"] * (kind == "neural")
    # Each option and key stands once, as a repeat would get a warning or add a treebank.
    given = [*(f"{name}={value}" for name, value in options.items()), *sizes, *more]
    return ["train", kind, *{own.rpartition("=")[0] or own: own for own in given}.values()]


def commands(folder):
    def tagger(name, *more):
        return training("pcfg", folder / name, *more)

    vine = ["train", "vine", "--train", str(SAMPLE / "train.conllu"), "--out", str(folder / "vine")]
    exact = ["no_dropout", "compared", "with_unused_layer"]
    return {
        **{kind: (training(kind, folder / kind), exact) for kind in KINDS},
        "vine": (vine, ["watched"]),
        "there_already": (vine, []),
        "whole": (tagger("whole"), ["watched", "slow_scoring"]),
        # The second rank's folder is never there, as on a machine with a disk of its own.
        "broken": (tagger("brokenRANK"), ["one_fast_clock", "first_cannot_save"]),
        "resumed": (tagger("brokenRANK", "--resume"), ["watched"]),
        "finished": (tagger("brokenRANK", "--resume"), []),
        "early": (tagger("early", "--set=epochs=9"), ["scores_that_fall_on_the_first"]),
        "in_a_step": (tagger("x", "--overwrite"), ["second_fails_in_a_step"]),
        "missing": (tagger("y", f"--dev={folder}/onlyRANK.ptb"), []),
        "other_data": (tagger("y", f"--train={folder}/ownRANK.ptb"), []),
        "other_config": (tagger("y", "--set=seed=RANK"), []),
        "key": (tagger("y", "--set=sede=1"), []),
        "option": (tagger("y", "--sede"), []),
        "pipe": (tagger("y", "--train=-"), []),
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    alone_in_its_batch = {
        "conllu": "".join(row(at + 1, head=at) for at in range(20)) + "\n",
        "ptb": f"(TOP (NP {'(NN fox) ' * 20}))\n",
    }
    for suffix, long in alone_in_its_batch.items():
        (folder / f"more.{suffix}").write_text((SAMPLE / f"train.{suffix}").read_text() * 3 + long)
    for name, source in [("only0", "dev"), ("own0", "dev"), ("own1", "train")]:
        shutil.copy(SAMPLE / f"{source}.ptb", folder / f"{name}.ptb")
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    """What each rank noted, by the name of the command."""
    (folder / "plan.json").write_text(json.dumps(commands(folder)))
    command = [sys.executable, "-m", "tests.training.one_rank", folder / "plan.json"]
    places = [{"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": "2"} for rank in "01"]
    processes = [subprocess.Popen(command, cwd=ROOT, env=ENVIRONMENT | own) for own in places]
    try:
        assert [process.wait(900) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    found = [json.loads((folder / f"{rank}.json").read_text()) for rank in "01"]
    return {name: [SimpleNamespace(**own[name]) for own in found] for name in found[0]}


@pytest.mark.parametrize("kind", KINDS)
def test_each_gradient_is_that_of_the_whole_batch(kind, ranks):
    for rank in ranks[kind]:
        assert rank.status == 0, rank.err
        assert {1, 2, 3} <= set(rank.batches)  # empty, even and uneven shares
        assert max(rank.errors) < 1e-4
    assert ranks["pcfg"][0].unused


@pytest.mark.parametrize("kind", KINDS)
def test_two_ranks_learn_what_one_does(kind, ranks, folder, run, monkeypatch):
    one_rank.no_dropout(monkeypatch, {})
    assert run(*training(kind, folder / f"{kind}-alone")).status == 0
    two, one = (
        [(e["network"], e["loss"]) for e in training_log(folder / name) if "loss" in e]
        for name in (kind, f"{kind}-alone")
    )
    assert two == [(network, pytest.approx(loss, rel=1e-4)) for network, loss in one]
    two, one = (folders.saved_state(folder / name).weights for name in (kind, f"{kind}-alone"))
    # By the mean: where the true gradient is 0, as for a lone root's bias, Adam follows rounding.
    assert two.keys() == one.keys()
    assert max((two[name] - one[name]).double().abs().mean() for name in one) < 1e-4


def test_ranks_keep_the_same_weights_and_drop_different_units(ranks):
    first, second = ranks["whole"]
    assert (first.status, second.status) == (0, 0)
    assert first.weights == second.weights
    assert len({*first.seeds, *second.seeds}) == 2 * len(first.seeds)


def test_only_the_first_speaks_and_saves(ranks):
    assert {second.err for _, second in ranks.values()} == {""}
    for name in ("vine", "whole", "resumed"):
        assert [hasattr(rank, "saves") for rank in ranks[name]] == [True, False]


def test_counts_are_not_doubled(ranks, folder, model):
    assert (files(folder / "vine"), untimed(folder / "vine")) == (files(model), untimed(model))


def test_a_run_resumes_inside_an_epoch_to_the_same_end(ranks, folder):
    assert [rank.status for rank in ranks["resumed"] + ranks["finished"]] == [0] * 4
    assert len(ranks["resumed"][0].seeds) == len(ranks["whole"][0].seeds) - 6
    assert files(folder / "broken0") == files(folder / "whole")
    assert untimed(folder / "broken0") == untimed(folder / "whole")
    assert not (folder / "broken1").exists()
    assert "has finished" in ranks["finished"][0].err


def test_all_stop_early_by_the_first_ranks_scores(ranks, folder):
    assert [rank.status for rank in ranks["early"]] == [0, 0]
    epochs = [entry for entry in training_log(folder / "early") if "epoch" in entry]
    assert (len(epochs), epochs[-1]["best_epoch"]) == (2, 1)


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("there_already", "there is a model here already"),
        ("broken", "tensorvine: the disk is full"),
        ("in_a_step", "tensorvine: rank 1: the disk is full"),
        ("missing", "only1.ptb: cannot read"),
        ("other_data", "ranks 0 and 1 differ in their training sentences"),
        ("other_config", "ranks 0 and 1 differ in their config"),
        ("key", "tensorvine: unknown key 'sede'"),
        ("option", "--sede"),
        ("pipe", "cannot be standard input"),
    ],
)
def test_a_mistake_on_any_rank_is_one_line_and_stops_all(name, problem, ranks):
    assert [rank.status for rank in ranks[name]] == [2, 2]
    (line,) = [line for line in ranks[name][0].err.splitlines() if not line.startswith("train:")]
    assert problem in line


def test_torchrun_runs_the_script(ranks, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = ["--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *meeting]
    _, *arguments = training("pcfg", folder / "torchrun")
    command = [*namespaces.prefix(), *torchrun, "train.py", *arguments]
    done = subprocess.run(
        command, cwd=ROOT, env=ENVIRONMENT, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("saved the model") == 1
    assert "warning" not in done.stderr
    assert files(folder / "torchrun") == files(folder / "whole")


def test_each_rank_takes_the_gpu_of_its_local_number(monkeypatch):
    second, chosen = Ranks(), []
    second.size = 4
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert [second.device("auto"), second.device("cuda")] == chosen == [torch.device("cuda:1")] * 2
    assert second.device("cpu") == torch.device("cpu")
    with pytest.raises(tv.UserError, match="cannot share the device 'cuda:0'"):
        second.device("cuda:0")
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.raises(tv.UserError, match="no device 'cuda:2'"):
        second.device("auto")
