"""Records as they are read from JSON Lines, CSV and lines, before any model sees them."""

import csv
import io
import json
from itertools import chain

import pytest
from hypothesis import given
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine.corpus.documents import documents_of
from tensorvine.corpus.inputs import DocumentOptions, Formats
from tensorvine.corpus.reader import Reader
from tensorvine.treebank import blocks, files, json_lines, sections
from tensorvine.treebank.fields import Fields
from tensorvine.treebank.formats import Format
from tensorvine.treebank.layouts import Layout
from tests.corpus.test_inputs import Listener
from tests.sentences import row
from tests.treebank.saving import SAVINGS, as_plus, as_sheet

PAIRS = [("007", 'She said, "Go;\tnow."\n\nWe went.'), ("b", ""), ("c", "Café 😀")]


def table(rows, **dialect):
    csv.writer(written := io.StringIO(), lineterminator="\n", **dialect).writerows(rows)
    return written.getvalue()


CSV = table([("id", "text"), *PAIRS])
CSV_NAME = {"name": "in.csv"}
JSONL = "".join(json.dumps({"id": name, "text": text}) + "\n" for name, text in PAIRS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("records")


def parts(folder, content, layout=None, fields=(), name="in", reporter=None):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    options = DocumentOptions(layout, Fields(*fields), not layout, whole=True, expects=any(fields))
    formats = Formats(list(Format), layout and Format.TEXT)
    found = Reader(reporter or Listener()).sections([folder / name], "", formats, options)
    return options, chain.from_iterable(found)


def read(*arguments, reporter=None, **keywords):
    reporter = reporter or Listener()
    reporter.kept = 0
    options, found = parts(*arguments, reporter=reporter, **keywords)
    records = []
    for part in found:
        found = documents_of(part, options, reporter)
        records += [(own.id, own.text) for own in found if not own.error]
        reporter.kept += 1
    return records


@pytest.mark.parametrize("saving", SAVINGS)
def test_records_read_the_same_however_the_file_was_saved(folder, saving):
    pairs = [("a", "Café, 漢😀."), ("b", "Go.")]
    as_json = "".join(json.dumps({"Text": t, "ID": i}, ensure_ascii=False) + "\n" for i, t in pairs)
    for content in (table([("id", "text"), *pairs], quoting=csv.QUOTE_ALL), as_json):
        assert read(folder, SAVINGS[saving](content)) == pairs


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        JSONL,
        "\n" + JSONL.replace("\n", "\n \n\ufeff"),
        *(table([("ID ", "Text"), *PAIRS], delimiter=mark) for mark in ";\t|"),
        CSV + ",\n\n ,\n",
        "# " + CSV,
        CSV + "ID, Text\n",
        table([("", "text", "id", ""), *((0, text, name, "") for name, text in PAIRS)]),
        'id, text\n007, "She said, ""Go;\tnow.""\n\nWe went."\nb, \nc, Café 😀',
        table([("id", "text"), PAIRS[0]]) + "\ufeff" + table([("id", "text"), *PAIRS[1:]]),
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_records_are_detected_and_read(folder, content, end):
    # A cell keeps its CRLF, as Python's csv module reads it, so that offsets fit it.
    inside = end if end == "\r\n" and "{" not in content else "\n"
    wanted = [(name, text.replace("\n", inside)) for name, text in PAIRS]
    assert read(folder, content.replace("\n", end)) == wanted


@given(
    st.lists(
        st.lists(st.sampled_from([*' a,;\t"\n', "\r\n"]), max_size=12).map("".join), max_size=12
    ),
    st.sampled_from(",;\t"),
    st.integers(8, 40),
)
def test_whatever_the_csv_module_writes_is_read_back_in_any_sections(folder, texts, mark, size):
    pairs = [(f"k{at}", text) for at, text in enumerate(texts)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sections, "SECTION_WORDS", 2)
        patch.setattr(files, "_PIECE_SIZE", size)
        assert read(folder, table([("id", "text"), *pairs], delimiter=mark), Layout.CSV) == pairs
        text_first = table([own[::-1] for own in [("id", "text"), *pairs]], delimiter=mark)
        assert read(folder, text_first, Layout.CSV) == pairs


@pytest.mark.parametrize(
    "text",
    [
        "Images, text, and sound\nare mixed, cut, and shown.\n",
        "Bring a photo, id, text, and cash\nto the desk by noon.\nWe will wait.\n",
        "Text\nA first line.\nA second line.\n",
        "Pictures,text,and sound are mixed.\nIt works.\nWe like it.\n",
        "the , text , is\nshort , and , dull\n",
        'Send this:\n{"text": "Go."}\n',
        '[\n{"text": "Go."},\n{"text": "Stay."}\n]\n',
        '{\n "text": "Go."\n}\n',
        row(1, "text", 0) + "\n" + row(1, "id", 0),
        "# text = id,text\n" + row(1, "text", 0),
        as_plus(row(1, "text", 0) + row(2, "id", 1) + "\n", "FORM UPOS"),
        as_sheet(row(1, "text", 0) + "\n", csv.QUOTE_ALL),
    ],
)
@pytest.mark.parametrize("name", ["in", "in.tsv"])
def test_what_was_read_rightly_is_not_taken_for_records(folder, text, name):
    if (
        name == "in.tsv"
        and "\t" not in text
        and not text.startswith(("Text", "Im", "Br", "Pi", "the"))
    ):
        with pytest.raises(tv.UserError, match=r"no field 'text'.*--from text"):
            read(folder, text, name=name)
        return
    is_a_column = name == "in.tsv" and "\t" not in text
    (start, _), *_ = parts(folder, text, name=name)[1]
    assert bool(start.layout) == is_a_column


@pytest.mark.parametrize(
    "text",
    [
        "Quarterly report\n\nSales rose.\n\nID\tText\n1\tfirst\n2\tsecond\n",
        "| ID | Text |\n| -- | -- |\n| 1 | first one |\n",
        "|ID|Text|\n|--|--|\n|1|first one|\n",
        "ID\tText\n1\tfirst\n2\tsecond\n3\tthird\n\nSales rose.\n",
        "id,text\n1,first\n\nAs you see, sales rose.\n",
        "ID\tPart\tCost\n1\tbolt\t3\n",
        "Text\tNOUN\nis\tAUX\n",
    ],
)
def test_prose_that_holds_a_table_is_prose(folder, text):
    (start, _), *_ = parts(folder, text)[1]
    assert (start.format, start.layout) == (Format.TEXT, None)


@pytest.mark.parametrize("text", ["name,text\nAnn,It ran.\n", "Text\tlabel\nIt ran.\tgood\n"])
def test_a_plain_table_needs_no_name_and_no_ids(folder, text):
    assert read(folder, text) == [(2, "It ran.")]


@pytest.mark.parametrize(
    ("above", "header", "could_be_data"),
    [
        ("Survey 2024\n", "text", True),
        ("Customer reviews\n\n", "text", True),
        ("Survey 2024,exported Monday\n", "name,text", True),
        ("Survey 2024,\n", ",text", False),
        ("", "# of stars,text", False),
        ("Reviews, May,\n,\n", "name,text", True),
        ("Text,\n", "name,text", False),
        ("# Exported: 1 May, text\nsep=,\n", "name,text", False),
        ("Details,Values\n", "id,text", True),
    ],
)
def test_titles_are_passed_over(folder, recwarn, above, header, could_be_data):
    content = f"{above}{header}\n{'0,' * header.count(',')}It ran.\n"
    assert [text for _, text in read(folder, content, name="in.csv")] == ["It ran."]
    assert ["in.csv:1: all above" in str(own.message) for own in recwarn] == [True] * could_be_data


def test_a_table_that_is_read_as_prose_is_remarked(folder):
    reporter = Listener()
    (start, _), *_ = parts(folder, "Report\n\n" + CSV, reporter=reporter)[1]
    assert (start.layout, ["--from csv" in own for own in reporter.said]) == (None, [True])


def test_a_header_in_another_order_is_never_skipped(folder):
    with pytest.raises(tv.UserError, match=r"in:3: .*another order"):
        read(folder, "id,text\n1,a\nText,ID\nb,2\n", reporter=Listener(skip_invalid=True))


@pytest.mark.parametrize("size", [7, 1000])
@pytest.mark.parametrize(
    "cell", ['First\nhe said "hi" there, ok', 'He said "hi" there\nso, "ho", ok', 'A\n5" nail, ok']
)
def test_no_record_is_made_from_the_rest_of_a_bad_cell(folder, monkeypatch, cell, size):
    monkeypatch.setattr(files, "_PIECE_SIZE", size)
    monkeypatch.setattr(sections, "SECTION_WORDS", 2)
    reporter, content = Listener(skip_invalid=True), f'id,text\n1,"{cell}\nlast, line"\n4,ok\n'
    assert read(folder, content, reporter=reporter) == [("4", "ok")]
    assert (reporter.skipped, "ends on line 4" in reporter.said[0]) == (1, True)


def test_a_program_reads_records(tmp_path):
    (tmp_path / "a").write_text("\ufeffReport\nID;Body\n7;Go, now.\n", encoding="utf-8")
    assert list(tv.read_records(tmp_path / "a", text_field="body")) == [("7", "Go, now.")]
    with pytest.raises(tv.UserError, match="found 'ID', 'Body'"):
        list(tv.read_records(tmp_path / "a"))
    (tmp_path / "a").write_text('{"key": 7, "text": ""}\n')
    assert list(tv.read_records(tmp_path / "a", id_field="key")) == [(7, "")]


def test_one_column_needs_no_quotes_and_tabs_need_none(folder):
    assert read(folder, "text\nWell, go; now.\n", name="in.csv") == [(2, "Well, go; now.")]
    assert read(folder, 'id\ttext\n1\t"Go," she said.\n') == [("1", '"Go," she said.')]


@pytest.mark.parametrize(
    ("content", "keywords", "problem"),
    [
        (
            "id,body\n3,text\n",
            {"name": "in.csv"},
            r"in.csv:1: there is no field 'text' \(found 'id', 'body'\)",
        ),
        ("name;body\nAnn;Go.\n", {"name": "in.csv"}, "found 'name', 'body'.*--text-field"),
        ("Report\n\nname,body\nAnn,text\n", {"layout": Layout.CSV}, "in:3: .*'name', 'body'"),
        (",type,message\n0,text,Look.\n1,text,Nice.", CSV_NAME, ":1: .*'', 'type', 'message'"),
        ("type,message\nimage,a\n\ntext,Look\n", CSV_NAME, ":1: .*'type', 'message'"),
        ("Question 1,Why?\nid,no\n", CSV_NAME, ":1: .*'Question 1', 'Why.'"),
        (",message\n0,text\n", CSV_NAME, ":1: .*'', 'message'"),
        ("review\nWell, it ran.\ntext\n", CSV_NAME, r":1: .*\(found 'review'\).*--from text"),
        (CSV, {"fields": (None, "key")}, "no field 'key' .*--id-field"),
        ("id,Text,TEXT\n1,a,b\n", {}, "several fields are named 'text'"),
        ('{"id": 1, "body": "Go."}\n', {}, "in:1: .*found 'id', 'body'"),
        (JSONL, {"fields": (None, "key")}, "in:1: .*no field 'key'"),
        ('[\n{"text": "Go."}\n]', {"name": "in.jsonl"}, "jsonl:1: .*one whole object"),
    ],
)
def test_a_missing_field_lists_those_there_are(folder, content, keywords, problem):
    with pytest.raises(tv.UserError, match=problem):
        read(folder, content, **keywords)


def nested(depth):
    return '{"text": "", "id": ' + "[" * (depth - 1) + "]" * (depth - 1) + "}"


@pytest.mark.parametrize(
    ("good", "bad", "problem"),
    [
        (JSONL, '{"text": "Go."', "not JSON"),
        (JSONL, '"Go."', "one object a line"),
        (JSONL, '{"text": null}', "to be a string, found null"),
        (JSONL, '{"text": 1.50}', "to be a string, found 1.50"),
        (JSONL, r'{"text": "a\u0000"}', "NUL"),
        (JSONL, r'{"text": "a\ud83d"}', "surrogate"),
        (JSONL, '{"text": "caf\udce9"}', "byte 0xe9"),
        pytest.param(JSONL, nested(json_lines.DEEPEST + 1), "nested more than", id="deep"),
        pytest.param(JSONL, nested(2400), "nested more than", id="deeper"),
        pytest.param(JSONL, f'{{"text": "{"a" * 9000}"}}', "5,000 characters", id="long"),
        pytest.param(CSV, "d," + "a" * 9000, "5,000 characters", id="long row"),
        (CSV, "d,Well, go.", "3 cells, and the header has 2"),
        (CSV, "d,Well, go.,", "4 cells"),
        (CSV, "d", "ends before the column 'text'"),
        (CSV, 'd,"Go', "a quote is not closed"),
        (CSV, "d,caf\udce9", "byte 0xe9"),
    ],
)
def test_a_bad_record_is_named_and_spoils_no_other(folder, monkeypatch, good, bad, problem):
    monkeypatch.setattr(blocks, "LONGEST_LINE", 5000)
    monkeypatch.setattr(files, "_PIECE_SIZE", 1000)
    content = f"{good}{bad}\n{good}".encode(errors="surrogateescape")
    name = "in.csv" if bad == "d" else "in"  # Without that name, a short row is prose.
    place = f"{name}:{good.count(chr(10)) + 1}: "
    with pytest.raises(tv.UserError, match=f"{place}.*{problem}.*--from text"):
        read(folder, content, name=name)
    reporter = Listener(skip_invalid=True)
    assert read(folder, content, name=name, reporter=reporter) == PAIRS * 2
    assert (reporter.skipped, place in reporter.said[0]) == (1, True)


@pytest.mark.parametrize(
    "spelling",
    ["7", '"7"', "1.10", "-0", "1e400", "9" * 5000, "true", '{"$oid": [1.0, null]}', r'"\ud83d"'],
    ids=lambda spelling: spelling[:20],
)
def test_an_id_is_written_as_it_was_given(spelling):
    record_id, _ = json_lines.read_record(f'{{"text": "", "id": {spelling}}}', Fields())
    line = json_lines.written({"id": record_id, "text": "a\u2028b"})
    assert line == f'{{"id": {spelling}, "text": "a\\u2028b"}}\n'


def test_the_deepest_id_is_written():
    record_id, _ = json_lines.read_record(nested(json_lines.DEEPEST), Fields())
    assert record_id.count("[") == json_lines.DEEPEST - 1


def test_a_record_without_an_id_is_known_by_its_line(folder):
    assert read(folder, '{"text": "a"}\n\n{"id": 1, "text": "b"}') == [("line 1", "a"), ("1", "b")]
    assert read(folder, "id,text\n3,a\n,b\n") == [("3", "a"), ("line 3", "b")]
    assert read(folder, "a\n\n b", Layout.LINES) == [(1, "a"), (2, ""), (3, " b")]
