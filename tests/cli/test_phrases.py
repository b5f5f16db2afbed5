"""The commands with a `pcfg` model, and with bracket files."""

import json

import nltk
import pytest
import torch

import tensorvine as tv
from tests.conftest import SAMPLE, SMALL_TAGGER

DEV = SAMPLE / "dev.ptb"


def test_training_logs_epochs_tuning_and_scores(pcfg_model):
    log = [
        json.loads(line) for line in (pcfg_model / "training-log.jsonl").read_text().splitlines()
    ]
    assert [entry["event"] for entry in log] == ["train", *["descent"] * 8, "tuned", "dev"]
    assert log[8]["loss"] < 0.6 * log[1]["loss"]
    assert log[-2].keys() == {"event", "ghp", "hp", "quad", "linear", "unary"}
    # Parent labels split the rules of 20 trees so finely that two of the three dev trees need an
    # unseen one. The search and the precision make no difference. The next test has no such labels.
    assert log[-1]["f1"] > 70
    policies = tv.load(pcfg_model).masker.policies
    assert (policies.ghp, policies.unary, policies.hp) == (log[-2]["ghp"], log[-2]["unary"], None)
    assert tv.load(pcfg_model, overrides={"ghp": 7.5}).masker.policies.ghp == 7.5


@pytest.mark.parametrize(("search", "precision"), [("chart", "auto"), ("beam", "int8")])
def test_a_grammar_without_parent_labels_fits_the_dev_trees(run, pcfg_model, search, precision):
    keys = ["--set=parents=false", f"--set=search={search}", f"--set=precision={precision}"]
    assert json.loads(run("evaluate", DEV, "--model", pcfg_model, "--json", *keys).out)["f1"] > 80


def test_training_is_seeded_and_needs_no_dev_file(run, tmp_path):
    (tmp_path / "two.ptb").write_text("(S (NP (NN a)) (VB b))\n(NN c)\n")
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        arguments = ["--train", tmp_path / "two.ptb", "--out", tmp_path / name, *SMALL_TAGGER]
        done = run("train", "pcfg", *arguments, "--set", f"seed={seed}", "--set", "tagger_order=2")
        assert "nothing is tuned" in done.err
    a, b, c = (next((tmp_path / name).glob("weights*")).name for name in "abc")
    assert a == b != c
    assert (
        next(tv.load(tmp_path / "a").parse(["a", "b"])).to_brackets()
        == "(TOP (S (NP (NN a)) (VB b)))"
    )


def test_a_model_without_a_tagger(run, tmp_path):
    arguments = ["train", "pcfg", "--train", DEV, "--out", tmp_path, "--set", "epochs=0"]
    assert "constraints must be none" in run(*arguments).err
    assert run(*arguments, "--set", "constraints=none").status == 0
    assert json.loads(run("evaluate", DEV, "--model", tmp_path, "--json").out)["f1"] == 100
    with pytest.raises(tv.UserError, match="has no tagger"):
        _ = tv.load(tmp_path).masker


def test_a_fault_in_the_dev_file_is_found_before_the_long_training(run, tmp_path):
    (tmp_path / "dev.ptb").write_text("(S (NP (NN a))\n")
    done = run(
        "train", "pcfg", "--train", DEV, "--dev", tmp_path / "dev.ptb", "--out", tmp_path / "m"
    )
    assert done.status == 2
    assert "dev.ptb:1: unbalanced" in done.err
    assert "descent" not in done.err


def test_every_input_format_gives_the_same_trees(run, pcfg_model, tmp_path):
    lines = [" ".join(tree.forms) for tree in tv.read_brackets(DEV)]
    (tmp_path / "tokens.txt").write_text("\n\n".join(lines))
    inputs = [DEV, SAMPLE / "dev.conllu", tmp_path / "tokens.txt"]
    (output,) = {run("parse", path, "--model", pcfg_model).out for path in inputs}
    assert [" ".join(nltk.Tree.fromstring(t).leaves()) for t in output.splitlines()] == lines
    parser = tv.load(pcfg_model)
    for given in ("\n".join(lines), [line.split() for line in lines], tv.read_brackets(DEV)):
        assert [sentence.to_brackets() for sentence in parser.parse(given)] == output.splitlines()
    with pytest.raises(tv.UserError, match="a string with no spaces"):
        list(parser.parse(lines))


@pytest.mark.parametrize(
    "line", ["( f(x) :-) ) a\\ 10\u00a0kg", "( ( a ) )", "# one", ". . .", "1 2"]
)
def test_odd_tokens_are_all_kept(run, pcfg_model, tmp_path, line):
    (tmp_path / "odd.txt").write_text(f"{line}\nGrapes ripen .\n")
    done = run("parse", tmp_path / "odd.txt", "--model", pcfg_model)
    leaves = [len(nltk.Tree.fromstring(tree).leaves()) for tree in done.out.splitlines()]
    assert leaves == [len(line.split(" ")), 3]


def test_fallbacks_are_reported(run, pcfg_model, tmp_path):
    (tmp_path / "dots.txt").write_text(". .\n")
    assert run("parse", tmp_path / "dots.txt", "--model", pcfg_model).err == "retried: 1, flat: 1\n"


def test_a_long_sentence_needs_a_band(run, pcfg_model, tmp_path):
    (tmp_path / "long.txt").write_text("the old wall " * 1500)
    arguments = ["parse", tmp_path / "long.txt", "--model", pcfg_model]
    assert (
        "long.txt:1: a sentence of 4500 words is too long; try --set max_width=30"
        in run(*arguments).err
    )
    assert run(*arguments, "--set", "max_width=30").out.count(" wall)") == 1500


@pytest.mark.parametrize(
    "setting",
    [
        *(
            f"constraints={name}"
            for name in ("none", "hp", "quad", "linear", "ghp+hp+quad+linear+unary")
        ),
        *(
            "binarisation=right",
            "markov=none",
            "parents=true",
            "decode=max-marginal",
            "max_width=6",
        ),
    ],
)
def test_a_model_and_its_output_get_the_same_scores(run, pcfg_model, tmp_path, setting):
    options = ["--model", pcfg_model, "--set", setting]
    run("parse", DEV, *options, "--output", tmp_path / "out.ptb")
    direct = run("evaluate", DEV, *options, "--json")
    scores = json.loads(direct.out)
    assert scores.pop("words_per_second") > 0
    assert scores.pop("flat") <= scores.pop("retried") <= 3
    assert scores == json.loads(
        run("evaluate", DEV, "--predicted", tmp_path / "out.ptb", "--json").out
    )
    assert scores["f1"] > 40
    assert "Collins" in direct.err


def test_the_oracle_is_what_the_mask_leaves(run, pcfg_model):
    def oracle(*settings):
        options = [f"--set={setting}" for setting in settings]
        return json.loads(
            run("evaluate", DEV, "--model", pcfg_model, "--oracle", "--json", *options).out
        )

    assert oracle("constraints=none")["f1"] == 100
    closed = oracle("ghp=-1000", "unary=-1000")
    assert (closed["precision"], closed["recall"]) == (100, pytest.approx(100 * 3 / 17))


def test_comparing_two_outputs(run, tmp_path):
    gold = SAMPLE / "train.ptb"
    (tmp_path / "worse.ptb").write_text(gold.read_text().replace("(VP", "(XP"))
    found = json.loads(
        run(
            "evaluate", gold, "--predicted", gold, "--against", tmp_path / "worse.ptb", "--json"
        ).out
    )
    assert found["f1"] == 100 > found["other_f1"]
    assert found["p_value"] < 0.001
    gold = SAMPLE / "dev.conllu"
    found = json.loads(run("evaluate", gold, "--predicted", gold, "--against", gold, "--json").out)
    assert (found["other_las"], found["p_value"]) == (100, 1)


def test_a_damaged_tree_can_be_skipped(run, pcfg_model, tmp_path):
    first, second, third = DEV.read_text().splitlines()
    (tmp_path / "bad.ptb").write_text(f"{first}\n{second[:-1]}\n{third}\n")
    arguments = ["parse", tmp_path / "bad.ptb", "--model", pcfg_model]
    assert (run(*arguments).status, run(*arguments).out) == (2, "")
    done = run(*arguments, "--skip-invalid")
    assert len(done.out.splitlines()) == 2
    assert "bad.ptb:2: unbalanced brackets" in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluate", SAMPLE / "dev.conllu"], "looks like conllu, but this needs bracketed trees"),
        (["parse", DEV, "--from=text", "--tokenizer=nowhere"], "nowhere"),
        (["parse", DEV, "--set", "constraints=ghp+fast"], "none, or any of ghp, hp, quad"),
        (["parse", DEV, "--set", "hp=2"], "expected hp to be a number from 0 to 1, or auto"),
        (["parse", DEV, "--set", "hidden=3"], "trained with hidden=16, which cannot change"),
        (["evaluate", DEV, "--against", DEV], "each need --predicted"),
    ],
)
def test_mistakes(run, pcfg_model, arguments, message):
    done = run(*arguments, "--model", pcfg_model)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert message in done.err


def test_loading_leaves_the_seed_alone(pcfg_model):
    before = torch.get_rng_state()
    list(tv.load(pcfg_model).parse("Grapes ripen ."))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_guessed_format_is_named_in_the_error(run, pcfg_model, tmp_path):
    (tmp_path / "in").write_text(f"Copyright\n{DEV.read_text()}")
    error = run("parse", tmp_path / "in", "--model", pcfg_model).err
    assert (
        "in:1: expected a word as (TAG word), found 'Copyright' (read as brackets; --from" in error
    )


def test_failed_and_damaged_lines_under_evalb(run, tmp_path):
    gold = SAMPLE / "train.ptb"
    lines = gold.read_text().splitlines()
    lines[:5] = "", "(())", "(TOP)", "null", lines[4][:-1]
    (tmp_path / "out").write_text("\n".join(lines))
    (tmp_path / "prm").write_text("LABELED 1 # yes\nDELETE_LABEL -NONE-\n")
    arguments = ["evaluate", gold, "--predicted", tmp_path / "out", "--evalb", tmp_path / "prm"]
    assert "out:5: unbalanced brackets, or none; --evalb needs one whole" in run(*arguments).err
    scores = json.loads(run(*arguments, "--skip-invalid", "--json").out)
    assert (scores["f1"], scores["skipped"], scores["errors"]) == (100, 5, 0)
