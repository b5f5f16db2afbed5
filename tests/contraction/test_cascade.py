import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorvine import UserError, VineCRF
from tensorvine.contraction import Cascade, LimitError, count
from tensorvine.contraction.openfst import Budget
from tests.contraction import reference
from tests.enumeration import is_projective_forest

pytest.importorskip("pynini")

seeds = st.integers(0, 10**6)


def drawn(seed, words, slots=None, forbidden=0.0, scale=1.0):
    draw = np.random.default_rng(seed)
    scores = draw.normal(size=(words, (slots or words) + 1)) * scale
    scores[draw.random(scores.shape) < forbidden] = -math.inf
    return scores[:, 1:], scores[:, 0]


def assert_same(parses, expected):
    assert [parse.score for parse in parses] == pytest.approx([s for s, _ in expected], abs=1e-5)
    assert [parse.heads for parse in parses] == [heads for _, heads in expected]


def test_counts_are_the_papers_and_exact_past_a_floats_digits():
    assert (count(10), count(20)) == (246_675, 16_332_922_290_300)
    for n in (*range(1, 9), 26):
        assert type(count(n)) is int
        assert count(n) == math.comb(3 * n - 3, n - 1) // (2 * n - 1)


@pytest.mark.parametrize("n", range(1, 7))
def test_counts_with_few_levels_equal_enumeration(n):
    trees = [heads for heads in reference.forests(n) if heads[0] == 0 and heads.count(0) == 1]
    for levels in range(n + 1):
        assert count(n, levels) == sum(reference.fits(heads, 1, levels) for heads in trees)


@pytest.mark.parametrize("arguments", [(0,), (2.0,), (True,), (3, -1), (10**6,)])
def test_a_count_out_of_range_is_refused(arguments):
    with pytest.raises(UserError):
        count(*arguments)


@given(
    seeds,
    st.integers(1, 14),
    st.integers(1, 9),
    st.booleans(),
    st.sampled_from([0, 0.3]),
    st.sampled_from([1, 1000]),
    st.sampled_from([1, 6]),
)
def test_one_plane_equals_the_vine_crf(seed, words, bound, single_root, forbidden, scale, k):
    arcs, root = map(torch.tensor, drawn(seed, words, 2 * bound + 1, forbidden, scale))
    vine = VineCRF(arcs[None], root[None], single_root=single_root)
    expected = [score for score in vine.topk(k)[0][:, 0].tolist() if score > -math.inf]
    parses = Cascade(single_root=single_root).topk(k, arcs, root)
    assert [parse.score for parse in parses] == pytest.approx(expected, abs=1e-5 * scale)
    assert len({tuple(parse.heads) for parse in parses}) == len(parses)
    for parse in parses:
        total = vine.log_prob(torch.tensor([parse.heads])) + vine.log_partition
        assert total.item() == pytest.approx(parse.score, abs=1e-4 * scale)


def test_a_large_offset_costs_no_precision():
    arcs, root = drawn(0, 8)
    cascade = Cascade(single_root=True)
    shifted = cascade.best(arcs + 1e9, root + 1e9, dense=True)
    assert shifted.heads == cascade.best(arcs, root, dense=True).heads


@pytest.mark.parametrize("planes", [1, 2])
@pytest.mark.parametrize("single_root", [True, False])
def test_ties_give_every_tree_once(planes, single_root):
    scores = np.zeros((3, 3)), np.zeros(3)
    parses = Cascade(single_root=single_root, planes=planes).topk(99, *scores, dense=True)
    expected = reference.best_trees(99, *scores, single_root=single_root, planes=planes)
    assert sorted(parse.heads for parse in parses) == sorted(heads for _, heads in expected)


@settings(max_examples=120)
@given(
    seeds,
    st.integers(2, 5),
    st.booleans(),
    st.sampled_from([1, 2, 2]),
    st.sampled_from([None, None, 1, 2]),
    st.sampled_from([0, 0.4]),
    st.sampled_from([1, 3]),
)
def test_planes_and_levels_equal_enumeration(
    seed, words, single_root, planes, levels, forbidden, k
):
    scores = drawn(seed, words, forbidden=forbidden)
    options = {"single_root": single_root, "planes": planes, "levels": levels}
    parses = Cascade(**options).topk(k, *scores, dense=True)
    assert_same(parses, reference.best_trees(k, *scores, **options))


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_of_three_planes_is_beyond_two(seed):
    heads = [0, 1, 2, 1, 2, 3]
    arcs, root = drawn(seed, 6)
    root[0] += 5
    arcs[np.array(heads[1:]) - 1, range(1, 6)] += 5
    assert Cascade(single_root=True, planes=3).best(arcs, root, dense=True).heads == heads
    parses = Cascade(single_root=True, planes=2).topk(1, arcs, root, dense=True)
    assert_same(parses, reference.best_trees(1, arcs, root, single_root=True, planes=2))
    assert parses[0].heads != heads
    assert not is_projective_forest(parses[0].heads)


@pytest.mark.parametrize("k", [1, 3])
def test_the_automata_grow_in_a_line_with_the_sentence(k, monkeypatch):
    spent = []
    monkeypatch.setattr(Budget, "spend", lambda _, arcs: spent.append(arcs))
    sizes = []
    for words in (50, 500):
        assert Cascade(single_root=True, levels=3).topk(k, *drawn(0, words, 7))
        sizes.append(sum(spent))
        spent.clear()
    assert 9 < sizes[1] / sizes[0] < 12


@pytest.mark.parametrize(
    ("words", "options"),
    [(400, {}), (1000, {}), (12, {"most_arcs": 5000}), (30, {"planes": 2, "most_arcs": 50_000})],
)
def test_the_limit_refuses_and_names_its_setting(words, options):
    with pytest.raises(LimitError, match="most_arcs"):
        Cascade(single_root=True, **options).best(*drawn(0, words), dense=True)


def test_slots_outside_the_sentence_are_ignored():
    arcs = np.array([[math.nan, math.nan, 1], [2, math.inf, math.nan]])
    assert Cascade(single_root=True).best(arcs, [0, 0]) == ([0, 1], None, 2)


@pytest.mark.parametrize(
    ("arcs", "root", "message"),
    [
        (np.zeros((3, 4)), np.zeros(3), r"expected arcs to be \[3, 2 \* bound \+ 1\]"),
        (np.zeros((1, 3, 3)), np.zeros((1, 3)), r"expected root to be \[words\]"),
        (np.zeros((0, 3)), np.zeros(0), "expected root"),
        (np.full((3, 3), math.nan), np.zeros(3), "NaN"),
    ],
)
def test_wrong_scores_are_refused(arcs, root, message):
    with pytest.raises(UserError, match=message):
        Cascade(single_root=True).best(arcs, root)


@pytest.mark.parametrize("options", [{"levels": 0}, {"planes": 0}, {"planes": 9}, {"planes": 1.0}])
def test_wrong_options_are_refused(options):
    with pytest.raises(UserError, match=next(iter(options))):
        Cascade(single_root=True, **options)
