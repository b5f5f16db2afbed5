"""Documents, and the offsets of their words."""

import json
import unicodedata

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine import Document, Phrase, Sentence, Word
from tensorvine.treebank.documents import newdoc_comment
from tensorvine.treebank.offsets import inner_miscs
from tests.conftest import assert_valid


def nfc(text):
    return unicodedata.normalize("NFC", text)


def one_token(written, parts, start=3):
    """Make a sentence of one multiword token, as the tokenizer does."""
    form = nfc(" ".join(written.split()))
    miscs = inner_miscs(written, form, parts, start)
    words = [Word(part, misc=misc) for part, misc in zip(parts, miscs, strict=True)]
    span = f"TokenRange={start}:{start + len(written)}"
    return Sentence(words, [(0, "\t".join([f"1-{len(parts)}", form, *"_" * 7, span]))])


def offsets(sentence):
    return [(word.start, word.end) for word in sentence.words]


@pytest.mark.parametrize(
    ("written", "parts", "wanted", "has_own_ranges"),
    [
        ("Bob's", ["Bob", "'s"], ["Bob", "'s"], False),
        ("Zoe\u0308's", ["Zoë", "'s"], ["Zoe\u0308", "'s"], False),
        ("Ne\u0301gré's", ["Négré", "'s"], ["Ne\u0301gré", "'s"], True),
        ("New\r\n York's", ["New York", "'s"], ["New\r\n York", "'s"], True),
        ("🦊's", ["🦊", "'s"], ["🦊", "'s"], False),
        ("du", ["de", "le"], ["du", "du"], False),
        ("da\u0301melo", ["da", "me", "lo"], ["da\u0301melo", "me", "lo"], False),
        ("do", ["de", "o"], ["do", "o"], False),
    ],
)
def test_words_inside_a_token_are_found_and_read_back(
    tmp_path, written, parts, wanted, has_own_ranges
):
    text = f"   {written} "
    document = Document(None, text, [one_token(written, parts)])
    assert [text[start:end] for start, end in offsets(document.sentences[0])] == wanted
    assert ("WordRange" in document.to_conllu()) == has_own_ranges
    (tmp_path / "a.conllu").write_text(document.to_conllu(), encoding="utf-8")
    assert list(map(offsets, tv.read_conllu(tmp_path / "a.conllu"))) == [
        offsets(document.sentences[0])
    ]


PIECES = st.lists(
    st.sampled_from(["a", "é", "e\u0301", "\u0958", "한", "\u1112\u1161"]), min_size=1
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(PIECES.map("".join), min_size=2, max_size=3))
def test_any_mix_of_normal_forms_is_placed_exactly(pieces):
    text = "".join(pieces)
    sentence = one_token(text, list(map(nfc, pieces)), 0)
    assert [text[word.start : word.end] for word in sentence] == pieces


def parsed(name, number=1):
    words = [Word("Go", upos="VERB", head=0, deprel="root", misc="TokenRange=0:2")]
    return Document(
        name, "Go", [Sentence(words, [(0, f"# sent_id = {number}"), (0, "# text = Go")])]
    )


AWKWARD_IDS = ["a\nb", "a\tb", "a\r", "\u2028", "\x85", " a ", "", '"a"', "\0", "\udc80", "e\u0301"]


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.lists(st.text(max_size=6), min_size=1, max_size=5))
@example([*AWKWARD_IDS, r"C:\new\text.txt", "a b", "é", "a = b", "same", "same"])
def test_any_id_reads_back(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "ids.conllu"
    path.write_bytes("".join(parsed(name).to_conllu() for name in names).encode())
    documents = list(tv.read_documents(path))
    assert [document.id for document in documents] == names
    assert "".join(own.to_conllu() for own in documents).encode() == path.read_bytes()


def test_awkward_ids_are_valid_and_plain_ones_stand_as_they_are():
    assert_valid("".join(parsed(name, at).to_conllu() for at, name in enumerate(AWKWARD_IDS)))
    assert newdoc_comment(r"C:\new\é 1.txt") == r"# newdoc id = C:\new\é 1.txt"
    assert parsed(0).to_conllu().startswith("# newdoc id = 0\n# sent_id")
    assert parsed(None).to_conllu().startswith("# sent_id")
    assert Document("empty", "", []).to_conllu() == ""


def test_a_document_starts_at_each_mark_and_each_file(tmp_path):
    sentence = parsed(None).to_conllu()
    (tmp_path / "a.conllu").write_text(
        f"{sentence * 2}# newdoc\n{sentence}#newdoc id=x\n{sentence}"
    )
    (tmp_path / "b.conllu").write_text(sentence)
    found = [(own.id, own.text, len(own.sentences)) for own in tv.read_documents(tmp_path)]
    assert found == [(None, None, 2), (None, None, 1), ("x", None, 1), (None, None, 1)]


def test_json_holds_all_that_is_known():
    sentence = one_token("Bob's", ["Bob", "'s"], 1)
    sentence.other_lines[:0] = [(0, "# newpar"), (0, "# sent_id = 4")]
    sentence.phrases = [Phrase("NP", 0, 1)]
    found = json.loads(json.dumps(Document(7, " Bob's", [sentence]).to_json()))
    (own,) = found.pop("sentences")
    assert found == {"id": 7, "text": " Bob's"}
    blank = dict.fromkeys(["lemma", "upos", "xpos", "feats", "deprel", "deps", "misc"], "_")
    assert (
        own.pop("words")[1] == {"id": 2, "form": "'s", "start": 4, "end": 6, "head": None} | blank
    )
    whole = {"first": 0, "last": 1, "start": 1, "end": 6}
    assert own == {"id": "4", "text": "Bob's", "start": 1, "end": 6, "comments": ["newpar"]} | {
        "multiword_tokens": [{"form": "Bob's", "misc": "TokenRange=1:6"} | whole],
        "phrases": [{"label": "NP"} | whole],
    }


def test_rows_make_a_data_frame():
    frame = pytest.importorskip("pandas").DataFrame(parsed("a").to_rows())
    shown = frame[["document", "sentence", "id", "form", "start", "end", "head"]]
    assert shown.to_numpy().tolist() == [["a", "1", 1, "Go", 0, 2, 0]]
    assert frame["start"].dtype == frame["id"].dtype == "int64"


def test_parsed_words_point_into_the_text_and_read_back(run, tmp_path):
    text = " Zoe\u0308's 🦊 can't\r\nsleep.\r\n\r\nNe\u0301gré's dog can."
    parser = tv.load()
    sentences = parser(text).sentences
    for sentence in sentences:
        assert [word.id for word in sentence.words] == list(range(1, len(sentence) + 1))
        assert [nfc(text[start:end]) for start, end in offsets(sentence)] == sentence.forms
    assert [len(own.multiword_tokens()) for own in sentences] == [2, 1]
    assert (sentences[0].id, sentences[0].text) == ("1", "Zoë's 🦊 can't sleep.")
    assert text[sentences[1].start : sentences[1].end] == "Ne\u0301gré's dog can."
    wanted = list(map(offsets, sentences))
    assert list(map(offsets, parser.parse(text))) == wanted

    (tmp_path / "a.txt").write_bytes(text.replace("\r\n", " \n").encode())
    assert run("parse", tmp_path / "a.txt", "--output", tmp_path / "a.conllu").status == 0
    assert list(map(offsets, tv.read_conllu(tmp_path / "a.conllu"))) == wanted


def test_a_phrase_models_noun_phrases_have_offsets(pcfg_model):
    text = "The  fox carried\r\nthe grapes."
    (sentence,) = tv.load(pcfg_model)(text).sentences
    found = [text[phrase.start : phrase.end] for phrase in sentence.noun_phrases()]
    assert found == ["The  fox", "the grapes"]
