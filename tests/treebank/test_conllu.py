import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorvine import Sentence, UserError, Word, read_conllu
from tensorvine.treebank.blocks import Block
from tensorvine.treebank.conllu import parse_block
from tensorvine.treebank.formats import detect
from tests.sentences import row, trees

AWKWARD = (
    "# sent_id = 1\n"
    "#no space\tand a tab\n"
    "0.1\tlost\t_\tVERB\t_\t_\t_\t_\t0:root\t_\n"
    "1-2\tdon't\t_\t_\t_\t_\t_\t_\t_\tSpaceAfter=No\n"
    "1\tdo\tdo\tAUX\tVBP\tMood=Imp\t3\taux\t3:aux\t_\n"
    "2\tn't\tnot\tPART\tRB\t_\t3\tadvmod\t3:advmod\t_\n"
    "3\t#\t#\tSYM\t_\t_\t0\troot\t0:root\t_\n"
    "3.1\tgone\t_\tVERB\t_\t_\t_\t_\t3:conj\tCopyOf=3\n"
    "# a late comment\n"
    "4\t_\t_\tSYM\t_\t_\t_\t_\t_\t_\n"
    "5\t10 000\t10 000\tNUM\t_\t_\t3\tobj\t3.1:obj\ta=b|c\n"
    "6\t中\u2028\x0c\x85文\t_\tX\t_\t_\t3\tdep\t_\t \n"
    "6.1\tend\t_\tX\t_\t_\t_\t_\t3:dep\t_\n"
    "\n"
)


def read(tmp_path, content):
    path = tmp_path / "in.conllu"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_conllu(path))


def test_everything_comes_back_unchanged(tmp_path):
    first, second = read(tmp_path, AWKWARD * 2)
    assert first.to_conllu() == second.to_conllu() == AWKWARD
    assert [word.form for word in first.words][2:5] == ["#", "_", "10 000"]
    assert first.heads == [3, 3, 0, None, 3, 3]
    assert (first.line, second.line) == (1, 15)


def test_conll_x(tmp_path):
    text = (
        "1\tHan\than\tP\tPP\tcase=nom\t2\tsubj\t2\tsubj\n2\tløb\t_\tV\tVA\t_\t0\tROOT\t0\tROOT\n\n"
    )
    (sentence,) = read(tmp_path, text)
    assert (sentence.heads, sentence.words[0].xpos, sentence.to_conllu()) == ([2, 0], "PP", text)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text,
        lambda text: text.replace("# sent_id", "\ufeff# sent_id"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.rstrip("\n"),
        lambda text: "\n" + text.replace("\n\n", "\n \n\t\n"),
    ],
)
def test_line_ends_and_byte_order_marks(tmp_path, change):
    assert read(tmp_path, change(AWKWARD * 2)) == read(tmp_path, AWKWARD * 2)


@pytest.mark.parametrize(
    ("body", "line", "message"),
    [
        (row(1) + "2\tw\t_\n", 5, "10 columns separated by tabs, found 3"),
        (row(1, form=""), 4, "FORM is empty"),
        (row(1) + row(3), 5, "expected ID 2, found '3'"),
        (row(1) + row(1), 5, "blank line missing"),
        (row("x"), 4, "expected ID 1"),
        (row("1-1") + row(1), 4, "expected ID 1"),
        (row("1-2") + row(1) + row("2-3") + row(2) + row(3), 6, "expected ID 2"),
        (row("1-3") + row(1) + row(2), 4, "multiword token ends at word 3"),
        (row(1) + row("2.1"), 5, "expected ID 2"),
        (row(1) + row("1.2"), 5, "empty node's ID to be 1.1, found '1.2'"),
        (row("0.0") + row(1), 4, "empty node's ID to be 0.1"),
        (row(1) + row("1.1") + row("1.1"), 6, "empty node's ID to be 1.2"),
        (row(1) + row("1.1") + row(2) + row("2.2"), 7, "empty node's ID to be 2.1"),
        (row(1, head="-1"), 4, "expected HEAD"),
        (row(1, head="²"), 4, "expected HEAD"),
        (row("1-2") + row(1, head=0) + row("1.1") + row(2, head=3), 7, "HEAD 3 is out of range"),
        (row(1, head=1), 4, "cycle: 1 -> 1"),
        (row(1, head=2) + row(2, head=3) + row(3, head=2) + row(4), 5, "cycle: 2 -> 3 -> 2"),
        ("", 3, "expected words"),
    ],
)
def test_faults_name_the_file_and_line(tmp_path, body, line, message):
    with pytest.raises(UserError, match=rf"in\.conllu:{line}: .*{message}"):
        read(tmp_path, row(1) + "\n# comment\n" + body)


def test_bytes_that_are_not_utf_8(tmp_path):
    with pytest.raises(UserError, match=r"in\.conllu:2: byte 0xe9 is not UTF-8"):
        read(tmp_path, (row(1) + row(2, "café")).encode("latin-1"))


@pytest.mark.parametrize("word", [Word("a\tb"), Word("\n"), Word(""), Word("a", misc="")])
def test_words_that_cannot_be_written(word):
    with pytest.raises(UserError, match="word 2: a column is empty, or holds a tab"):
        Sentence([Word("fine"), word]).to_conllu()


def test_reading_is_lazy(tmp_path):
    path = tmp_path / "in.conllu"
    path.write_text(row(1) + "\nbroken\n")
    sentences = read_conllu(path)
    assert len(next(sentences)) == 1
    with pytest.raises(UserError):
        next(sentences)


def test_a_deep_chain(tmp_path):
    (sentence,) = read(tmp_path, "".join(row(n, head=(n + 1) % 20_001) for n in range(1, 20_001)))
    assert len(sentence) == 20_000


@given(heads=trees(), data=st.data())
def test_round_trip(heads, data):
    text = st.text(
        st.characters(exclude_characters="\t\n\r", codec="utf-8"), min_size=1, max_size=4
    )
    sentence = Sentence([Word(data.draw(text), head=head, misc=data.draw(text)) for head in heads])
    assert parse_block(Block(sentence.to_conllu().split("\n")[:-2], "memory", 1)) == sentence


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (AWKWARD.strip(), "conllu"),
        ("1 dog _ NOUN _ _ 0 root _ _", "conllu"),
        ("( (S (NP (NN dog))))", "brackets"),
        ("(ROOT\n  (S", "brackets"),
        ("(A) is a choice.", "text"),
        ("# Title\n1 dog barks", "text"),
    ],
)
def test_detection(text, expected):
    assert detect(Block(text.split("\n"), "memory", 1)) == expected


@pytest.mark.parametrize("name", ["en_ewt", "en_gum", "de_gsd", "zh_gsd", "da_ddt"])
def test_real_treebanks_come_back_unchanged(treebanks, name):
    path = treebanks / name / "dev.conllu"
    assert "".join(s.to_conllu() for s in read_conllu(path)).encode() == path.read_bytes()
