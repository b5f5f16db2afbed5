import math
import random
from functools import partial
from itertools import chain, product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorvine.charts.headed import ops, reference
from tensorvine.charts.headed.rules import (
    EDGE,
    HEAD,
    LEFT,
    RIGHT,
    ROOT,
    TAKEN,
    UNARY,
    HeadedRule,
    grammar,
)
from tensorvine.treebank import lift
from tests.enumeration import is_projective_forest
from tests.headed_enumeration import derivations, lexicalised_cky
from tests.sentences import trees

# Every binarisation of a tree has one derivation.
ONE_SYMBOL = [HeadedRule(kind, 0, 0) for kind in (LEFT, RIGHT, UNARY, ROOT)]
seeds = st.integers(0, 10_000)


def random_rules(seed, symbols, binary):
    draw, names = random.Random(seed), range(symbols)
    pairs = [HeadedRule(kind, *rest) for kind in (LEFT, RIGHT) for rest in product(names, repeat=3)]
    chains = [
        HeadedRule(UNARY, a, b) for a in names for b in names if a >= b or draw.random() < 0.4
    ]
    roots = [HeadedRule(ROOT, 0, name) for name in draw.sample(names, symbols - 1)]
    return draw.sample([*draw.sample(pairs, binary), *chains, *roots], binary + len(chains + roots))


def grid_of(batch):
    return ops.lay_out(np.array([*chain(*batch)]), np.array([*map(len, batch)]))


def forest_of(batch, rules):
    return ops.Forest(grid_of(batch), grammar(np.array(rules), np.ones((1, len(rules)), bool)))


def edge_cells(forest):
    return np.repeat(np.arange(len(forest.grid.cells)), np.diff(forest.edges.starts))


def steps_of(forest, cells, edges):
    """Each one's sentence, rule, head, first word and last word."""
    grid = forest.grid
    sentences = grid.cell_starts.searchsorted(cells, "right") - 1
    words = grid.cells[cells][:, [HEAD, EDGE, EDGE + 1]].T - grid.word_starts[sentences]
    return sentences, forest.edges.rules[edges], *words


def on_edges(forest, table):
    steps = steps_of(forest, edge_cells(forest), slice(None))
    return table[tuple(torch.from_numpy(part).long() for part in steps)]


def random_table(batch, rules):
    words = max(map(len, batch))
    return torch.randn(len(batch), len(rules), *[words] * 3, dtype=torch.float64).requires_grad_()


def from_zero(heads):
    return [head - 1 for head in heads]


def gradient(total, table):
    return torch.autograd.grad(total, table)[0] if total.requires_grad else torch.zeros_like(table)


@pytest.mark.parametrize(("words", "seed"), [(1, 0), (2, 1), (3, 2), (4, 3)])
def test_every_tree_against_enumeration(words, seed):
    rules = random_rules(seed, 2, 5)
    listed = derivations(words, rules)
    candidates = product(range(words + 1), repeat=words)
    batch = [own for own in candidates if own.count(0) == 1 and is_projective_forest(own)]
    forest, table = forest_of(batch, rules), random_table(batch, rules)
    totals, best = (
        forest.log_partition(on_edges(forest, table)),
        forest.best(on_edges(forest, table)),
    )
    marginals = gradient(totals.sum(), table)
    chosen, edges = (
        np.stack(steps_of(forest, *own), 1).tolist()
        for own in (best[1:], (edge_cells(forest), slice(None)))
    )
    assert forest.parsed.any()
    for at, heads in enumerate(batch):
        own = listed[tuple(from_zero(heads))]
        assert forest.parsed[at] == bool(own)
        assert {tuple(edge[1:]) for edge in edges if edge[0] == at} == set(chain(*own))
        if not own:
            assert totals[at] == best.scores[at] == -math.inf
            continue
        scores = table[at][torch.tensor(own).unbind(2)].sum(1)
        plain = reference.total(from_zero(heads), rules, lambda *step, at=at: table[at][step])
        torch.testing.assert_close([totals[at], plain], [scores.logsumexp(0)] * 2)
        torch.testing.assert_close(marginals[at], gradient(scores.logsumexp(0), table)[at])
        torch.testing.assert_close(best.scores[at], scores.max())
        assert tuple(tuple(step[1:]) for step in chosen if step[0] == at) == own[scores.argmax()]


@settings(max_examples=20)
@given(heads=trees(st.integers(3, 8)).map(lift), seed=seeds)
def test_against_the_unconstrained_chart_filtered_to_the_same_arcs(heads, seed):
    rules = random_rules(seed, 3, 24)
    forest, table = forest_of([heads], rules), random_table([heads], rules)
    cky = partial(
        lexicalised_cky,
        len(heads),
        rules,
        lambda *step: table[0][step],
        lambda head, word: heads[word] == head + 1,
    )
    (total,), wanted = forest.log_partition(on_edges(forest, table)), cky()
    assert total.item() == pytest.approx(wanted.item())
    torch.testing.assert_close(gradient(total, table), gradient(wanted, table))
    assert forest.best(on_edges(forest, table)).scores.item() == pytest.approx(
        cky(torch.amax).item()
    )


def test_all_trees_together_make_up_the_unconstrained_chart():
    rules = random_rules(0, 2, 9)
    candidates = product(range(5), repeat=4)
    batch = [own for own in candidates if own.count(0) == 1 and is_projective_forest(own)]
    forest, table = forest_of(batch, rules), random_table(batch[:1], rules)
    totals = forest.log_partition(on_edges(forest, table.expand(len(batch), -1, -1, -1, -1)))
    wanted = lexicalised_cky(4, rules, lambda *step: table[0][step], lambda *_: True)
    torch.testing.assert_close(totals.logsumexp(0), wanted)


@settings(max_examples=20)
@given(batch=st.lists(trees(st.integers(1, 10)), min_size=1, max_size=3), seed=seeds)
def test_pruning_several_roots_and_forbidden_edges_against_the_reference(batch, seed):
    draw, rules = np.random.default_rng(seed), random_rules(seed, 3, 30)
    batch = [lift([head * (draw.random() < 0.9) for head in own]) for own in batch]
    grid, table = grid_of(batch), random_table(batch, rules)
    lists, groups = draw.random((3, len(rules))) < 0.9, draw.integers(3, size=len(grid.heads))
    is_open = draw.random((len(groups), 10, 10, 2)) < 0.93
    sides = is_open[tuple(grid.cells[:, [HEAD, TAKEN, TAKEN + 1]].T)]
    forbidden = torch.from_numpy(draw.random(table.shape) < 0.05)
    forest = ops.Forest(grid, grammar(np.array(rules), lists), groups, sides)
    scores = on_edges(forest, table.masked_fill(forbidden, -math.inf))

    def score(at, rule, head, first, last):
        word, kind = grid.word_starts[at] + head, rules[rule].kind
        left = batch[at][first:head].count(head + 1) - (kind == LEFT)
        right = batch[at][head : last + 1].count(head + 1) - (kind == RIGHT)
        kept = lists[groups[word], rule] and (kind >= UNARY or is_open[word, left, right, kind])
        step = at, rule, head, first, last
        return table[step] if kept and not forbidden[step] else None

    def plain(add):
        own = (partial(score, at) for at in range(len(batch)))
        totals = map(partial(reference.total, add=add), map(from_zero, batch), [rules] * 3, own)
        return torch.stack([total.double() for total in totals])

    totals, wanted = forest.log_partition(scores), plain(torch.logsumexp)
    upstream = torch.randn_like(totals)
    torch.testing.assert_close(totals, wanted)
    torch.testing.assert_close(forest.best(scores).scores, plain(torch.amax).detach())
    torch.testing.assert_close(
        gradient(totals @ upstream, table), gradient(wanted @ upstream, table)
    )


def test_a_head_with_200_dependents_has_a_derivation_for_each_order():
    forest = forest_of([[101] * 100 + [0] + [101] * 100], ONE_SYMBOL)
    total = forest.log_partition(torch.zeros(len(forest.edges.rules), dtype=torch.float64))
    assert len(forest.grid.cells) == 101 * 101 + 200
    assert total.item() == pytest.approx(math.log(math.comb(200, 100)))


def test_a_deep_chain_with_vast_scores():
    forest = forest_of([range(5000)], ONE_SYMBOL)
    scores = torch.full((14_999,), 1000.0, requires_grad=True)
    total = forest.log_partition(scores)
    assert total.item() == forest.best(scores).scores.item() == 14_999_000
    assert (gradient(total, scores) == 1).all()


@pytest.mark.parametrize("size", [5, 16, 40])
def test_products_and_their_gradients(size):
    rules = random_rules(1, 3, 30)
    forest = forest_of([[2, 0, 2, 3], [0]], rules)
    vectors = [torch.randn(n, size).requires_grad_() for n in (len(forest.used_cells), len(rules))]
    rows = forest.used_cells.searchsorted(edge_cells(forest))
    found, wanted = forest.products(*vectors), (vectors[0] @ vectors[1].T)[rows, forest.edges.rules]
    upstream = torch.randn_like(wanted)
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(
        *(torch.autograd.grad(x, vectors, upstream) for x in (found, wanted))
    )


@given(heads=trees())
def test_crossing_arcs_are_found(heads):
    assert ops.crossed(grid_of([[0], heads])).tolist() == [False, not is_projective_forest(heads)]


@pytest.mark.parametrize(
    ("heads", "problem"), [([2, 1], "cycle"), ([3, 0], "from 0 to"), ([3, 0, 2], "projective")]
)
def test_what_is_no_projective_tree_is_refused(heads, problem):
    with pytest.raises(ValueError, match=problem):
        forest_of([heads], ONE_SYMBOL)


def test_scores_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="expected 2 scores"):
        forest_of([[0]], ONE_SYMBOL).best(torch.zeros(3))
