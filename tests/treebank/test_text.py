import re
from itertools import islice, repeat
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorvine.errors import UserError
from tensorvine.treebank import conllu, text, tokens
from tensorvine.treebank.blocks import as_lines, paragraphs
from tensorvine.treebank.files import read_pieces
from tests.sentences import row


def joined(passages):
    found = []
    for passage in passages:
        found += [""] * passage.opens_paragraph
        found[-1] += passage.text
    return found


def read(lines):
    return list(map(conllu.parse_block, paragraphs(lines.splitlines(), "memory")))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_only_a_blank_line_ends_a_paragraph(end):
    passages = list(text.from_string("\n\na\nb\n \t\n\nc\u2028d\n".replace("\n", end)))
    assert [passage.text for passage in passages] == [f"a{end}b", "c\u2028d"]
    assert [passage.line for passage in passages] == [3, 7]


@given(st.lists(st.sampled_from(["a", "bc", "a ", " b", "\na", "\r\nb", "\n\nc", "\r\n\r\nc"])))
def test_blocks_may_end_anywhere(parts):
    string = "".join(parts)
    with patch.object(text, "BLOCK_SIZE", 5):
        passages = list(text.from_string(string))
        assert passages == list(text.from_pieces(string, "<string>"))
    wanted = [part.split() for part in re.split(r"\r?\n\r?\n", string) if part.strip()]
    assert [paragraph.split() for paragraph in joined(passages)] == wanted
    for passage in passages:
        assert string.startswith(passage.text, passage.offset)
        assert passage.line == 1 + string.count("\n", 0, passage.offset)


def test_offsets_in_a_file_are_those_of_pythons_reading(tmp_path):
    path = tmp_path / "windows.txt"
    path.write_bytes("\ufeffé one\r\ntwo\r\n\r\nthree".encode())
    whole = path.read_text(encoding="utf-8-sig")
    passages = list(text.from_pieces(read_pieces(path), "f"))
    assert [whole[p.offset : p.offset + len(p.text)] for p in passages] == ["é one\ntwo", "three"]


@pytest.mark.parametrize("piece", ["word\n", "x" * 100_000, " " * 100_000 + "x"], ids=len)
def test_endless_text_comes_in_bounded_passages(piece):
    for passage in islice(text.from_pieces(repeat(piece), "f"), 20):
        assert len(passage.text) <= 2 * text.BLOCK_SIZE


def test_a_bad_byte_spoils_its_passage_and_names_its_line(tmp_path):
    path = tmp_path / "latin.txt"
    path.write_bytes(b"good\n\nfine\ncaf\xe9\n")
    good, bad = text.from_pieces(read_pieces(path), "latin.txt")
    good.check_encoding()
    with pytest.raises(UserError, match=r"latin\.txt:4: byte 0xe9"):
        bad.check_encoding()


def test_raw_text_has_tokens_spacing_and_paragraphs():
    glued = "1-2\tzum" + "\t_" * 7 + "\tA=b|SpaceAfter=No\n"
    first = "# newdoc id = d\n" + glued + row(1, "zu") + row(2, "dem") + row(3, "!")
    sentences = read(f"{first}\n# newparty\n{row(1, 'b')}\n# newpar\n{row(1, 'c')}")
    assert list(map(text.starts_paragraph, sentences)) == [True, False, True]
    assert text.raw_text(sentences) == "zum! b\n\nc\n"


def test_described_adds_only_what_is_missing():
    sentence = text.described(tokens.from_words(["#", "b"]), 7)
    assert sentence.to_conllu().startswith("# sent_id = 7\n# text = # b\n1\t#")
    assert text.described(sentence, 8) == sentence


def test_a_file_of_one_enormous_line_comes_in_small_pieces(tmp_path):
    path = tmp_path / "line.txt"
    path.write_text("\ufeffword " * 100_000, encoding="utf-8")
    assert max(map(len, read_pieces(path))) < 100_000
    whole = path.read_text(encoding="utf-8-sig").replace("\ufeff", " ")
    passages = list(text.from_pieces(read_pieces(path), "f"))
    assert all(whole.startswith(passage.text, passage.offset) for passage in passages)
    assert joined(passages) == [whole.strip()]


@given(st.lists(st.text("a\n", max_size=4)))
def test_lines_do_not_depend_on_where_pieces_end(pieces):
    assert list(as_lines(pieces)) == "".join(pieces).splitlines()
