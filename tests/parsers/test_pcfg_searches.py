import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine.constraints import Policies
from tensorvine.search.grammar import Beam, BestFirst, CoarseToFine, searches
from tests.conftest import SAMPLE
from tests.parsers.test_pcfg import DEV, GRAMMARS, TRAIN, search_for

# The last makes the coarse pass, and keeps all that has any probability.
UNPRUNED = [
    Beam(math.inf, math.inf),
    CoarseToFine(0.0),
    BestFirst(math.inf, math.inf),
    CoarseToFine(1e-25),
]
TIGHT = [Beam(2, 3.0), CoarseToFine(0.05), BestFirst(1.0, 3.0)]
NO_LIMITS = {
    "beam": {"beam_width": "none", "beam_margin": "none"},
    "coarse-to-fine": {"coarse_threshold": "none"},
    "agenda": {"overparse": "none", "agenda_margin": "none"},
}
SENTENCES = [each.forms for each in DEV + TRAIN[:8]] + [["Unseen", "words", "grow", "."], ["."]]


def random_mask(sentences, seed, share):
    draw = torch.Generator().manual_seed(seed)
    shape = 3, len(sentences), max(map(len, sentences))
    return tv.WordMask(*(torch.rand(shape, generator=draw) < share))


def derivation_score(trees, nodes):
    """Of the derivation that the nodes describe, by the chart."""
    return trees.log_prob(nodes) + trees.log_partition


@given(
    st.sampled_from(GRAMMARS),
    st.integers(0, 10**6),
    st.sampled_from([1, 0.9, 0.7]),
    st.sampled_from([None, None, 3]),
)
def test_with_no_pruning_each_search_finds_the_charts_best_score(grammar, seed, share, width):
    search = search_for(TRAIN, search="beam", max_width=width, **grammar)
    mask = random_mask(SENTENCES, seed, share)
    trees = search.distribution(SENTENCES, mask)
    for pruning in UNPRUNED:
        found = search.pruned(SENTENCES, mask, pruning)
        torch.testing.assert_close(found.scores, trees.max, rtol=1e-9, atol=0)
        parsed = found.scores.isfinite()
        assert (found.nodes[~parsed] == -1).all()
        torch.testing.assert_close(derivation_score(trees, found.nodes)[parsed], trees.max[parsed])


@pytest.mark.parametrize("side", ["left", "right"])
def test_the_same_with_a_real_grammar(treebanks, side):
    gold = list(tv.read_brackets(treebanks / "craft" / "dev.ptb"))
    search = search_for(gold[:1000], search="beam", parents=True, binarisation=side)
    words = [own.forms for own in gold[1000:] if len(own) <= 14][:40]
    trees = search.distribution(words, None)
    for pruning in UNPRUNED:
        torch.testing.assert_close(search.pruned(words, None, pruning).scores, trees.max)


@pytest.mark.parametrize("grammar", GRAMMARS)
@pytest.mark.parametrize(("tight", "loose"), [*zip(TIGHT, UNPRUNED[:3], strict=True)])
def test_pruning_builds_fewer_items_and_its_scores_are_true(grammar, tight, loose):
    search = search_for(TRAIN, search="beam", **grammar)
    trees = search.distribution(SENTENCES, None)
    found = search.pruned(SENTENCES, None, tight)
    parsed = found.scores.isfinite()
    assert parsed.sum() > len(SENTENCES) / 2
    assert found.items.sum() < search.pruned(SENTENCES, None, loose).items.sum()
    torch.testing.assert_close(derivation_score(trees, found.nodes)[parsed], found.scores[parsed])


@pytest.mark.parametrize("pruning", UNPRUNED)
def test_threads_and_a_lack_of_room_change_nothing(pruning, monkeypatch, thread_count):
    search = search_for(TRAIN, search="beam", markov=0)
    words = [*SENTENCES, ["Odd", *["unseen"] * 60, "."]]
    thread_count(1)
    expected = search.pruned(words, None, pruning)
    assert expected.items.max() > 512
    monkeypatch.setattr(searches, "_ITEMS", (256, 1 << 18))
    thread_count(3)
    assert all(map(torch.equal, search.pruned(words, None, pruning), expected))


@pytest.mark.parametrize(
    "keys",
    [
        {"search": "beam", "beam_width": 1, "beam_margin": 0.01},
        {"search": "coarse-to-fine", "coarse_threshold": 0.99},
        {"search": "agenda", "overparse": 1, "agenda_margin": 0.01},
    ],
)
def test_pruning_alone_never_makes_a_tree_flat(keys):
    pruned, exhaustive = search_for(TRAIN, **keys), search_for(TRAIN)
    for search in (pruned, exhaustive):
        search.parse(DEV + TRAIN, None, Policies())
    assert pruned.counts["flat"] == exhaustive.counts["flat"]


@pytest.mark.parametrize("decode", ["viterbi", "max-marginal"])
@pytest.mark.parametrize("search", NO_LIMITS)
def test_the_commands_take_each_search(run, pcfg_model, search, decode):
    def parsed(**keys):
        settings = [f"--set={key}={value}" for key, value in {"decode": decode, **keys}.items()]
        done = run("parse", SAMPLE / "dev.ptb", "--model", pcfg_model, *settings)
        assert done.status == 0, done.err
        return done.out

    assert parsed(search=search, **NO_LIMITS[search]) == parsed(search="chart")
    assert parsed(search=search).count("(TOP") == len(DEV)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"search": "chart", "beam_width": 5}, "beam_width is for search=beam"),
        ({"search": "beam", "overparse": 2}, "overparse is for search=agenda"),
        ({"search": "beam", "beam_width": 0}, "expected beam_width to be a whole number from 1"),
        ({"search": "beam", "beam_margin": "nan"}, "expected beam_margin"),
        ({"search": "coarse-to-fine", "coarse_threshold": 1}, "from 0 to below 1"),
        ({"search": "agenda", "overparse": 0.5}, "expected overparse to be a number from 1"),
        ({"search": "greedy"}, "chart, beam, coarse-to-fine or agenda"),
    ],
)
def test_a_key_that_does_not_apply_or_is_out_of_range_is_refused(pcfg_model, keys, message):
    with pytest.raises(tv.UserError, match=message):
        tv.load(pcfg_model, overrides=keys)
