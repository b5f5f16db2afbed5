"""Every command reads through one layer, so each takes files however they were saved."""

import gzip
import json
import os
import sys

import pytest

from tests.conftest import ROOT, SAMPLE
from tests.test_stored_formats import FORMAT_1
from tests.treebank.saving import SAVINGS, as_plus, as_sheet

TREEBANK = (SAMPLE / "train.conllu").read_text().replace("fox", "föx")
TREES = (SAMPLE / "train.ptb").read_text().replace("fox", "föx")
INPUTS = {
    "conllu": ("vine", TREEBANK),
    "brackets": ("pcfg", TREES),
    "tokens": ("pcfg", "The föx slept .\nGrapes ripen .\n"),
    "text": ("neural", "The föx slept.\n\nGrapes ripen.\n"),
}
ODD_NAME = os.fsdecode(b"[red]caf\xc3\xa9 \xff (copy 2) *?{x}%s")


def saved_files(folder):
    return json.loads((folder / "config.json").read_text())


@pytest.mark.parametrize("found", INPUTS)
def test_parse(run, tmp_path, found):
    kind, text = INPUTS[found]
    path, model = tmp_path / ODD_NAME, ["--model", FORMAT_1 / kind]
    path.write_text(text)
    wanted = run("parse", path, *model)
    assert "föx" in wanted.out
    for saving in ("UTF-16", "CR", "gzip"):
        path.write_bytes(SAVINGS[saving](text))
        assert run("parse", path, *model) == wanted
    path.write_text(text, "cp1252")
    assert run("parse", path, *model, "--encoding", "cp1252") == wanted
    in_folder = run("parse", tmp_path, *model, "--encoding", "cp1252").out
    heading = "" if kind == "pcfg" else f"# newdoc id = {json.dumps(str(path))}\n"
    assert in_folder == heading + wanted.out
    path.write_text("")
    assert vars(run("parse", path, *model)) == {"status": 0, "out": "", "err": ""}


@pytest.mark.parametrize("saving", [*SAVINGS, "cp1252"])
def test_train_and_its_config(run, tmp_path, saving):
    config = "# café\n" + (ROOT / "configs" / "vine.toml").read_text().replace('"C"', '"B"')
    models = []
    for save in (str.encode, SAVINGS.get(saving, lambda text: text.encode("cp1252"))):
        (tmp_path / "config").write_bytes(save(config))
        (tmp_path / "train").write_bytes(save(TREEBANK))
        files = [tmp_path / "config", "--train", tmp_path / "train", "--out", tmp_path / "model"]
        named = ["--encoding", saving] * (saving not in SAVINGS)
        assert run("train", *files, "--overwrite", *named).status == 0
        models.append(saved_files(tmp_path / "model"))
    assert models[0] == models[1]
    assert models[0]["config"]["automata"] == "B"


@pytest.mark.parametrize(
    ("text", "end"), [(TREEBANK, "\n\n"), (TREES, "\n")], ids=["conllu", "ptb"]
)
def test_a_folder_is_scored_against_a_file(run, tmp_path, text, end):
    (tmp_path / "gold").mkdir()
    for number, sentence in enumerate(text.strip().split(end)):
        (tmp_path / "gold" / f"{number}.txt").write_text(sentence, "cp1252")
    (tmp_path / "predicted").write_text(text)
    files = [tmp_path / "gold", "--predicted", tmp_path / "predicted"]
    assert json.loads(run("evaluate", *files, "--encoding=cp1252", "--json").out)["f1"] == 100


def test_a_folder_of_two_kinds_names_the_stranger(run, tmp_path):
    (tmp_path / "a").write_text(TREEBANK)
    (tmp_path / "b").write_text(TREES)
    done = run("train", "vine", "--train", tmp_path, "--out", tmp_path / ".model")
    assert f"{tmp_path / 'b'}:1: the input looks like brackets, but this needs CoNLL-U" in done.err


@pytest.mark.parametrize(("kind", "found"), [("neural", "brackets"), ("pcfg", "conllu")])
def test_a_treebank_of_the_wrong_kind_or_none(run, tmp_path, kind, found):
    arguments = ["train", kind, "--train", tmp_path / "in", "--out", tmp_path / "model"]
    (tmp_path / "in").write_text(INPUTS[found][1])
    assert f"looks like {found}" in run(*arguments).err
    (tmp_path / "in").write_text(" \n")
    assert "no sentences to train on" in run(*arguments).err


def test_a_compressed_input_may_be_the_output(run, model, tmp_path):
    path = tmp_path / "corpus.conllu.gz"
    path.write_bytes(SAVINGS["gzip"](TREEBANK))
    wanted = run("parse", path, "--model", model).out
    assert run("parse", path, "--model", model, "--output", path).status == 0
    assert gzip.decompress(path.read_bytes()).decode() == wanted


def test_output_does_not_replace_a_file_of_the_input_folder(run, model, tmp_path):
    (tmp_path / "in").mkdir()
    (path := tmp_path / "in" / "a").write_text(TREEBANK)
    done = run("parse", path.parent, "--model", model, "--output", path)
    assert "one of the input folder's files" in done.err
    assert path.read_text() == TREEBANK


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("neural", INPUTS["text"][1]),
        ("neural", TREES),
        ("pcfg", INPUTS["tokens"][1]),
        ("pcfg", TREEBANK),
        ("pcfg", TREES),
        ("neural", as_plus(TREEBANK, "ID FORM")),
    ],
    ids=["text", "trees to heads", "tokens", "heads to trees", "trees", "plus"],
)
def test_an_input_that_the_output_replaces_is_backed_up(run, tmp_path, kind, text):
    (path := tmp_path / "notes").write_text(text)
    (tmp_path / "notes.bak").write_text("earlier")
    command = ["parse", path, "--model", FORMAT_1 / kind]
    wanted, done = run(*command).out, run(*command, "--output", path)
    assert f"warning: the output replaced {path}, which is kept as {path}.bak2" in done.err
    found = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert found == {"notes": wanted, "notes.bak": "earlier", "notes.bak2": text}


def test_a_file_given_as_standard_input_is_backed_up_too(run, tmp_path, monkeypatch):
    (path := tmp_path / "notes").write_text("Grapes ripen.")
    with path.open() as opened:
        monkeypatch.setattr(sys, "stdin", opened)
        assert run("parse", "--model", FORMAT_1 / "neural", "--output", path).status == 0
    assert (tmp_path / "notes.bak").read_text() == "Grapes ripen."


@pytest.mark.parametrize(("text", "status"), [(TREEBANK, 0), ("A zero \0 here.", 2)], ids=[0, 2])
def test_no_backup_is_left_where_nothing_is_lost(run, tmp_path, text, status):
    (path := tmp_path / "notes").write_text(text)
    done = run("parse", path, "--model", FORMAT_1 / "neural", "--output", path)
    assert (done.status, "warning" in done.err) == (status, False)
    assert list(tmp_path.iterdir()) == [path]


def test_every_command_reads_dialects_and_skips_a_picture(run, tmp_path):
    (folder := tmp_path / "in").mkdir()
    (clean := tmp_path / "clean").write_text(TREEBANK * 2)
    (folder / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    (folder / "b").write_text(as_plus(TREEBANK, "HEAD DEPREL UPOS FORM ID"))
    (folder / "c").write_text(as_sheet(TREEBANK, quoting=1), newline="")
    for command in (
        ["parse", folder, "--model", FORMAT_1 / "vine"],
        ["train", "vine", "--train", folder, "--out", tmp_path / "model"],
        ["show", folder, "--gold", clean, "--output", tmp_path / "trees.html"],
        ["evaluate", folder, "--predicted", clean, "--json"],
    ):
        assert "a.png: this looks like a picture" in run(*command).err
        done = run(*command, "--skip-invalid")
        assert (done.status, done.err.splitlines()[-1]) == (0, "skipped 1 file")
    assert json.loads(done.out)["las"] == 100
