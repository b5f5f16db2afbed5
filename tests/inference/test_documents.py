"""Naming a model, and parsing documents with it in Python."""

import json
from itertools import count, islice, repeat
from pathlib import Path

import numpy as np
import pytest

import tensorvine as tv
from tensorvine.errors import UserError
from tensorvine.inference import documents, pipeline
from tensorvine.inference.model import BUNDLED, column_names, find_model
from tests.conftest import assert_valid
from tests.test_stored_formats import FORMAT_1

TEXTS = ["The fox", "waits for Bob's grapes.", "", " \r\n", "Cafe\u0301s 😀 open.\r\n\r\nWe go."]


@pytest.fixture(scope="module")
def parser():
    return tv.load()


def spelled(document):
    return [[document.text[word.start : word.end] for word in own] for own in document.sentences]


@pytest.mark.parametrize("pair", [("It ran home.", "doc1"), ["Grapes", "ripen"]])
def test_what_may_be_no_id_and_text_is_remarked_once(parser, pair):
    with pytest.warns(UserWarning, match=r"\(id, text\) pairs, so at position 2") as caught:
        found = list(parser.pipe([["a", "Go"], ("My file", "It ran."), pair, pair]))
    assert (len(caught), found[2].text) == (1, pair[1])


def test_a_labelled_value_is_never_a_pair(parser):
    with pytest.raises(UserError, match=r"id 'a'.*expected a string, found list"):
        list(parser.pipe({"a": ["It ran.", "We sat."]}))


def test_any_id_can_be_dumped_as_json():
    ids = [np.int64(3), (np.str_("a"), np.float32(1)), np.datetime64("2024-05-01"), Path("a")]
    found = json.dumps([tv.Document(own, "", []).to_json()["id"] for own in ids])
    assert found == '[3, ["a", 1.0], "2024-05-01", "a"]'


def test_a_folder_wins_over_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert find_model(None) == find_model("en") == find_model(Path("en")) == BUNDLED
    assert find_model("fr") == Path("fr")
    (tmp_path / "en").mkdir()
    assert find_model("en") == Path("en")


def test_columns_are_named_in_a_string_or_a_list():
    assert column_names("lemma, FEATS,") == column_names(["lemma", "feats"]) == ("feats", "lemma")
    assert column_names("") == column_names(None) == ()
    with pytest.raises(UserError, match="such as 'lemma,feats', not True"):
        column_names(True)


def test_batches_run_across_documents_and_no_sentence_does(parser, monkeypatch):
    real, windows = pipeline.parse_window, []
    monkeypatch.setattr(pipeline, "parse_window", lambda *all: windows.append(1) or real(*all))
    parsed = list(parser.pipe(iter(TEXTS)))
    assert len(windows) == 1
    assert [(document.id, document.text) for document in parsed] == list(enumerate(TEXTS))
    assert list(map(spelled, parsed)) == [
        [["The", "fox"]],
        [["waits", "for", "Bob", "'s", "grapes", "."]],
        [],
        [],
        [["Cafe\u0301s", "😀", "open", "."], ["We", "go", "."]],
    ]
    assert [spelled(parser(text)) for text in TEXTS] == list(map(spelled, parsed))
    assert parser("Go.").id is None
    assert_valid("".join(document.to_conllu() for document in parsed))


def test_ids_come_back_as_they_were_given(parser):
    pairs = [(("a", 1), "Go."), (7, "Stay."), (7, ""), (None, "Wait.")]
    for given in (pairs, map(list, pairs), np.array(pairs, object)):
        assert [(document.id, document.text) for document in parser.pipe(given)] == pairs
    assert [document.id for document in parser.pipe({"x": "Go.", "y": "Stay."})] == ["x", "y"]


def test_a_series_gives_its_index_and_a_table_is_refused(parser):
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"text": ["Go.", "Stay.", None]}, index=[10, 20, 30])
    assert [document.id for document in parser.pipe(table["text"].dropna())] == [10, 20]
    for kind in (object, "string"):
        with pytest.raises(UserError, match=r"position 2 \(id 30\): .* a missing value"):
            list(parser.pipe(table["text"].astype(kind)))
    with pytest.raises(UserError, match="no whole table"):
        parser.pipe(table)


@pytest.mark.parametrize(
    ("bad", "problem"),
    [
        (None, "a missing value"),
        (float("nan"), "a missing value"),
        (np.float32("nan"), "a missing value"),
        (("x", None), "id 'x'.* a missing value"),
        (b"Go", "found bytes"),
        ({"text": "Go."}, "pairs"),
        ("A \0 here.", "NUL"),
        ("A \ud83d here.", "U.D83D at offset 2"),
    ],
)
def test_the_documents_before_a_bad_one_are_given(parser, bad, problem):
    stream = parser.pipe(["Go.", "", bad, "Stay."])
    assert [document.text for document in islice(stream, 2)] == ["Go.", ""]
    with pytest.raises(UserError, match=f"position 2.*{problem}"):
        next(stream)


def test_so_are_those_before_a_sentence_that_the_model_refuses(parser, monkeypatch):
    def check(sentence, request):
        if "No" in sentence.forms:
            raise sentence.error("too long")

    monkeypatch.setattr(parser.parser, "check", check)
    stream = parser.pipe(["Go.", "", "Yes.\n\nNo.", "Stay."])
    assert [len(document.sentences) for document in islice(stream, 2)] == [1, 0]
    with pytest.raises(UserError, match="position 2: too long"):
        next(stream)


def test_what_is_not_many_texts_or_one(parser):
    for call, given, problem in [
        (parser.pipe, "Go.", r"parser\(text\)"),
        (parser.pipe, None, "iterable of texts"),
        (parser, ["Go."], "pipe takes many"),
        (parser, None, "a missing value"),
        (tv.load(FORMAT_1 / "vine"), "Go.", "needs tagged sentences"),
    ]:
        with pytest.raises(UserError, match=problem):
            call(given)


@pytest.mark.parametrize("text", ["", "Go."])
def test_an_endless_stream_is_read_a_little_ahead(parser, monkeypatch, text):
    monkeypatch.setattr(documents, "GROUP_CHARACTERS", 1000)
    for size, most in [(None, 100), (3, 3)]:
        taken = count()
        assert next(parser.pipe(zip(taken, repeat(text)), batch_size=size)).id == 0
        assert 3 <= next(taken) <= most


def test_each_document_has_its_own_k_best(parser):
    parsed = parser.pipe(["Foxes wait.", "Grapes ripen."], k_best=2)
    assert [[own.forms[0] for own in document.sentences] for document in parsed] == [
        ["Foxes"] * 2,
        ["Grapes"] * 2,
    ]


@pytest.mark.parametrize("kind", ["spans", "pcfg", "phrases"])
@pytest.mark.filterwarnings("ignore:.*(unknown to the model|Universal Dependencies)")
def test_a_phrase_model_borrows_a_tokenizer(kind):
    document = tv.load(FORMAT_1 / kind)("Bob's fox waits. Grapes ripen.")
    assert spelled(document) == [["Bob", "'s", "fox", "waits", "."], ["Grapes", "ripen", "."]]
    assert all(sentence.phrases is not None for sentence in document.sentences)


def test_a_string_is_tokens_to_a_phrase_model_unless_a_tokenizer_is_named():
    for tokenizer, forms in [(None, ["Grapes", "ripen."]), ("en", ["Grapes", "ripen", "."])]:
        (sentence,) = tv.load(FORMAT_1 / "spans", tokenizer=tokenizer).parse("Grapes ripen.")
        assert sentence.forms == forms
    with pytest.raises(UserError, match="a vine model has no tokenizer to lend"):
        tv.load(FORMAT_1 / "spans", tokenizer=FORMAT_1 / "vine")
