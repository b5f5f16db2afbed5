import pickle
import shutil
import string
import sys

import pytest
import torch

import tensorvine as tv
from tensorvine.encoders.pretrained import PretrainedEncoder
from tests.conftest import sample_training, training_log

POSITIONS = 40


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    """A tiny model with random weights, whose pieces are letters."""
    transformers = pytest.importorskip("transformers")
    folder = tmp_path_factory.mktemp("bert")
    letters = [*string.ascii_lowercase, *(f"##{letter}" for letter in string.ascii_lowercase)]
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters]
    transformers.BertTokenizer({p: at for at, p in enumerate(pieces)}).save_pretrained(folder)
    config = transformers.BertConfig(
        vocab_size=len(pieces),
        hidden_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
        max_position_embeddings=POSITIONS,
    )
    torch.manual_seed(0)
    transformers.BertModel(config).save_pretrained(folder)
    return folder


def test_a_words_vector_is_the_one_that_transformers_gives_its_first_piece(bert):
    transformers = pytest.importorskip("transformers")
    sentences = [["The", "fox", "slept"], ["Hi", "!"]]
    found = PretrainedEncoder.fetched(str(bert), 0.1).eval()(sentences)
    for words, vectors in zip(sentences, found, strict=True):
        tokenizer = transformers.AutoTokenizer.from_pretrained(bert)
        pieces = tokenizer([words], is_split_into_words=True, return_tensors="pt")
        firsts = [pieces.word_ids().index(at) for at in range(len(words))]
        expected = transformers.AutoModel.from_pretrained(bert)(**pieces).last_hidden_state
        torch.testing.assert_close(vectors[: len(words)], expected[0, firsts])


def test_no_sentence_is_too_long_and_no_word_too_odd(bert):
    words = ["[SEP]", "\u200b", "x" * 90, *["word"] * 10 * POSITIONS]
    encoder = PretrainedEncoder.fetched(str(bert), 0.1).eval()
    copy, vectors = pickle.loads(pickle.dumps(encoder)), encoder([words, ["a"]])
    assert torch.equal(copy([words, ["a"]]), vectors)
    assert vectors.shape == (2, len(words), 32)
    assert (vectors[0].norm(dim=1) > 1).all()


@pytest.mark.parametrize("kind", ["neural", "spans"])
def test_a_model_on_it_learns_and_needs_it_no_more(kind, bert, run, tmp_path):
    copy, folder = shutil.copytree(bert, tmp_path / "bert"), tmp_path / "model"
    settings = [f"--set=encoder={copy}", "--set=epochs=4", "--set=encoder_learning_rate=0.01"]
    assert run(*sample_training(kind, folder), *settings).status == 0
    shutil.rmtree(copy)
    epochs = [entry for entry in training_log(folder) if entry.get("network") == "parser"]
    assert epochs[-1]["loss"] < 0.8 * epochs[0]["loss"]
    if kind == "neural":  # the saved model is the one that was scored
        assert training_log(folder)[-1]["las"] == max(entry["las"] for entry in epochs)
    (sentence,) = tv.load(folder).parse(["word"] * 3 * POSITIONS)
    assert len(sentence) == 3 * POSITIONS


def test_a_missing_package_is_named(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    refused = run(*sample_training("neural", tmp_path / "model"), "--set=encoder=some/model")
    assert refused.status == 2
    assert 'pip install ".[transformers]"' in refused.err
    assert not (tmp_path / "model").exists()
