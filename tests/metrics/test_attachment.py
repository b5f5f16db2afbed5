import json
import random

import pytest
from udtools import udeval

from tensorvine import UserError, read_conllu
from tensorvine.metrics import AttachmentScores
from tests.conftest import SAMPLE
from tests.sentences import sentence


def assert_equals_udeval(run, gold, predicted):
    ours = json.loads(run("evaluate", gold, "--predicted", predicted, "--json").out)
    files = []
    for path in (gold, predicted):
        with path.open(encoding="utf-8") as stream:
            files.append(udeval.load_conllu(stream, str(path), {"multiple_roots_okay": True}))
    official = udeval.evaluate(*files)
    for name in ("UAS", "LAS", "UPOS"):
        assert ours[name.lower()] == pytest.approx(100 * official[name].f1, abs=1e-9)
    return ours


def test_damaged_trees_score_as_in_udeval(run, tmp_path):
    chance, damaged = random.Random(0), list(read_conllu(SAMPLE / "train.conllu"))
    for own in damaged:
        for word in own.words:
            if word.head and chance.random() < 0.3:
                word.head = own.heads.index(0) + 1
            word.deprel = chance.choice([word.deprel, word.deprel.split(":")[0] + ":sub", "dep"])
            word.upos = chance.choice([word.upos] * 4 + ["X"])
    predicted = tmp_path / "predicted.conllu"
    predicted.write_text("".join(own.to_conllu() for own in damaged))
    scores = assert_equals_udeval(run, SAMPLE / "train.conllu", predicted)
    assert 0 < scores["las"] < scores["uas"] < 100


@pytest.mark.parametrize("settings", [[], ["--set", "k=4"]])
@pytest.mark.slow
def test_a_model_of_ewt_scores_as_in_udeval(run, treebanks, tmp_path, settings):
    train, dev = treebanks / "en_ewt" / "train.conllu", treebanks / "en_ewt" / "dev.conllu"
    model, parsed = tmp_path / "model", tmp_path / "parsed.conllu"
    assert run("train", "vine", "--train", train, "--out", model, *settings).status == 0
    assert run("parse", dev, "--model", model, "--output", parsed).status == 0
    from_file = assert_equals_udeval(run, dev, parsed)
    from_model = json.loads(run("evaluate", dev, "--model", model, "--json").out)
    assert from_model.pop("words_per_second") > 0
    # `parse` copies these columns from its input, and this model predicts neither.
    assert (from_file.pop("feats"), from_file.pop("lemmas")) == (100, 100)
    assert {name: from_model[name] for name in from_model.keys() - {"feats", "lemmas"}} == from_file
    assert from_file["f1"] > 60


def test_the_vine_scores_leave_out_roots_and_punctuation():
    tags, scores = "DET NOUN VERB ADV NOUN PUNCT", AttachmentScores()
    scores.add(sentence(tags, [2, 3, 0, 3, 3, 3]), sentence(tags, [2, 0, 0, 5, 3, 3]))
    found = scores.percentages()
    assert (found["precision"], found["recall"]) == pytest.approx((200 / 3, 50))
    assert (found["f1"], found["uas"]) == pytest.approx((400 / 7, 400 / 6))


def test_punctuation_goes_by_its_characters_in_other_tag_sets():
    scores = AttachmentScores()
    scores.add(sentence("NN VB ...", [2, 0, 2]), sentence("NN VB ...", [2, 0, 1]))
    assert scores.percentages()["f1"] == 100


@pytest.mark.parametrize(
    ("predicted", "message"),
    [
        (sentence("A C", [0, 1]), "found 'c' where the gold sentence has 'b'"),
        (sentence("A", [0]), "found 1 words"),
        (sentence("A B", [0, None]), "HEAD is _"),
    ],
)
def test_sentences_that_cannot_be_compared(predicted, message):
    with pytest.raises(UserError, match=message):
        AttachmentScores().add(sentence("A B", [0, 1]), predicted)
