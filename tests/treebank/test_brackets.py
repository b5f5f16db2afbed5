import re

import nltk
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine.treebank import brackets
from tensorvine.treebank.phrases import boundaries, families, plain_label
from tests.sentences import phrase_trees, tree

PLAIN = "(TOP (S (NP (NN a)) (VP (VB b) (NP (NN c)))))"


@pytest.fixture
def read(tmp_path):
    def sentences(text, **options):
        (tmp_path / "t.ptb").write_bytes(text if isinstance(text, bytes) else text.encode())
        return list(tv.read_brackets(tmp_path / "t.ptb", **options))

    return sentences


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "( (S (NP (NN a)) (VP (VB b) (NP (NN c)))) )",
        "((S(NP(NN a))(VP(VB b)(NP(NN c)))))",
        "(S (NP (NN a)) (VP (VB b) (NP (NN c))))",
        "(ROOT\n  (S\n    (NP (NN a))\n\n    (VP (VB b)\n\t(NP (NN\n c)))))",
        "(\n(S\n(NP (NN a))\n(VP (VB b) (NP (NN c)))\n)\n)",
        "\ufeff( (ROOT (S (NP (NN a))\r\n (VP (VB b) (NP (NN c))))))",
        "( (S (NP (NN a)) (VP (VB b) (NP (NP (NP (-NONE- *T*-1)))) (NP (NN c) (-NONE- *U*)))))",
    ],
)
@pytest.mark.parametrize("between", ["\n", "\n\n \n", " ", "\n    "])
def test_layouts_of_one_tree(read, text, between):
    text = between.join([text, text.removeprefix("\ufeff"), text.removeprefix("\ufeff")])
    assert [sentence.to_brackets() for sentence in read(text)] == [PLAIN] * 3


def test_odd_but_valid_trees(read):
    several, bare, wrapped, escapes = read(
        "(TOP (NP (NN a)) (. .))\n(UH Hi)\n( (UH Hi))\n"
        "( (X (-LRB- -LRB-) (NN f-LRB-x-RRB-\u2009y)))"
    )
    assert several.phrases == [("NP", 0, 0)]
    assert bare == wrapped
    assert (bare.to_brackets(), bare.line, wrapped.line) == ("(TOP (UH Hi))", 2, 3)
    assert escapes.forms == ["(", "f(x)\u2009y"]
    assert escapes.to_brackets() == "(TOP (X (-LRB- -LRB-) (NN f-LRB-x-RRB-_y)))"


@pytest.mark.parametrize("text", ["(NP (NNP New York City))", "( (S (Np Hà Nội) (CD 12 000)))"])
def test_a_leaf_may_hold_spaces(read, text):
    with pytest.warns(UserWarning, match="has leaves with spaces"):
        (sentence,) = read(text)
    assert sentence.forms in (["New York City"], ["Hà Nội", "12 000"])
    assert nltk.Tree.fromstring(sentence.to_brackets()).leaves() == [
        form.replace(" ", "_") for form in sentence.forms
    ]


def test_traces_can_be_kept(read):
    text = "(TOP (S (NP-SBJ-1 (-NONE- *)) (VP (VB go))))"
    assert read(text, traces=True)[0].to_brackets() == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "( (S (NN a))\n( (S (NN b)))",
            "t.ptb:2: unbalanced brackets: the tree that starts here lacks 1",
        ),
        (
            "(S (NP (NN a)\n(S (NN b))",
            "t.ptb:2: unbalanced brackets: the tree that starts here lacks 2",
        ),
        ("(S\n (NN a)))\n(S (NN b))", "t.ptb:3: unbalanced brackets: found ')' after"),
        ("(S (NN a))\n  (NN b))", "t.ptb:3: unbalanced brackets: found '(NN b)' after"),
        (")", "t.ptb:2: unbalanced brackets"),
        ("(NP the dog)", "t.ptb:2: expected a word as (TAG word), found 'the'"),
        ("(S (NP-SBJ the dog) (VB ran))", "t.ptb:2: expected a word as (TAG word), found 'the'"),
        ("(S (NN a\n b))", "t.ptb:2: expected a word as (TAG word), found 'a'"),
        ("stray (S (NN a))", "t.ptb:2: expected a word as (TAG word), found 'stray'"),
        ("(S\n (NP) (NN a))", "t.ptb:3: the brackets (NP) hold no word"),
        ("(())", "t.ptb:2: the brackets () hold no word"),
        ("(S ( (NN a)) (NN b))", "t.ptb:2: unbalanced brackets, or a phrase with no label"),
        ("( (S (-NONE- *)))", "t.ptb:2: the tree has no words"),
        ("(NN caf\udce9)", "t.ptb:2: byte 0xe9 is not UTF-8"),
    ],
)
def test_faults_name_their_line(read, text, message):
    with pytest.raises(tv.UserError, match=re.escape(message)):
        read(f"{PLAIN}\n{text}\n".encode(errors="surrogateescape"))


@pytest.mark.parametrize("good", [PLAIN, PLAIN[5:-1], "( (S\n  (NN a)))"])
@pytest.mark.parametrize("damage", [lambda text: text[:-1], lambda text: text + ")"])
def test_a_damaged_tree_spoils_no_other(good, damage):
    blocks = brackets.split("\n".join([good, damage(good), good, good]).split("\n"), "t")
    assert ["\n".join(block.lines) == good for block in blocks] == [True, False, True, True]


@given(phrase_trees())
def test_round_trip_and_nltk(sentence):
    text = sentence.to_brackets()
    assert tree(text) == sentence
    theirs = nltk.Tree.fromstring(text)
    assert theirs.pos() == [(word.form, word.xpos) for word in sentence.words]
    names = [*(w.xpos for w in sentence.words), *(p.label for p in sentence.phrases), "TOP"]
    ours = [
        (names[node], [names[child] for child in children])
        for _, node, children in families(sentence.phrases, len(sentence))
    ]
    wanted = [
        (str(p.lhs()), list(map(str, p.rhs()))) for p in theirs.productions() if p.is_nonlexical()
    ]
    assert sorted(ours) == sorted(wanted)


@given(st.lists(st.text("()\\ \n\t\u00a0\u2028\x1c:-fx", max_size=4), min_size=1, max_size=4))
def test_any_tokens_stay_one_leaf_each(forms):
    words = [tv.Word(form, xpos=form) for form in forms]
    text = tv.Sentence(words, phrases=[tv.Phrase(forms[0], 0, 0)]).to_brackets()
    assert len(nltk.Tree.fromstring(text).leaves()) == len(tree(text)) == len(forms)
    assert len(text.splitlines()) == 1


def test_phrases_that_do_not_nest_are_not_written():
    sentence = tv.Sentence([tv.Word("a")] * 3, phrases=[tv.Phrase("A", 0, 1), tv.Phrase("B", 1, 2)])
    with pytest.raises(tv.UserError, match="does not nest"):
        sentence.to_brackets()


def test_a_very_deep_tree(read):
    text = "(TOP " + "(X (T w) " * 20_000 + "(T w)" + ")" * 20_001
    (sentence,) = read(text)
    assert sentence.to_brackets() == text
    assert len(list(families(sentence.phrases, len(sentence)))) == 20_001


def test_labels_and_the_papers_example():
    assert list(map(plain_label, ["NP-SBJ-1", "NP=2", "-LRB-", "S"])) == ["NP", "NP", "-LRB-", "S"]
    sentence = tree(
        "(S (PP (IN As) (ADJP (JJ usual))) (, ,) (NP (DT the) (JJ real-estate) (NN market))"
        " (VP (VBD had) (VP (VBN overreacted))) (. .))"
    )
    marked = zip(*boundaries(sentence), strict=True)
    assert [
        [w for w, mark in zip(sentence.forms, marks, strict=True) if mark] for marks in marked
    ] == [
        ["As", "the", "had"],
        ["usual", "market", "overreacted", "."],
        ["usual", "overreacted"],
    ]


@pytest.mark.parametrize(("name", "count"), [("craft/dev", 2780), ("en_gum/dev", 438)])
def test_real_treebanks(treebanks, name, count):
    sentences = list(tv.read_brackets(treebanks / f"{name}.ptb", traces=True))
    assert len(sentences) == count
    for sentence in sentences:
        assert len(nltk.Tree.fromstring(sentence.to_brackets()).leaves()) == len(sentence)
