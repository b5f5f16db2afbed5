import json
import os
import pty
import subprocess
import sys

import pytest

from tests.conftest import ROOT, SAMPLE
from tests.sentences import row
from tests.treebank.test_conllu import AWKWARD

TRAIN, DEV = SAMPLE / "train.conllu", SAMPLE / "dev.conllu"
GOOD, CYCLE = row(1, head=0) + "\n", row(1, head=2) + row(2, head=1) + "\n"


def python(*arguments, **options):
    return subprocess.run([sys.executable, *map(str, arguments)], cwd=ROOT, check=True, **options)


def but_for_the_tree(text):
    rows = [line.split("\t") for line in text.split("\n")]
    return [own[:6] + own[8:] if own[0].isdigit() else own for own in rows]


def test_the_scripts_and_a_pipe(tmp_path):
    model = tmp_path / "a model"
    python("train.py", "configs/vine.toml", "--train", TRAIN, "--dev", DEV, "--out", model)
    train, dev = map(json.loads, (model / "training-log.jsonl").read_text().splitlines())
    assert (train["sentences"], train["lifted_arcs"]) == (20, 1)
    parse = ["-m", "tensorvine", "parse", "--model", model]
    parsed = python(*parse, input=DEV.read_bytes(), capture_output=True)
    assert parsed.stderr == b""
    evaluate = ["evaluate.py", DEV, "--predicted", "-", "--json"]
    scores = json.loads(python(*evaluate, input=parsed.stdout, capture_output=True).stdout)
    assert list(scores) == ["uas", "las", "upos", "precision", "recall", "f1"]
    assert scores["uas"] == dev["uas"] > 80


@pytest.mark.parametrize("command", [[], ["train"], ["evaluate"], ["parse"]])
def test_help_needs_no_torch(command):
    done = python("-X", "importtime", "-m", "tensorvine", *command, "--help", capture_output=True)
    assert b"Usage" in done.stdout
    imported = {line.split(b"|")[-1].strip() for line in done.stderr.splitlines()}
    assert b"typer" in imported
    assert not {b"torch", b"numba"} & imported


def test_a_terminal_gets_a_progress_bar_beside_clean_output():
    ours, theirs = pty.openpty()
    arguments = ["evaluate.py", DEV, "--predicted", DEV, "--json"]
    done = python(
        *arguments, stdout=subprocess.PIPE, stderr=theirs, env={**os.environ, "TERM": "xterm"}
    )
    shown = os.read(ours, 1 << 16)
    os.close(ours)
    os.close(theirs)
    assert b"evaluating" in shown
    assert b"%" in shown
    assert json.loads(done.stdout)["las"] == 100


def test_parse_changes_only_heads_and_relations(run, model, tmp_path):
    path = tmp_path / "awkward.conllu"
    path.write_text(AWKWARD, encoding="utf-8")
    done = run("parse", path, DEV, "--model", model)
    given = f"# newdoc id = {path}\n{AWKWARD}# newdoc id = {DEV}\n{DEV.read_text()}"
    assert but_for_the_tree(done.out) == but_for_the_tree(given)
    assert "\t_\t_\t_\t_\t_\t_\n5" not in done.out
    assert run("parse", path, DEV, "--model", model, "--output", path).out == ""
    assert path.read_text(encoding="utf-8") == done.out


def test_a_fault_leaves_the_old_output_whole(run, model, tmp_path):
    bad, output = tmp_path / "bad.conllu", tmp_path / "out.conllu"
    bad.write_text(GOOD + CYCLE)
    output.write_text("old")
    done = run("parse", bad, "--model", model, "--output", output)
    assert (done.status, done.err) == (
        2,
        f"tensorvine: {bad}:3: the heads form a cycle: 1 -> 2 -> 1\n",
    )
    assert output.read_text() == "old"
    assert sorted(tmp_path.iterdir()) == [bad, model, output]


def test_skip_invalid_goes_on_and_counts(run, model, tmp_path):
    bad = tmp_path / "bad.conllu"
    bad.write_text("junk\n\n" + GOOD + CYCLE + row(1, head=7) + "\n" + GOOD)
    for arguments in (
        ["train", "vine", "--train", bad, "--out", tmp_path / "new"],
        ["evaluate", bad, "--model", model],
        ["evaluate", bad, "--predicted", bad],
        ["parse", bad, "--model", model],
    ):
        assert run(*arguments).status == 2
        done = run(*arguments, "--skip-invalid")
        assert done.status == 0
        assert all(f"{bad}:{line}: " in done.err for line in (1, 5, 8))
        assert "skipped 3 invalid sentences" in done.err
    assert done.out.count("\n\n") == 2


def test_skipping_everything_is_an_error(run, model, tmp_path):
    (tmp_path / "text").write_text("Some raw text.\n")
    output = tmp_path / "out"
    done = run("parse", tmp_path / "text", "--model", model, "--output", output, "--skip-invalid")
    assert (done.status, output.exists()) == (2, False)
    assert "every sentence is invalid" in done.err


def test_scores_say_how_much_was_skipped(run, tmp_path):
    (tmp_path / "gold").write_text(GOOD + CYCLE)
    arguments = ["evaluate", tmp_path / "gold", "--predicted", tmp_path / "gold", "--json"]
    assert json.loads(run(*arguments, "--skip-invalid").out)["skipped"] == 1


def test_a_bad_dev_file_does_not_cost_the_model(run, tmp_path):
    (tmp_path / "dev").write_text(CYCLE)
    done = run(
        "train", "vine", "--train", TRAIN, "--dev", tmp_path / "dev", "--out", tmp_path / "m"
    )
    assert done.status == 2
    assert run("parse", DEV, "--model", tmp_path / "m").status == 0


def test_another_programs_config_is_never_replaced(run, tmp_path):
    (tmp_path / "config.json").write_text("{}")
    assert run("train", "vine", "--train", TRAIN, "--out", tmp_path, "--overwrite").status == 2
    assert (tmp_path / "config.json").read_text() == "{}"


def test_output_to_a_file_that_the_shell_opened(run, model, tmp_path):
    (tmp_path / "out").write_text("keep\n")
    with (tmp_path / "out").open("a") as opened:
        run("parse", DEV, "--model", model, "--output", f"/dev/fd/{opened.fileno()}")
    assert (tmp_path / "out").read_text().startswith("keep\n# sent_id")


def test_an_empty_file(run, model, tmp_path):
    empty = tmp_path / "empty.conllu"
    empty.touch()
    assert vars(run("parse", empty, "--model", model)) == {"status": 0, "out": "", "err": ""}
    assert "no sentences" in run("train", "vine", "--train", empty, "--out", tmp_path / "new").err
    assert "no sentences" in run("evaluate", empty, "--model", model).err


def test_a_model_is_replaced_only_on_request(run, model):
    (model / "notes.txt").write_text("mine")
    again = ["train", "vine", "--train", TRAIN, "--out", model]
    assert "--overwrite" in run(*again).err
    before = (model / "config.json").read_text()
    assert run("train", "vine", "--train", DEV, "--out", model, "--resume").status == 0
    assert (model / "config.json").read_text() == before
    assert "another config" in run(*again, "--resume", "--set", "k=1").err
    (model / "config.json").write_text("{")
    assert run(*again, "--overwrite", "--set", "k=1").status == 0
    assert json.loads((model / "config.json").read_text())["config"]["k"] == 1
    assert len(list(model.glob("weights*"))) == 1
    assert (model / "notes.txt").read_text() == "mine"


def test_scoring_is_against_the_untouched_gold(run, model):
    oracle = json.loads(run("evaluate", TRAIN, "--model", model, "--oracle", "--json").out)
    words = TRAIN.read_text().count("\t_\t_\t")
    assert oracle["uas"] == pytest.approx(100 * (words - 1) / words)
    bounded = run("evaluate", TRAIN, "--model", model, "--oracle", "--json", "--set", "k=1")
    assert json.loads(bounded.out)["recall"] < json.loads(bounded.out)["precision"] == 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "parse {dev} --model {model} --set lenght=d",
            "unknown key 'lenght'; the nearest is 'length'",
        ),
        (
            "parse {dev} --model {model} --set k=0",
            "expected k to be a whole number from 1, or none",
        ),
        ("parse {dev} --model {model} --set automata=D", "A, B or C, found 'D'"),
        ("parse {dev} --model {model} --set smoothing=nan", "expected smoothing"),
        ("parse {dev} --model {model} --set k", "KEY=VALUE"),
        ("parse {dev} --model {model} --set tags=xpos", "trained with tags=upos"),
        ("parse {dev} --model {model} --device cuda:99", "no device 'cuda:99'"),
        ("parse {dev} --model {model} --device gpu", "found 'gpu'"),
        ("parse {dev} {tmp}/none --model {model}", "none: cannot read: No such file"),
        ("parse {tmp} --model {model}", "model/config.json:1: the input looks like text"),
        ("parse {dev} --model {model} --encoding base64", "unknown encoding 'base64'"),
        ("train {dev} --train {dev} --out {tmp}/new", "looks like conllu, which goes after"),
        ("parse {dev} --model {model} --output {tmp}/no/out", "cannot write"),
        ("parse {dev} --model {tmp}", "has no config.json"),
        ("parse {tmp}/text --model {model}", "text:1: the input looks like text"),
        ("parse {tmp}/text --model {model} --from tokens", "the input is tokens"),
        ("parse {dev} --modle {model}", "--modle"),
        ("train vine --out {tmp}/new", "--train"),
        ("train wine --train {dev} --out {tmp}/new", "shipped configs: greedy, neural"),
        ("train {tmp}/text --train {dev} --out {tmp}/new", "not valid TOML"),
        ("train vine --train {dev} --out {tmp}/text", "found a file"),
        (
            "train vine --train {dev} --out {tmp}/new --set tags=xpos",
            "dev.conllu:3: this model parses XPOS",
        ),
        ("train vine --train {tmp}/headless --out {tmp}/new", "headless:2: HEAD is _"),
        ("evaluate {tmp}/headless --model {model}", "headless:2: HEAD is _"),
        ("evaluate {dev} --predicted {dev} --model {model}", "takes no --model"),
        ("evaluate {dev} --predicted {train}", "train.conllu:4: found 'gardener'"),
        ("evaluate {dev} --predicted {train} --skip-invalid", "found 'gardener'"),
        ("evaluate - --predicted -", "only once"),
        ("train vine --train {dev} --dev {tmp}/none --out {tmp}/new", "none: cannot read"),
        (
            "parse {tmp}/short --model {model} --output {tmp}/short --skip-invalid",
            "write elsewhere",
        ),
        ("evaluate {dev} --predicted {tmp}/short", "short ends before this sentence"),
    ],
)
def test_a_mistake_is_one_line(run, model, tmp_path, arguments, message):
    (tmp_path / "text").write_text("Some raw text.\n")
    (tmp_path / "headless").write_text(row(1, head=0) + row(2))
    (tmp_path / "short").write_text(DEV.read_text().split("\n\n")[0])
    places = {"dev": DEV, "train": TRAIN, "model": model, "tmp": tmp_path}
    done = run(*(argument.format(**places) for argument in arguments.split()))
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
    assert not (tmp_path / "new").exists()
