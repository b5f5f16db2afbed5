"""ROOT, LEFT and RIGHT constraints, on every kind of dependency model."""

import json
import math
from collections import Counter

import pytest
import torch

import tensorvine as tv
from benchmarks import sogaard_kuhn
from tensorvine.cli import main
from tensorvine.cli.options import parse_overrides
from tensorvine.inference.model import read_model
from tensorvine.parsers.base import BEST_TREE
from tensorvine.parsers.dependency.base import ArcScores, padded
from tensorvine.parsers.dependency.constraints import Constraints, relaxed_in
from tensorvine.treebank.transforms import find_cycle
from tests.conftest import ROOT, SAMPLE, training_log
from tests.constraints.test_decisions import every_decision
from tests.enumeration import all_parses

TAGGER = "constraints=root+left+right tagger_hidden=16 tagger_buckets=256 tagger_epochs=3"
NETWORK = "embedding=8 hidden=8 layers=1 epochs=1 tokenizer_epochs=0"
EAGER = {"root": 0, "left": 0, "right": 0}  # every word is decided, so that many decisions clash
SENTENCES = list(tv.read_conllu(SAMPLE / "train.conllu"))


@pytest.fixture(scope="module", params=["greedy", "vine", "neural"])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    keys = f"{TAGGER} {NETWORK}" if request.param == "neural" else TAGGER
    files = ["--train", SAMPLE / "train.conllu", "--dev", SAMPLE / "dev.conllu", "--out", folder]
    with pytest.raises(SystemExit, match="0"):
        main(["train", request.param, *map(str, files), *(f"--set={key}" for key in keys.split())])
    return folder


def is_tree(heads):
    return heads.count(0) == 1 and not find_cycle(heads)


def test_training_tunes_thresholds_that_evaluate_then_uses(folder, run):
    *_, tuned, dev = training_log(folder)
    assert all(0.5 <= tuned[name] <= 1 for name in ("root", "left", "right"))
    config, state = read_model(folder, {"left": 0.25})
    expected = {"root": tuned["root"], "left": 0.25, "right": tuned["right"]}
    assert vars(config.thresholds(state.weights)) == expected
    scores = json.loads(run("evaluate", SAMPLE / "dev.conllu", "--model", folder, "--json").out)
    assert (scores["uas"], scores["relaxed"]) == (dev["uas"], dev["relaxed"])


@pytest.mark.parametrize("constraints", ["root", "left", "right+root", "root+left+right"])
def test_parses_obey_the_decisions_that_relaxing_keeps(folder, constraints):
    keys = {"constraints": constraints, "precision": "float32", **EAGER}
    model = tv.load(folder, device="cpu", overrides=keys)
    parsed = list(model.parse(SENTENCES))
    config, state = read_model(folder, keys)
    decided = Constraints(config, state.weights, torch.device("cpu"), Counter()).decide(
        parsed, BEST_TREE
    )
    kept = decided.relaxed(single_root=True)
    found = padded([own.heads for own in parsed], kept.heads)
    assert (kept.heads >= 0).any(1).all()
    assert torch.equal(found.where(kept.heads >= 0, -1), kept.heads)
    assert model.counts["relaxed"] == (kept.heads != decided.heads).any(1).sum()
    assert all(is_tree(own.heads) for own in parsed)


def test_given_heads_outrank_the_tagger(folder):
    model = tv.load(folder, overrides=EAGER)
    given = [
        own.with_tree([h if torch.rand(()) < 0.5 else None for h in own.heads], "_" * len(own))
        for own in SENTENCES * 3
    ]
    for wanted, parsed in zip(given, model.parse(given, keep_heads=True), strict=True):
        assert is_tree(parsed.heads)
        assert all(a in (None, b) for a, b in zip(wanted.heads, parsed.heads, strict=True))


@pytest.mark.parametrize("folder", ["vine", "neural"], indirect=True)
def test_exact_models_give_the_best_of_the_parses_that_agree(folder):
    short = SENTENCES[0].with_words(SENTENCES[0].words[:4])
    keys = {"constraints": "right", "right": 0, "precision": "float32"}
    ranked = list(tv.load(folder, overrides=keys).parse(short, k_best=30, probabilities=True))
    assert [own.heads for own in ranked] == [[2, 3, 4, 0]]
    assert all("HeadProb=1.0000" in word.misc for word in ranked[0].words)

    rooted = tv.load(folder, overrides=keys | {"constraints": "root", "root": 0})
    ranked = [own.heads for own in rooted.parse(short, k_best=30)]
    free = tv.load(folder, overrides=keys | {"constraints": "none"}).parse(short, k_best=30)
    assert ranked == [own.heads for own in free if own.heads.index(0) == ranked[0].index(0)]


@pytest.mark.parametrize("folder", ["vine", "neural"], indirect=True)
@pytest.mark.parametrize("k", [1, 2])
def test_a_tight_bound_still_leaves_a_parse(folder, k):
    model = tv.load(folder, overrides={"k": k, **EAGER})
    for parsed in model.parse(SENTENCES):
        assert tuple(parsed.heads).count(0) == 1 or not model.parser.single_root
        assert all(abs(h - at) <= k for at, h in enumerate(parsed.heads, start=1) if h)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("single_root", [True, False])
def test_relaxing_leaves_a_parse_where_arcs_are_forbidden_already(single_root, dense):
    decided = every_decision(4)
    batch = len(decided.heads)
    arcs, root = torch.zeros(batch, 4, 4 if dense else 7), torch.zeros(batch, 4)
    arcs[torch.rand(arcs.shape) < 0.3] = -math.inf
    root[torch.rand(root.shape) < (0.2 if dense else 0)] = -math.inf
    chart = ArcScores(arcs, root, [4] * batch, single_root, dense)
    kept = relaxed_in(chart, decided)
    parses = torch.tensor(all_parses(4, 3, single_root))
    vine = chart.distribution()
    allowed = torch.stack([vine.log_prob(own.expand(batch, 4)) for own in parses], 1).isfinite()

    def feasible(decisions):
        heads = decisions.heads[:, None]
        return (((heads == parses) | (heads < 0)).all(2) & allowed).any(1)

    assert torch.equal(feasible(kept), allowed.any(1))
    assert torch.equal(kept.heads[feasible(decided)], decided.heads[feasible(decided)])


@pytest.mark.parametrize(
    ("key", "problem"),
    [
        ("root=1.5", "expected root to be a probability from 0 to 1, or auto, found '1.5'"),
        ("left=-0.1", "expected left to be a probability"),
        ("right=nan", "expected right to be a probability"),
        ("constraints=ghp", "expected constraints to be none, or any of root, left and right"),
        ("constraints=none+root", "expected constraints to be"),
        ("tagger_hidden=8", "trained with tagger_hidden=16, which cannot change"),
    ],
)
def test_a_wrong_value_is_refused(folder, run, key, problem):
    done = run("evaluate", SAMPLE / "dev.conllu", "--model", folder, "--set", key)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert problem in done.err


@pytest.mark.parametrize("key", ["constraints=root", "left=0.9"])
@pytest.mark.parametrize("kind", ["vine", "neural"])
def test_a_model_without_a_tagger_says_how_to_get_one(run, kind, key):
    folder = ROOT / "tests" / "fixtures" / "format-1" / kind
    done = run("parse", SAMPLE / "dev.conllu", "--model", folder, "--set", key)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert f"{key} needs a ROOT/LEFT/RIGHT tagger" in done.err


def test_training_refuses_a_taggers_key_without_constraints(run, tmp_path):
    files = "--train", SAMPLE / "train.conllu", "--out", tmp_path
    done = run("train", "vine", *files, "--set", "tagger_epochs=2")
    assert done.status == 2
    assert "tagger_epochs=2 needs a ROOT/LEFT/RIGHT tagger" in done.err


@pytest.mark.slow
def test_the_papers_experiments_run(monkeypatch, tmp_path):
    monkeypatch.setattr(sogaard_kuhn, "side_by_side", lambda runs, **_: dict.fromkeys(runs, 1.0))
    monkeypatch.setattr(sogaard_kuhn, "FOLDERS", {"English": "en_ewt", "Danish": "da_ddt"})
    for kind, keys in (("greedy", TAGGER), ("neural", NETWORK)):
        monkeypatch.setitem(sogaard_kuhn.KEYS, kind, parse_overrides(keys.split()))
    for name in ("en_ewt/train", "en_ewt/dev", "en_ewt/test", "da_ddt/dev", "da_ddt/test"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.conllu").symlink_to(SAMPLE / "train.conllu")
    page = tmp_path / "sogaard-kuhn.md"
    page.write_text("<!-- results -->\n<!-- end of results -->\n")
    folders = ["--runs", str(tmp_path / "runs"), "--docs", str(tmp_path)]
    monkeypatch.setattr("sys.argv", ["paper", str(tmp_path), *folders])
    sogaard_kuhn.main()
    written = page.read_text()
    assert written.count("| ROOT |") == 2
    assert written.count("` | Danish |") == written.count("` | English |") == 3
