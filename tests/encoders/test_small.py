import pytest
import torch

from tensorvine.encoders.features import KINDS, FeatureEmbedding, commonest_features
from tensorvine.encoders.recurrent import BiLSTM, SmallEncoder, windowed

WORDS = {"the": 500, "The": 50, "walked": 2, "talked": 1, "it's": 3}


def embedding():
    counts = commonest_features(WORDS, 1000)
    return FeatureEmbedding(counts, torch.eye(KINDS + len(counts))).eval()


@pytest.mark.parametrize("width", [1, 8, 16, 17])
def test_windows_give_each_item_its_own_vector_and_its_context(width):
    def encode(sequences):
        """Each item, and how many its window has on each side."""
        assert max(map(len, sequences)) <= width
        rows = [[(item, at, len(own) - 1 - at) for at, item in enumerate(own)] for own in sequences]
        return torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, rows)), batch_first=True)

    sequences = [range(1000 * size, 1001 * size) for size in (*range(1, 60), 9000)]
    for found, items in zip(windowed(encode, sequences, width), sequences, strict=True):
        own, before, after = found[: len(items)].T
        assert own.tolist() == list(items)
        least = torch.arange(len(items)).clamp_max(width // 8)
        assert (before >= least).all()
        assert (after >= least.flip(0)).all()


def test_an_unseen_word_shares_only_the_features_that_it_really_has():
    walked, baked, other = embedding()([["walked", "baked", "中"]])[0]
    assert walked.sum() == KINDS
    assert not walked[:KINDS].any()
    # No capital, three suffixes and the shape.
    assert (baked * walked).sum() == baked[KINDS:].sum() == 5
    assert other[KINDS:].sum() == 1


def test_curly_quotes_are_read_as_straight_ones():
    straight, curly = embedding()([["it's", "it\u2019s"]])[0]
    assert torch.equal(straight, curly)


def test_training_hides_rare_words_more_often():
    hidden = embedding().train()([["the", "talked"]] * 2000)[..., 0].mean(0)
    assert hidden.tolist() == pytest.approx([0.1, 0.55], abs=0.04)


def test_only_the_commonest_features_are_kept():
    assert min(commonest_features(WORDS, 5).values()) >= 550


def test_vectors_do_not_depend_on_batch_mates():
    counts = commonest_features(WORDS, 1000)
    context = BiLSTM(8, 6, 3, 0.2, fast=False, residual=True)
    encoder = SmallEncoder(counts, torch.randn(KINDS + len(counts), 8), context).eval()
    short = ["The", "it's", "walked"]
    for mate in (["the"] * 9, ["the"] * 700):
        torch.testing.assert_close(encoder([mate, short])[1, :3], encoder([short])[0])
