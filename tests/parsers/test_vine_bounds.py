"""Typed bounds, against the paper's four steps taken one at a time."""

import math
from collections import Counter
from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tensorvine.inference.model import Model
from tensorvine.parsers.vine import bounds
from tensorvine.treebank import lift
from tests.enumeration import all_parses, is_projective_forest
from tests.parsers.test_vine import TRAIN, counted, trained
from tests.sentences import sentence, trees

TAGS = 3


@st.composite
def tagged_trees(draw):
    heads = lift(draw(trees(st.integers(1, 12))))
    return bounds.TaggedTree([draw(st.integers(1, TAGS - 1)) for _ in heads], heads)


def arcs_of(tree):
    return [
        ((tree.tags[head - 1], tree.tags[word - 1], int(word > head)), abs(head - word), word)
        for word, head in enumerate(tree.heads, 1)
        if head
    ]


def plainly_grafted(tree, limits):
    heads = list(tree.heads)
    for kind, length, word in arcs_of(tree):
        if length > limits[kind]:
            heads[word - 1] = 0
    while over_a_root := [
        word
        for word, head in enumerate(heads, 1)
        if head and 0 in heads[min(word, head) : max(word, head) - 1]
    ]:
        heads[over_a_root[0] - 1] = 0
    return tree._replace(heads=heads)


def plain_path(treebank):
    """The bounds, and the trees under them, after each decrement."""
    limits = dict.fromkeys(product(range(TAGS), range(TAGS), range(2)), 1)
    for kind, length, _ in (arc for tree in treebank for arc in arcs_of(tree)):
        limits[kind] = max(limits[kind], length)
    while True:
        yield dict(limits), treebank
        seen = Counter((kind, length) for tree in treebank for kind, length, _ in arcs_of(tree))
        choices = [(seen[kind, k], -k, kind) for kind, k in limits.items() if k > 1]
        if not choices:
            return
        limits[min(choices)[2]] -= 1
        treebank = [plainly_grafted(tree, limits) for tree in treebank]


@given(st.lists(tagged_trees(), min_size=1, max_size=8))
def test_tightening_follows_the_paper(treebank):
    def size(trees):
        return sum(len(arcs_of(tree)) for tree in trees)

    path, arcs = bounds.path_from_trees(treebank), size(treebank)
    tightest = {arcs - size(fitted): (limits, fitted) for limits, fitted in plain_path(treebank)}
    for broken, (limits, fitted) in tightest.items():
        table = bounds.bounds_on(path, (broken + 0.5) / max(arcs, 1), TAGS).numpy()
        assert {kind: table[kind] for kind in limits} == limits
        assert [bounds.grafted(tree, table.item) for tree in treebank] == [t.heads for t in fitted]
        assert all(is_projective_forest(tree.heads) for tree in fitted)


def test_an_arc_over_a_broken_one_breaks_too():
    # The paper's footnote 25: 4 depends on 7, which depends on 2.
    tree = bounds.TaggedTree([0, 0, 0, 1, 0, 0, 0], [2, 0, 2, 7, 4, 7, 2])
    assert bounds.grafted(tree, lambda kind: 2 if kind[1] == 1 else 9) == [2, 0, 2, 0, 4, 7, 0]


@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("share", [0, 0.05, 0.3])
def test_training_counts_the_oracles_trees(k, share):
    config, state, _ = counted(bounds="typed", tightening=share, k=k)
    parser = Model(config, state, torch.device("cpu")).parser
    fitted = counted([parser.oracle(gold) for gold in TRAIN])[1]
    for table in ("words", "arcs", "roots"):
        assert torch.equal(state.weights[table], fitted.weights[table])
    kept, arcs = (int(own.weights["arcs"][:, -1].sum()) for own in (state, counted(k=k)[1]))
    assert (1 - share) * arcs <= kept <= arcs - (share > 0)


def test_the_bounds_are_a_mask_on_the_band():
    config, state, _ = counted(bounds="typed")
    typed = Model(config, state, torch.device("cpu")).parser
    free = Model(counted(k=4)[0], state, torch.device("cpu")).parser
    limits = bounds.bounds_on(state.weights["tightening"], config.broken_share, 99)
    encoded, every = typed.encode([sentence("PRON VERB DET ADJ NOUN")]), all_parses(5, 4, False)
    parses = [bounds.TaggedTree(encoded[0][0].tolist(), heads) for heads in every]
    fits = torch.tensor([all(n <= limits[kind] for kind, n, _ in arcs_of(p)) for p in parses])
    found, unmasked = (
        vine.log_prob(torch.tensor(every)[:, None])[:, 0] + vine.log_partition
        for vine in (typed.score(*encoded).distribution(), free.score(*encoded).distribution())
    )
    assert len(all_parses(5, 1, False)) < fits.sum() < len(every)
    torch.testing.assert_close(found, unmasked.where(fits, -math.inf))


def test_the_tightest_typed_bounds_are_a_bound_of_1():
    assert list(trained(bounds="typed", tightening=1).parse(TRAIN)) == list(
        trained(k=1).parse(TRAIN)
    )


@pytest.mark.parametrize("trained_with", ["uniform", "typed"])
def test_a_loaded_model_takes_other_bounds(trained_with):
    state = counted(bounds=trained_with)[1]

    def limits(**settings):
        config = counted(bounds="typed", **settings)[0]
        return Model(config, state, torch.device("cpu")).parser._typed

    loose, middling, tight = (limits(tightening=share) for share in (0, 0.2, 1))
    assert (loose >= middling).all()
    assert loose.sum() > middling.sum() > tight.sum() == tight.numel()
    assert torch.equal(limits(tightening=0, k=2), loose.clamp_max(2))


@pytest.mark.parametrize("search", ["chart", "agenda"])
def test_given_heads_outrank_the_bounds(search):
    model = trained(bounds="typed", search=search)
    # The model has seen no such tags, so it allows them arcs of length 1.
    long = sentence("PRON NEW ODD NOUN", [None, None, None, 1])
    stuck = sentence("PRON DET NEW DET NOUN", [None, 3, None, 3, 1])
    for asked, loosened in ((long, {}), (stuck, {"loosened": 1})):
        (parsed,) = model.parse(asked, keep_heads=True)
        assert all(head in (None, own) for head, own in zip(asked.heads, parsed.heads, strict=True))
        assert is_projective_forest(parsed.heads)
        assert model.counts == loosened


def test_a_treebank_with_no_arcs():
    model = trained([sentence("X", [0])], bounds="typed")
    assert is_projective_forest(next(model.parse(sentence("X Y X"))).heads)
