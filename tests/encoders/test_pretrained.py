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
LETTERS = [*string.ascii_lowercase, *(f"##{letter}" for letter in string.ascii_lowercase)]
PIECES = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *LETTERS]
LAYERS = {"num_hidden_layers": 1, "num_attention_heads": 2}
BERT = {"hidden_size": 32, "intermediate_size": 32, **LAYERS}
XLNET = {"d_model": 32, "d_inner": 32, "n_layer": 1, "n_head": 2}
T5 = {"d_model": 32, "d_ff": 32, "d_kv": 16, "num_layers": 1, "num_heads": 2}
LED = {"d_model": 32, "encoder_layers": 1, "decoder_layers": 1, "attention_window": 32}


def tiny_model(folder, kind, **sizes):
    """Save a model with random weights, whose pieces are letters."""
    transformers = pytest.importorskip("transformers")
    (folder / "vocab.txt").write_text("\n".join(PIECES))
    transformers.BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    config = transformers.AutoConfig.for_model(kind, vocab_size=len(PIECES), **sizes)
    torch.manual_seed(0)
    transformers.AutoModel.from_config(config).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bert")
    return tiny_model(folder, "bert", max_position_embeddings=POSITIONS, **BERT)


def rebuilt(encoder, description):
    copy = PretrainedEncoder.described(description, 0.1).eval()
    copy.load_state_dict(encoder.state_dict())
    return copy


@pytest.mark.parametrize(
    ("kind", "sizes", "width"),
    [
        ("xlnet", XLNET, 250),
        ("t5", T5, 250),
        ("t5", {**T5, "max_position_embeddings": None}, 250),
        ("t5", {**T5, "max_position_embeddings": 10**30}, 250),
        ("led", {**LED, "max_encoder_position_embeddings": 64}, 64 - 6),
        ("mpt", {"d_model": 32, "n_layers": 1, "n_heads": 2, "max_seq_len": 32}, 32 - 6),
    ],
    ids=["minus one", "missing", "none", "huge", "led", "mpt"],
)
def test_windows_are_as_wide_as_the_model_allows(kind, sizes, width, tmp_path):
    encoder = PretrainedEncoder.fetched(str(tiny_model(tmp_path, kind, **sizes)), 0.1).eval()
    copy = rebuilt(encoder, encoder.description())
    assert encoder._width == copy._width == width
    first, second = (copy([[word, *"a" * 300]])[0] for word in "bc")
    assert first.shape == (301, 32)
    assert not torch.equal(first[10], second[10])


def test_a_stored_model_that_learned_from_single_pieces_goes_on_reading_them(tmp_path):
    encoder = PretrainedEncoder.fetched(str(tiny_model(tmp_path, "xlnet", **XLNET)), 0.1).eval()
    older = rebuilt(encoder, encoder.description()[:2])
    assert (encoder._width, older._width, len(older.description())) == (250, 1, 2)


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
    settings += ["--set=valid=false"] * (kind == "neural")  # as the epochs are scored
    assert run(*sample_training(kind, folder), *settings).status == 0
    shutil.rmtree(copy)
    epochs = [entry for entry in training_log(folder) if entry.get("network") == "parser"]
    assert epochs[-1]["loss"] < 0.8 * epochs[0]["loss"]
    if kind == "neural":  # the saved model is the one that was scored
        assert training_log(folder)[-1]["las"] == max(entry["las"] for entry in epochs)
        tuned = tmp_path / "tuned"
        assert run(*sample_training(kind, tuned), "--init", folder, "--set=epochs=1").status == 0
        assert training_log(tuned)[-1]["upos"] > training_log(folder)[-1]["upos"] - 10
    (sentence,) = tv.load(folder).parse(["word"] * 3 * POSITIONS)
    assert len(sentence) == 3 * POSITIONS


def test_a_missing_package_is_named(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    refused = run(*sample_training("neural", tmp_path / "model"), "--set=encoder=some/model")
    assert refused.status == 2
    assert 'pip install ".[transformers]"' in refused.err
    assert not (tmp_path / "model").exists()


def test_a_transformers_that_needs_a_newer_torch_is_one_line(bert, run, tmp_path, monkeypatch):
    description = PretrainedEncoder.fetched(str(bert), 0.1).description()
    monkeypatch.setattr("transformers.is_torch_available", lambda: False)
    refused = run(*sample_training("neural", tmp_path / "model"), f"--set=encoder={bert}")
    assert refused.status == 2
    assert "needs a newer torch than" in refused.err.splitlines()[-1]
    with pytest.raises(tv.UserError, match="needs a newer torch than"):
        PretrainedEncoder.described(description, 0.1)
