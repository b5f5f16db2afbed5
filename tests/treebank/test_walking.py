"""Words' ids, walks through a sentence, and noun phrases."""

import copy
import dataclasses
import pickle

import pytest

import tensorvine as tv
from tensorvine import Sentence, UserError, Word


def tree(text):
    """Make a sentence from words written as form/UPOS/head/relation."""
    rows = [word.split("/") for word in text.split()]
    return Sentence([Word(f, upos=tag, head=int(head), deprel=rel) for f, tag, head, rel in rows])


def ids(words):
    return [word.id for word in words]


def test_a_sentence_is_walked():
    sentence = tree("the/DET/2/det fox/NOUN/3/nsubj ate/VERB/0/root the/DET/5/det fig/NOUN/3/obj")
    assert sentence.root.id == 3
    assert list(sentence) == sentence.words
    assert [ids(sentence.children(word)) for word in sentence] == [[], [1], [2, 5], [], [4]]
    assert [ids(sentence.subtree(word)) for word in sentence][1:3] == [[1, 2], [1, 2, 3, 4, 5]]
    assert [(sentence.parent(word) or Word("")).id for word in sentence] == [2, 3, None, 5, 3]
    assert (sentence.id, sentence.text, sentence.start) == (None, "the fox ate the fig", None)


def test_equal_words_are_told_apart():
    sentence = tree("go/VERB/0/root far/ADV/1/dep far/ADV/1/dep off/ADV/3/dep")
    _, first, second, _ = sentence
    assert first == second
    assert (ids(sentence.subtree(first)), ids(sentence.subtree(second))) == ([2], [3, 4])
    with pytest.raises(UserError, match="this sentence's own words"):
        sentence.children(copy.copy(first))


def test_a_deep_tree_and_a_cycle_are_walked_to_an_end():
    chain = Sentence([Word("a", head=head) for head in range(5000)])
    assert len(chain.subtree(chain.root)) == 5000
    cycle = Sentence([Word("a", head=2), Word("b", head=1)])
    assert ids(cycle.subtree(cycle.words[0])) == [1, 2]


def test_a_sentence_with_no_tree_says_so():
    sentence = Sentence([Word("Go")])
    with pytest.raises(UserError, match="no dependency tree"):
        _ = sentence.root
    for walk in (sentence.children, sentence.subtree, sentence.parent):
        with pytest.raises(UserError, match="HEAD is _"):
            walk(sentence.words[0])
    with pytest.raises(UserError, match="need UPOS and DEPREL"):
        Sentence([Word("Go", head=0)]).noun_phrases()


def test_an_id_is_no_field_of_a_word():
    (word,) = Sentence([Word("Go", misc="TokenRange=2:4")])
    fresh = Word("Go", misc="TokenRange=2:4")
    assert (word.id, fresh.id, word) == (1, None, fresh)
    assert Word(*dataclasses.astuple(word)) == Word(**dataclasses.asdict(word)) == word
    assert dataclasses.replace(word, lemma="go").start == 2
    assert [pickle.loads(pickle.dumps(own)).id for own in (word, fresh)] == [1, None]


@pytest.mark.parametrize(
    ("words", "wanted"),
    [
        (
            "in/ADP/5/case the/DET/5/det very/ADV/4/advmod old/ADJ/5/amod barn/NOUN/0/root "
            "of/ADP/7/case Ann/PROPN/5/nmod Lee/PROPN/7/flat",
            ["the very old barn", "Ann Lee"],
        ),
        (
            "It/PRON/6/nsubj is/AUX/6/cop Bob/PROPN/6/nmod:poss 's/PART/3/case "
            "sheep/NOUN/6/compound dog/NOUN/0/root ./PUNCT/6/punct",
            ["It", "Bob 's sheep dog"],
        ),
        ("two/NUM/2/nummod cats/NOUN/0/root and/CCONJ/4/cc dogs/NOUN/2/conj", ["two cats", "dogs"]),
        ("only/ADV/4/advmod the/DET/4/det then/ADV/4/advmod king/NOUN/0/root", ["the then king"]),
        ("men/NOUN/0/root who/PRON/3/nsubj ran/VERB/1/acl:relcl", ["men", "who"]),
        ("un/DET/2/det vin/NOUN/0/root très/ADV/4/advmod bon/ADJ/2/amod", ["un vin très bon"]),
        (
            "men/NOUN/0/root fond/ADJ/1/amod of/ADP/5/case red/ADJ/5/amod wine/NOUN/2/obl",
            ["men", "red wine"],
        ),
        ("Ann/PROPN/0/root ,/PUNCT/3/punct glad/ADJ/1/amod", ["Ann"]),
        ("Jean/PROPN/0/root -/PUNCT/3/punct Luc/PROPN/1/flat:name", ["Jean - Luc"]),
        ("in/ADP/4/mark order/NOUN/1/fixed to/PART/4/mark go/VERB/0/root", []),
        ("red/ADJ/3/amod is/VERB/0/root wine/NOUN/2/obj", ["wine"]),
    ],
)
def test_noun_phrases_of_relations(words, wanted):
    assert [phrase.text for phrase in tree(words).noun_phrases()] == wanted


def test_noun_phrases_of_brackets(tmp_path):
    (tmp_path / "a.ptb").write_text(
        "(S (NP-SBJ (NP (NP (NNP Bob) (POS 's)) (NN dog)) (, ,) (NP (DT a) (NN pug)) (, ,))"
        " (VP (VBD bit) (NP (NP (PRP me)) (CC and) (NP (NP (DT the) (NN cat))"
        " (PP (IN in) (NP (NN bed)))))))"
    )
    (sentence,) = tv.read_brackets(tmp_path / "a.ptb")
    phrases = sentence.noun_phrases()
    assert [own.text for own in phrases] == ["Bob 's dog", "a pug", "me", "the cat", "bed"]
    assert [own.root.form for own in phrases] == ["dog", "pug", "me", "cat", "bed"]
    assert ids(phrases[1].words) == [5, 6]
