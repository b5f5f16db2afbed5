import pytest
from hypothesis import given

import tensorvine as tv
from tensorvine.treebank.heads import HeadRules, paired
from tensorvine.treebank.phrases import plain_label
from tests.enumeration import is_projective_forest
from tests.sentences import phrase_trees, sentence, tree

ENGLISH = HeadRules.read()


@pytest.mark.parametrize(
    ("text", "heads"),
    [
        ("(S (NP-SBJ (DT a) (NN fox)) (VP (VBZ has) (VP (VBN slept))) (. .))", [2, 3, 0, 3, 3]),
        (
            "(NP (NP (NNS roles)) (PP (IN of) (NP (NML (NN limb) (NN bud)) (NN x))))",
            [0, 1, 4, 5, 2],
        ),
        ("(NP (NN a) (, ,) (CC and) (NN b))", [0, 1, 1, 1]),
        ("(SBAR (IN that) (S (NP (PRP it)) (VP (VBD ran))))", [0, 3, 1]),
        ("(HEADING (LST (LS 1)) (NP (NN Abstract)))", [2, 0]),
        ("(UNHEARD (-LRB- -LRB-) (NN a) (NN b))", [2, 0, 2]),
        ("(TOP (NP (NN a)) (. .))", [0, 0]),
    ],
)
def test_the_english_rules(text, heads):
    assert ENGLISH.dependencies(tree(text)).heads == heads


@given(gold=phrase_trees())
def test_each_phrase_has_one_word_whose_head_is_outside_it(gold):
    heads = HeadRules(["A right x", "B left C|y right"]).dependencies(gold).heads
    assert is_projective_forest(heads)
    for _, first, last in gold.phrases:
        assert sum(not first < head <= last + 1 for head in heads[first : last + 1]) == 1


def test_the_rules_cover_crafts_labels(treebanks):
    trees = tv.read_brackets(treebanks / "craft" / "dev.ptb")
    labels = {plain_label(label) for own in trees for label, _, _ in own.phrases}
    assert labels <= {line.split()[0] for line in ENGLISH.lines}


@pytest.mark.parametrize(
    ("text", "problem"),
    [("# a\nNP NN", "2: expected left or right"), ("A left\nA right", "2: 'A' has a line")],
)
def test_a_faulty_file_of_rules(text, problem, tmp_path):
    (tmp_path / "rules").write_text(text)
    with pytest.raises(tv.UserError, match=f"rules:{problem}"):
        HeadRules.read(str(tmp_path / "rules"))


def test_a_pair_needs_the_same_words():
    gold = tree("(NP (DT a) (NN b))")
    assert paired(gold, sentence("A B", [2, 0])).dependencies.heads == [2, 0]
    with pytest.raises(tv.UserError, match="found 'c' where the tree at memory:1 has 'b'"):
        paired(gold, sentence("A C", [2, 0]))
    with pytest.raises(tv.UserError, match="found 1 words"):
        paired(gold, sentence("A", [0]))
