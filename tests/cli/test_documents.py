"""`parse` on folders, lines and records, and to JSON Lines."""

import json

import pytest

import tensorvine as tv
from tests.conftest import SAMPLE, assert_valid
from tests.sentences import row
from tests.test_stored_formats import FORMAT_1

TEXTS = ["Bob's fox waits.\r\n\r\nCafe\u0301s 😀 open.", "", "Grapes ripen."]
IDS = ["a\n\tb", 2, 10**30]
JSONL = "".join(json.dumps({"id": i, "text": t}) + "\n" for i, t in zip(IDS, TEXTS, strict=True))
LINES = "Go now. We wait.\n\n\ufeff  Grapes ripen\n"


@pytest.fixture
def parse(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(files, *options):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode(errors="surrogateescape"))
        done = run("parse", *files, *options)
        (tmp_path / "out").write_text(done.out)
        return done

    return command


def documents(done):
    assert done.status == 0, done.err
    return list(map(json.loads, done.out.splitlines()))


def spelled(document):
    words = [sentence["words"] for sentence in document["sentences"]]
    return [[document["text"][word["start"] : word["end"]] for word in own] for own in words]


def test_records_to_json_lines(parse):
    found = documents(parse({"in": JSONL}, "--to=jsonl"))
    assert [(own["id"], own["text"]) for own in found] == list(zip(IDS, TEXTS, strict=True))
    assert list(map(spelled, found)) == [
        [["Bob", "'s", "fox", "waits", "."], ["Cafe\u0301s", "😀", "open", "."]],
        [],
        [["Grapes", "ripen", "."]],
    ]
    assert found == [own.to_json() for own in tv.load().pipe(zip(IDS, TEXTS, strict=True))]


def test_records_to_conllu(parse):
    with pytest.warns(UserWarning, match="a:2, b:2: a record with no text"):
        done = parse({"a": JSONL, "b": JSONL})
    assert_valid(done.out)
    found = list(tv.read_documents("out"))
    assert [own.id for own in found] == [IDS[0], str(IDS[2])] * 2
    assert [TEXTS[2][word.start : word.end] for word in found[3].sentences[0]][1] == "ripen"
    assert done.out.count("# source_file = b\n") == 2


def test_each_file_starts_with_its_path(parse, run, tmp_path):
    files = {"a\tb": "Go.\n\nStay.", "c": "# newdoc\n" + row(1) + "\n", "d": "(S (N Wait))"}
    done = parse(files | {"e": "# newdoc id = mine\n" + row(1) + "\n"}, "--k-best=2")
    assert [own.id for own in tv.read_documents("out")] == [*files, "mine"]
    assert done.out.startswith('# newdoc id = "a\\tb"\n')
    assert "# newdoc id = mine\n# source_file = e\n" in done.out
    assert "newdoc" not in run("parse", "d").out
    (tmp_path / "folder").mkdir()
    (tmp_path / "d").rename(tmp_path / "folder" / "d")
    assert run("parse", "folder").out.startswith("# newdoc id = folder/d\n")


@pytest.mark.parametrize(("layout", "sizes"), [("lines", [6, 2]), ("paragraphs", [3, 3, 2])])
def test_lines_and_paragraphs(parse, layout, sizes):
    assert_valid(parse({"in": LINES}, "--from", layout).out)
    sentences = list(tv.read_conllu("out"))
    assert list(map(len, sentences)) == sizes
    assert all(LINES[word.start : word.end] == word.form for own in sentences for word in own)
    found = documents(parse({"in": LINES}, "--from", layout, "--to=jsonl"))
    assert [(own["id"], own["text"]) for own in found] == list(enumerate(LINES.splitlines(), 1))
    assert [words for own in found for words in spelled(own)] == [own.forms for own in sentences]


def test_a_skipped_line_keeps_its_place(parse):
    found = documents(
        parse({"in": "\udce9\nGo.\n"}, "--from=lines", "--to=jsonl", "--skip-invalid")
    )
    assert [(own["id"], len(own["sentences"])) for own in found] == [(1, 0), (2, 1)]
    assert "in:1: byte 0xe9" in found[0]["error"]


def test_a_skipped_record_keeps_its_place(parse):
    files = {"a": '{"id": 2, "text": null}\n{"text": "Go."}\n', "b": "id,text\n1,a, b\n"}
    done = parse(files, "--to=jsonl", "--skip-invalid")
    found = [(own["id"], "error" in own) for own in documents(done)]
    assert found == [(2, True), ("a:2", False), ("b:2", True)]
    assert "skipped 2 invalid records" in done.err


def test_an_output_that_is_named_as_json_gets_a_warning(parse):
    with pytest.warns(UserWarning, match="--to jsonl"):
        assert parse({"in": "Go."}, "--output=o.jsonl.gz").status == 0


def test_what_a_document_is_in_the_other_formats(parse):
    alone = "# sent_id = s\n" + row(1) + "\n"
    files = {"a": "Go.\n\nStay.", "b": f"{alone}# newdoc id = d\n{alone * 2}", "c": "\n(S (N Go))"}
    found = documents(parse(files, "--to=jsonl"))
    assert [(own["id"], own["text"], len(own["sentences"])) for own in found] == [
        ("a", files["a"], 2),
        ("s", None, 1),
        ("d", None, 2),
        ("c:2", None, 1),
    ]


def test_a_file_that_is_named_twice_is_parsed_twice(parse):
    found = documents(parse({"in": "Go."}, "in", "--to=jsonl"))
    assert list(map(spelled, found)) == [[["Go", "."]]] * 2


@pytest.mark.parametrize("kind", ["spans", "phrases"])
@pytest.mark.filterwarnings("ignore:.*(unknown to the model|Universal Dep|no sentence to write)")
def test_a_phrase_model_takes_raw_text(parse, kind):
    model = ["--model", FORMAT_1 / kind]
    found = documents(parse({"in": JSONL}, *model, "--to=jsonl"))
    assert spelled(found[2]) == [["Grapes", "ripen", "."]]
    assert "phrases" in found[2]["sentences"][0]
    assert ("--from text" in parse({"in": TEXTS[2]}, *model).err) == (kind == "phrases")
    tree = parse({"in": TEXTS[2]}, *model, "--from=text").out
    assert [own.forms for own in tv.read_brackets("out")] == [["Grapes", "ripen", "."]]
    assert parse({"in": TEXTS[2]}, *model, "--tokenizer=en").out == tree
    assert f"# constituency = {tree}" in parse({"in": JSONL}, *model, "--to=conllu").out


def test_a_table_that_its_parses_replace_is_kept(parse, tmp_path):
    table = "id\ttext" + "\tmore" * 8 + "\n1\tGo." + "\t_" * 8 + "\n"
    assert parse({"in": table}, "--output=in").status == 0
    assert (tmp_path / "in.bak").read_text() == table


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (["--from=lines", "--text-field=body"], "are for jsonl and csv"),
        (["--model", FORMAT_1 / "vine", "--from=jsonl"], "this needs CoNLL-U"),
        (["--model", FORMAT_1 / "vine", "--exceptions", SAMPLE / "none"], "cannot read"),
        (["--model", FORMAT_1 / "vine"], "--tokenizer en"),
        (["--from=partial"], "needs --keep-phrases"),
        (["--model", FORMAT_1 / "pcfg", "--keep-phrases", "--from=tokens"], "no other format"),
        (["--model", FORMAT_1 / "pcfg", "--keep-phrases"], "looks like jsonl"),
        (["--tokenizer", FORMAT_1 / "vine"], "no tokenizer to lend"),
    ],
)
def test_mistakes_are_one_line(parse, options, problem):
    done = parse({"in": JSONL}, *options)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert problem in done.err


def test_exceptions_reach_the_tokenizer_in_every_way(parse, tmp_path):
    text, forms = "Try frobnicate now.", ["Try", "frob", "nicate", "now", "."]
    (tmp_path / "rules").write_text("frobnicate -> frob nicate\n")
    for model in ("en", FORMAT_1 / "spans"):
        options = ["--model", model, "--from=lines", "--to=jsonl", "--exceptions=rules"]
        assert spelled(*documents(parse({"in": text}, *options))) == [forms]
    ruled, plain = tv.load(exceptions="rules"), tv.load()
    rules = {"frobnicate": ["frob", "nicate"]}
    assert ruled(text).sentences[0].forms == next(ruled.parse(text)).forms == forms
    assert next(plain.pipe([text], exceptions=rules)).sentences[0].forms == forms
    assert len(plain(text).sentences[0]) == len(ruled(text, exceptions=[]).sentences[0]) == 4
