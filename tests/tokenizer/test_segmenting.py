import math
import random
import re
import subprocess
import sys
import unicodedata
from itertools import islice, repeat
from pathlib import Path

import pytest

from tensorvine.errors import UserError
from tensorvine.tokenizer import segmenting
from tensorvine.treebank import text
from tensorvine.treebank.surface import written_tokens
from tensorvine.treebank.text import Passage, from_pieces, from_string
from tests.tokenizer.conftest import fixed, segment

CLUSTERS = [
    "👩\u200d👩\u200d👧",
    "👍🏽",
    "🇩🇪",
    "🇫🇷",
    "1\ufe0f\u20e3",
    "=\u0338",
    "\u1112\u1161\u11ab",
]
SPACES = [*" \t\n\r\xa0\u2003\u3000\u2028\u2029\x85\x0b\x0c\x1c", "\r\n", "\n\n"]
ODD = [
    *"_#|.'\0\x1b\x7f\u200b\u200d\xad\u0301\u212b\ufeffİß貓。",
    "e\u0301",
    "Bob's",
    "zum",
    "a@b.c",
]


def ranges(sentences):
    found = re.findall(r"TokenRange=(\d+):(\d+)", "".join(s.to_conllu() for s in sentences))
    return [(int(start), int(end)) for start, end in found]


def check_offsets(string, sentences):
    pieces = [string[start:end] for start, end in ranges(sentences)]
    forms = [token.form for sentence in sentences for token in written_tokens(sentence)]
    assert [unicodedata.normalize("NFC", piece) for piece in pieces] == forms
    assert "".join(pieces) == "".join(string.replace("\ufeff", " ").split())


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_SIZE", 97)
    monkeypatch.setattr(segmenting, "CHARACTERS_IN_BATCH", 1500)


def test_the_output_in_full(tokenizer):
    first, second = segment(from_string("\ufeffBob's  dog\nran.\n\nOur cat sat!"), tokenizer)
    assert first.to_conllu().replace("\t_" * 7, "").splitlines() == [
        "# newpar",
        "# sent_id = 1",
        "# text = Bob's dog ran.",
        "1-2\tBob's\tTokenRange=1:6",
        "1\tBob\t_",
        "2\t's\t_",
        "3\tdog\tTokenRange=8:11",
        "4\tran\tSpaceAfter=No|TokenRange=12:15",
        "5\t.\tTokenRange=15:16",
        "",
    ]
    assert text.starts_paragraph(second)
    assert second.source == "<string>"


@pytest.mark.parametrize("string", ["", " \n\n\t"])
def test_no_text_gives_no_sentences(tokenizer, string):
    assert not list(segment(from_string(string), tokenizer))


def test_files_share_numbers_but_not_offsets(tokenizer):
    passages = [*text.from_pieces(["Our cat"], "a"), *text.from_pieces(["The dog"], "b")]
    sentences = list(segment(passages, tokenizer))
    assert [(s.source, s.other_lines[1][1][-1]) for s in sentences] == [("a", "1"), ("b", "2")]
    assert ranges(sentences) == [(0, 3), (4, 7)] * 2


def test_a_line_break_is_no_space_in_chinese(tokenizer):
    (sentence,) = segment(from_string("我們喜歡\n貓。"), tokenizer)
    assert sentence.other_lines[-1] == (0, "# text = 我們喜歡貓。")


def test_clusters_and_addresses_are_never_split():
    whole = [*CLUSTERS, "(", "https://a.org/b-c?d=1", ")", "x.y@a.de", ",", "a_b.pdf", "."]
    (sentence,) = segment(from_string("".join(whole)), fixed(place=3))
    assert sentence.forms == [unicodedata.normalize("NFC", form) for form in whole]


def test_bad_bytes_are_the_users_error(tokenizer):
    with pytest.raises(UserError, match="f:2: byte 0xff"):
        list(segment(text.from_pieces(["a\n\udcff"], "f"), tokenizer))


@pytest.mark.usefixtures("small_batches")
def test_any_text_gives_valid_conllu(tokenizer, tmp_path):
    validator = Path(sys.executable).with_name("udvalidate")
    if not validator.exists():
        pytest.skip("needs udtools")
    string = "".join(random.Random(0).choices([*CLUSTERS, *SPACES, *ODD * 2], k=900))
    string = f"_ {string} a" + "\u0301\u0323" * 2500 + " " * 300 + "#"
    output = []
    for model in (tokenizer, fixed(place=0), fixed(place=3, sentence=9.0)):
        sentences = list(segment(from_string(string), model))
        check_offsets(string, sentences)
        for sentence in sentences:
            for at, word in enumerate(sentence.words):
                word.upos, word.head, word.deprel = "X", at, "dep" if at else "root"
            output.append(sentence.to_conllu().replace("id = ", f"id = {len(output)}-", 1))
    path = tmp_path / "out.conllu"
    path.write_text("".join(output), encoding="utf-8")
    command = [validator, "--lang", "en", "--level", "2", path]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr[:2000]


@pytest.mark.usefixtures("small_batches")
def test_a_long_paragraph_is_cut_only_between_sentences(tokenizer):
    string, runs = "Bob's dog ran. The cat went zum Zoo!\n" * 200, []

    def choose(some):
        runs.extend(some)
        return [[at for at, odds in enumerate(run.odds, 1) if odds > 0] for run in some]

    sentences = list(segment(from_string(string), tokenizer, choose))
    check_offsets(string, sentences)
    assert list(map(len, sentences)) == [5, 7] * 200
    assert sum(map(text.starts_paragraph, sentences)) == 1
    assert max(len(run.forms) for run in runs) <= segmenting.RUN_WORDS + 1
    assert sentences == list(segment(from_string(string), tokenizer))


def test_the_chooser_decides_but_not_inside_a_token(tokenizer):
    def choose(runs):
        assert runs[0].forms == ["Bob", "'s", "dog", "ran"]
        assert list(map(math.isinf, runs[0].odds)) == [True, False, False, False]
        return [[2, 4]]

    passages = list(from_string("Bob's dog ran"))
    assert list(map(len, segment(passages, tokenizer, choose))) == [2, 2]
    for wrong in ([1, 4], [2], [3, 2, 4], [4, 5], []):
        with pytest.raises(ValueError, match="rising ends"):
            list(segment(passages, tokenizer, lambda runs, ends=wrong: [ends]))


@pytest.mark.parametrize("piece", ["word ", "x", "a.", "\u0301", "x" + " " * 5000], ids=range(5))
def test_endless_text_with_no_sentence_end_still_streams(piece, monkeypatch):
    monkeypatch.setattr(segmenting, "CHARACTERS_IN_BATCH", 9000)
    monkeypatch.setattr(segmenting, "LONGEST_RUN_CHARACTERS", 6000)
    pieces = repeat(piece, 100_000)
    sentences = list(islice(segment(from_pieces(pieces, "f"), fixed(place=0)), 3))
    assert next(pieces)
    end = ranges(sentences)[-1][1]
    check_offsets((piece * (end // len(piece) + 1))[:end], sentences)
    assert end < 3 * 12_000


@pytest.mark.usefixtures("small_batches")
def test_a_text_is_cut_alike_whatever_its_parts_and_its_neighbours(tokenizer):
    lines = ["Our cat sat", "The dog ran. " * 12, "- Bob's bird", "The cat ate alot! The dog"]
    string = "\n".join(random.Random(0).choices(lines, k=90))

    def result(size, neighbour):
        starts = range(0, len(string), size)
        parts = [Passage(string[at : at + size], "f", 1, at, not at) for at in starts]
        found = segment([*from_string(neighbour), *parts, *from_string(neighbour)], tokenizer)
        return [(own.words, text.starts_paragraph(own)) for own in found if own.source == "f"]

    whole = result(len(string), "")
    assert whole == result(7, "A cat.\n" * 100) == result(1000, "A dog. " * 300)
    assert sum(opens for _, opens in whole) == 1


def test_line_breaks_count_alike_at_the_edge_of_a_batch(monkeypatch):
    lines = ["Aa bb", "Cc dd ee ff " * 6, "Gg hh ii jj " * 6, "kk " * 50]
    string = "\n".join(random.Random(0).choices(lines, k=400))
    whole = list(segment(from_string(string), fixed(place=3, sentence=-5.0)))
    monkeypatch.setattr(segmenting, "CHARACTERS_IN_BATCH", 2500)
    assert list(segment(from_string(string), fixed(place=3, sentence=-5.0))) == whole
    assert len(whole) > 100


@pytest.mark.usefixtures("small_batches")
def test_a_passage_that_is_one_sentence_stays_one(tokenizer):
    texts = ["The dog ran.\n- Our cat sat. " * size for size in (1, 300, 1, 40, 40, 1)]
    passages = [
        Passage(own, str(at), 1, 0, True, one_sentence=True) for at, own in enumerate(texts)
    ]

    def choose(runs):
        assert all(odds == -math.inf for run in runs for odds in run.odds)
        return [[len(run.forms)] for run in runs]

    for sentences in (list(segment(passages, tokenizer)), segment(passages, tokenizer, choose)):
        for sentence, passage in zip(sentences, passages, strict=True):
            check_offsets(passage.text, [sentence])
            assert sentence.other_lines[0] == (0, "# newpar")


def test_a_huge_passage_that_is_to_be_one_sentence_is_refused(tokenizer):
    passage = Passage("a " * segmenting.LONGEST_SENTENCE, "f", 7, 0, True, one_sentence=True)
    with pytest.raises(UserError, match="f:7: this is to be one sentence"):
        list(segment([passage], tokenizer))


def test_words_get_ranges_where_their_forms_would_misplace_them():
    (sentence,) = segment(from_string("Ne\u0301gré's"), fixed(place=0))
    assert [word.misc for word in sentence.words] == ["WordRange=0:6", "WordRange=6:8"]
