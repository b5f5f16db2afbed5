"""Past a limit, a sentence is refused before it has been read whole, and the next ones are kept."""

from itertools import chain, repeat

import pytest

import tensorvine as tv
from tensorvine.treebank import blocks, brackets
from tensorvine.treebank.blocks import as_lines
from tensorvine.treebank.brackets import TreeStarts
from tensorvine.treebank.formats import READINGS, Format, detect, peek
from tests.sentences import row, tree

GOOD = {Format.CONLLU: row(1) + "\n", Format.BRACKETS: "(S (N w))\n", Format.TOKENS: "w\n"}


@pytest.fixture
def small_limits(monkeypatch):
    for name, limit in {"LONGEST_LINE": 100, "LARGEST_BLOCK": 500, "MOST_WORDS": 10}.items():
        monkeypatch.setattr(blocks, name, limit)


def outcomes(found, pieces):
    for block in READINGS[found].split(as_lines(pieces), "f"):
        try:
            yield len(READINGS[found].parse(block))
        except tv.UserError as error:
            yield str(error)


@pytest.mark.parametrize("found", GOOD)
def test_a_long_line_spoils_only_its_sentence(small_limits, found):
    good = GOOD[found]
    first, problem, last = outcomes(found, [good, *["word " * 5] * 9, "\n\n", good])
    assert (first, last) == (1, 1)
    assert problem.startswith(f"f:{1 + good.count(chr(10))}: the line has more than 100 characters")


@pytest.mark.parametrize("found", [Format.CONLLU, Format.TOKENS])
def test_an_endless_line_is_refused(found):
    assert "20,000,000 characters" in next(outcomes(found, repeat("x" * 65536)))


@pytest.mark.parametrize("line", ["x\n", "x" * 90 + "\n"], ids=["lines", "characters"])
@pytest.mark.parametrize("found", [Format.CONLLU, Format.BRACKETS])
def test_an_endless_sentence_is_refused(small_limits, found, line):
    problem = next(outcomes(found, chain(["(S\n"], repeat(line))))
    assert problem.startswith("f:1: the sentence that starts here does not end within 10 lines")


def test_reading_goes_on_after_a_huge_sentence(small_limits):
    problem, *rest = outcomes(Format.CONLLU, [*map(row, range(1, 30)), "\n", row(1) + "\n", row(2)])
    assert "does not end" in problem
    assert rest == [1, "f:33: expected ID 1, found '2'; is there a stray blank line above?"]


@pytest.mark.parametrize(
    ("found", "line"), [(Format.TOKENS, "w " * 11), (Format.BRACKETS, f"(S {'(N w)' * 11})")]
)
def test_too_many_words(small_limits, found, line):
    assert list(outcomes(found, [line])) == ["f:1: the sentence has more than 10 words; split it"]


@pytest.mark.parametrize("opening", ["(", "(X "])
def test_brackets_that_nest_too_deep(opening):
    depth = brackets.DEEPEST + 1
    with pytest.raises(tv.UserError, match="nest more than 100,000 deep"):
        tree(opening * depth + "(N w)" + ")" * depth)


def test_the_cutter_holds_no_long_line(small_limits):
    starts = TreeStarts()
    assert [starts("(" * 60) for _ in range(5)] == [[]] * 5
    assert starts("\n(S (N w))\n") == [1]


# Each of these takes minutes if a step is quadratic.
def test_a_whole_treebank_on_one_line():
    line = f"(S (N {'w' * 200})) " * 40_000
    assert list(outcomes(Format.BRACKETS, [line])) == [1] * 40_000


@pytest.mark.parametrize("line", ["1 x _ " + "x " * 400_000, "(A (B " + " " * 800_000], ids=len)
def test_detection_on_a_long_line(line):
    assert detect(peek(iter([line]), "f")[0], prose=True) == Format.TEXT
