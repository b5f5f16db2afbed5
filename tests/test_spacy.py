"""The spaCy pipeline, under real spaCy."""

# ruff: noqa: E402  (the imports wait until spaCy is known to be there)

import pickle
import shutil
import subprocess
import sys
import tomllib
from itertools import count, islice

import pytest

spacy = pytest.importorskip("spacy")

from spacy.matcher import DependencyMatcher, PhraseMatcher
from spacy.tokens import Doc, DocBin

import tensorvine as tv
import tensorvine.spacy
from tensorvine.inference.model import BUNDLED, Model
from tests.conftest import ROOT

TEXT = "Bob's dog chased the old cat.  It didn't run\r\nfar."
TEXTS = [
    TEXT,
    "",
    " ",
    "\n\n\t",
    "\ufeff  Zoe\u0308's cafe\u0301 is\u00a0open. \n\nNe\u0301gré's is not.\u2028",
    "I love 👨‍👩‍👧 and 🇩🇰\x0b\x1c\x85!\u3000 ",
]


@pytest.fixture(scope="module")
def nlp():
    return tensorvine.spacy.load()


def described(doc):
    return [
        (t.text_with_ws, t.lemma_, t.pos_, t.tag_, str(t.morph), t.head.i, t.dep_, t.is_sent_start)
        for t in doc
    ]


def test_docs_keep_the_text_and_hold_the_parsers_trees(nlp):
    for doc, document in zip(nlp.pipe(TEXTS), tv.load().pipe(TEXTS), strict=True):
        assert doc.text == document.text
        found = [
            [(t.idx, t.idx + len(t), t.pos_, t.tag_, t.head.idx) for t in span if t.pos_ != "SPACE"]
            for span in doc.sents
        ]
        assert list(filter(None, found)) == [
            [(w.start, w.end, w.upos, w.xpos, (own.parent(w) or w).start) for w in own]
            for own in document.sentences
        ]
        assert [(chunk.start_char, chunk.end_char) for chunk in doc.noun_chunks] == [
            (phrase.start, phrase.end)
            for own in document.sentences
            for phrase in own.noun_phrases()
        ]
        assert nlp(doc.text).text == doc.text


def test_what_spacys_users_look_for(nlp):
    doc = nlp(TEXT)
    assert [span.root.text for span in doc.sents] == ["chased", "run"]
    assert [span.root.dep_ for span in doc.sents] == ["ROOT", "ROOT"]
    assert [chunk.text for chunk in doc.noun_chunks] == ["Bob's dog", "the old cat", "It"]
    assert [chunk.text for chunk in list(doc.sents)[1].noun_chunks] == ["It"]
    assert (nlp.lang, doc[4].is_stop) == ("en", True)


def test_a_token_whose_words_are_not_spelled_out_stays_whole(nlp, tmp_path):
    rows = [
        "1 Va aller VERB _ Mood=Imp 0 root _ TokenRange=0:2",
        "2-3 au _ _ _ _ _ _ _ TokenRange=3:5",
        "2 à à ADP _ _ 4 case _ _",
        "3 le le DET _ Definite=Def 4 det _ _",
        "4 lit lit Noun N _ 1 obl _ TokenRange=7:10",
    ]
    (tmp_path / "a.conllu").write_text("\n".join(rows).replace(" ", "\t"), encoding="utf-8")
    document = tv.Document(None, "Va au  lit", list(tv.read_conllu(tmp_path / "a.conllu")))
    assert described(tensorvine.spacy._as_doc(nlp.vocab, document)) == [
        ("Va ", "aller", "VERB", "VERB", "Mood=Imp", 0, "ROOT", True),
        ("au ", "à le", "ADP", "ADP", "Definite=Def", 3, "case", False),
        (" ", " ", "SPACE", "_SP", "", 1, "dep", False),
        ("lit", "lit", "X", "N", "", 0, "obl", False),
    ]


def test_pipe_batches_streams_and_keeps_contexts(nlp, monkeypatch):
    sizes, pipe = [], Model.pipe
    monkeypatch.setattr(
        Model, "pipe", lambda own, texts: sizes.append(len(texts)) or pipe(own, texts)
    )
    endless = ((f"I saw {number} cats.", number) for number in count())
    found = list(islice(nlp.pipe(endless, as_tuples=True, batch_size=4), 7))
    assert [(doc[2].text, number) for doc, number in found] == [(str(n), n) for n in range(7)]
    assert sizes == [4, 4]
    assert found[0][0].user_data == {}


def test_pipe_in_several_processes(nlp):
    pairs = [(text, at) for at, text in enumerate(TEXTS)]
    alone, forked = (
        [
            (described(doc), at)
            for doc, at in nlp.pipe(pairs, as_tuples=True, batch_size=2, n_process=n)
        ]
        for n in (1, 2)
    )
    assert alone == forked


def test_matchers_displacy_and_docbin(nlp):
    doc, matcher = nlp(TEXT), DependencyMatcher(nlp.vocab)
    pattern = [{"RIGHT_ID": "verb", "RIGHT_ATTRS": {"POS": "VERB"}}] + [
        {"LEFT_ID": "verb", "REL_OP": ">", "RIGHT_ID": name, "RIGHT_ATTRS": {"DEP": name}}
        for name in ("nsubj", "obj")
    ]
    matcher.add("clause", [pattern])
    assert [[doc[at].text for at in own] for _, own in matcher(doc)] == [["chased", "dog", "cat"]]

    phrases = PhraseMatcher(nlp.vocab)
    phrases.add("pet", [nlp.make_doc("Bob's dog")])
    assert [doc[start:end].text for _, start, end in phrases(doc)] == ["Bob's dog"]
    assert ">nmod:poss<" in spacy.displacy.render(doc, style="dep", jupyter=False)

    docs = list(nlp.pipe(TEXTS))
    again = list(DocBin().from_bytes(DocBin(docs=docs).to_bytes()).get_docs(nlp.vocab))
    assert list(map(described, again)) == list(map(described, docs))
    assert next(again[0].noun_chunks).text == "Bob's dog"


def test_patterns_may_end_in_a_period():
    nlp, names = tensorvine.spacy.load(), ["Apple Inc.", "Ph.D.", "U.S."]
    nlp.add_pipe("entity_ruler").add_patterns([{"label": "X", "pattern": own} for own in names])
    phrases = PhraseMatcher(nlp.vocab)
    phrases.add("X", list(map(nlp.make_doc, names)))
    doc = nlp("Apple Inc. hired a Ph.D. from the U.S. last year. She left Apple Inc.")
    assert [span.text for span in doc.ents] == [*names, names[0]]
    assert [span.text for span in phrases(doc, as_spans=True)] == [*names, names[0]]


def test_it_is_sourced_and_excluded(nlp, tmp_path):
    other = spacy.blank("en")
    other.add_pipe("tensorvine", source=nlp)
    doc = other(TEXT)
    assert [span.root.text for span in doc.sents] == ["chased", "run"]
    assert [chunk.text for chunk in doc.noun_chunks] == ["Bob's dog", "the old cat", "It"]
    nlp.to_disk(tmp_path)
    assert [t.text for t in spacy.load(tmp_path, exclude=["tensorvine"])("Go!")] == ["Go", "!"]


def test_given_tokens_are_kept(nlp):
    words = ["New York", "sleeps", "\n", "We", "eat", "figs"]
    doc = Doc(nlp.vocab, words, sent_starts=[True, False, False, True, False, False])
    assert nlp(doc) is doc
    assert [(t.text, t.head.i) for t in doc] == list(zip(words, [1, 1, 1, 4, 4, 4], strict=True))
    assert nlp(Doc(nlp.vocab, words[3:]))[2].dep_ == "obj"


def test_it_is_added_to_a_pipeline_at_any_place():
    nlp = spacy.blank("en")
    nlp.add_pipe("entity_ruler").add_patterns([{"label": "PET", "pattern": [{"LOWER": "dog"}]}])
    nlp.add_pipe("tensorvine", config={"model": "en"})
    (doc,) = nlp.pipe([TEXT])
    assert [(span.text, span.root.dep_) for span in doc.ents] == [("dog", "nsubj")]
    assert [doc.text for doc in nlp.pipe([TEXT], disable=nlp.pipe_names)] == [TEXT]


def test_pickles_and_bytes_hold_the_model(nlp):
    rebuilt = spacy.util.get_lang_class("en").from_config(nlp.config).from_bytes(nlp.to_bytes())
    for other in (rebuilt, pickle.loads(pickle.dumps(nlp))):
        assert described(next(other.pipe([TEXT]))) == described(nlp(TEXT))


def test_a_saved_pipeline_opens_in_a_fresh_process(tmp_path):
    nlp = tensorvine.spacy.load(shutil.copytree(BUNDLED, tmp_path / "model"))
    shutil.rmtree(tmp_path / "model")
    nlp.add_pipe("entity_ruler").add_patterns([{"label": "PET", "pattern": "Bob's dog"}])
    nlp.to_disk(tmp_path / "saved")
    # The entry points are those of this pyproject.toml, however old the installed package's are.
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    (info := tmp_path / "tensorvine-0.dist-info").mkdir()
    lines = [f"{name} = {value}" for name, value in declared["spacy_factories"].items()]
    (info / "entry_points.txt").write_text("\n".join(["[spacy_factories]", *lines]))
    program = (
        "import spacy, sys; (doc,) = spacy.load('saved').pipe(sys.argv[1:]);"
        "print(doc.lang_, doc.ents, doc.ents[0].root.dep_, list(doc.noun_chunks))"
    )
    command = [sys.executable, "-c", program, "Bob's dog ate figs."]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "xx (Bob's dog,) nsubj [Bob's dog, figs]\n", done.stderr


def test_mistakes_are_named(nlp, model, tmp_path):
    with pytest.raises(tv.UserError, match="dependency parser of raw text, not a vine model"):
        tensorvine.spacy.load(model)
    with pytest.raises(tv.UserError, match="no such folder"):
        tensorvine.spacy.load(tmp_path / "missing")
    with pytest.raises(tv.UserError, match="position 3: found a NUL"):
        list(nlp.pipe(["Go."] * 3 + ["\0"], batch_size=2))
    with pytest.raises(ValueError, match="E1041"):
        list(nlp.pipe(["Go.", None]))
    with pytest.raises(ValueError, match="E088"):
        list(nlp.pipe(["a" * (nlp.max_length + 1)]))


def test_the_tokenizers_exceptions_are_saved(tmp_path):
    tensorvine.spacy.load(exceptions={"${x}": ["${x}"], "figs": ["fig", "s"]}).to_disk(tmp_path)
    assert [t.text for t in spacy.load(tmp_path)("Eat ${x} figs")] == ["Eat", "${x}", "fig", "s"]
