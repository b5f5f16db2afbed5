import json

import pytest
import torch

import tensorvine as tv
from tensorvine.constraints import Policies
from tensorvine.parsers.spans.network import SpanNetwork, as_chart, cell_scores, every_cell
from tests.conftest import SAMPLE, SMALL_ENCODER, training_log

TREES = list(tv.read_brackets(SAMPLE / "train.ptb"))


def test_it_learns_its_treebank(run, spans_model):
    assert [entry["event"] for entry in training_log(spans_model)[-2:]] == ["tuned", "dev"]
    command = ["evaluate", SAMPLE / "train.ptb", "--model", spans_model, "--json"]
    assert json.loads(run(*command, "--set=constraints=none").out)["f1"] > 70
    assert json.loads(run(*command, "--set=constraints=none", "--oracle").out)["f1"] == 100


def test_two_trees_are_learned_with_their_unary_chains(run, tmp_path):
    lines = ["(TOP (S (VP (VB Go) (ADVP (RB home)))))", "(TOP (NP (DT A) (JJ red) (NN fox)) (. .))"]
    (tmp_path / "two.ptb").write_text("\n".join(lines))
    files = ["--train", tmp_path / "two.ptb", "--out", tmp_path / "model"]
    assert run("train", "spans", *files, *SMALL_ENCODER, "--set=epochs=60").status == 0
    parsed = tv.load(tmp_path / "model").parse("Go home\nA red fox .")
    assert [tree.to_brackets() for tree in parsed] == lines


def test_only_open_cells_are_scored_and_hold_phrases(spans_model, monkeypatch):
    scored, real = [], SpanNetwork.label_scores
    monkeypatch.setattr(
        SpanNetwork,
        "label_scores",
        lambda *given: scored.extend(given[2].T.tolist()) or real(*given),
    )
    parser = tv.load(spans_model, overrides={"ghp": 0, "unary": 0})
    for tree in TREES[:8]:
        scored.clear()
        (parsed,) = parser.parse(tree.forms)
        ratios = parser.parser.network([tree.forms]).ratios
        states = Policies(ghp=0, unary=0).mask(ratios, "left").cells("left")
        assert scored == (states == tv.Cell.OPEN).nonzero().tolist()
        assert len(scored) < len(tree) * (len(tree) + 1) / 3
        assert all([0, first, last] in scored for _, first, last in parsed.phrases)


def test_cell_scores_sum_over_the_labels_and_no_label(spans_model):
    network = tv.load(spans_model, overrides={"precision": "float32"}).parser.network
    encoded = network([tree.forms for tree in TREES[:3]])
    cells, lengths = every_cell(encoded.ratios.lengths), encoded.ratios.lengths
    scores = network.label_scores(encoded, cells)
    labelled = torch.zeros(3, *[max(lengths)] * 2, scores.shape[1] + 1)
    labelled[tuple(cells)] = torch.nn.functional.pad(scores, (0, 1))
    torch.testing.assert_close(
        tv.SpanCRF(as_chart(cell_scores(scores), cells, encoded), lengths).log_partition,
        tv.SpanCRF(labelled, lengths).log_partition,
    )
    alone = network([TREES[1].forms])
    torch.testing.assert_close(
        network.label_scores(alone, every_cell(alone.ratios.lengths)), scores[cells[0] == 1]
    )


@pytest.mark.parametrize("constraints", ["none", "ghp+unary", "hp", "quad", "linear"])
def test_any_mask_leaves_a_tree(constraints, spans_model):
    tightest = {"ghp": -99, "unary": -99, "hp": 1, "quad": 0, "linear": 0}
    parser = tv.load(spans_model, overrides={"constraints": constraints, **tightest})
    for words in (["Hi"], ["a", "(", "b"], ["fox"] * 300):
        (parsed,) = parser.parse(words)
        assert parsed.forms == words
        assert parsed.to_brackets().startswith("(TOP ")


def test_too_long_a_sentence_is_refused(spans_model):
    with pytest.raises(tv.UserError, match="2001 words is too long"):
        list(tv.load(spans_model).parse(["fox"] * 2001))
