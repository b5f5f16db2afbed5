import itertools
import json
import random
import re

import pytest
from hypothesis import given

import tensorvine as tv
from tensorvine.corpus.reader import Reader
from tensorvine.corpus.reporting import Reporter
from tensorvine.evaluation import evalb
from tensorvine.metrics import BracketScores
from tensorvine.metrics.shares import MatchCounts, shuffling_test
from tests.sentences import phrase_trees, tree


@pytest.fixture
def sample(treebanks):
    return treebanks.parent / "samples" / "evalb"


def test_every_row_of_evalbs_own_sample(sample):
    report = (sample / "sample.rsl").read_text()
    rows = [row.split() for row in report.split("=" * 76)[1].strip().splitlines()]
    scores = BracketScores(evalb.read_settings(sample / "sample.prm"))
    pairs = evalb.line_pairs(sample / "sample.gld", sample / "sample.tst", Reader(Reporter()))
    for row, (gold, predicted) in zip(rows, pairs, strict=True):
        if row[2] == "2":
            assert predicted is None
        elif row[2] == "1":
            with pytest.raises(tv.UserError):
                scores.tally(gold, predicted)
        else:
            assert scores.tally(gold, predicted) == tuple(map(int, row[5:11]))


def test_the_summary_of_evalbs_own_sample(sample, run):
    files = [sample / "sample.gld", "--predicted", sample / "sample.tst"]
    found = json.loads(run("evaluate", *files, "--evalb", sample / "sample.prm", "--json").out)
    lines = {
        "recall": "Bracketing Recall",
        "precision": "Bracketing Precision",
        "exact_match": "Complete match",
        "no_crossing": "No crossing",
        "tagging": "Tagging accuracy",
        "errors": "Number of Error sentence",
        "skipped": "Number of Skip  sentence",
    }
    report = (sample / "sample.rsl").read_text()
    for key, line in lines.items():
        assert round(found[key], 2) == float(re.search(rf"{line} *= *(\S+)", report)[1])


def test_the_collins_settings():
    gold = tree("( (S (NP-SBJ (NN a) (, ,)) (VP (VB b) (PRT (RP c)) (NP (-NONE- *))) (X (. .))))")
    predicted = tree("(TOP (S (NP (NN a)) (, ,) (VP (VB b) (ADVP (RB c)) (. .))))")
    assert BracketScores().tally(gold, predicted) == (4, 4, 4, 0, 3, 2)


def test_gold_tags_decide_what_is_punctuation():
    scores = BracketScores()
    scores.add(tree("(S (NP (NN a) (POS ')) (VB b))"), tree("(S (NP (NN a)) ('' ') (VB b))"))
    assert scores.total == (1, 2, 2, 0, 3, 2)
    assert scores.percentages()["retagged"] == 1


def test_other_words_are_an_error():
    with pytest.raises(tv.UserError, match="found 'c' where the gold tree at memory:1 has 'b'"):
        BracketScores().add(tree("(S (X a) (X b))"), tree("(S (X a) (X c))"))
    with pytest.raises(tv.UserError, match="found 1 words, but the gold tree at memory:1 has 2"):
        BracketScores().add(tree("(S (X a) (X b))"), tree("(S (X a))"))


@given(phrase_trees(6), phrase_trees(6))
def test_matches_and_crossings_against_plain_loops(gold, predicted):
    unmatched = list(gold.phrases)
    for phrase in predicted.phrases:
        if phrase in unmatched:
            unmatched.remove(phrase)
    crossing = sum(
        any(a < first <= b < last or first < a <= last < b for _, a, b in gold.phrases)
        for _, first, last in predicted.phrases
    )
    tally = BracketScores().tally(gold, predicted)
    assert (tally.matched, tally.crossing) == (len(gold.phrases) - len(unmatched), crossing)


def test_there_is_no_length_cap():
    deep = tree("(X (T w) " * 20_000 + "(T w)" + ")" * 20_000)
    assert BracketScores().tally(deep, deep).matched == 20_000


@pytest.mark.parametrize("seed", range(4))
def test_shuffling_agrees_with_every_permutation(seed):
    pick = random.Random(seed)
    first, second = (
        [MatchCounts(pick.randint(low, 8), 9, pick.randint(8, 10)) for _ in range(9)]
        for low in (2, 4)
    )

    def gap(pairs):
        sums = (
            [sum(column) for column in zip(*side, strict=True)] for side in zip(*pairs, strict=True)
        )
        ours, theirs = (2 * matched / (gold + found) for matched, gold, found in sums)
        return round(abs(ours - theirs), 12)

    pairs = list(zip(first, second, strict=True))
    swaps = list(itertools.product(*((pair, pair[::-1]) for pair in pairs)))
    exact = sum(gap(swapped) >= gap(pairs) for swapped in swaps) / len(swaps)
    assert shuffling_test(first, second) == pytest.approx(exact, abs=0.015)
    assert shuffling_test(first, first) == 1


def test_a_bracket_is_the_same_word_in_either_spelling():
    assert BracketScores().add(tree("(S (X [) (X a))"), tree("(S (X -LSB-) (X a))")) == (1, 1, 1)
