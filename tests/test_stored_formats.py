"""What earlier releases saved. The fixtures are never made anew."""

import json
import shutil
import sys

import pytest
import torch

import tensorvine as tv
from tensorvine.parsers import kinds
from tensorvine.training import checkpoints
from tensorvine.treebank.text import raw_text
from tests.conftest import ROOT, SAMPLE, sample_training, training_log

FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1"


def test_every_kind_has_a_saved_model():
    assert {path.parent.name for path in FORMAT_1.glob("*/config.json")} == set(kinds())


@pytest.mark.parametrize("expected", ["vine.conllu", "greedy.conllu", "phrases.ptb"])
def test_a_model_of_tagged_input_gives_the_same_output(run, expected):
    expected = FORMAT_1 / expected
    done = run("parse", SAMPLE / "dev.conllu", "--model", expected.with_suffix(""))
    assert done.out == expected.read_text()


def test_a_pcfg_model_gives_the_same_output():
    expected = json.loads((FORMAT_1 / "pcfg.json").read_text())
    model, words = tv.load(FORMAT_1 / "pcfg"), expected["words"]
    assert [sentence.to_brackets() for sentence in model.parse(words)] == expected["trees"]
    ratios = [part[0].tolist() for part in model.masker.tagger(words[:1])[:3]]
    assert ratios == [pytest.approx(row, abs=1e-3) for row in expected["first_ratios"]]


def test_a_neural_model_gives_the_same_output():
    expected = list(tv.read_conllu(FORMAT_1 / "neural.conllu"))
    text = raw_text(expected)
    assert list(tv.load(FORMAT_1 / "neural").parse(text)) == expected


def test_a_spans_model_gives_the_same_output():
    expected = FORMAT_1 / "spans.ptb"
    parsed = tv.load(FORMAT_1 / "spans").parse([s.forms for s in tv.read_brackets(expected)])
    assert [sentence.to_brackets() for sentence in parsed] == expected.read_text().splitlines()


def test_a_checkpoint_resumes(run, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "checkpoint", tmp_path / "run")
    before = training_log(folder)
    sizes = "embedding=16 hidden=16 layers=2 dropout=0.1 features=600 precision=float32 epochs=3"
    files = ["--train", SAMPLE / "train.ptb", "--dev", SAMPLE / "dev.ptb", "--out", folder]
    settings = [f"--set={key}" for key in sizes.split()]
    assert run("train", "spans", *files, *settings, "--resume").status == 0
    log = training_log(folder)
    assert log[: len(before)] == before
    # Some builds of torch draw other dropout masks from a seed than the one that gave this loss.
    draws = torch.empty(8).bernoulli_(0.5, generator=torch.Generator().manual_seed(0))
    same_masks = draws.tolist() == [0, 0, 1, 0, 0, 0, 1, 1]
    assert log[len(before)]["loss"] == pytest.approx(5.2507, rel=0.01 if same_masks else 0.05)
    assert next(tv.load(folder).parse(["Grapes", "ripen"])).phrases is not None


def test_a_checkpoints_checksum_is_still_accepted():
    folder = FORMAT_1 / "checkpoint-with-checksum"
    assert b'"sha256"' in (folder / "checkpoint.safetensors").read_bytes()
    assert checkpoints.load(folder).stages["parser"].tensors["weights.a"].tolist() == [0, 1, 2, 3]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_folders_name_need_not_be_unicode(tmp_path):
    copy = shutil.copytree(FORMAT_1, tmp_path / "odd \udcff é")
    assert checkpoints.load(copy / "checkpoint").config["model"] == "spans"
    assert tv.load(copy / "vine").config.model == "vine"


def test_a_checkpoint_of_a_tokenizer_without_word_classes_resumes(run, tmp_path, monkeypatch):
    """Such a checkpoint is too large for a fixture, so a new one is cut down to its old shape."""
    command = [*sample_training("neural", tmp_path), "--set=epochs=1", "--resume"]
    save = checkpoints.save

    def save_as_released(folder, checkpoint):
        if stage := checkpoint.stages.get("tokenizer"):
            assert max(own.shape[0] for own in stage.tensors.values() if own.dim()) > 16384
            stage.tensors = {
                n: own[:16384] if own.dim() else own for n, own in stage.tensors.items()
            }
            save(folder, checkpoint)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save", save_as_released)
        assert run(*command).status != 0
    assert run(*command).status == 0
    assert next(tv.load(tmp_path).parse("Grapes ripen.")).forms == ["Grapes", "ripen", "."]
