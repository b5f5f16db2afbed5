"""The `phrases` model, through the commands."""

import json
import shutil

import pytest

import tensorvine as tv
from benchmarks import kong
from tensorvine.cli import main
from tensorvine.inference.model import BUNDLED
from tests.conftest import SAMPLE, sample_training, training_log

HEADS = f"--set=heads={SAMPLE / 'train.conllu'}"
TRAIN, DEV = SAMPLE / "train.ptb", SAMPLE / "dev.ptb"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def universal_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("universal")
    with pytest.raises(SystemExit, match="0"):
        main([*sample_training("phrases", folder), HEADS])
    return folder


def training_on(heads, folder):
    (folder / "heads").write_text(heads)
    options = [f"--set=heads={folder / 'heads'}", "--set=epochs=1"]
    return ["train", "phrases", "--train", TRAIN, "--out", folder / "model", *options]


def test_text_goes_through_two_models(run, universal_model, tmp_path):
    (tmp_path / "text").write_text("The gardener waters the vines. Grapes ripen in late summer.")
    (tmp_path / "parses").write_text(run("parse", tmp_path / "text").out)
    done = run("parse", tmp_path / "parses", "--model", universal_model)
    assert done.out.splitlines() == [
        "(TOP (S (NP (DT The) (NN gardener)) (VP (VBZ waters) (NP (DT the) (NNS vines))) (. .)))",
        "(TOP (S (NP (NNS Grapes)) (VP (VBP ripen) (PP (IN in) (NP (JJ late) (NN summer))))"
        " (. .)))",
    ]


def test_evaluate_says_where_the_dependencies_come_from(run, phrases_model, universal_model):
    derived = run("evaluate", TRAIN, "--model", phrases_model, "--json")
    assert "derived from the gold trees" in derived.err
    assert json.loads(derived.out)["f1"] > 90
    oracle = run("evaluate", TRAIN, "--model", phrases_model, "--json", "--oracle")
    assert json.loads(oracle.out)["f1"] == 100
    read = run("evaluate", TRAIN, "--model", universal_model, "--json", HEADS)
    assert f"read from {SAMPLE / 'train.conllu'}" in read.err
    assert json.loads(read.out)["f1"] > 90


def test_a_model_of_a_files_heads_warns_of_other_input(run, universal_model):
    with pytest.warns(UserWarning) as caught:
        done = run("evaluate", DEV, "--model", universal_model, "--json")
    assert any("relations, such as '_', are unknown" in str(own.message) for own in caught)
    assert "needs --set heads=FILE" in done.err
    assert json.loads(done.out)["unknown_relations"] == 3


def test_parse_says_that_it_derives_the_heads_of_brackets(run, phrases_model):
    with pytest.warns(UserWarning, match="derived from them"):
        assert run("parse", DEV, "--model", phrases_model).out.count("(TOP") == 3


def test_no_path_is_saved(run, universal_model):
    assert not any(b"conllu" in path.read_bytes() for path in universal_model.iterdir())
    assert (
        "has finished" in run(*sample_training("phrases", universal_model), HEADS, "--resume").err
    )


def test_a_model_keeps_its_own_head_rules(run, tmp_path):
    (tmp_path / "rules").write_text("* right")
    rules = f"--set=head_rules={tmp_path / 'rules'}"
    assert run(*sample_training("phrases", tmp_path / "m"), rules, "--set=epochs=1").status == 0
    (tmp_path / "rules").unlink()
    assert tv.load(tmp_path / "m").parser.head_rules.lines == ["* right"]


def test_pairs_that_disagree_are_counted(run, tmp_path):
    before = (SAMPLE / "train.conllu").read_text()
    after = before.replace("\tGrapes\t", "\tPears\t", 1).replace("\t2\tdet", "\t3\tdet", 1)
    counts = []
    for heads in (before, after):
        done = run(*training_on(heads, tmp_path), "--overwrite")
        counts.append(training_log(tmp_path / "model")[0])
    assert "left out: " in done.err and "found 'Pears' where the tree" in done.err
    assert [counts[1][key] - counts[0][key] for key in ("left_out", "repaired")] == [1, 1]


def test_files_that_are_not_parallel_are_refused(run, tmp_path):
    blocks = (SAMPLE / "train.conllu").read_text().split("\n\n")
    for kept, problem in [(blocks[:5], "ends before this sentence"), (blocks[1:], "out of step")]:
        done = run(*training_on("\n\n".join(kept), tmp_path))
        assert (done.status, problem in done.err.splitlines()[-1]) == (2, True)


@pytest.mark.parametrize(
    ("text", "options", "problem"),
    [
        ("Grapes ripen.", [], "--from text reads raw text"),
        (
            "Grapes ripen.",
            ["--from=tokens"],
            "input:1: the input needs heads and tags, and 'Grapes' has no head",
        ),
        ("Grapes ripen.", ["--from=tokens"], "parse it first"),
        ("1\ta\t_\tX\t_\t_\t0\t_\t_\t_\n2\tb\t_\t_\t_\t_\t1\t_\t_\t_\n", [], "input:2: "),
        ("", [HEADS], "heads goes with gold trees"),
        ("", ["--k-best=2"], "for dependency models"),
        ("", ["--set=pruning=all"], "expected pruning to be none, tags, sides or tags+sides"),
        ("", ["--set=side_threshold=0.2"], "from 0.5 to 1"),
        ("", ["--set=rank=3"], "cannot change"),
    ],
)
def test_mistakes_are_one_line(run, phrases_model, tmp_path, text, options, problem):
    (tmp_path / "input").write_text(text)
    done = run("parse", tmp_path / "input", "--model", phrases_model, *options)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert problem in done.err


def test_dev_trees_need_heads_too(run, tmp_path):
    dev = shutil.copy(DEV, tmp_path)
    done = run("train", "phrases", "--train", TRAIN, "--dev", dev, "--out", tmp_path / "m", HEADS)
    assert (done.status, "--set dev_heads=FILE" in done.err) == (2, True)


@pytest.mark.slow
def test_kongs_experiments_run(
    monkeypatch, tmp_path, phrases_model, universal_model, pcfg_model, spans_model
):
    folders = {"phrases-craft": phrases_model, "phrases-gum": universal_model}
    folders |= {"pcfg-craft": pcfg_model, "pcfg-gum": pcfg_model, "spans-gum": spans_model}
    folders |= {"neural-gum": BUNDLED, "craft": SAMPLE}
    (tmp_path / "en_gum").mkdir()
    folders |= {f"en_gum/test.{suffix}": SAMPLE / f"dev.{suffix}" for suffix in ("ptb", "conllu")}
    for name, target in folders.items():
        (tmp_path / name).symlink_to(target)
    page = tmp_path / "kong.md"
    page.write_text("<!-- results -->\n<!-- end of results -->\n")
    monkeypatch.setattr(
        "sys.argv", ["paper", str(tmp_path), f"--runs={tmp_path}", f"--docs={tmp_path}"]
    )
    kong.main()
    assert page.read_text().count("\n| `tags") == 2
    assert page.read_text().count("\n| words | ") == 4
