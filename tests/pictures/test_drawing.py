from dataclasses import replace
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine.metrics import AttachmentScores
from tensorvine.pictures import to_html, to_svg
from tensorvine.pictures.arcs import levels
from tests.pictures.shapes import HEBREW, MARKUP, arcs, branching, elements, parsed, texts
from tests.sentences import phrase_trees, tree, trees


def with_heads(heads):
    return parsed(["word"] * len(heads), heads)


@given(trees())
def test_each_arrow_runs_from_the_head_to_the_dependent(heads):
    assert arcs(to_svg(with_heads(heads))) == [(head, at) for at, head in enumerate(heads, 1)]


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(1, 8)), unique=True, max_size=50))
def test_arcs_clear_those_inside_them_and_share_no_stretch(starts_and_lengths):
    spans = [(left, left + length) for left, length in starts_and_lengths]
    placed = sorted(zip(levels(spans), spans, strict=True))
    for (low, (a, b)), (high, (c, d)) in combinations(placed, 2):
        assert not (a <= c and d <= b)
        assert low < high or b <= c


def test_arcs_take_no_more_levels_than_they_need():
    assert levels([(0, 1), (1, 2), (0, 2), (2, 5), (3, 4)]) == [1, 1, 2, 2, 1]
    assert max(levels([(left, left + 2) for left in range(100)])) == 2


def test_several_roots_and_unknown_heads():
    svg = to_svg(parsed(["aa", "bb", "cc", "dd"], [0, None, 0, 3], "_"))
    assert arcs(svg) == [(0, 1), (0, 3), (3, 4)]
    assert texts(svg, "relation") == ["root", "?", "root"]
    assert "unknown" in texts(svg, "note")[0]


def test_arcs_are_shaded_by_probability():
    misc = ["HeadProb=1.0000", "SpaceAfter=No|HeadProb=0.5", "HeadProb=0", "NoHeadProb=0.1"]
    svg = to_svg(parsed(list("abcd"), misc=misc))
    groups = [g for g in elements(svg) if len(g) and g[0].get("class") == "tv-arc"]
    assert [group.get("opacity") for group in groups] == [None, "0.60", "0.20", None]
    assert texts(svg, "relation") == ["dep", "dep 0.50", "dep 0.00", "dep"]
    assert "probability of the head" in svg
    assert "probability" not in to_svg(parsed(["a"]))


@given(st.integers(1, 8).flatmap(lambda n: st.tuples(trees(st.just(n)), trees(st.just(n)))))
def test_the_marked_arcs_are_those_that_uas_counts_wrong(pair):
    found, gold = map(with_heads, pair)
    svg, scores = to_svg(found, gold), AttachmentScores()
    scores.add(gold, found)
    wrong = [at for at in range(len(gold)) if pair[0][at] != pair[1][at]]
    assert len(wrong) == scores.words - scores.right_heads
    assert arcs(svg, "wrong") == [(pair[0][at], at + 1) for at in wrong]
    assert arcs(svg, "gold") == [(pair[1][at], at + 1) for at in wrong]
    assert {"not in gold", "gold, below"} <= set(texts(svg, "key"))


def test_relations_and_tags_are_compared_where_the_gold_has_them():
    found = parsed(list("abcde"), relation="obl")
    changes = [{"deprel": "obj"}, {"deprel": "obl:tmod"}, {"head": None}, {"upos": "VERB"}]
    changes.append({"upos": "_", "deprel": "_"})
    gold = tv.Sentence([replace(w, **c) for w, c in zip(found.words, changes, strict=True)])
    svg = to_svg(found, gold)
    assert not arcs(svg, "wrong")
    assert (texts(svg, "relation", "wrong"), texts(svg, "relation", "gold")) == (["obl"], ["obj"])
    assert (texts(svg, "tag", "wrong"), texts(svg, "tag", "gold")) == (["X"], ["VERB"])
    assert "2 differences" in to_html(found, gold)


@given(phrase_trees())
def test_each_phrase_stands_over_its_words_and_under_its_parent(sentence):
    named = [p._replace(label=f"P{at}") for at, p in enumerate(sentence.phrases)]
    svg = to_svg(replace(sentence, phrases=named))
    middles = [float(word.get("x")) for word in elements(svg, "word")]
    nodes = {n.text: (float(n.get("x")), float(n.get("y"))) for n in elements(svg, "phrase")}
    assert set(nodes) - {"TOP"} == {phrase.label for phrase in named}
    for label, first, last in named:
        assert middles[first] <= nodes[label][0] <= middles[last]
    for outer, inner in combinations(named, 2):
        assert inner.first > outer.last or nodes[outer.label][1] < nodes[inner.label][1]


def test_phrases_are_compared_without_their_function_tags():
    found = tree("(S (NP (NP (D a) (N -LSB-))) (VP (V c) (N d)))")
    gold = tree("(S (NP-SBJ (D a) (N [)) (VP (V c) (ADVP (R d))))")
    svg = to_svg(found, gold)
    assert (texts(svg, "phrase", "wrong"), texts(svg, "phrase", "gold")) == (["NP"], ["ADVP"])
    assert (texts(svg, "tag", "wrong"), texts(svg, "tag", "gold")) == (["N"], ["R"])
    assert texts(to_svg(gold, gold), "phrase") == texts(to_svg(gold), "phrase")


def test_a_sentence_with_heads_and_phrases_gets_both_pictures():
    both = replace(parsed(["a", "b"]), phrases=[tv.Phrase("S", 0, 1)])
    svg = to_svg(both, parsed(["a", "b"], [2, 0]))
    assert (texts(svg, "phrase"), len(elements(svg, "arc", "wrong"))) == (["S"], 2)


@pytest.mark.parametrize("make", [parsed, branching])
class TestBothKinds:
    def test_markup_stays_text(self, make):
        sentence = make(MARKUP)
        sentence.other_lines.append((0, "# sent_id = <b>"))
        sentence.words[0].deprel = sentence.words[0].upos = sentence.words[0].xpos = "<b>"
        assert texts(to_svg([sentence, sentence]), "word") == 2 * MARKUP
        for page in to_html(sentence, sentence, title="<b>"), sentence._repr_html_():
            assert not any(tag in page for tag in ("<script", "<img", "<b>", "<!--"))

    def test_what_xml_forbids_is_spelt_out(self, make):
        svg = to_svg(make(["a\x00b", "\x1b[0m", "\ud800", "\ufffe"]))
        assert texts(svg, "word") == [r"a\x00b", r"\x1b[0m", r"\ud800", r"\ufffe"]

    def test_any_words_give_valid_xml(self, make):
        @given(st.lists(st.text(st.characters(), min_size=1), min_size=1, max_size=4))
        def check(forms):
            assert len(texts(to_svg(make(forms)), "word")) == len(forms)

        check()

    def test_a_sentence_runs_the_way_most_of_its_words_do(self, make):
        for forms, backwards in (HEBREW, True), (["It", "means", HEBREW[0]], False):
            middles = [float(word.get("x")) for word in elements(to_svg(make(forms)), "word")]
            assert middles == sorted(middles, reverse=backwards)

    def test_a_chain_5000_deep(self, make):
        svg = to_svg(make(["w"] * 5000))
        assert svg.count('"tv-word"') == svg.count('"tv-arc"') + svg.count('"tv-phrase"') == 5000

    def test_a_notebook_gets_the_picture(self, make):
        sentence = make(["a", "b"])
        assert texts(sentence._repr_svg_(), "word") == ["a", "b"]
        assert sentence._repr_svg_() in sentence._repr_html_()


@pytest.mark.parametrize(
    ("sentence", "problem"),
    [
        (tv.Sentence([]), "no words"),
        (with_heads([0, 3]), "word 2: expected HEAD"),
        (with_heads([1]), "expected HEAD"),
        (with_heads([-1]), "expected HEAD"),
        (parsed(["a"], misc=["HeadProb=nan"]), "HeadProb"),
        (parsed(["a"], misc=["HeadProb=high"]), "HeadProb"),
        (replace(branching(["a"]), phrases=[tv.Phrase("S", 0, 1)]), "does not nest"),
    ],
)
def test_a_faulty_sentence_is_refused_but_raises_nothing_in_a_notebook(sentence, problem):
    with pytest.raises(tv.UserError, match=problem):
        to_svg(sentence)
    assert sentence._repr_svg_() is sentence._repr_html_() is None


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (["Some text."], "not str"),
        ([None], "not NoneType"),
        ([[parsed(["a"])] * 2, parsed(["a"])], "2 has no match"),
        ([parsed(["a"]), parsed(["b"])], "found 'a' where the gold sentence has 'b'"),
        ([parsed(["a"]), branching(["a"])], "a phrase tree is needed"),
    ],
)
def test_wrong_arguments(arguments, problem):
    with pytest.raises(tv.UserError, match=problem):
        to_html(*arguments)
