"""The agenda parser, against running the automata over every parse."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorvine.search.vine import (
    HeadAutomata,
    RootAutomaton,
    best_first,
    one_root,
    valence_automata,
)
from tests.enumeration import all_parses


def random_automata(lengths, k, states, root_states, moves=1, forbidden=0.0, seed=0):
    generator = torch.Generator().manual_seed(seed)

    def scores(*shape, rate=forbidden):
        values = -5 * torch.rand(shape, generator=generator)
        return values.masked_fill(torch.rand(shape, generator=generator) < rate, -math.inf)

    def automata(kind, own, slots, states):
        shape = (*own, *slots, states, moves)
        # Whole arcs are forbidden too, as by typed bounds.
        allowed = scores(*shape[:-2], 1, 1) + scores(*shape, rate=forbidden / 2)
        targets = torch.randint(states, shape, generator=generator)
        start, stop = (scores(*own, states, rate=forbidden / 4) for _ in range(2))
        return kind(start, allowed, targets, stop)

    batch, words = len(lengths), max(lengths)
    return (
        automata(HeadAutomata, (batch, words, 2), (k,), states),
        automata(RootAutomaton, (batch,), (words,), root_states),
    )


def best_run(automaton, slots):
    """The score of the best path that reads these slots."""
    scores, moves, targets, stop = automaton
    for slot in slots:
        after = [-math.inf] * len(scores)
        for state, score in enumerate(scores):
            for move, target in zip(moves[slot][state], targets[slot][state], strict=True):
                after[target] = max(after[target], score + move)
        scores = after
    return max(map(sum, zip(scores, stop, strict=True)))


def scorer(heads, roots, row):
    roots = roots._replace(targets=roots.targets.expand_as(roots.scores))
    own, vine = ([part[row].tolist() for part in automata] for automata in (heads, roots))

    def score(parse):
        total = best_run(vine, [word for word, head in enumerate(parse) if head == 0])
        for head in range(len(parse)):
            offsets = [word - head for word, its in enumerate(parse) if its == head + 1]
            for side, sign in enumerate((-1, 1)):
                slots = sorted(abs(offset) - 1 for offset in offsets if sign * offset > 0)
                total += best_run([part[head][side] for part in own], slots)
        return total

    return score


@settings(max_examples=150)
@given(
    lengths=st.lists(st.sampled_from([5, 4, 3, 2, 1]), min_size=1, max_size=3),
    k=st.sampled_from([None, 2, 3, 1, 4, 7]),
    states=st.sampled_from([3, 4, 7, 2, 1]),
    root_states=st.sampled_from([3, 1, 5, "single root"]),
    moves=st.integers(1, 3),
    forbidden=st.sampled_from([0.0, 0.2, 0.5]),
    seed=st.integers(0, 10_000),
)
def test_the_best_parse_of_any_automata(lengths, k, states, root_states, moves, forbidden, seed):
    single, slots = root_states == "single root", k or max(lengths) - 1
    sizes = states, 1 if single else root_states, moves
    heads, roots = random_automata(lengths, slots, *sizes, forbidden, seed)
    roots = one_root(roots.scores[:, :, 0, 0]) if single else roots
    found = best_first(heads, roots, torch.tensor(lengths), bounded=k is not None)
    for row, words in enumerate(lengths):
        score, every = scorer(heads, roots, row), all_parses(words, slots, single)
        best, parse = max(map(score, every)), tuple(found.heads[row, :words].tolist())
        assert found.scores[row].item() == pytest.approx(best)
        if best > -math.inf:
            assert parse in every
            assert score(parse) == pytest.approx(best)
        assert (found.heads[row, words if best > -math.inf else 0 :] == -1).all()


@pytest.mark.parametrize("forbidden", [0.0, 0.3])
def test_the_vine_rules_find_what_the_cubic_ones_do(forbidden):
    lengths, k = torch.tensor([30, 17, 24]), 6
    heads, roots = random_automata(lengths.tolist(), 29, 4, 3, 2, forbidden)
    roots.scores.clamp_(min=-20)
    heads.scores[:, :, :, k:] = -math.inf
    cubic = best_first(heads, roots, lengths, bounded=False)
    narrow = heads._replace(scores=heads.scores[:, :, :, :k], targets=heads.targets[:, :, :, :k])
    linear = best_first(narrow, roots, lengths, bounded=True)
    assert cubic.scores.isfinite().all()
    assert linear.scores.tolist() == pytest.approx(cubic.scores.tolist())
    assert torch.equal(linear.heads, cubic.heads)


def test_the_items_of_two_words_are_counted():
    heads = valence_automata(-torch.ones(1, 2, 2, 1, 1), -torch.ones(1, 2, 2, 1))
    # The root costs so much that all else is built first, and only word 1 may be the root.
    roots = one_root(torch.tensor([[-100, -math.inf]]))
    found = best_first(heads, roots, torch.tensor([2]), bounded=False)
    halves, arcs = 2 * (4 + 2), 2  # each half is open or sealed
    # Start; climbing to each word; root 1; covering 1 or 2 words; climbing on to word 2; goal.
    vine = 1 + 2 + 1 + 2 + 1 + 1
    assert found.heads.tolist() == [[0, 1]]
    assert found.items.tolist() == [halves + arcs + vine]


def test_a_bound_makes_the_items_linear():
    lengths = [200, 2000]
    found = best_first(*random_automata(lengths, 3, 3, 2), torch.tensor(lengths), bounded=True)
    short, long = (found.items / torch.tensor(lengths)).tolist()
    assert long == pytest.approx(short, rel=0.05)


def test_the_search_stops_before_unlikely_items():
    heads = valence_automata(torch.full((2, 20, 2, 19, 1), -1.0), torch.zeros(2, 20, 2, 1))
    heads.scores[1, :, :, 1:] = -50
    found = best_first(heads, one_root(torch.zeros(2, 20)), torch.tensor([20, 20]), bounded=False)
    heads.scores[1, :, 0] = -50
    sharper = best_first(heads, one_root(torch.zeros(2, 20)), torch.tensor([20, 20]), bounded=False)
    assert found.scores.tolist() == sharper.scores.tolist() == [-19, -19]
    assert sharper.items[1] < 0.75 * found.items[0]


def test_threads_change_nothing(thread_count):
    lengths = torch.arange(40, 0, -1)
    automata, found = random_automata(lengths.tolist(), 5, 3, 3), []
    for threads in (1, 3):
        thread_count(threads)
        found.append(best_first(*automata, lengths, bounded=True))
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda heads: heads._replace(stop=-heads.stop), "at most 0"),
        (lambda heads: heads._replace(scores=heads.scores * math.nan), "at most 0"),
        (lambda heads: heads._replace(targets=heads.targets + 3), "states from 0 to 2"),
        (lambda heads: heads._replace(stop=heads.stop[:, 1:]), "starts and stops"),
        (lambda heads: heads._replace(scores=heads.scores[:, :, :, 1:]), "arcs of length 3"),
    ],
)
def test_bad_automata(change, message):
    heads, roots = random_automata([4], 3, 3, 2)
    with pytest.raises(ValueError, match=message):
        best_first(change(heads), roots, torch.tensor([4]), bounded=False)
