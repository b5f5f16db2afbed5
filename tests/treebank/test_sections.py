import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorvine.treebank import sections, text
from tensorvine.treebank.blocks import as_lines
from tensorvine.treebank.files import bookmarked_pieces, read_pieces
from tensorvine.treebank.formats import READINGS, Format
from tensorvine.treebank.sections import PartStart

SCRAPS = ["\n", "\n", "\n\n", " ", "\u2028", "word", "(TOP ", "(S ", "(", ")", "(N a)", "\n\ufeff"]
texts = st.lists(st.sampled_from(SCRAPS), max_size=80).map("".join)


def cut(files, words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sections, "SECTION_WORDS", words)
        return [[(at, "".join(own)) for at, own in parts] for parts in sections.sections(files)]


def contents(start, whole):
    """What a reader finds, with its places."""
    if start.format != Format.TEXT:
        blocks = READINGS[start.format].split(as_lines([whole]), "")
        return [(block.lines, block.line + start.line - 1) for block in blocks]
    passages = text.from_pieces([whole], "", start.line, start.offset)
    trimmed = (own.after(len(own.text) - len(own.text.lstrip())) for own in passages)
    return [(own.text.rstrip(), own.line, own.offset) for own in trimmed]


@pytest.mark.parametrize("found", Format)
@given(texts, st.integers(1, 60), st.sampled_from([0.1, 1, 3]))
def test_cutting_changes_nothing_that_is_read(found, whole, size, words):
    start = PartStart("", found)
    pieces = (whole[at : at + size] for at in range(0, len(whole) + 1, size))
    parts = [part for section in cut([(start, pieces)], words) for part in section]
    assert "".join(own for _, own in parts) == whole
    assert [item for part in parts for item in contents(*part)] == contents(start, whole)


@pytest.mark.parametrize(
    ("found", "sentence"),
    [
        (Format.TEXT, "abc\ndefg\n\n"),
        (Format.TOKENS, "abcd\n"),
        (Format.CONLLU, "a" * 18 + "\n" + "b" * 19 + "\n\n"),
        (Format.BRACKETS, "(S\n(N ab)\n(V cdef))\n"),
    ],
)
def test_large_files_are_cut_and_small_ones_share(found, sentence):
    words = len(sentence) // sections.CHARACTERS_A_WORD[found]
    files = [
        (PartStart(name, found), iter([sentence * n])) for name, n in [("a", 9), ("b", 3), ("c", 1)]
    ]
    sizes = [[len(own) / len(sentence) for _, own in parts] for parts in cut(files, 4 * words)]
    assert sizes == [[4], [4], [1, 3], [1]]


def test_reading_goes_on_from_any_bookmark(tmp_path):
    path = tmp_path / "awkward"
    path.write_bytes(b"\xef\xbb\xbf" + ("é漢\r\n\r\ufeff😀".encode() + b"\xe6\r") * 40_000)
    marked = list(bookmarked_pieces(path))
    assert [piece for _, piece in marked] == list(read_pieces(path))
    assert len(marked) > 4
    for at, (bookmark, _) in enumerate(marked):
        assert list(bookmarked_pieces(path, None, bookmark)) == marked[at:]
