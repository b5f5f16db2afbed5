import json
import math
import sys

import pytest

import tensorvine as tv
from tensorvine.contraction import encode, validate
from tensorvine.treebank import lift
from tests.conftest import SAMPLE, SMALL_ENCODER, assert_valid
from tests.parsers.test_neural import tree

pytest.importorskip("pynini")

DEV = list(tv.read_conllu(SAMPLE / "dev.conllu"))
WORDS = [sentence.forms for sentence in DEV] + [["Yes"]]
ONE_SUBJECT = r"VERB _* [nsubj\ /nsubj] _* [nsubj\ /nsubj]"


def contracting(folder, **keys):
    return tv.load(folder, overrides={"decoder": "contraction", **keys})


def noted(sentence, name):
    return next(line.split(" = ")[1] for _, line in sentence.other_lines if name in line)


@pytest.mark.parametrize("keys", [{}, {"k": 2}, {"single_root": False}])
@pytest.mark.parametrize("threshold", [0, 0.01, 1])
def test_one_plane_gives_the_charts_trees(neural_model, keys, threshold):
    model = contracting(neural_model, arc_threshold=threshold, **keys)
    expected = tv.load(neural_model, overrides=keys).parse(WORDS, probabilities=True)
    assert list(model.parse(WORDS, probabilities=True)) == list(expected)
    assert model.counts == {"too_few_levels": 0, "too_large": 0, "unsatisfied": 0}


def test_the_k_best_are_the_charts(neural_model):
    ours = list(contracting(neural_model, arc_threshold=0).parse(WORDS, k_best=4))
    theirs = list(tv.load(neural_model).parse(WORDS, k_best=4))
    assert [own.heads for own in ours] == [own.heads for own in theirs]
    logs = [[float(noted(own, "log_probability")) for own in found] for found in (ours, theirs)]
    assert logs[0] == pytest.approx(logs[1], abs=1e-3)


def test_a_sentence_that_needs_more_levels_falls_back_and_is_counted(neural_model):
    expected = list(tv.load(neural_model).parse(WORDS))
    deep = sum(validate(encode(own.heads)).levels > 2 for own in expected)
    model = contracting(neural_model, levels=2)
    assert list(model.parse(WORDS)) == expected
    assert 0 < model.counts["too_few_levels"] == deep < len(WORDS)


def test_so_does_one_that_meets_the_limit(run, neural_model):
    command = "evaluate", SAMPLE / "dev.conllu", "--model", neural_model, "--json"
    scores = json.loads(run(*command, "--set=decoder=contraction", "--set=most_arcs=1").out)
    assert scores["too_large"] == len(DEV)
    assert scores["las"] == json.loads(run(*command).out)["las"]


def test_two_planes_give_the_crossing_arcs_that_were_learned(run, tmp_path):
    gold = tree([3, 4, 0, 3, 4], upos="X")
    (tmp_path / "train").write_text(gold.to_conllu() * 8)
    keys = ["crossing=true", "tokenizer_epochs=0", "joined=0", "epochs=60"]
    keys += ["decoder=contraction", "planes=2"]
    files = "--train", tmp_path / "train", "--out", tmp_path / "model"
    assert run("train", "neural", *files, *SMALL_ENCODER, *(f"--set={k}" for k in keys)).status == 0
    model = tv.load(tmp_path / "model")
    first, second = model.parse(gold.forms, k_best=2, probabilities=True)
    assert first.heads == gold.heads != lift(gold.heads)
    for own in (first, second):
        chances = [float(word.misc.removeprefix("HeadProb=")) for word in own.words]
        whole = math.exp(float(noted(own, "log_probability")))
        assert math.prod(chances) == pytest.approx(whole, abs=1e-3)
    (flat,) = contracting(tmp_path / "model", planes=1).parse(gold.forms)
    assert flat.heads == lift(flat.heads)


def test_two_planes_warn_of_a_projective_model_and_give_valid_trees(neural_model):
    with pytest.warns(UserWarning, match="crossing=true"):
        model = contracting(neural_model, planes=2)
    assert_valid("".join(own.to_conllu() for own in model.parse(WORDS)))


def test_a_verb_has_at_most_one_subject():
    def most_subjects(sentence):
        heads = [word.head for word in sentence.words if word.deprel.startswith("nsubj")]
        return max(map(heads.count, heads))

    texts = [["The", "dog", "the", "cat", "sleeps", "."], ["Grapes", "ripen", "."]]
    model = contracting(None, forbid=ONE_SUBJECT)
    free, held = list(tv.load().parse(texts)), list(model.parse(texts))
    assert list(map(most_subjects, free)) == [2, 1]
    assert list(map(most_subjects, held)) == [1, 1]
    assert held[1] == free[1]
    assert not any(model.counts.values())


def test_a_constraint_that_cannot_be_met_falls_back_and_is_counted(neural_model):
    model = contracting(neural_model, require=".* # .*")
    assert list(model.parse(WORDS)) == list(tv.load(neural_model).parse(WORDS))
    assert model.counts["unsatisfied"] == 1


def test_given_heads_are_kept(neural_model):
    (parsed,) = contracting(neural_model).parse(tree([3, 4, None, None]), keep_heads=True)
    assert parsed.heads[:2] == [3, 4]
    assert validate(encode(parsed.heads)).planes == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["planes=2"], "planes=2 needs decoder=contraction"),
        (["decoder=contraction", "levels=0"], "expected levels to be a whole number from 1"),
        (["decoder=contraction", "planes=9"], "expected planes to be a whole number from 1 to 8"),
        (["decoder=contraction", "arc_threshold=2"], "a probability from 0 to 1"),
        (["decoder=contraction", "forbid=(VERB"], "forbid, character 6: expected ')'"),
        (["decoder=contraction", "require=<nsbj"], "unknown relation 'nsbj'; the nearest is"),
    ],
)
def test_mistakes_are_one_line(run, neural_model, keys, message):
    done = run(
        "parse", SAMPLE / "dev.conllu", "--model", neural_model, *(f"--set={k}" for k in keys)
    )
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


def test_without_the_extra_the_parser_says_how_to_install_it(neural_model, monkeypatch):
    monkeypatch.setitem(sys.modules, "pynini", None)
    monkeypatch.setattr("platform.system", lambda: "Linux")
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    with pytest.raises(tv.UserError, match=r"pip install .*\[fst\]"):
        contracting(neural_model)
