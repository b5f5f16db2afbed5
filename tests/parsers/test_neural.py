import io
import re

import numpy as np
import pytest
import torch

import tensorvine as tv
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.examples import NeuralExamples
from tensorvine.parsers.neural.learning import head_choice_loss
from tensorvine.parsers.neural.network import band_products
from tensorvine.parsers.neural.segmenting import uncovered_gaps
from tensorvine.treebank import lift
from tests.conftest import SAMPLE, SMALL_ENCODER, assert_valid, sample_training, training_log

QUICK = [*SMALL_ENCODER, "--set=tokenizer_epochs=0"]


def tree(heads, **columns):
    relations = ["_" if head is None else "dep" if head else "root" for head in heads]
    words = [tv.Word(f"w{at}", **columns) for at in range(len(heads))]
    return tv.Sentence(words).with_tree(heads, relations)


def trained(run, tmp_path, sentences, *settings):
    path, folder = tmp_path / "train.conllu", tmp_path / "model"
    path.write_text("".join(sentence.to_conllu() for sentence in sentences))
    done = run("train", "neural", "--train", path, "--out", folder, *settings)
    assert done.status == 0, done.err
    return folder


def assert_one_tree(sentence):
    assert sentence.heads.count(0) == 1
    assert lift(sentence.heads) == sentence.heads
    assert all((word.head == 0) == (word.deprel == "root") for word in sentence.words)


@pytest.mark.parametrize("words", [1, 2, 128, 129, 300])
@pytest.mark.parametrize("k", [0, 1, 7, 200])
def test_the_band_holds_the_products_of_the_whole_matrix(words, k):
    dependents, heads = torch.randn(2, 3, words, 5, dtype=torch.float64)
    whole = torch.nn.functional.pad(dependents @ heads.mT, (k, k))
    expected = torch.stack([whole[:, word, word : word + 2 * k + 1] for word in range(words)], 1)
    torch.testing.assert_close(band_products(dependents, heads, k), expected)


@pytest.mark.slow
def test_two_sentences_train_with_the_shipped_config_and_are_learned(run, tmp_path):
    two = list(tv.read_conllu(SAMPLE / "train.conllu"))[:2]
    parser = tv.load(trained(run, tmp_path, two, "--set=tokenizer_epochs=3"))
    text = " ".join(line[9:] for s in two for _, line in s.other_lines if line[:8] == "# text =")
    for found in (parser.parse([sentence.forms for sentence in two]), parser.parse(text)):
        for gold, parsed in zip(two, found, strict=True):
            columns = [
                [(w.form, w.upos, w.head, w.deprel) for w in s.words] for s in (gold, parsed)
            ]
            assert columns[0] == columns[1]


def test_trees_that_the_chart_cannot_hold_train_and_are_counted(run, tmp_path):
    sentences = [
        tree([3, 4, 0, 3]),  # one arc crosses
        tree([0, 1, 2, 3, 4, 1]),  # one is too long
        tree([0, 1, 0]),  # a second root
        tree([None, 0, None]),
        tree([3, 4, None, None]),  # two cross, in a tree that cannot be lifted
        tree([None]),
    ]
    folder = trained(run, tmp_path, sentences, *QUICK, "--set=k=3")
    counts, *epochs = training_log(folder)
    kinds = "lifted_arcs", "long_arcs", "other_summed_heads", "unknown_heads"
    assert [counts[kind] for kind in kinds] == [1, 1, 2, 5]
    assert 0 < epochs[-1]["loss"] < epochs[0]["loss"]


def test_with_crossing_only_the_arcs_past_the_bound_are_left_out():
    examples = NeuralExamples(NeuralConfig(model="neural", k=2, crossing=True))
    counts = examples.add(tree([3, 4, 0, 3, 1]))
    assert +counts == {"long_arcs": 1}
    _, answers = examples.batch([range(1)], torch.device("cpu"))
    assert answers.fitted_heads.tolist() == [[3, 4, 0, 3, -1]]


def test_each_word_chooses_among_the_heads_in_its_reach():
    arcs, root = torch.randn(2, 4, 5, requires_grad=True), torch.randn(2, 4)
    heads, lengths = torch.tensor([[3, 4, 0, -1], [0, 1, -1, -1]]), [4, 2]
    expected = 0
    for row, word in (heads >= 0).nonzero().tolist():
        reach = [head for head in range(lengths[row]) if 0 < abs(head - word) <= 2]
        scores = {0: root[row, word]} | {h + 1: arcs[row, word, 2 + h - word] for h in reach}
        expected += torch.stack([*scores.values()]).logsumexp(0) - scores[int(heads[row, word])]
    found = head_choice_loss(arcs, root, lengths, heads)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(loss, arcs) for loss in (found, expected)))


def test_joined_sentences_keep_their_heads():
    examples = NeuralExamples(NeuralConfig(model="neural"))
    for heads in ([2, 0], [0, None, 1], [0]):
        examples.add(tree(heads))
    forms, answers = examples.batch([range(2), range(2, 3)], torch.device("cpu"))
    assert list(map(len, forms)) == [5, 1]
    assert answers.fitted_heads.tolist() == [[2, 0, 0, -1, 3], [0, -1, -1, -1, -1]]
    assert answers.inside.sum(1).tolist() == [5, 1]


def test_columns_that_the_treebank_lacks_are_left_alone(run, tmp_path):
    bare = [sentence.with_tree([2, 0], ["_", "_"]) for sentence in [tree([2, 0])] * 2]
    parser = tv.load(trained(run, tmp_path, bare, *QUICK))
    (parsed,) = parser.parse(tree([None, None], upos="X", xpos="y"))
    assert [(w.upos, w.xpos, w.head, w.deprel) for w in parsed.words] == [
        ("X", "y", 2, "_"),
        ("X", "y", 0, "_"),
    ]
    with pytest.raises(tv.UserError, match="no tokenizer for raw text"):
        list(parser.parse("Some text."))


def test_the_input_s_tags_and_heads_change_nothing(neural_model):
    parser, gold = tv.load(neural_model), list(tv.read_conllu(SAMPLE / "dev.conllu"))
    for one, other in zip(parser.parse(gold), parser.parse([s.forms for s in gold]), strict=True):
        assert [(w.upos, w.head, w.deprel) for w in one.words] == [
            (w.upos, w.head, w.deprel) for w in other.words
        ]
    assert gold == list(tv.read_conllu(SAMPLE / "dev.conllu"))


@pytest.mark.parametrize("k", [1, 4, 64, "none"])
def test_every_sentence_gets_one_tree_inside_the_bound(k, neural_model):
    words = re.findall(r"^\d+\t(\S+)", (SAMPLE / "train.conllu").read_text(), re.MULTILINE) * 3
    sentences = [words[:size] for size in (1, 2, 30, 129, 400)]
    for sentence in tv.load(neural_model, overrides={"k": k}).parse(sentences):
        assert_one_tree(sentence)
        longest = max(abs(head - at) if head else 0 for at, head in enumerate(sentence.heads, 1))
        assert k == "none" or longest <= k


def test_without_single_root_a_tight_bound_leaves_fragments(neural_model):
    parser = tv.load(neural_model, overrides={"k": 2, "single_root": False})
    (sentence,) = parser.parse(["The", "fox", "slept", "."] * 5)
    assert sentence.heads.count(0) > 1


def test_the_oracle_is_the_nearest_tree(neural_model):
    parser = tv.load(neural_model, overrides={"k": 3}).parser
    assert parser.oracle(tree([3, 4, 0, 3])).heads == [3, 3, 0, 3]
    assert parser.oracle(tree([0, 1, 2, 3, 1])).heads[:4] == [0, 1, 2, 3]


def test_fragments_end_where_no_arc_passes():
    gaps = uncovered_gaps(np.array([2, 0, 2, 0, 7, 7, 0]))
    assert np.flatnonzero(gaps).tolist() == [2, 3]
    assert uncovered_gaps(np.array([0])).size == 0


@pytest.mark.parametrize("boundaries", ["tagger", "vine", "both"])
def test_text_tokens_and_conllu_give_one_valid_file(boundaries, run, neural_model, tmp_path):
    text = "The fox slept. It ran home!\n\nNo stop here\n"
    (tmp_path / "a.txt").write_text(text)
    files = [tmp_path / "a.txt", tmp_path / "a.txt"]
    settings = ["--model", neural_model, f"--set=boundaries={boundaries}"]
    out = run("parse", *files, *settings).out
    assert_valid(out)
    for form, start, end in re.findall(r"^\S+\t(\S+)\t.*TokenRange=(\d+):(\d+)", out, re.MULTILINE):
        assert text[int(start) : int(end)] == form
    assert "".join(re.findall("# text = (.*)", out)).replace(" ", "") == "".join(text.split()) * 2

    tokens = run("parse", *files, *settings, "--from", "tokens").out
    assert (
        re.findall("# text = (.*)", tokens) == [text.split("\n", maxsplit=1)[0], "No stop here"] * 2
    )
    assert re.findall("# sent_id = (.*)", tokens) == ["1", "2", "3", "4"]
    assert "\tslept.\t" in tokens


def test_bad_bytes_in_text_are_placed_or_skipped(run, neural_model, tmp_path):
    path = tmp_path / "latin.txt"
    path.write_bytes(b"Good.\n\nMore\ncaf\xe9.\n\nEnd.\n")
    refused = run("parse", path, "--model", neural_model)
    assert (refused.status, "latin.txt:4: byte 0xe9" in refused.err) == (2, True)
    skipped = run("parse", path, "--model", neural_model, "--skip-invalid")
    assert re.findall("# text = (.*)", skipped.out) == ["Good.", "End."]
    assert "skipped 1" in skipped.err


def test_int8_storage_is_small_and_close(run, tmp_path, neural_model):
    run(*sample_training("neural", tmp_path), "--set=storage=int8")
    small, large = (next(folder.glob("weights-*")) for folder in (tmp_path, neural_model))
    assert small.stat().st_size < 0.4 * large.stat().st_size
    both = (tv.load(f, overrides={"precision": "float32"}) for f in (tmp_path, neural_model))
    ours, exact = (loaded.parser._network.state_dict() for loaded in both)
    for name, part in exact.items():
        assert (ours[name] - part).abs().max() <= part.abs().max() / 250


def test_loading_leaves_the_random_state_alone(neural_model):
    before = torch.get_rng_state()
    list(tv.load(neural_model).parse("Some text."))
    assert torch.equal(before, torch.get_rng_state())


def test_sentences_that_lack_an_id_or_text_get_them(run, neural_model, tmp_path):
    own = tree([0])
    own.other_lines = [(0, "# sent_id = mine")]
    (tmp_path / "bare").write_text("".join(s.to_conllu() for s in (tree([0, 1]), own, tree([0]))))
    out = run("parse", tmp_path / "bare", "--model", neural_model).out
    assert_valid(out)
    assert re.findall("# sent_id = (.*)", out) == ["1", "mine", "3"]
    parsed = tv.load(neural_model).parse(tv.read_conllu(tmp_path / "bare"))
    assert "".join(sentence.to_conllu() for sentence in parsed) == out


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "not NoneType"),
        (SAMPLE / "dev.conllu", "not PosixPath"),
        (b"Some text.", "not bytes"),
        (io.StringIO("Some text."), "not StringIO"),
        (["One text.", "Another."], "as one string, a list of texts to `pipe`"),
        ("Good.\nBad \ud83d.", "<string>:2: U\\+D83D is half"),
        (tv.Sentence([tv.Word("a"), tv.Word(3)]), "word 2: expected form and misc to be strings"),
    ],
)
def test_what_cannot_be_parsed_is_named(given, message, neural_model):
    with pytest.raises(tv.UserError, match=message):
        list(tv.load(neural_model).parse(given))


def test_a_dev_sentence_too_long_to_parse_is_refused_before_training(run, tmp_path):
    (tmp_path / "dev").write_text(tree(list(range(2100))).to_conllu())
    done = run(
        *sample_training("neural", tmp_path / "m"), "--set=k=none", "--dev", tmp_path / "dev"
    )
    assert (done.status, "dev:1: a sentence of 2100 words" in done.err) == (2, True)
    assert "epoch" not in done.err
