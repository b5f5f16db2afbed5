import itertools

import numpy as np
import pytest
import torch

import tensorvine as tv
from tensorvine.inference.model import Model, read_model
from tensorvine.parsers.dependency.base import ArcScores
from tensorvine.parsers.neural.combinations import ClosedTables, CombinationCounts
from tensorvine.parsers.neural.labelling import PENALTY, best_labels
from tensorvine.parsers.neural.valid_trees import TreeLabeller

RELATIONS, TAGS = ["a", "b", "c", "fixed"], ["X", "Y", "Z"]


def sentence(description):
    """Each word is TAG/head/relation, and perhaps /features."""
    parts = ([*own.split("/"), "_"] for own in description.split())
    return tv.Sentence(
        [tv.Word("w", "_", tag, "_", rest[0], int(head), own) for tag, head, own, *rest in parts]
    )


def closed_by(trees, earlier=()):
    counts = CombinationCounts()
    for description, times in trees.items():
        for _ in range(times):
            counts.add(sentence(description))
    return counts.closed(earlier)


CLAUSES = {
    "NOUN/2/nsubj VERB/0/root NOUN/2/obj ADV/2/advmod ADV/2/advmod": 3000,
    "NOUN/2/nsubj:pass VERB/0/root": 2,
    "VERB/0/root NOUN/1/advmod/ExtPos=ADV ADV/2/fixed": 50,
    "VERB/0/root NOUN/1/advmod ADV/2/fixed": 50,
    "VERB/0/root NOUN/1/obj NOUN/1/obj": 1,
    "VERB/0/root NOUN/1/vocative": 1,
}


@pytest.mark.parametrize(
    ("combination", "is_closed"),
    [
        ("beside nsubj nsubj", True),
        ("beside obj obj", True),  # one slip
        ("beside nsubj:pass nsubj", True),  # a rare subtype
        ("beside advmod advmod", False),
        ("beside nsubj obj", False),
        ("tag advmod NOUN", True),  # but in fixed expressions
        ("tag obj NOUN", False),
        ("under obj advmod", True),
        ("under obj root", False),
        ("side obj before", True),
        ("side vocative before", False),  # too rare to tell
    ],
)
def test_what_a_treebank_closes(combination, is_closed):
    assert (combination.replace(" ", "\t") in _CLOSED) == is_closed


_CLOSED = closed_by(CLAUSES)


def test_new_trees_open_what_they_have_and_close_nothing_that_was_open():
    closed = closed_by({"NOUN/2/obj VERB/0/root": 100}, _CLOSED)
    assert set(_CLOSED) - set(closed) == {"side\tobj\tbefore"}
    assert set(closed) < set(_CLOSED)


def test_trees_that_have_much_of_what_was_closed_start_the_list_anew():
    other = {"NOUN/3/obj NOUN/3/obj VERB/0/root": 1, "VERB/0/root": 2}
    assert closed_by(other, _CLOSED) == closed_by(other) == []


def test_a_treebank_with_many_lone_combinations_needs_more_evidence():
    usual = {"X/2/a Y/0/root": 20, "Z/2/b Y/0/root": 20}
    assert "tag\ta\tZ" in closed_by(usual)
    assert "tag\ta\tZ" not in closed_by({**usual, "X/0/root": 1, "Z/0/root": 1})


def test_unknown_columns_close_nothing():
    counts = CombinationCounts()
    for _ in range(100):
        counts.add(tv.Sentence([tv.Word("a", head=2), tv.Word("b", head=0), tv.Word("c")]))
    assert counts.closed() == []


def clashes(closed, heads, tags, relations):
    """The definition, word by word."""
    count, names = 0, [RELATIONS[own] for own in relations]
    for at, (head, tag, name) in enumerate(zip(heads, tags, names, strict=True)):
        below = [own for other, own in zip(heads, names, strict=True) if other == at + 1]
        found = [("side", name, "before" if head > at else "after")]
        found += [("under", name, names[head - 1])] * (head > 0)
        found += [("tag", name, TAGS[tag])] * ("fixed" not in below)
        found += [("beside", *sorted(pair)) for pair in itertools.combinations(below, 2)]
        count += sum("\t".join(own) in closed for own in found)
    return count


@pytest.mark.parametrize("seed", range(25))
def test_no_single_word_could_be_labelled_better_and_the_loss_is_as_defined(seed):
    random = np.random.default_rng(seed)
    every = [("tag", *own) for own in itertools.product(RELATIONS, TAGS)]
    every += [("side", *own) for own in itertools.product(RELATIONS, ["before", "after"])]
    every += [("under", *own) for own in itertools.product(RELATIONS, RELATIONS)]
    every += [("beside", *own) for own in itertools.combinations_with_replacement(RELATIONS, 2)]
    closed = {"\t".join(own) for own in every if random.random() < 0.2}
    lengths = [9, 4, 1, 7]
    vine = tv.VineCRF(torch.randn(4, 9, 9), torch.randn(4, 9), lengths, single_root=False)
    scores = [random.normal(size=(4, 9, len(own))).astype(np.float32) for own in (TAGS, RELATIONS)]
    found = best_labels(ClosedTables(closed, RELATIONS, TAGS), vine.mode.numpy(), *scores)
    for row, size in enumerate(lengths):
        heads, own = vine.mode[row, :size].tolist(), [part[row, :size] for part in scores]

        def worth(labels, heads=heads, own=own):
            chosen = (part[range(len(heads)), at] for part, at in zip(own, labels, strict=True))
            return sum(map(sum, chosen)) - PENALTY * clashes(closed, heads, *labels)

        labels = np.stack([found.tags[row, :size], found.relations[row, :size]])
        free = sum(part.max(1).sum() for part in own)
        assert found.losses[row] == pytest.approx(free - worth(labels), abs=1e-3)
        # No word is expected to turn into a part of a fixed expression for its head's sake.
        for word, *change in itertools.product(range(size), range(3), range(3)):
            other = labels.copy()
            other[:, word] = change
            assert worth(other) <= worth(labels) + 0.01


@pytest.mark.parametrize(
    ("margin", "heads", "relations"), [(2, [0, 1, 2], "caa"), (9, [0, 1, 1], "cab")]
)
def test_an_arc_is_closed_only_if_that_costs_less_than_another_label(margin, heads, relations):
    arcs, root = torch.full((1, 3, 5), -50.0), torch.tensor([[0.0, -50, -50]])
    arcs[0, 1, 1], arcs[0, 2, 0], arcs[0, 2, 1] = 20, margin, 0
    labels = torch.tensor([[[0.0, 0, 9, 0], [7, 0, 0, 0], [5, 0, -1, -1]]])
    closed = ClosedTables(["beside\ta\ta"], RELATIONS, TAGS)
    labeller = TreeLabeller(
        closed, np.array([3]), np.zeros((1, 3, 3)), lambda _, rows: labels[rows]
    )
    chart = labeller.search(ArcScores(arcs, root, [3], single_root=True))
    assert chart.best().tolist() == chart.k_best(1)[1][0].tolist() == [heads]
    assert [RELATIONS[own] for own in labeller.labels(chart.best()).relations[0]] == [*relations]


@pytest.fixture(scope="module")
def closing():
    """The bundled network, which is told that a noun is no object."""
    config, state = read_model(None, None)
    state.vocabularies["closed"] = ["tag\tobj\tNOUN", "beside\tnsubj\tnsubj"]
    return lambda **keys: Model(config.model_copy(update=keys), state, torch.device("cpu"))


def test_every_request_gets_trees_without_closed_combinations(closing):
    words, model = ["The", "fox", "ate", "grapes", "."], closing()

    def has_clash(parsed):
        return any((w.upos, w.deprel) == ("NOUN", "obj") for w in parsed)

    assert has_clash(next(closing(valid=False).parse(words)))
    best, ranked = next(model.parse(words)), list(model.parse(words, k_best=5, probabilities=True))
    assert ranked[0].heads == best.heads
    assert not any(map(has_clash, [best, *ranked]))


def test_a_kept_relation_stays_and_the_others_give_way(closing):
    given = tv.Sentence([tv.Word("She"), tv.Word("ate"), tv.Word("grapes", head=2, deprel="nsubj")])
    (parsed,) = closing().parse(given, keep_heads=True)
    assert [w.id for w in parsed if (w.head, w.deprel) == (2, "nsubj")] == [3]


def test_a_very_long_sentence_is_mended_too(closing):
    (parsed,) = closing().parse(["foxes", "eat", "grapes", "and"] * 1000)
    assert sum(w.upos == "NOUN" for w in parsed) > 1000
    assert not any((w.upos, w.deprel) == ("NOUN", "obj") for w in parsed)
