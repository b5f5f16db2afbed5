"""Ways in which a training could lose data or a model without saying so."""

import errno
import re
import shutil
import subprocess
import sys

import pytest
import torch

import tensorvine as tv
from tensorvine.inference import locks
from tensorvine.training import checkpoints
from tensorvine.treebank.heads import HeadRules
from tests.conftest import SAMPLE, sample_training, training_log
from tests.test_stored_formats import FORMAT_1
from tests.training.test_training import files

TRAIN, DEV = SAMPLE / "train.conllu", SAMPLE / "dev.conllu"
HOLD = """
import pathlib, sys
from tensorvine.inference.locks import locked
with locked(pathlib.Path(sys.argv[1]), "testing"):
    print(flush=True)
    input()
"""


def test_several_treebanks_are_one(run, tmp_path):
    (tmp_path / "both").write_text(TRAIN.read_text() + DEV.read_text())
    apart = run("train", "vine", "--train", TRAIN, f"--train={DEV}", "--out", tmp_path / "a")
    run("train", "vine", "--train", tmp_path / "both", "--out", tmp_path / "b")
    assert (apart.status, "warning" in apart.err) == (0, False)
    assert training_log(tmp_path / "a")[0]["sentences"] == 23
    assert files(tmp_path / "a") == files(tmp_path / "b")


def test_an_empty_treebank_among_others_is_named(run, tmp_path):
    (empty := tmp_path / "empty").touch()
    done = run("train", "vine", "--train", empty, "--train", TRAIN, "--out", tmp_path / "new" / "m")
    assert (done.status, done.err) == (2, f"tensorvine: {empty}: no sentences to train on\n")
    assert not (tmp_path / "new").exists()


def test_each_later_file_of_trees_takes_the_heads_beside_it(run, tmp_path):
    paths = [shutil.copy(SAMPLE / name, tmp_path) for name in ("train.ptb", "dev.ptb")]
    rules, heads = HeadRules.read(), [tmp_path / "given.conllu", tmp_path / "dev.conllu"]
    command = ["train", "phrases", "--train", paths[0], "--train", paths[1], "--set=epochs=1"]
    for trees, own in zip(paths, heads, strict=True):
        parses = map(rules.dependencies, tv.read_brackets(trees))
        own.write_text("".join(parse.to_conllu() for parse in parses))
        done = run(*command, f"--set=heads={heads[0]}", "--out", tmp_path / "model")
        assert own.name == "dev.conllu" or f"there is no {heads[1]}" in done.err
    assert done.status == 0
    assert training_log(tmp_path / "model")[0]["sentences"] == 23


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        (["--dev", TRAIN, f"--dev={DEV}"], "--dev is given more than once, and the last value is"),
        (["--resume", "--resume"], "--resume is given more than once\n"),
        (["--set=k=3", "--set", "k = 4"], "--set k is given more than once"),
        (["--set=k=3", "--set=tags=upos", "--device", "cpu"], None),
    ],
)
def test_an_option_that_is_given_twice(run, tmp_path, more, warning):
    done = run("train", "vine", "--train", TRAIN, "--out", tmp_path, *more)
    assert (done.status, done.err.count("warning")) == (0, warning is not None)
    assert warning is None or f"tensorvine: warning: {warning}" in done.err


def test_a_value_or_a_file_that_looks_like_an_option_is_no_repeat(run):
    done = run("evaluate", "--predicted", "--json", "--json", "--", "--predicted")
    assert (done.status, "warning" in done.err) == (2, False)


@pytest.mark.parametrize(
    ("column", "warning"), [(1, "words have the form _"), (6, "no word has a known head")]
)
def test_a_treebank_with_nothing_to_learn_gets_a_warning(run, tmp_path, column, warning):
    pattern = rf"(?m)^(\d+\t(?:[^\t]*\t){{{column - 1}}})[^\t]*"
    (blank := tmp_path / "blank.conllu").write_text(re.sub(pattern, r"\1_", TRAIN.read_text()))
    quick = ["--set=epochs=1", "--set=tokenizer_epochs=0", "--train", blank]
    done = run(*sample_training("neural", tmp_path / "model"), *quick)
    (line,) = [line for line in done.err.splitlines() if line.startswith("warning")]
    assert (done.status, str(blank) in line, warning in line) == (0, True, True)


def test_damage_anywhere_in_a_checkpoint_is_found(tmp_path):
    stages = {"parser": checkpoints.Snapshot({"epoch": 1}, {"weights.a": torch.rand(40) + 1})}
    checkpoints.save(tmp_path, checkpoints.Checkpoint({"model": "spans"}, {}, [], stages))
    assert checkpoints.load(tmp_path).stages["parser"].progress == {"epoch": 1}
    path = tmp_path / "checkpoint.safetensors"
    whole = path.read_bytes()
    for at in range(len(whole)):
        for changed in {0, whole[at] ^ 1} - {whole[at]}:
            path.write_bytes(whole[:at] + bytes([changed]) + whole[at + 1 :])
            with pytest.raises(tv.UserError, match="the checkpoint is damaged"):
                checkpoints.load(tmp_path)


def test_an_old_checkpoint_gains_a_checksum(tmp_path):
    assert b"sha256" not in (FORMAT_1 / "checkpoint" / "checkpoint.safetensors").read_bytes()
    checkpoints.save(tmp_path, old := checkpoints.load(FORMAT_1 / "checkpoint"))
    assert b"sha256" in (tmp_path / "checkpoint.safetensors").read_bytes()
    assert checkpoints.load(tmp_path).log == old.log


@pytest.mark.parametrize("flag", ["--overwrite", "--resume"])
def test_a_second_training_is_refused_until_the_first_is_killed(run, tmp_path, flag):
    command = ["train", "vine", "--train", TRAIN, "--out", tmp_path, flag]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as first:
        first.stdout.readline()
        refused = [run(*command) for _ in range(2)]
        first.kill()
    assert [done.status for done in refused] == [2, 2]
    assert f"{tmp_path}: another process is training here" in refused[1].err
    assert [path.name for path in tmp_path.iterdir()] == [locks.LOCK]
    assert run(*command).status == 0
    assert not (tmp_path / locks.LOCK).exists()


def test_a_file_system_without_locks_gets_a_warning(run, tmp_path, monkeypatch):
    def unsupported(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks, "_lock", unsupported)
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert run("train", "vine", "--train", TRAIN, "--out", tmp_path).status == 0
    assert not (tmp_path / locks.LOCK).exists()
