import json
import shutil

import pytest

import tensorvine as tv
from tensorvine.inference import folders, migrations
from tensorvine.inference.configs import read_config
from tensorvine.parsers.base import Migration
from tensorvine.parsers.vine.parser import VineParser
from tests.conftest import SAMPLE
from tests.test_stored_formats import FORMAT_1


def test_a_kind_can_gain_a_vocabulary(monkeypatch):
    before = folders.saved_state(FORMAT_1 / "vine").vocabularies
    gained = Migration(vocabularies={"lemmas": [], "tags": ["never used"]})
    monkeypatch.setattr(VineParser, "migrations", (gained,))
    assert folders.saved_state(FORMAT_1 / "vine").vocabularies == {**before, "lemmas": []}


def test_a_gained_key_keeps_its_old_value_only_in_old_folders(monkeypatch, model):
    assert "tightening" not in folders.saved_keys(FORMAT_1 / "vine")
    gained = Migration(keys={"tightening": "auto", "precision": "float32"})
    monkeypatch.setattr(VineParser, "migrations", (gained,))
    assert tv.load(FORMAT_1 / "vine").config.precision == "float32"
    assert tv.load(model).config.precision == read_config("vine", {}).precision == "auto"


def test_only_a_run_from_before_the_pruned_searches_has_outdated_keys():
    old = folders.saved_keys(FORMAT_1 / "pcfg")
    assert migrations.outdated_keys(old) == {
        "parents",
        "search",
    }  # its precision was its own choice
    assert migrations.outdated_keys(folders.saved_config(FORMAT_1 / "pcfg").to_save()) == set()


@pytest.mark.parametrize(("change", "status"), [("markov=2", 0), ("markov=1", 2)])
def test_the_command_that_started_an_old_run_resumes_it(run, tmp_path, change, status):
    folder = shutil.copytree(FORMAT_1 / "pcfg", tmp_path / "run")
    keys = "tagger_order=2 hidden=8 buckets=128 precision=float32 epochs=12"
    settings = [f"--set={key}" for key in (*keys.split(), change)]
    done = run(
        "train", "pcfg", "--train", SAMPLE / "train.ptb", "--out", folder, *settings, "--resume"
    )
    assert done.status == status
    assert ("has finished" if status == 0 else "markov=2") in done.err
    assert json.loads((folder / "config.json").read_text())["config"]["search"] == "chart"
