import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorvine.treebank import graft, lift
from tensorvine.treebank.transforms import lift_at_once
from tests.enumeration import all_parses, is_projective_forest
from tests.sentences import trees


def ancestors(heads, word):
    return [heads[word - 1], *ancestors(heads, heads[word - 1])] if word else []


@given(heads=trees())
def test_lifting_gives_a_projective_tree_by_moving_words_up(heads):
    lifted = lift(heads)
    assert is_projective_forest(lifted)
    assert lifted.count(0) == 1
    assert all(head in ancestors(heads, word) for word, head in enumerate(lifted, start=1))
    assert (lifted == heads) == is_projective_forest(heads)


def test_lifting_an_extraposed_clause():
    # A storm came that broke glass: the clause moves from the noun to the verb.
    assert lift([2, 3, 0, 5, 2, 5]) == [2, 3, 0, 5, 3, 5]


def test_lifting_refuses_a_cycle():
    with pytest.raises(ValueError, match="cycle"):
        lift([2, 1])


def test_a_deep_chain():
    assert lift(range(20_000)) == list(range(20_000))


@given(heads=trees(st.integers(1, 5)), k=st.integers(1, 4))
def test_grafting_keeps_as_many_arcs_as_any_parse_can(heads, k):
    projective = lift(heads)

    def kept(parse):
        return sum(ours == gold != 0 for ours, gold in zip(parse, projective, strict=True))

    grafted, feasible = tuple(graft(projective, k)), all_parses(len(heads), k, False)
    assert grafted in feasible
    assert kept(grafted) == max(map(kept, feasible))


@given(heads=trees(), second_root=st.integers(0, 12))
def test_lifting_at_once_gives_a_projective_forest_and_keeps_the_other_arcs(heads, second_root):
    heads = [0 if at == second_root else head for at, head in enumerate(heads)]
    lifted = lift_at_once(heads)
    assert is_projective_forest(lifted)
    for word, (old, new) in enumerate(zip(heads, lifted, strict=True), start=1):
        between = range(min(word, old) + 1, max(word, old))
        assert new in ancestors(heads, word)
        assert (new == old) == all(old in ancestors(heads, other) for other in between)


def test_lifting_a_huge_tangle_ends():
    heads = [0, 1, *range(1, 19_999)]  # each arc crosses the next
    lifted = lift(heads)
    assert lifted.count(0) == 1
    assert lift_at_once(lifted) == lifted
