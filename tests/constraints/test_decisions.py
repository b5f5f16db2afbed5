import math
from functools import cache
from itertools import product

import pytest
import torch

import tensorvine as tv
from tensorvine.constraints import Decisions, HeadScores, HeadTagger, Thresholds
from tensorvine.constraints.decisions import threshold_for
from tensorvine.constraints.heads import gold_answers
from tests.conftest import SAMPLE
from tests.enumeration import all_parses


def every_decision(words):
    """Each word is free or a root, or has a neighbour as its head."""
    choices = (
        [-1, 0, *(head for head in (word - 1, word + 1) if 1 <= head <= words)]
        for word in range(1, words + 1)
    )
    heads = torch.tensor(list(product(*choices)))
    return Decisions(heads, torch.rand(heads.shape).where(heads >= 0, 0))


def surest_first(heads, confidence, parses):
    """The reference: a decision is kept if some parse has it and the surer ones that were kept."""
    kept = [-1] * len(heads)
    for word in sorted(range(len(heads)), key=lambda word: -confidence[word]):
        if left := [parse for parse in parses if parse[word] == heads[word]]:
            parses, kept[word] = left, heads[word]
    return kept


@pytest.mark.parametrize("single_root", [True, False])
@pytest.mark.parametrize(("words", "k"), [(1, 1), (2, 1), (5, 1), (5, 2), (5, 3), (5, None)])
def test_relaxing_drops_the_least_confident_and_no_more(words, k, single_root):
    decided = every_decision(words)
    parses = all_parses(words, k or words, single_root)
    rows = zip(decided.heads.tolist(), decided.confidence.tolist(), strict=True)
    found = decided.relaxed(k, single_root=single_root)
    assert found.heads.tolist() == [surest_first(*row, parses) for row in rows]
    assert torch.equal(found.confidence > 0, found.heads >= 0)


@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_relaxing_long_padded_sentences_leaves_a_parse_and_could_keep_no_more(k):
    lengths = torch.randint(1, 25, (60,))
    chances = torch.rand(3, 60, 24) * torch.tensor([0.6, 1, 1])[:, None, None]
    decided = Thresholds(root=0.5, left=0.3, right=0.3).decide(HeadScores(*chances, lengths))

    def parses(decisions):
        scores = decisions.mask(torch.zeros(60, 24, 2 * k + 1), torch.zeros(60, 24))
        return tv.VineCRF(*scores, lengths, single_root=True).max == 0

    kept = decided.relaxed(k, single_root=True)
    assert parses(kept).all()
    dropped = decided.heads != kept.heads
    assert dropped.any()
    for word in range(24):
        more = decided.only(~dropped | (torch.arange(24) == word))
        assert torch.equal(parses(more), ~dropped[:, word])


@pytest.mark.parametrize("dense", [True, False])
def test_a_mask_leaves_the_parses_that_agree(dense):
    decided = every_decision(4)
    batch = len(decided.heads)
    scores = decided.mask(
        torch.zeros(batch, 4, 4 if dense else 7), torch.zeros(batch, 4), dense=dense
    )
    vine = (tv.VineCRF.from_dense if dense else tv.VineCRF)(*scores, single_root=True)
    parses = torch.tensor(all_parses(4, 3, True))
    heads = decided.heads[:, None]
    agreeing = ((heads == parses) | (heads < 0)).all(2).sum(1)
    assert vine.log_partition.exp().round().tolist() == agreeing.tolist()


def test_a_word_takes_its_likeliest_answer_that_passes_and_is_inside_the_sentence():
    root = torch.tensor([[0.1, 0.7, 0.95, math.nan, 1]])
    left = torch.tensor([[1.0, 0.8, 0.90, 0.5, 1]])
    right = torch.tensor([[0.6, 0.85, 0.0, 1.0, 1]])
    scores = HeadScores(root, left, right, torch.tensor([4]))
    assert Thresholds(root=0.5, left=0.5, right=0.5).decide(scores).heads.tolist() == [
        [2, 3, 0, -1, -1]
    ]
    assert Thresholds(left=0.5, right=0.9).decide(scores).heads.tolist() == [[-1, 1, 2, -1, -1]]
    assert Thresholds(root=1).decide(scores).heads.tolist() == [[-1] * 5]


@pytest.mark.parametrize("value", [-0.1, 1.5, math.nan, "high"])
def test_a_threshold_out_of_range_is_refused(value):
    with pytest.raises(ValueError, match="expected left to be a number from 0 to 1"):
        Thresholds(left=value)


@pytest.mark.parametrize("precision", [0.6, 0.8, 0.9, 1.0])
def test_a_tuned_threshold_is_the_lowest_that_is_precise_enough(precision):
    chances = (torch.rand(400) * 50).round() / 50  # with ties
    answers = torch.rand(400) < 0.97 * chances
    enough = [
        least
        for least in [0.5, *chances[chances > 0.5].unique().tolist()]
        if answers[chances > least].double().mean() >= precision
    ]
    assert threshold_for(precision, chances, answers) == min(enough, default=1)


def test_gold_answers_tell_a_first_word_that_is_the_root_from_one_with_a_left_head():
    assert gold_answers([[0, 1, 4, 1], [2, 0]]).int().tolist() == [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]],
        [[0, 0, 1], [1, 0, 0], [0, 0, 0], [0, 0, 0]],
    ]


@cache
def sample():
    trees = list(tv.read_conllu(SAMPLE / "train.conllu"))
    return trees, [tree.forms for tree in trees], [[w.upos for w in tree.words] for tree in trees]


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_tagger_learns_its_training_set(order):
    trees, words, tags = sample()
    tagger = HeadTagger(order=order, hidden=16, layers=1, buckets=512)
    optimizer = torch.optim.Adam(tagger.parameters(), 0.02)
    for _ in range(40):
        optimizer.zero_grad()
        tagger.loss(trees).backward()
        optimizer.step()
    gold = gold_answers([tree.known_heads() for tree in trees])
    found = tagger.eval()(words, tags).possible() > 0.5
    assert (found & gold).sum() > 0.85 * (found | gold).sum()


def test_the_tagger_reads_tags_and_not_its_batch_mates():
    _, words, tags = sample()
    tagger = HeadTagger(hidden=8, buckets=64, fast=False).eval()
    alone = tagger(words[:1], tags[:1]).root[0]
    beside = tagger([words[0], ["a"] * 600], [tags[0], ["X"] * 600]).root
    assert beside.shape == (2, 600)
    assert torch.allclose(beside[0, : len(alone)], alone, atol=1e-6)
    assert not torch.allclose(tagger(words[:1], [["X"] * len(alone)]).root[0], alone, atol=1e-6)
    with pytest.raises(ValueError, match="a list of tags for each sentence"):
        tagger(words[:1], [["X"]])
