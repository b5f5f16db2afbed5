import gzip
import re

import pytest

import tensorvine as tv
from tensorvine.pictures import files, pages
from tests.cli.test_commands import python
from tests.conftest import SAMPLE
from tests.pictures.shapes import arcs, texts
from tests.sentences import row

GOOD, OTHER = row(1, "a", 2) + row(2, "b", 0) + "\n", row(1, "a", 0) + row(2, "b", 1) + "\n"
CYCLE = row(1, "a", 2) + row(2, "b", 1) + "\n"


@pytest.fixture
def show(run, tmp_path, monkeypatch):
    """Draws a text, and gives the picture with the result."""
    monkeypatch.chdir(tmp_path)

    def command(text, *options, gold=None, output="out.svg"):
        (tmp_path / "in").write_bytes(text if isinstance(text, bytes) else text.encode())
        (tmp_path / output).write_text("old")
        if gold is not None:
            (tmp_path / "gold").write_text(gold)
            options += ("--gold", "gold")
        done = run("show", "in", "--output", output, *options)
        done.drawn = (tmp_path / output).read_text(encoding="utf-8")
        return done

    return command


@pytest.mark.parametrize(
    ("suffix", "read"), [("conllu", tv.read_conllu), ("ptb", tv.read_brackets)]
)
def test_every_sentence_is_drawn(show, suffix, read, monkeypatch):
    monkeypatch.setattr(pages, "_HELD_IN_MEMORY", 1000)
    monkeypatch.setattr(files, "_MANY", 10)
    path = SAMPLE / f"train.{suffix}"
    done = show(path.read_text())
    assert texts(done.drawn, "word") == [form for each in read(path) for form in each.forms]
    assert done.err.startswith("20 sentences may be slow to open; --sentences")
    page = show(path.read_text(), output="out.HTML").drawn
    assert page == tv.pictures.to_html(read(path), title="in")
    assert page.count("<figure") == 20
    assert not re.search(r'<script|<link|src=|url\(|@import|href="[^#]', page)


def test_a_pipe_is_drawn_without_torch_or_matplotlib(tmp_path):
    command = ["-X", "importtime", "-m", "tensorvine", "show", "--output", tmp_path / "out.svg"]
    done = python(*command, input=GOOD, text=True, capture_output=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not {"torch", "numba", "matplotlib"} & imported
    assert arcs((tmp_path / "out.svg").read_text(encoding="utf-8")) == [(2, 1), (0, 2)]


def test_it_reads_as_the_other_commands_do(show):
    packed = gzip.compress(row(1, "café", 0).encode("cp1252"))
    assert texts(show(packed, "--encoding", "cp1252").drawn, "word") == ["café"]


@pytest.mark.parametrize(
    ("chosen", "numbers"), [("2", "2"), ("2-3", "23"), ("3-", "34"), ("4-9", "4")]
)
def test_choosing_sentences(show, chosen, numbers):
    page = show(CYCLE + GOOD * 3, "--sentences", chosen, output="out.html").drawn
    assert re.findall(r'id="s(\d)"', page) == list(numbers)


def test_skipping_keeps_the_gold_in_step(show):
    done = show(GOOD + CYCLE + GOOD, "--skip-invalid", gold=GOOD + GOOD + OTHER)
    assert texts(done.drawn, "note") == ["1 · no differences", "3 · 2 differences"]
    assert "skipped 1 invalid sentence" in done.err


@pytest.mark.parametrize(
    ("text", "options", "keywords", "problem"),
    [
        (GOOD, [], {"output": "out.png"}, "out.png: expected --output to end in .html or .svg"),
        ("", [], {}, "in: no sentences to draw"),
        ("Some text.", [], {}, "in:1: the input looks like text"),
        (GOOD + CYCLE, [], {}, "in:4: the heads form a cycle"),
        (GOOD, ["--sentences", "2-"], {}, "in: --sentences starts at 2, but the last is 1"),
        *[(GOOD, ["--sentences", bad], {}, "such as 7") for bad in ("0", "3-2", "all", "")],
        (GOOD, [], {"gold": GOOD * 2}, "gold:4: in ends before this sentence"),
        (GOOD, [], {"gold": "(S (N a) (V b))"}, "gold:1: the input looks like brackets"),
        (GOOD, ["--skip-invalid"], {"gold": GOOD.replace("b", "c")}, "in:2: found 'b' where"),
        ("(S (N a))", [], {"gold": "(S (N a) (V b))"}, "sentence at gold:1 has 2"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_the_old_file(show, text, options, keywords, problem):
    done = show(text, *options, **keywords)
    assert (done.status, done.drawn, done.err.count("\n")) == (2, "old", 1)
    assert problem in done.err


def test_not_every_sentence_may_be_skipped(show):
    done = show(CYCLE, "--skip-invalid")
    assert (done.status, done.drawn) == (2, "old")
