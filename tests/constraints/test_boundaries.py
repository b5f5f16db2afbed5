import pytest
import torch

import tensorvine as tv
from tensorvine.constraints import BoundaryTagger, Masker, Policies
from tests.conftest import SAMPLE

TREES = list(tv.read_brackets(SAMPLE / "train.ptb"))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_tagger_learns_and_masks_another_model(order):
    tagger = BoundaryTagger(order=order, hidden=24, layers=1)
    optimizer = torch.optim.Adam(tagger.parameters(), 0.02, fused=True)
    for _ in range(60):
        optimizer.zero_grad()
        tagger.loss(TREES).backward()
        optimizer.step()
    assert min(tagger.eval().accuracy(TREES).values()) > 95

    words = [tree.forms for tree in TREES]
    mask = Masker(tagger, Policies(ghp=2), "right")(words).spans("right")
    for row, tree in enumerate(TREES):
        assert all(mask[row, first, last] for _, first, last in tree.phrases)
    lengths = list(map(len, words))
    assert mask.sum() < 0.8 * sum(n * (n + 1) // 2 for n in lengths)
    assert tv.SpanCRF(torch.randn(mask.shape), lengths, mask=mask).max.isfinite().all()


@pytest.mark.parametrize("order", [0, 1, 2])
def test_scores_do_not_depend_on_batch_mates(order):
    tagger = BoundaryTagger(order=order, fast=False).eval()
    alone, together = tagger([["a", "b", "c"]]), tagger([["x"] * 8, ["a", "b", "c"]])
    torch.testing.assert_close([p[0] for p in alone[:3]], [p[1, :3] for p in together[:3]])


def test_bfloat16_is_close_to_float32():
    fast, exact = BoundaryTagger().eval(), BoundaryTagger(fast=False).eval()
    exact.load_state_dict(fast.state_dict())
    torch.testing.assert_close(fast([TREES[0].forms]), exact([TREES[0].forms]), atol=0.01, rtol=0)


def test_brackets_look_the_same_however_they_are_spelled():
    tagger = BoundaryTagger().eval()
    torch.testing.assert_close(
        tagger([["(", "[", "f(x)"]]), tagger([["-LRB-", "-LSB-", "f-LRB-x-RRB-"]])
    )


@pytest.mark.parametrize("sentences", [[], [[]], ["a sentence"], TREES, [[1, 2]]])
def test_what_is_not_a_batch_of_word_lists(sentences):
    with pytest.raises(ValueError, match="each a list of one or more words"):
        BoundaryTagger()(sentences)


def test_float64_weights_and_a_stream_of_trees():
    tagger = BoundaryTagger(hidden=4, buckets=8).double().eval()
    assert tagger.loss(iter(TREES)) == tagger.loss(TREES)
    assert tagger.accuracy(iter(TREES)) == tagger.accuracy(TREES)
