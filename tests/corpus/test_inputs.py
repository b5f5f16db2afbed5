import csv

import pytest

import tensorvine as tv
from tensorvine.cluster.plans import plan
from tensorvine.corpus.inputs import Formats
from tensorvine.corpus.reader import Reader, read
from tensorvine.corpus.reporting import Reporter
from tensorvine.treebank import files, sections
from tensorvine.treebank.formats import Format
from tests.sentences import row
from tests.treebank.saving import as_plus, as_sheet

ANY = Formats(list(Format))
QUOTE = row(1, '"', 0) + "\n"


class Listener(Reporter):
    def __init__(self, **options):
        super().__init__(**options)
        self.said = []

    def say(self, message):
        self.said.append(message)


@pytest.fixture
def messages(tmp_path):
    def said(text, formats=ANY):
        (tmp_path / "in").write_text(text, "utf-8")
        reader = Reader(Listener())
        for section in reader.sections([tmp_path / "in"] * 2, "", formats):
            for part in section:
                if part[0].format == Format.CONLLU:
                    list(read(part, formats, reader.reporter))
        return reader.reporter.said

    return said


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("HTML", "\n<!doctype html>\n<title>Grapes"),
        ("HTML", "<p>Grapes ripen.</p>"),
        ("HTML", "<p>Grapes ripen.<br>\n<p>Foxes wait."),
        ("HTML", 'Some <b>grapes</b> ripen.<br/> See <a href="x">more</a>.'),
        ("XML", '<?xml version="1.0"?>\n<note>'),
        ("XML", '<doc id="1">\nGrapes ripen.'),
        ("RTF", r"{\rtf1\ansi Grapes ripen.}"),
        ("LaTeX", "% A paper\n\\documentclass{article}"),
        ("JSON", '{"text": "Grapes ripen."}'),
    ],
)
def test_markup_is_warned_of_once(messages, name, text):
    (warning,) = messages(text)
    assert f"looks like {name}" in warning
    assert "--from text" in warning
    assert "--from tokens" in messages(text, Formats([Format.TOKENS]))[0]
    assert messages(text, ANY._replace(given=Format.TEXT)) == []
    with pytest.raises(tv.UserError, match=f"text in {name}, but this needs CoNLL-U"):
        messages(text, Formats([Format.CONLLU]))


@pytest.mark.parametrize(
    "text",
    [
        "<ann@example.org> wrote that 1 < 2 and 3 > 2.",
        "<unk> grapes <unk> ripen <unk> .",
        "Close it with </p>.",
        "Vitamin O\nType O\nPlan B",
        "1,2,3,4,5,6,7,8,9,10",
        "Lee\tRome\t3\tgrapes",
        "1 cup of flour and then we add 2 3 eggs to it",
    ],
)
def test_prose_is_no_markup_and_no_table(messages, text):
    assert messages(text) == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("CoNLL-2009", "1 Go go go VB VB _ _ 0 0 ROOT ROOT Y go.01 _".replace(" ", "\t")),
        ("CoNLL-2009", "1 Go _ go _ VB _ _ _ _ _ _ Y".replace(" ", "\t")),
        ("CoNLL-2008", "1 Go go VB VB Go go VB 0 ROOT go.01 _".replace(" ", "\t")),
        ("CoNLL-2012", "#begin document (a); part 000\na  0  0  Go  VB  (TOP(VP*))  go  -  *  -"),
        ("CoNLL-2003", "-DOCSTART- -X- -X- O\n\nLee NNP B-NP B-PER\nran VBD B-VP O"),
        ("BIO tags", "Lee\tB-per\nran\tO"),
        ("Malt-TAB", "Lee\tNNP\t2\tSUB\nran\tVBD\t0\tROOT"),
        ("commas or semicolons", as_sheet(QUOTE, delimiter=";")),
        ("commas or semicolons", as_sheet("# text = a\n" + QUOTE, csv.QUOTE_ALL, ",")),
    ],
)
def test_other_tables_are_named(messages, tmp_path, name, text):
    for formats in (ANY, Formats([Format.CONLLU])):
        with pytest.raises(tv.UserError, match=rf"in:\d: .*looks like .*{name}"):
            messages(text, formats)
    with pytest.raises(tv.UserError, match=name):
        list(tv.read_conllu(tmp_path / "in"))
    assert messages(text, ANY._replace(given=Format.TEXT)) == []


@pytest.mark.parametrize(
    "text",
    [
        as_sheet(QUOTE * 30)[:-11],
        as_sheet(QUOTE * 30, csv.QUOTE_ALL),
        as_plus(QUOTE * 15, "HEAD FORM") + as_plus(QUOTE * 15, "FORM ID HEAD"),
    ],
    ids=["sheet", "all quoted", "plus"],
)
def test_a_shard_knows_its_dialect_and_a_picture_has_none(tmp_path, monkeypatch, text):
    monkeypatch.setattr(sections, "SECTION_WORDS", 0.1)
    monkeypatch.setattr(files, "_PIECE_SIZE", 71)
    (tmp_path / "a").write_bytes(text.encode())
    (tmp_path / "b").write_bytes(b"\xff\xd8\xff\xe0")
    reporter = Listener(skip_invalid=True)
    shards = plan([str(tmp_path)], ANY, Reader(reporter))
    parts = [extent.part() for shard in shards for extent in shard]
    words = [w for part in parts for each in read(part, ANY, reporter) for w in each.words]
    assert [(word.form, word.head) for word in words] == [('"', 0)] * 30
    assert (len(shards) > 8, reporter.skipped_files, reporter.skipped) == (True, 1, 0)


def test_nothing_but_pictures_is_an_error(tmp_path):
    for name in "ab":
        (tmp_path / name).write_bytes(b"GIF89a\x01\x00\x01\x00")
    with pytest.raises(tv.UserError, match="b: this looks like a picture"):
        Reader(Reporter(skip_invalid=True)).blocks(tmp_path, [Format.CONLLU])
