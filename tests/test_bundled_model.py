import json
import re
import subprocess
import sys

import pytest

import tensorvine as tv
from benchmarks import neural_accuracy
from tensorvine.cli import app
from tensorvine.inference.model import BUNDLED
from tensorvine.treebank.transforms import find_cycle
from tests.conftest import SAMPLE, assert_valid

PAGE = "<!-- results -->\n<!-- end of results -->\n"


@pytest.fixture(scope="module")
def english():
    return tv.load()


def test_the_demo():
    command = [sys.executable, "-m", "tensorvine", "parse"]
    done = subprocess.run(command, input="Some text.\n", capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert_valid(done.stdout)
    rows = [line.split("\t") for line in done.stdout.splitlines() if line[:1].isdigit()]
    assert [(row[1], row[3], row[6], row[7]) for row in rows] == [
        ("Some", "DET", "2", "det"),
        ("text", "NOUN", "0", "root"),
        (".", "PUNCT", "2", "punct"),
    ]


def test_it_is_small_and_holds_no_sentence():
    assert sum(path.stat().st_size for path in BUNDLED.iterdir()) <= 10_000_000
    vocabularies = json.loads(next(BUNDLED.glob("vocabularies-*")).read_text())
    assert not any(" " in entry for entries in vocabularies.values() for entry in entries)
    assert "CC BY-SA 4.0" in (BUNDLED / "README.md").read_text()


def test_it_tokenizes_as_the_treebank_does(english):
    text = "Its design isn't hard. Dr. Lee's dog cannot read www.example.com!\n\n(AP Photo)"
    assert ["|".join(sentence.forms) for sentence in english.parse(text)] == [
        "Its|design|is|n't|hard|.",
        "Dr.|Lee|'s|dog|can|not|read|www.example.com|!",
        "(|AP|Photo|)",
    ]


def test_a_very_long_sentence_gets_one_tree(english):
    (sentence,) = english.parse(["The", "fox", "saw", "a", "crow", "and"] * 1000)
    assert (len(sentence), sentence.heads.count(0), find_cycle(sentence.heads)) == (6000, 1, [])


@pytest.mark.parametrize("precision", ["auto", "float32"])
def test_it_scores_as_its_card_says(precision, run, treebanks):
    row = re.search(r"\| dev, gold tokens \|(.*)\|", (BUNDLED / "README.md").read_text())[1]
    card = dict(zip(neural_accuracy.METRICS, map(float, row.split("|")), strict=True))
    done = run(
        "evaluate", treebanks / "en_ewt/dev.conllu", "--json", f"--set=precision={precision}"
    )
    scores = json.loads(done.out)
    assert [scores["upos"], scores["las"]] == pytest.approx([card["UPOS"], card["LAS"]], abs=0.15)


@pytest.fixture
def small_treebanks(tmp_path):
    (tmp_path / "en_ewt").mkdir()
    for part in ("train", "dev", "test"):
        (tmp_path / "en_ewt" / f"{part}.conllu").write_text((SAMPLE / "train.conllu").read_text())
    (tmp_path / "page.md").write_text(PAGE)
    return tmp_path


def test_the_accuracy_benchmark_runs(small_treebanks, monkeypatch):
    page = small_treebanks / "page.md"
    monkeypatch.setattr("sys.argv", ["", str(small_treebanks / "en_ewt"), f"--page={page}"])
    neural_accuracy.main()
    row = re.search(r"\*\*test, raw text\*\* \|(.*)\|", page.read_text())[1]
    assert min(map(float, row.split("|")[:3])) > 85


@pytest.mark.slow
def test_the_speed_benchmark_runs(small_treebanks, monkeypatch):
    from benchmarks import neural_speed  # noqa: PLC0415  (the core tests run without UDPipe)

    page, peer = small_treebanks / "page.md", small_treebanks / "peer"

    def in_this_process(*arguments):
        if arguments[1] == "tensorvine":
            app(list(arguments[2:]), standalone_mode=False)
        elif arguments[1] == "benchmarks.udpipe":
            neural_speed.udpipe.parse(*map(str, arguments[2:]))
        return 1.0

    monkeypatch.setattr(neural_speed, "seconds", in_this_process)
    monkeypatch.setattr(neural_speed, "peak_memory", lambda program: 1e9)
    options = [f"--page={page}", f"--peer={peer}", "--words=500"]
    monkeypatch.setattr("sys.argv", ["", str(small_treebanks), *options])
    neural_speed.main()
    assert "| UDPipe 1, CoNLL-U |" in page.read_text()
    assert "| 100 words |" in page.read_text()
