"""The scripts that train real models, with the bundled model in place of each training."""

import shutil

import pytest

import tensorvine as tv
from benchmarks import fine_tuning, models, neural_accuracy, ud_accuracy
from tensorvine.inference.model import BUNDLED
from tensorvine.treebank.text import starts_paragraph
from tests.conftest import SAMPLE


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """List the training commands that a script gives."""
    for name in (*ud_accuracy.TREEBANKS, "en_gum"):
        (tmp_path / name).mkdir()
        for part in ("train", "dev", "test"):
            shutil.copy(SAMPLE / "dev.conllu", tmp_path / name / f"{part}.conllu")
    given = []

    def train(command, **_):
        given.append(list(map(str, command)))
        out = command[command.index("--out") + 1]
        out.parent.mkdir(exist_ok=True)
        out.symlink_to(BUNDLED)

    monkeypatch.setattr(models.subprocess, "run", train)
    return given


def page_after(script, tmp_path, monkeypatch, *options):
    page = tmp_path / "page.md"
    page.write_text(f"<!-- {script.MARKER} -->\n<!-- end of {script.MARKER} -->\n")
    arguments = [tmp_path, "--runs", tmp_path / "runs", "--page", page, *options]
    monkeypatch.setattr("sys.argv", ["", *map(str, arguments)])
    script.main()
    return page.read_text().splitlines()[1:-1]


def test_the_table_of_four_treebanks(commands, tmp_path, monkeypatch, capsys):
    asked = []

    def on_text(*arguments, **keys):
        asked.append(keys)
        return neural_accuracy.on_text(*arguments)

    monkeypatch.setattr(ud_accuracy, "on_text", on_text)
    (tmp_path / "news.txt").write_text("Some text.")
    lines = page_after(ud_accuracy, tmp_path, monkeypatch, "--text", tmp_path)
    assert [line.split("`")[1] for line in lines[2:]] == list(ud_accuracy.TREEBANKS)
    assert {line.count("|") for line in lines} == {11}
    assert asked == [{"valid": "false"}] * 4
    with_text = [f"--text={tmp_path / 'news.txt'}" in command for command in commands]
    assert with_text == [True, False, False, False]
    assert not page_after(ud_accuracy, tmp_path, monkeypatch, "--split=dev", "--only=vi_vtb")
    assert ("| dev set |" in capsys.readouterr().out, len(commands)) == (True, 4)


def test_invalid_sentences_are_counted_once_each():
    sentences = list(tv.read_conllu(SAMPLE / "dev.conllu"))
    assert ud_accuracy.invalid_share(sentences, "en") == 0
    for word in sentences[0].words:
        word.deprel = "advmod" if word.head else "root"
    assert ud_accuracy.invalid_share(sentences, "en") == pytest.approx(100 / len(sentences))


def test_the_table_of_fine_tuning(commands, tmp_path, monkeypatch):
    lines = page_after(fine_tuning, tmp_path, monkeypatch)
    assert [line.split()[1] for line in lines[2:]] == ["GUM"] * 3 + ["EWT"] * 3
    assert ["--init=en" in command for command in commands] == [True, False]


@pytest.mark.parametrize("size", [501, 3707])
def test_the_sentences_for_fine_tuning_are_spread_out(size):
    taken = fine_tuning.spread([tv.Sentence([tv.Word(str(at))]) for at in range(size)])
    places = {int(sentence.forms[0]) for sentence in taken}
    assert (len(places), sum(map(starts_paragraph, taken))) == (500, 100)
    assert max(places) > 0.99 * size
