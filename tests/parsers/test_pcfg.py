import math
from collections import Counter

import nltk
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tensorvine as tv
from benchmarks.nltk_grammar import nltk_grammar
from tensorvine.constraints import Policies, Ratios
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.estimation import Counts
from tensorvine.parsers.pcfg.search import PcfgSearch
from tests.conftest import SAMPLE
from tests.sentences import phrase_trees, tree

TRAIN, DEV = (list(tv.read_brackets(SAMPLE / name)) for name in ("train.ptb", "dev.ptb"))
GRAMMARS = [
    {"binarisation": side, "markov": markov, "parents": parents}
    for side in ("left", "right")
    for markov, parents in ((0, False), (1, True), (2, False), (None, True))
]


def search_for(trees, **settings):
    counts = Counts()
    for each in trees:
        counts.add(each)
    return PcfgSearch(PcfgConfig(model="pcfg", **settings), counts.state())


def assert_scores_equal_nltks(search, sentences):
    best = search.distribution(sentences, None).max.tolist()
    for words, ours in zip(sentences, best, strict=True):
        found = list(nltk.ViterbiParser(nltk_grammar(search, words), max_time=None).parse(words))
        assert ours == pytest.approx(math.log(found[0].prob()) if found else -math.inf, rel=1e-12)
    assert max(best) > -math.inf


@pytest.mark.parametrize("settings", GRAMMARS)
def test_viterbi_scores_equal_nltks(settings):
    sentences = [each.forms for each in DEV + TRAIN[12:15]] + [
        ["Unseen", "words", "grow", "."],
        ["."],
    ]
    assert_scores_equal_nltks(search_for(TRAIN, **settings), sentences)


def test_viterbi_scores_equal_nltks_on_a_real_treebank(treebanks):
    trees = list(tv.read_brackets(treebanks / "craft" / "dev.ptb"))
    short = [each.forms for each in trees[500:] if len(each) <= 6]
    assert_scores_equal_nltks(search_for(trees[:500]), short[:10])


@pytest.mark.parametrize("settings", GRAMMARS)
def test_rules_equal_those_of_nltks_own_binarisation(settings):
    counts = Counter()
    for each in TRAIN:
        labels = [tv.Phrase(label.partition("-")[0], *span) for label, *span in each.phrases]
        theirs = nltk.Tree.fromstring(tv.Sentence(each.words, phrases=labels).to_brackets())
        theirs.chomsky_normal_form(
            settings["binarisation"], settings["markov"], int(settings["parents"])
        )
        counts.update(rule for rule in theirs[0].productions() if rule.is_nonlexical())
    totals = Counter(rule.lhs() for rule in counts.elements())
    expected = sorted(count / totals[rule.lhs()] for rule, count in counts.items())
    pcfg = search_for(TRAIN, **settings).pcfg
    assert sorted(torch.cat([pcfg.binary, pcfg.unary]).exp().tolist()) == pytest.approx(expected)


@given(
    phrase_trees(), st.sampled_from(["left", "right"]), st.sampled_from([None, 2]), st.booleans()
)
def test_trees_are_restored(sentence, side, markov, parents):
    # With every label and tag its own, the grammar derives this tree alone.
    phrases = [tv.Phrase(f"P{at}", *span) for at, (_, *span) in enumerate(sentence.phrases)]
    gold = sentence.with_phrases(sentence.forms, phrases)
    for decode in ("viterbi", "max-marginal"):
        search = search_for(
            [gold], binarisation=side, markov=markov, parents=parents, decode=decode
        )
        assert search.parse([gold.with_phrases("_" * len(gold), None)], None, Policies()) == [gold]


def test_a_tag_and_a_label_may_share_a_name():
    gold = tree("(X (X (X a)) (X b))")
    assert search_for([gold]).parse([gold], None, Policies())[0].phrases[0] == ("X", 0, 1)


def test_unknown_words_go_by_shape_and_suffix():
    pairs = {
        "NNP": "Anna Boris Clara",
        "CD": "12 7 365",
        "VBG": "going eating being",
        "NN": "cat dog",
    }
    trees = [tree(f"({tag} {word})") for tag, words in pairs.items() for word in words.split()]
    unknown = [tv.Sentence([tv.Word(form)]) for form in ("Dmitri", "1984", "singing", "Cat", "☃")]
    search = search_for(trees)
    parsed = search.parse(unknown, None, Policies())
    assert [each.words[0].xpos for each in parsed[:4]] == ["NNP", "CD", "VBG", "NN"]
    assert search.counts["flat"] == 0


def test_a_mask_with_no_parse_is_loosened_and_then_the_tree_is_flat():
    search = search_for(TRAIN)
    batch = [TRAIN[0], TRAIN[0], TRAIN[0], tv.Sentence([tv.Word("."), tv.Word(".")])]
    ratios = torch.tensor([-1.0, 5, 500, -1])[:, None].expand(4, 6)
    parsed = search.parse(batch, Ratios(*[ratios] * 3, torch.tensor([6, 6, 6, 2])), Policies(ghp=0))
    assert parsed[0] == parsed[1]
    assert len(parsed[0].phrases) == 4
    assert parsed[2].to_brackets() == (
        "(TOP (S (DT The) (NN gardener) (VBZ waters) (DT the) (NNS vines) (. .)))"
    )
    assert parsed[3].to_brackets() == "(TOP (S (. .) (. .)))"
    assert search.counts == {"retried": 3, "flat": 2}
