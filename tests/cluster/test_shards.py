"""Sharding, numbering and reruns, with workers in this process in Ray's place."""

import csv
import io
import json
import pickle
import shutil
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import tensorvine as tv
from tensorvine.cluster import ray_pool, workers
from tensorvine.cluster.folders import BOOKS, ShardFolder
from tensorvine.inference import pipeline
from tensorvine.inference.locks import locked
from tensorvine.inference.model import Model
from tensorvine.tokenizer import segmenting
from tensorvine.treebank import files, sections
from tensorvine.treebank.text import raw_text
from tests.conftest import ROOT, SAMPLE
from tests.sentences import row

CONLLU, TREES = (SAMPLE / "train.conllu").read_text(), (SAMPLE / "train.ptb").read_text()
SENTENCES = list(tv.read_conllu(SAMPLE / "train.conllu"))
TEXT = "".join(raw_text(SENTENCES[at : at + 3]) + "\n" for at in range(0, 20, 3))
TOKENS = "".join(" ".join(sentence.forms) + "\n" for sentence in SENTENCES)
CYCLE = row(1, head=2) + row(2, head=1) + "\n"
REAL_CLUSTER = ray_pool.Cluster


@pytest.fixture(autouse=True)
def cluster(monkeypatch):
    """Its worker takes the shards from the last to the first."""
    seen = SimpleNamespace(parsed=[], settled=[], before_shard=lambda job: job)

    class Backwards(ExitStack):
        def __init__(self, *_):
            super().__init__()

        def parse(self, job, indices):
            worker = workers.Worker(seen.before_shard(pickle.loads(pickle.dumps(job))), "cpu")
            for index in reversed(indices):
                seen.parsed.append(index)
                yield index, worker.outcome(index)

        def settle(self, folder, ids_before):
            for index in [*ids_before] * 2:
                seen.settled.append(index)
                folder.settle(index, ids_before[index])

    monkeypatch.setattr(ray_pool, "Cluster", Backwards)
    monkeypatch.setattr(sections, "SECTION_WORDS", 50)
    monkeypatch.setattr(files, "_PIECE_SIZE", 701)
    return seen


@pytest.fixture
def out(tmp_path):
    return tmp_path / "shards"


@pytest.fixture
def parse(run, tmp_path, out):
    def command(model, contents, *options, ray=True):
        paths = [tmp_path / f"input{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode(errors="surrogateescape"))
        more = ["--ray=local", "--output", out] * ray
        return run("parse", *paths, "--model", model, "--device=cpu", *options, *more)

    return command


def shards(out):
    return sorted(out.glob("[!.]*"))


def joined(out):
    return b"".join(path.read_bytes() for path in shards(out)).decode()


def assert_as_one_process(parse, out, *arguments):
    one, many = parse(*arguments, ray=False), parse(*arguments)
    assert many.status == one.status
    assert [
        line for line in many.err.splitlines() if "shards in" not in line
    ] == one.err.splitlines()
    if one.status == 0:
        assert joined(out) == one.out
    return one


@pytest.mark.parametrize("options", [[], ["--k-best=2", "--probabilities", "--keep-heads"]])
def test_every_format_joins_to_the_plain_output(options, parse, out, neural_model):
    windows = "\ufeff" + ("Café 😀 漢字.\n \n\n" + TEXT).replace("\n", "\r\n")
    # Ids that look like a shard's own must stay as they are.
    own_ids = "# sent_id = 1\n" + row(1, head=0) + "\n" + row(1, head=0) + "\n"
    inputs = [windows, "", CONLLU + own_ids * 3, "Short.", TREES, TEXT]
    one = assert_as_one_process(parse, out, neural_model, inputs, *options)
    assert one.status == 0
    assert len(shards(out)) > len(inputs)


def records(texts, delimiter):
    table = io.StringIO()
    csv.writer(table, delimiter=delimiter).writerows([["Export"], [], ["Key", "Body"], *texts])
    return table.getvalue()


PAIRS = [(f"k{at}", raw_text([own]) * (at % 3)) for at, own in enumerate(SENTENCES)]
JSONL = "".join(json.dumps({"key": at, "body": text}) + "\n" for at, (_, text) in enumerate(PAIRS))
FIELDS = ["--text-field=body", "--id-field=key", "--skip-invalid"]
RECORDS = [
    JSONL + "{\n" + JSONL,
    records([*PAIRS, ("crlf", "Go.\r\nStay.")] * 2, ";") + 'k;"Open\nk;Go.\n',
]
DOCUMENTS = CONLLU + "".join(f"# newdoc id = {name}\n{CONLLU}" for name in "ab")


@pytest.mark.filterwarnings("ignore:.*no sentence to write")
@pytest.mark.parametrize("to", ["conllu", "jsonl"])
@pytest.mark.parametrize(
    ("inputs", "options"),
    [
        (RECORDS, FIELDS),
        ([TEXT, TOKENS], ["--from=lines"]),
        ([TEXT], ["--from=paragraphs"]),
        ([TEXT, DOCUMENTS, TREES], []),
    ],
    ids=["records", "lines", "paragraphs", "others"],
)
def test_documents_join_to_the_plain_output(inputs, options, to, parse, out, neural_model):
    one = assert_as_one_process(parse, out, neural_model, inputs, *options, "--to", to)
    assert one.status == 0
    assert len(shards(out)) > len(inputs)
    assert {path.suffix for path in shards(out)} == {f".{to}"}


def test_a_borrowed_tokenizer_and_exceptions_reach_the_workers(
    parse, out, spans_model, neural_model, tmp_path, cluster
):
    (tmp_path / "rules").write_text("approx.\n")
    arguments = [spans_model, [TEXT], "--from=text", "--exceptions", tmp_path / "rules"]
    named = [*arguments, "--tokenizer", neural_model]
    assert assert_as_one_process(parse, out, *named).status == 0
    assert "parsed 0 of" in parse(*named).err
    assert "differ in their options" in parse(*arguments).err


def test_a_job_from_before_documents_goes_on_as_it_began(parse, out, model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("tensorvine.treebank.headings.opening_file", lambda sentence, _: sentence)
        parse(model, [CONLLU, CONLLU])
    before, job = joined(out), json.loads((out / BOOKS / "job.json").read_text())
    options = {"probabilities": False, "k_best": None, "keep_heads": False, "skip_invalid": False}
    assert job["options"] == options
    del job["file names"]
    (out / BOOKS / "job.json").write_text(json.dumps(job))
    shards(out)[0].unlink()
    assert "parsed 1 of" in parse(model, [CONLLU, CONLLU]).err
    assert joined(out) == before


def test_ids_and_offsets_run_through_the_whole_file(parse, out, neural_model):
    whole = "Ünï 😀\n\n" + TEXT * 2
    parse(neural_model, [whole.replace("\n", "\r\n")])
    rows = [line.split("\t") for line in joined(out).splitlines()]
    ids = [own[0].split()[-1] for own in rows if own[0].startswith("# sent_id")]
    assert ids == [str(number + 1) for number in range(len(ids))]
    ranges = [(own[1], own[9].partition("TokenRange=")[2]) for own in rows if len(own) == 10]
    tokens = [(form, whole[slice(*map(int, at.split(":")))]) for form, at in ranges if at]
    assert "".join(form for form, _ in tokens) == "".join(whole.split())
    assert all(form == written for form, written in tokens)


def test_paragraphs_longer_than_the_tokenizers_stretch(parse, out, neural_model, monkeypatch):
    monkeypatch.setattr(segmenting, "CHARACTERS_IN_BATCH", 900)
    monkeypatch.setattr("tensorvine.treebank.text.BLOCK_SIZE", 256)
    long = " ".join(TEXT.split()) * 5 + "\n\n"
    one, many = (parse(neural_model, [TEXT + long + TEXT], ray=ray) for ray in (False, True))
    assert joined(out) == one.out
    assert "one worker must take" in many.err


@pytest.mark.parametrize("kind", ["neural", "spans", "pcfg"])
def test_tokens_with_each_kind_of_network(kind, parse, out, request, capsys):
    model = request.getfixturevalue(f"{kind}_model")
    capsys.readouterr()
    one = assert_as_one_process(parse, out, model, [TOKENS + ") ( )\n" + TOKENS], "--from=tokens")
    assert one.status == 0
    assert {path.suffix for path in shards(out)} == {".conllu" if kind == "neural" else ".ptb"}


def test_fallbacks_are_added_up(parse, out, pcfg_model):
    one = assert_as_one_process(parse, out, pcfg_model, [TOKENS * 2], "--set=ghp=-5")
    assert "retried" in one.err


def test_a_folder_takes_one_job_at_a_time(parse, out, model):
    with locked(out, "testing"):
        refused = parse(model, [CONLLU])
    assert (refused.status, shards(out)) == (2, [])
    assert f"{out}: another process is writing shards here" in refused.err
    assert parse(model, [CONLLU]).status == 0


def test_batches_are_those_of_plain_parse(parse, model, monkeypatch):
    real, windows = pipeline.parse_window, []

    def noted(parser, window, request):
        windows.append([(sentence.source, sentence.line) for sentence in window])
        return real(parser, window, request)

    monkeypatch.setattr(pipeline, "parse_window", noted)
    monkeypatch.setattr("tensorvine.inference.pipeline.WINDOW_WORDS", 20)
    parse(model, [CONLLU, CONLLU], ray=False)
    plain, windows[:] = windows[:], []
    parse(model, [CONLLU, CONLLU])
    assert sorted(windows) == plain


@pytest.mark.parametrize("options", [[], ["--skip-invalid"]])
@pytest.mark.parametrize(
    ("good", "bad"), [(CONLLU, CYCLE), (TREES, "(TOP (S (N a)\n"), (TEXT, "A \udcff byte.\n\n")]
)
def test_faults_have_their_true_place(good, bad, options, parse, out, neural_model, tmp_path):
    one = assert_as_one_process(parse, out, neural_model, [good, (good + bad) * 2], *options)
    assert f"{tmp_path / 'input1'}:{good.count(chr(10)) + 1}: " in one.err
    assert one.status == (0 if options else 2)
    assert ("skipped 2 invalid" in one.err) == bool(options)
    # A rerun says the same, from its receipts.
    assert_as_one_process(parse, out, neural_model, [good, (good + bad) * 2], *options)


@pytest.mark.parametrize(("inputs", "status"), [([CYCLE * 99], 2), ([""], 0), ([TEXT], 2)])
def test_nothing_to_parse(inputs, status, parse, out, model):
    options = ["--skip-invalid"] * (inputs != [TEXT])
    assert assert_as_one_process(parse, out, model, inputs, *options).status == status


def test_a_workers_warning_is_passed_on(parse, model):
    with pytest.warns(UserWarning, match="unknown to the model"):
        parse(model, [CONLLU.replace("\tNOUN\t", "\tN\t").replace("\tDET\t", "\tD\t").lower()])


def test_a_rerun_does_only_what_is_missing(parse, out, neural_model, cluster, monkeypatch):
    def stop(folder, index, ids_before, real=ShardFolder.settle):
        if index == 3:
            raise KeyboardInterrupt
        real(folder, index, ids_before)

    with monkeypatch.context() as patch:
        patch.setattr(ShardFolder, "settle", stop)
        assert parse(neural_model, [TEXT * 3]).status == 130
    total = len(cluster.parsed)
    assert len(shards(out)) == 3 < total - 2
    shards(out)[1].unlink()
    (out / BOOKS / "4.receipt").unlink()  # killed between its draft and its receipt
    (out / ".0123456789ab.partial").write_text("half a shard")
    cluster.parsed.clear()
    cluster.settled.clear()
    assert_as_one_process(parse, out, neural_model, [TEXT * 3])
    assert (cluster.parsed, set(cluster.settled)) == ([4, 1], {1, *range(3, total)})
    assert {path.suffix for path in out.rglob("*")} == {"", ".conllu", ".json", ".receipt"}
    cluster.parsed.clear()
    cluster.settled.clear()
    assert f"parsed 0 of the {total} shards" in parse(neural_model, [TEXT * 3]).err
    assert cluster.parsed == cluster.settled == []

    shards(out)[1].unlink()
    receipt = out / BOOKS / "1.receipt"
    receipt.write_text(receipt.read_text().replace('"ids": ', '"ids": 1'))
    for _ in range(2):
        assert "another number of sentences" in parse(neural_model, [TEXT * 3]).err


def test_a_shard_that_kills_every_worker_ends_the_run(parse, model, cluster):
    def kill(job):
        for _ in range(workers.MOST_TRIES):
            job.folder.count_try(0)
        return job

    cluster.before_shard = kill
    assert "input0:1: 8 workers died on the shard" in parse(model, [CONLLU]).err
    cluster.before_shard = lambda job: job
    assert "parsed 1 of the" in parse(model, [CONLLU]).err


def test_another_jobs_folder_is_refused(parse, run, out, model, tmp_path):
    assert parse(model, [CYCLE]).status == 2  # which leaves nothing to keep
    assert parse(model, [CONLLU]).status == 0
    before, other = joined(out), tmp_path / "other"
    run("train", "vine", "--train", SAMPLE / "dev.conllu", "--out", other)
    for arguments, name in [
        ((model, [CONLLU.replace("fox", "box")]), "inputs"),
        ((model, [CONLLU, CONLLU]), "inputs"),
        ((other, [CONLLU]), "model"),
        ((model, [CONLLU], "--set=k=3"), "config"),
        ((model, [CONLLU], "--probabilities"), "options"),
        ((model, [CONLLU], "--skip-invalid"), "options"),
    ]:
        refused = parse(*arguments)
        assert (refused.status, f"differ in their {name};" in refused.err) == (2, True)
    assert parse(shutil.copytree(model, tmp_path / "moved"), [CONLLU]).status == 0
    shutil.rmtree(out / BOOKS)
    assert "no job is known to have made" in parse(model, [CONLLU]).err
    assert joined(out) == before


def test_what_workers_must_share_is_checked(parse, out, model, cluster, tmp_path):
    def other_input(job):
        (tmp_path / "input0").write_text(CONLLU.replace("\t", " "))
        return job

    def own_disk(job):
        return job._replace(folder=ShardFolder(**{**vars(job.folder), "path": tmp_path / "own"}))

    for cluster.before_shard, problem in [
        (other_input, "input0:1: the file has changed"),
        (own_disk, "every machine must share this folder"),
        (lambda job: job._replace(version="0"), "a worker has tensorvine"),
    ]:
        refused = parse(model, [CONLLU])
        assert (refused.status, problem in refused.err) == (2, True), refused.err
    assert not shards(out)


def test_a_worker_loads_the_model_once_and_needs_no_folder_of_it(
    parse, model, cluster, monkeypatch
):
    loads = []
    monkeypatch.setattr(workers, "Model", lambda *given: loads.append(1) or Model(*given))
    cluster.before_shard = lambda job: shutil.rmtree(model) or job
    assert parse(model, [CONLLU]).status == 0
    assert len(loads) == 1 < len(cluster.parsed)


def test_mistakes_are_found_before_ray_starts(run, model, out, monkeypatch):
    monkeypatch.setattr(ray_pool, "Cluster", REAL_CLUSTER)
    monkeypatch.setattr(REAL_CLUSTER, "_connect", lambda *_: pytest.fail("Ray was started"))
    monkeypatch.setattr(ray_pool, "find_spec", lambda name: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    dev = SAMPLE / "dev.conllu"
    usual = [dev, "--ray=local", "--output", out]
    for arguments, problem in [
        (usual[:2], "--ray needs --output"),
        (usual[1:], "needs files that workers can open"),
        ([dev, "--workers=2"], "--workers needs --ray"),
        ([*usual, "--workers=0"], "--workers"),
        ([*usual, "--output", dev], "expected a folder, found a file"),
        ([*usual, "--output", model], "no job is known to have made"),
        ([*usual, "--ray", dev], "local, auto or HOST:PORT"),
        ([*usual, "--ray=ray://127.0.0.1:1"], "local, auto or HOST:PORT"),
        ([*usual, "--device=cuda:0"], "auto, cpu or cuda"),
        ([*usual, "--device=cuda"], "no device 'cuda'"),
        ([*usual, "--k-best=0"], "k-best"),
    ]:
        refused = run("parse", "--model", model, *arguments)
        assert (refused.status, problem in refused.err) == (2, True), refused.err
    monkeypatch.setattr(ray_pool, "find_spec", lambda name: None)
    assert 'pip install ".[ray]"' in run("parse", "--model", model, *usual).err
    assert not out.exists()


def test_the_pool_has_a_worker_for_each_core_or_gpu():
    mixed = {"CPU": 16.0, "GPU": 2.0}
    assert ray_pool.pool(mixed, "auto", None) == ray_pool.pool(mixed, "cuda", 2) == ("cuda", 2)
    assert ray_pool.pool(mixed, "cpu", None) == ("cpu", 16)
    assert ray_pool.pool({}, "auto", 40) == ("cpu", 40)
    with pytest.raises(tv.UserError, match="no GPU"):
        ray_pool.pool({"CPU": 16.0}, "cuda", None)


def test_plain_parse_imports_nothing_of_this(model):
    command = ["-X", "importtime", "-m", "tensorvine", "parse", SAMPLE / "dev.conllu"]
    done = subprocess.run(
        [sys.executable, *command, "--model", model], cwd=ROOT, capture_output=True
    )
    imported = {line.split(b"|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert b"tensorvine.corpus.reader" in imported
    assert not {b"ray", b"tensorvine.cluster.jobs", b"tensorvine.training.ranks"} & imported
