import csv
import re

import pytest

import tensorvine as tv
from tensorvine.treebank.formats import Format, detect, peek
from tests.sentences import row
from tests.treebank.saving import as_plus, as_sheet

HEADER = "# global.columns = ID FORM LEMMA UPOS XPOS FEATS HEAD DEPREL DEPS MISC\n"


def sentence(*forms):
    return "".join(row(at + 1, form, at) for at, form in enumerate(forms)) + "\n"


QUOTES = sentence('"', "a,b", '""', '"c"', '5"') + sentence('"') + sentence("#1", "#", '"')


@pytest.fixture
def read(tmp_path):
    def written_back(text):
        assert detect(peek(iter([text.replace("\r", "")]), "")[0], prose=True) == Format.CONLLU
        (tmp_path / "in").write_bytes(text.encode())
        return "".join(each.to_conllu() for each in tv.read_conllu(tmp_path / "in"))

    return written_back


@pytest.mark.parametrize(
    "names",
    [
        "ID LEMMA FORM UPOS XPOS FEATS HEAD DEPREL MISC MY:OWN",
        "FORM DEPREL HEAD UPOS",
        "DEPREL HEAD UPOS ID FORM",
        "ID FORM LEMMA UPOS XPOS FEATS HEAD DEPREL DEPS MISC",
    ],
)
def test_columns_are_read_by_their_names(read, names):
    clean = "# sent_id = 1\n" + QUOTES
    plus = as_plus(clean, names)
    assert read(plus) == read(as_sheet(plus)) == HEADER + clean
    assert read(plus.replace("\n", "\n\n", 1)) == clean


def test_other_columns_move_into_misc(read):
    text = "# global.columns = id form NE MISC MWE\n1\ta\tB|C\tX=y\t*\n2\tb\t_\t_\t1:VID\n"
    assert [line.split("\t")[9] for line in read(text).splitlines()[1:3]] == [
        r"X=y|NE=B\pC|MWE=*",
        "MWE=1:VID",
    ]


def test_joined_files_keep_their_own_columns(read):
    layouts = ["FORM HEAD UPOS DEPREL", "HEAD FORM DEPREL UPOS"]
    assert read("".join(as_plus(QUOTES, names) for names in layouts)) == (HEADER + QUOTES) * 2


@pytest.mark.parametrize(
    ("names", "rows", "message"),
    [
        ("ID HEAD", "1\t0", "in:1: expected global.columns to name FORM"),
        ("FORM FORM", "a\ta", "in:1: expected global.columns to name FORM, and no column twice"),
        ("ID FORM", "1\ta\n2\tb\tc", "in:3: expected the 2 columns that global.columns names"),
        ("HEAD FORM", "0\ta\n7\tb", "in:3: HEAD 7 is out of range"),
    ],
)
def test_faults_in_named_columns(read, names, rows, message):
    with pytest.raises(tv.UserError, match=re.escape(message)):
        read(f"# global.columns = {names}\n{rows}\n")


@pytest.mark.parametrize("comments", ["", "# sent_id = 1\n", '# text = "So", he said\n'])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_spreadsheet_reads_as_the_clean_file(read, quoting, comments):
    clean = comments + QUOTES
    assert read(as_sheet(clean, quoting)) == read(as_sheet(clean[:-1], quoting)) == clean


@pytest.mark.parametrize("clean", [QUOTES, sentence('""'), sentence('"a"', '"b,c"', '"_"')])
def test_quotes_that_are_words_stay(read, clean):
    assert read(clean) == clean


def test_a_spreadsheet_that_does_not_quote(read):
    clean = QUOTES + sentence('""', '"a"')
    assert read(clean.replace("\n\n", "\n" + "\t" * 9 + "\n")) == clean


def test_a_doubtful_quote_is_warned_of(read):
    with pytest.warns(UserWarning, match='the word """" is read as it stands'):
        assert read(sentence('""""')) == sentence('""""')
