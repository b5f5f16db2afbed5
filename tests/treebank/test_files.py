import errno
import gzip
import io
import os
import random
import re
import struct
import sys
import tarfile
import zipfile
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine.treebank import text
from tensorvine.treebank.blocks import as_lines
from tensorvine.treebank.files import (
    bookmarked_pieces,
    files_of,
    read_blocks,
    read_pieces,
    read_text,
    writing_text,
)
from tensorvine.treebank.formats import READINGS, WRITERS, Format, detect, peek
from tests.conftest import SAMPLE
from tests.sentences import phrase_trees, row, trees
from tests.treebank.saving import SAVINGS

CLEAN = {
    Format.CONLLU: (SAMPLE / "dev.conllu").read_text()
    + f"1-2\tcafés{chr(9).join(['', *'_' * 8])}\n{row(1, 'café', 0)}{row(2, '漢😀', 1)}\n",
    Format.BRACKETS: (SAMPLE / "dev.ptb").read_text() + "\n(S\n\t(NN café)\n\t(X 漢😀))\n",
    Format.PARTIAL: "Grapes (VP ripen now) .\n\nA café (? 漢😀 here)\n",
    Format.TOKENS: "Grapes ripen .\n\ncafé\t漢😀 10\u00a0000\n",
    Format.TEXT: "Grapes ripen.\nThe fox waits.\n\nA café, 漢😀.\n",
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "saved"


def read(path, found, encoding=None):
    if found == Format.TEXT:
        passages = list(text.from_pieces(read_pieces(path, encoding), str(path)))
        for passage in passages:
            passage.check_encoding()
        return [passage.text.split() for passage in passages]
    return list(map(READINGS[found].parse, read_blocks(path, READINGS[found].split, encoding)))


class Pipe(io.BytesIO):
    """As on Windows, it says that it can seek, and then does not."""

    def seek(self, *_):
        return 0

    def tell(self):
        return 0


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("found", Format)
def test_a_file_reads_the_same_however_it_was_saved(path, monkeypatch, found, saving):
    path.write_bytes(CLEAN[found].encode())
    wanted = read(path, found)
    path.write_bytes(SAVINGS[saving](CLEAN[found]))
    assert read(path, found) == wanted
    for prose in (False, True):
        detected = detect(peek(read_pieces(path), "")[0], prose=prose)
        assert detected == (Format.TEXT if found in (Format.TOKENS, Format.PARTIAL) else found)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Pipe(path.read_bytes())))
    assert read("-", found) == wanted


@pytest.mark.parametrize("saving", ["byte-order mark", "UTF-16", "CR", "gzip of UTF-16", "xz"])
def test_pieces_and_bookmarks_do_not_depend_on_the_saving(path, monkeypatch, saving):
    whole = "é漢\n😀 word\n\n" * 15_000
    path.write_bytes(whole.encode())
    wanted = list(read_pieces(path))
    path.write_bytes(SAVINGS[saving](whole))
    marked = list(bookmarked_pieces(path))
    assert [piece for _, piece in marked] == wanted
    assert list(bookmarked_pieces(path, None, marked[-2][0])) == marked[-2:]
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Pipe(path.read_bytes())))
    assert list(read_pieces("-")) == wanted


@pytest.mark.parametrize("found", Format)
def test_a_code_page_is_named_as_the_cause(path, found):
    clean = CLEAN[found].replace("漢😀", "€")
    path.write_bytes(clean.encode())
    wanted = read(path, found)
    path.write_bytes(clean.encode("cp1252"))
    line = 1 + clean[: clean.index("é")].count("\n")
    cause = rf"saved:{line}: byte 0xe9 .* code page.*--encoding cp1252 would give 'café"
    with pytest.raises(tv.UserError, match=cause):
        read(path, found)
    assert read(path, found, "Windows-1252") == wanted


@pytest.mark.parametrize(
    ("saved", "named"),
    [
        *((name, name) for name in ("gb18030", "shift_jis", "iso2022_jp", "utf-32-be", "utf-16")),
        ("utf-16-be", "utf-16-be"),
        *((unicode, "cp1252") for unicode in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        ("utf-8", "utf-16"),
    ],
)
def test_a_named_encoding_leaves_unicode_files_alone(path, saved, named):
    whole = "plain\n" * 20_000 + "漢字\n"
    path.write_bytes(whole.encode(saved))
    assert "".join(read_pieces(path, named)) == whole


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (b"a\n\x81\n", "cp1252", "saved:2: byte 0x81 does not fit the file's encoding"),
        ("a\nb\n".encode("utf-16") + b"\x00\xd8c\x00", None, "saved:3: byte 0x00 does not fit"),
        ("a\nb".encode("utf-16")[:-1], None, "saved:2: byte 0x62 does not fit"),
        (b"a\n", "klingon", "unknown encoding 'klingon'"),
        (b"\xff\n", "idna", "cannot read it as idna"),
        (b"%PDF-1.7\n", None, "saved: this looks like a PDF"),
    ],
)
def test_bytes_that_are_no_text(path, content, encoding, message):
    path.write_bytes(content)
    with pytest.raises(tv.UserError, match=message):
        read(path, Format.TOKENS, encoding)


SCRIPTS = [
    "Кошка спит на окне.",
    "Η γάτα κοιμάται.",  # noqa: RUF001
    "القطة نائمة على النافذة",
    "החתול ישן",
    "बिल्ली सो रही है।",
    "ਬਿੱਲੀ ਸੌਂ ਰਹੀ ਹੈ",
    "แมวนอนอยู่ที่หน้าต่าง",
    "猫在窗台上睡觉。",
    "我們喜歡這隻貓",
    "ねこが窓で寝ている。",
    "고양이가 창가에서 잔다",
    "ድመቷ ተኝታለች",
    "𐌲𐌿𐌸 𐌹𐍃𐍄 😀",
]


@pytest.mark.parametrize("saved", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_text_needs_no_mark_in_any_script(path, saved):
    for line in SCRIPTS:
        for whole in (f"{line}\n", line * 400):
            path.write_bytes(whole.encode(saved))
            for named in (None, saved[:6], saved):
                assert "".join(read_pieces(path, named)) == whole


@pytest.mark.parametrize("saved", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("whole", ["你好", "饕餮魑魅魍魉 x\n"])
def test_wide_text_that_is_too_short_or_rare_to_tell_can_be_named(path, saved, whole):
    path.write_bytes(whole.encode(saved))
    assert "".join(read_pieces(path, "utf-16")) == whole


@pytest.mark.parametrize(
    ("at", "saved"), [(0, "cp1251"), (1, "cp1253"), (6, "cp874"), (7, "gbk"), (9, "shift_jis")]
)
def test_a_code_page_is_not_taken_for_wide_text(path, at, saved):
    path.write_bytes(SCRIPTS[at].encode(saved) * 2)
    with pytest.raises(tv.UserError, match="legacy code page"):
        read(path, Format.TEXT)


@pytest.mark.parametrize("zeros", [1, 2, 5000])
@pytest.mark.parametrize("found", Format)
def test_a_nul_is_no_word(path, found, zeros):
    first, rest = CLEAN[found].split("\n", 1)
    path.write_bytes(f"{first}\n{rest[:5]}{chr(0) * zeros}{rest[5:]}".encode())
    with pytest.raises(tv.UserError, match=r"saved:[23]: found a NUL character"):
        read(path, found)


@pytest.mark.parametrize(
    "content", [random.Random(0).randbytes(9000), struct.pack("900f", *range(900))], ids=len
)
def test_binary_data_needs_no_known_signature(path, content):
    path.write_bytes(content)
    with pytest.raises(tv.UserError, match="saved: this looks like binary data"):
        read(path, Format.TEXT)


def test_a_real_pipe_that_claims_to_seek_is_not_believed(monkeypatch):
    class Claiming(io.BufferedReader):
        def seekable(self):
            return True

    out, into = os.pipe()
    os.write(into, b"Grapes ripen.")
    os.close(into)
    with Claiming(io.FileIO(out)) as pipe:
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe))
        assert list(read_pieces("-", advance=pytest.fail)) == ["Grapes ripen."]


def test_a_closed_pipe_on_windows_is_a_broken_pipe(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(BrokenPipeError), writing_text("-"):
        raise OSError(errno.EINVAL, "Invalid argument")


def test_archives_are_named(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(SAMPLE / "dev.conllu")
    with pytest.raises(tv.UserError, match="a zip archive"):
        read(path, Format.CONLLU)
    with tarfile.open(path, "w:gz") as archive:
        archive.add(SAMPLE / "dev.conllu")
    with pytest.raises(tv.UserError, match="a tar archive"):
        read(path, Format.CONLLU)


@pytest.mark.parametrize("saving", ["gzip", "bzip2", "xz"])
@pytest.mark.parametrize("damage", [lambda b: b[:-3], lambda b: b[:60] + b"\xff" * 9 + b[69:]])
def test_a_damaged_compressed_file_is_refused(path, saving, damage):
    path.write_bytes(damage(SAVINGS[saving](CLEAN[Format.CONLLU])))
    with pytest.raises(tv.UserError, match=r"saved: .*(cut short or damaged|Invalid data)"):
        list(read_pieces(path))


@pytest.mark.parametrize(
    ("line", "form"),
    [
        ("1    10 000    _    NUM    _    _    0    root    _    _", "10 000"),
        ("  1 a _ X _ _ 0 root _ _ ", "a"),
    ],
)
def test_spaces_for_tabs_are_read_where_that_is_unambiguous(path, line, form):
    path.write_text(line)
    assert next(tv.read_conllu(path)).forms == [form]


@pytest.mark.parametrize("line", ["1 10 000 _ NUM _ _ 0 root _ _", "1\ta _ X _ _ 0 root _ _"])
def test_spaces_for_tabs_are_named_where_it_is_not(path, line):
    path.write_text(line)
    with pytest.raises(tv.UserError, match=r"saved:1: .*tabs have become spaces"):
        next(tv.read_conllu(path))


def test_rows_with_spaces_and_no_empty_column_are_not_taken_for_prose():
    rows = "1 Dogs dog NOUN NNS Number=Plur 0 root 0:root SpaceAfter=No"
    assert detect(peek(iter([rows]), "")[0], prose=True) == Format.CONLLU
    prose = "1 cup of flour and then 2 eggs are added"
    assert detect(peek(iter([prose]), "")[0], prose=True) == Format.TEXT


def test_a_folder_is_its_files_in_order(tmp_path):
    names = ["a/deep/x", "b-2.conllu.gz", "b-10", os.fsdecode(b"c \xff\n*[x]"), "é"]
    for name in [*reversed(names), ".DS_Store", ".git/HEAD", "Thumbs.db", "README.md"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        with writing_text(tmp_path / name) as stream:
            stream.write(row(1, str(names.index(name)) if name in names else "").encode())
    (tmp_path / "a" / "empty").touch()
    with pytest.warns(UserWarning, match=r"README\.md is left out"):
        sentences = list(tv.read_conllu(tmp_path))
    assert [s.forms for s in sentences] == [[str(number)] for number in range(len(names))]
    assert [s.source for s in sentences] == [str(tmp_path / name) for name in names]
    assert gzip.decompress((tmp_path / names[1]).read_bytes()) == row(1, "1").encode()


@pytest.mark.parametrize(("target", "message"), [(".", "links to a folder"), ("no", "No such")])
def test_a_bad_link_in_a_folder_is_named(tmp_path, target, message):
    (tmp_path / "link").symlink_to(target)
    with pytest.raises(tv.UserError, match=f"link: .*{message}"):
        files_of(tmp_path)


def test_a_corpus_is_not_read_whole_as_settings(path):
    path.write_text("word " * 300_000)
    with pytest.raises(tv.UserError, match="too many for a file of settings"):
        read_text(path)


forms = st.text(st.characters(codec="utf-8", categories=["L", "N", "P", "S"]), min_size=1)
savings = st.sampled_from([name for name in SAVINGS if "no mark" not in name])


@given(st.lists(trees(), max_size=3), savings, st.data())
def test_what_is_written_as_conllu_is_read_back(path, all_heads, saving, data):
    sentences = [
        tv.Sentence([tv.Word(data.draw(forms), head=head) for head in heads], [(0, "# c")])
        for heads in all_heads
    ]
    path.write_bytes(SAVINGS[saving]("".join(map(WRITERS[Format.CONLLU], sentences))))
    assert list(tv.read_conllu(path)) == sentences


@given(st.lists(phrase_trees(), max_size=3), savings)
def test_what_is_written_as_brackets_is_read_back(path, sentences, saving):
    path.write_bytes(SAVINGS[saving]("".join(map(WRITERS[Format.BRACKETS], sentences))))
    assert list(tv.read_brackets(path)) == sentences


@given(st.lists(st.lists(forms, min_size=1, max_size=4), max_size=3), savings)
def test_tokens_and_text_lose_no_word(path, sentences, saving):
    path.write_bytes(SAVINGS[saving]("".join(" ".join(words) + "\n\n" for words in sentences)))
    assert [sentence.forms for sentence in read(path, Format.TOKENS)] == sentences
    assert read(path, Format.TEXT) == sentences


SCRAPS = [b"\n", b"\t", b" ", b"(", b")", b"1", b"2-3", b"_", b"#", b"\xff", b"\0", b"\x1f\x8b"]


@pytest.mark.parametrize("found", Format)
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 3), st.sampled_from(SCRAPS))))
def test_a_damaged_file_is_read_or_refused_by_name(path, found, edits):
    content = CLEAN[found].encode()
    for place, cut, scrap in edits:
        content = content[:place] + scrap + content[place + cut :]
    path.write_bytes(content)
    try:
        sentences = read(path, found)
    except tv.UserError as error:
        assert re.match(rf"{re.escape(str(path))}(:\d+)?: [^\n]+$", str(error))
    else:
        assert all(map(len, sentences))


@given(st.lists(st.text("a\n\ufeff", max_size=4)))
def test_lines_do_not_depend_on_where_pieces_end(pieces):
    assert list(as_lines(pieces)) == list(as_lines(["".join(pieces)]))
