"""Lemmas and features in the `neural` model, and fine-tuning it."""

import itertools
import json
import re
import shutil

import pytest
import torch

import tensorvine as tv
from tensorvine.cli import main
from tensorvine.inference.model import read_model
from tensorvine.parsers.neural.fine_tuning import grown_network
from tensorvine.parsers.neural.morphology import Morphology, PredictedColumns
from tensorvine.parsers.neural.network import NeuralVocabularies
from tests.conftest import ROOT, SAMPLE, SMALL_ENCODER, training_log

FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1"
QUICK = [*SMALL_ENCODER, "--set=tokenizer_epochs=0"]


def clause(noun, verb, *, plural, relation="nsubj", tag="NOUN", feature="Number"):
    number = f"{feature}={'Plur' if plural else 'Sing'}"
    return tv.Sentence(
        [
            tv.Word("the", "the", "DET", "_", "_", 2, "det"),
            tv.Word(noun + "s" * plural, noun, tag, "_", number, 3, relation),
            tv.Word(verb + "ed", verb, "VERB", "_", "Mood=Ind|Tense=Past", 0, "root"),
        ]
    )


def clauses(nouns, verbs, **columns):
    choices = itertools.product(nouns.split(), verbs.split(), [False, True])
    return [clause(noun, verb, plural=plural, **columns) for noun, verb, plural in choices]


def written(path, sentences):
    path.write_text("".join(own.to_conllu() for own in sentences))
    return path


@pytest.fixture(scope="module")
def treebank(tmp_path_factory):
    trees = clauses("cat dog bird cow hen goat lamb", "walk jump bark")
    return written(tmp_path_factory.mktemp("morphology") / "train.conllu", trees)


@pytest.fixture(scope="module")
def folder(treebank):
    out = treebank.parent / "model"
    with pytest.raises(SystemExit, match="0"):
        main(["train", "neural", "--train", str(treebank), "--out", str(out), *QUICK])
    return out


def test_new_words_get_every_column(folder):
    gold = clauses("frog", "croak")
    assert [s.words for s in tv.load(folder).parse([s.forms for s in gold])] == [
        s.words for s in gold
    ]


@pytest.mark.parametrize(
    ("replace", "lemmas", "feats"),
    [
        ([], "_ kitten _", "_ _ Own=Yes"),
        (["--replace=lemma"], "the cat walk", "_ _ Own=Yes"),
        (["--replace=feats,lemma"], "the cat walk", "_ Number=Plur Mood=Ind|Tense=Past"),
    ],
)
def test_a_sentence_s_own_columns_stay_unless_replaced(
    run, folder, tmp_path, replace, lemmas, feats
):
    own = tv.Sentence(
        [tv.Word("the"), tv.Word("cats", "kitten"), tv.Word("walked", feats="Own=Yes")]
    )
    path = written(tmp_path / "in.conllu", [own, tv.Sentence(list(map(tv.Word, own.forms)))])
    assert run("parse", path, "--model", folder, "--output", tmp_path / "out", *replace).status == 0
    first, second = tv.read_conllu(tmp_path / "out")
    assert ([w.lemma for w in first], [w.feats for w in first]) == (lemmas.split(), feats.split())
    assert second.words == clause("cat", "walk", plural=True).words


def test_only_a_predicted_column_can_be_replaced(folder):
    with pytest.raises(tv.UserError, match="expected to replace lemma or feats, found 'upos'"):
        list(tv.load(folder).parse(["cats"], replace="upos"))
    with pytest.raises(tv.UserError, match="does not predict lemma"):
        list(tv.load(FORMAT_1 / "neural").parse(["cats"], replace="lemma"))


def test_evaluate_hides_the_gold_columns(run, folder, tmp_path):
    gold = clause("cat", "walk", plural=True)
    gold.words[1].lemma, gold.words[1].feats = "kitten", "Number=Dual"
    done = run("evaluate", written(tmp_path / "gold.conllu", [gold]), "--model", folder, "--json")
    scores = json.loads(done.out)
    assert scores["feats"] == scores["lemmas"] == pytest.approx(200 / 3)


def test_thousands_of_bundles_train(run, tmp_path):
    bundles = ["A={}|B={}|C={}".format(*own) for own in itertools.product(range(13), repeat=3)]
    words = [tv.Word(f"w{at}", "_", "X", "_", own, 0, "root") for at, own in enumerate(bundles)]
    path = written(tmp_path / "train.conllu", (tv.Sentence([word]) for word in words))
    done = run(
        "train", "neural", "--train", path, "--out", tmp_path / "m", *QUICK, "--set=epochs=1"
    )
    assert done.status == 0, done.err
    ((word,),) = tv.load(tmp_path / "m").parse(["w7"])
    assert (word.feats in bundles, word.lemma) == (True, "_")


def test_a_split_word_has_its_morphology_on_its_first_part(folder):
    morphology = Morphology(read_model(folder, None)[1].vocabularies, [])
    feats = ["Number=Sing|VerbForm=Ger", "Number=Plur"]
    found = PredictedColumns(["NOUN", "X"], ["_", "_"], feats, [0, 1], ["root", "goeswith"])
    first, second = morphology.filled(tv.Sentence([tv.Word("cat"), tv.Word("nap")]), found, ())
    assert (first.feats, second.feats, second.lemma) == (
        "Number=Sing|Typo=Yes|VerbForm=Ger",
        "_",
        "_",
    )


@pytest.mark.parametrize("is_older", [False, True])
def test_a_grown_network_starts_with_the_earlier_one_s_scores(folder, is_older):
    model = FORMAT_1 / "neural" if is_older else folder
    config, state = read_model(model, {"precision": "float32"})
    before = NeuralVocabularies.of(state)
    names = NeuralVocabularies._make([*own, "NEW\tNew=Yes"] for own in before)
    grown = grown_network(config, state, names, {"Zebras": 5, "cats": 1}).eval()
    old = tv.load(model, overrides={"precision": "float32"}).parser._network
    assert len(grown.encoder.embedding.features) > len(old.encoder.embedding.features)

    def scores(network):
        roles = network([["the", "Zebras", "walked"]])
        relations = network.relation_scores(roles, torch.tensor([[2, 3, 0]]))
        arcs = network.arc_scores(roles)
        return [*network.tag_scores(roles), network.analysis_scores(roles), relations, *arcs]

    for ours, theirs in zip(scores(grown), scores(old), strict=True):
        torch.testing.assert_close(ours[..., : theirs.shape[2]], theirs)


def test_fine_tuning_adds_tags_relations_and_features_and_keeps_the_old(run, folder, tmp_path):
    new = clauses("Robot Droid", "walk jump", relation="agent", tag="MACHINE", feature="Count")
    path = written(tmp_path / "new.conllu", [*new, *clauses("cat dog bird cow", "walk")] * 4)
    options = "--set=tokenizer_epochs=0", "--set=learning_rate=0.005", "--set=epochs=6"
    done = run(
        "train", "neural", "--init", folder, "--train", path, "--out", tmp_path / "m", *options
    )
    assert done.status == 0, done.err
    model, gold = tv.load(tmp_path / "m"), [new[1], clause("goat", "bark", plural=True)]
    assert [own.words for own in model.parse([own.forms for own in gold])] == [
        s.words for s in gold
    ]
    assert model.config.hidden == 24


@pytest.mark.parametrize("tokenizer_epochs", [0, 1])
def test_the_bundled_model_is_fine_tuned_with_its_tokenizer(run, tmp_path, tokenizer_epochs):
    path = written(tmp_path / "new.conllu", clauses("cat", "walk"))
    options = "--set=epochs=1", f"--set=tokenizer_epochs={tokenizer_epochs}"
    done = run("train", "neural", "--init=en", "--train", path, "--out", tmp_path / "m", *options)
    assert done.status == 0, done.err
    (parsed,) = tv.load(tmp_path / "m").parse("She didn't feed the cats.")
    assert (parsed.heads, parsed.words[5].lemma) == ([4, 4, 4, 0, 6, 4, 4], "cat")


@pytest.mark.parametrize(
    ("kind", "options", "problem"),
    [
        ("neural", ["--init=en", "--set=hidden=32"], "hidden=160, which fine-tuning cannot change"),
        ("neural", ["--init", FORMAT_1 / "vine"], "a vine model, and the config trains neural"),
        ("neural", ["--init=nowhere"], "nowhere: no such folder"),
        ("vine", ["--init", FORMAT_1 / "vine"], "a vine model cannot be fine-tuned"),
        ("neural", ["--text", SAMPLE / "dev.conllu"], "dev.conllu: --text takes raw text"),
        ("vine", ["--text", ROOT / "LICENSE"], "no tokenizer to learn from --text"),
        ("neural", ["--text", ROOT / "LICENSE", *QUICK], "tokenizer_epochs=0 trains none"),
    ],
)
def test_what_cannot_be_started_from_is_refused(run, treebank, tmp_path, kind, options, problem):
    done = run("train", kind, "--train", treebank, "--out", tmp_path / "m", *options)
    assert (done.status, problem in done.err) == (2, True), done.err


def test_a_run_resumes_only_from_the_same_model_and_lemmas(
    run, folder, treebank, tmp_path, monkeypatch
):
    command = "train", "neural", "--train", treebank, "--out", tmp_path, *QUICK, "--set=epochs=1"
    with monkeypatch.context() as patch:
        patch.setattr("tensorvine.training.checkpoints.remove", lambda _: None)
        run(*command, "--init", folder)
    assert "give the same --init" in run(*command, "--resume").err
    changed = tmp_path / "changed.conllu"
    changed.write_text(treebank.read_text().replace("\tcats\tcat\t", "\tcats\tkitten\t"))
    command_there = [changed if own == treebank else own for own in command]
    assert "had other lemmas" in run(*command_there, "--resume", "--init", folder).err
    assert run(*command, "--resume", "--init", folder).status == 0


def test_a_run_from_before_morphology_resumes_without_it(run, tmp_path):
    older = shutil.copytree(FORMAT_1 / "neural-checkpoint", tmp_path / "run")
    keys = ["embedding=8", "hidden=8", "layers=1", "features=50", "epochs=3", "tokenizer_epochs=1"]
    files = "--train", older / "train.conllu", "--out", older
    before = training_log(older)
    done = run("train", "neural", *files, "--resume", *(f"--set={key}" for key in keys))
    assert done.status == 0, done.err
    assert training_log(older)[: len(before)] == before
    config = tv.load(older).config
    assert (config.morphology, config.dropout) == (False, 0.25)


def test_training_says_where_it_stands_and_what_it_scores(run, tmp_path):
    files = "--train", SAMPLE / "train.conllu", "--dev", SAMPLE / "dev.conllu", "--out", tmp_path
    err = run("train", "neural", *files, *QUICK, "--set=epochs=2", "--set=tokenizer_epochs=1").err
    first = r"parser: epoch 1/2, loss [\d.]+; dev, on gold tokens: upos .*; [\d.]+ s, about .* left"
    assert re.search(f"^{first}$", err, re.MULTILINE)
    assert re.search(r"epoch 2/2.* keeping epoch \d$", err, re.MULTILINE)
    assert re.search("tokenizer: epoch 1/1.*; dev, on raw text: words", err)
    assert re.search("^dev, on gold tokens: uas", err, re.MULTILINE)
