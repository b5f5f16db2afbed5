"""Each policy against a plain loop, and the paper's bounds against the kernel's own counts."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine.charts.grammar import cpu
from tensorvine.constraints import Policies, Ratios

sides = st.sampled_from(["left", "right"])


def random_ratios(lengths, seed=0, shift=0.0):
    generator = torch.Generator().manual_seed(seed)
    values = 3 * torch.randn(3, len(lengths), max(lengths), generator=generator) + shift
    values[:, torch.arange(max(lengths)) >= torch.tensor(lengths)[:, None]] = math.nan
    return Ratios(*values, torch.tensor(lengths))


batches = st.builds(
    random_ratios, st.lists(st.integers(1, 14), min_size=1, max_size=4), st.integers(0, 99)
)


def check(policies, ratios, side, reference):
    """`reference` takes the inner words' begin and end ratios, and gives the words left open."""
    mask = policies.mask(ratios, side)
    for row, length in enumerate(ratios.lengths.tolist()):
        inner = [{w: part[row, w].item() for w in range(1, length - 1)} for part in ratios[:2]]
        begin, end = reference(*inner, length)
        assert mask.begin[row].nonzero()[:, 0].tolist() == sorted({0, *begin})
        assert mask.end[row].nonzero()[:, 0].tolist() == sorted({length - 1, *end})
        assert mask.unary[row].sum() == length


@given(batches, sides, st.sampled_from([-1, 0, 2.5]))
def test_global_high_precision(ratios, side, threshold):
    def reference(*inner):
        return ([w for w, ratio in each.items() if ratio <= threshold] for each in inner[:2])

    check(Policies(ghp=threshold), ratios, side, reference)


@given(batches, sides, st.sampled_from([0, 0.3, 0.5, 0.95, 1]))
def test_sentence_high_precision(ratios, side, fraction):
    def kept(inner):
        doubted = sorted((w for w in inner if inner[w] > 0), key=inner.get, reverse=True)
        return inner.keys() - doubted[: int(fraction * len(doubted) + 0.5)]

    check(Policies(hp=fraction), ratios, side, lambda begin, end, _: (kept(begin), kept(end)))


@given(batches, sides, st.sampled_from([0, 0.5, 1, 2, 4, 100]))
def test_quadratic(ratios, side, factor):
    def reference(begin, end, length):
        opened = {0}, {length - 1}
        for _, kind, word in sorted(
            (r, k, w) for k, each in enumerate((begin, end)) for w, r in each.items()
        ):
            opened[kind].add(word)
            if sum(b < e for b in opened[0] for e in opened[1]) > factor * length:
                opened[kind].remove(word)
                break
        return opened

    check(Policies(quad=factor), ratios, side, reference)


@given(batches, sides, st.sampled_from([0, 1, 3, 100]))
def test_linear(ratios, side, size):
    def reference(begin, end, _):
        if side == "left":
            return sorted(begin, key=begin.get)[:size], end
        return begin, sorted(end, key=end.get)[:size]

    check(Policies(linear=size), ratios, side, reference)


@given(batches, sides)
def test_unions_and_loosening(ratios, side):
    settings = {"ghp": 1.0, "hp": 0.8, "quad": 2, "linear": 3, "unary": 0.5}
    masks = [Policies(**{name: value}).mask(ratios, side) for name, value in settings.items()]
    union = Policies(**settings).mask(ratios, side)
    torch.testing.assert_close(union, masks[0] & masks[1] & masks[2] & masks[3] & masks[4])
    assert torch.equal(union.unary, ratios.unary <= 0.5)
    torch.testing.assert_close(Policies(**settings).looser().mask(ratios, side) & union, union)


def visited(policies, words, side, shift):
    """The cells and midpoints visited, under a grammar that fills every cell that it may."""
    rules = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]
    rules = rules if side == "left" else [[parent, b, a] for parent, a, b in rules]
    mask = policies.mask(random_ratios([words], words, shift), side)
    layer = tv.GrammarCRF(
        tv.Grammar(2, rules, incomplete=1, binarisation=side),
        torch.zeros(1, words, 1),
        binary=torch.zeros(4),
        root=torch.zeros(1),
        mask=mask,
    )
    assert layer.max.item() == 0
    work = cpu.work(layer._inputs.scores(), layer._frame)
    cells = mask.cells(side)[0].triu(1)
    partial, opened = (cells == tv.Cell.PARTIAL).sum(), (cells == tv.Cell.OPEN).sum()
    assert work.cells == words + partial + opened
    return work.cells.item(), work.midpoints.item(), partial.item(), opened.item()


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("shift", [-10, 0])
@pytest.mark.parametrize("words", [10, 100, 400])
def test_the_bounds_hold_in_the_kernel(side, shift, words):
    _, midpoints, partial, opened = visited(Policies(quad=4), words, side, shift)
    assert opened <= 4 * words
    # Theorem 1 gives a partial cell one midpoint, and theorem 2 follows.
    assert partial <= midpoints <= partial + opened * words <= 4.5 * words**2
    cells, midpoints, *_ = visited(Policies(linear=5), words, side, shift)
    assert cells <= 7 * words
    assert midpoints <= 6 * 6 * words


def test_without_a_policy_the_same_count_is_cubic():
    assert visited(Policies(), 100, "left", 0)[1] == math.comb(101, 3)


def test_masks_are_made_on_the_scores_device():
    ratios = Ratios(*(part.to("meta") for part in random_ratios([5, 3])))
    mask = Policies(ghp=1, hp=0.5, quad=2, linear=2, unary=1).mask(ratios, "left")
    assert all(part.is_meta for part in (*mask, mask.spans("left")))


def test_wrong_settings_and_scores():
    with pytest.raises(ValueError, match="hp to be a number from 0 to 1, got 2"):
        Policies(hp=2)
    ratios = random_ratios([4])
    with pytest.raises(ValueError, match=r"end of shape \[1, 4\]"):
        Policies().mask(ratios._replace(end=ratios.end[:, :3]), "left")
