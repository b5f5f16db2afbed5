"""The paper's parser, against its generative story told with plain counts."""

import math
from collections import Counter
from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

from tensorvine import UserError, read_conllu
from tensorvine.inference.configs import read_config
from tensorvine.inference.model import Model
from tensorvine.parsers.vine.estimation import LONG, estimate
from tensorvine.parsers.vine.learning import VineLearner
from tensorvine.treebank import graft, lift
from tests.conftest import SAMPLE
from tests.enumeration import all_parses, is_projective_forest
from tests.sentences import sentence

TRAIN = list(read_conllu(SAMPLE / "train.conllu"))
automata = pytest.mark.parametrize("automata", "ABC")
lengths = pytest.mark.parametrize("length", ["none", "d", "h", "dhc"])
bounds = pytest.mark.parametrize("k", [None, 2])


def counted(treebank=TRAIN, **settings):
    config = read_config("vine", settings)
    learner = VineLearner(config, torch.device("cpu"))
    log = learner.fit(treebank)
    return config, learner.state(), log


def trained(treebank=TRAIN, **settings):
    return Model(*counted(treebank, **settings)[:2], torch.device("cpu"))


def story(tags, heads, automata, length, k):
    """Each (context, outcome) drawn in generating a parse."""
    roots = [tag for tag, head in zip(tags, heads, strict=True) if head == 0]
    if k is None:
        yield "root", roots[0]
    else:
        yield from ((("after", last), tag) for last, tag in pairwise(["$", *roots, "$"]))
    for head, tag in enumerate(tags, start=1):
        for side, outwards in (
            ("<", range(head - 1, 0, -1)),
            (">", range(head + 1, len(tags) + 1)),
        ):
            children = [word for word in outwards if heads[word - 1] == head]
            for number, word in enumerate([*children, None]):
                yield ("stop", tag, side, automata != "A" and number > 0), word is None
                if word:
                    child = tags[word - 1]
                    yield ("child", tag, side, automata == "C" and number > 0), child
                    given = {"d": side, "h": tag, "dhc": (side, tag, child)}
                    if length != "none":
                        yield ("length", given[length]), abs(word - head)


@automata
@lengths
@bounds
def test_scores_are_the_maximum_likelihood_probabilities(automata, length, k):
    model = trained(automata=automata, length=length, k=k, smoothing=1e-6)
    parses = [graft(lift(own.heads), k) for own in TRAIN]
    stories = [
        list(story([word.upos for word in own.words], heads, automata, length, k))
        for own, heads in zip(TRAIN, parses, strict=True)
    ]
    events = Counter(event for told in stories for event in told)
    contexts = Counter(context for told in stories for context, _ in told)
    expected = [sum(math.log(events[e] / contexts[e[0]]) for e in told) for told in stories]

    tags, sizes = model.parser.encode(TRAIN)
    vine = model.parser.score(tags, sizes).distribution()
    heads = torch.tensor([parse + [-1] * (max(sizes) - len(parse)) for parse in parses])
    assert_close(
        vine.log_prob(heads) + vine.log_partition, torch.tensor(expected), atol=1e-3, rtol=0
    )


@bounds
def test_the_output_is_the_likeliest_parse(k):
    model, given = trained(k=k), sentence("PRON VERB ADP NEVER-SEEN NOUN")
    every = all_parses(5, k or 5, k is None)
    scores = (
        model.parser.score(*model.parser.encode([given]))
        .distribution()
        .log_prob(torch.tensor(every)[:, None])
    )
    assert scores.isfinite().all()
    assert tuple(next(model.parse(given)).heads) == every[scores.argmax()]


@automata
@pytest.mark.parametrize("length", ["d", "h", "dhc"])
def test_smoothed_distributions_sum_to_one(automata, length):
    grammar = estimate(*counted(automata=automata, length=length, k=3)[:2])
    for total in (
        grammar.child.exp().sum(1) + grammar.stop.exp(),
        grammar.length.exp().sum(-1),
        grammar.root.exp().sum(),
        grammar.root_bigram.exp().sum(-1),
    ):
        assert_close(total, torch.ones_like(total))


def test_arcs_longer_than_any_seen_get_less_and_less_likely():
    parser = trained().parser
    arcs, _ = parser._arcs(torch.tensor([1]), torch.tensor([2]), torch.arange(10, 3 * LONG))
    assert arcs.isfinite().all()
    assert (arcs.diff() < 0).all()


def test_no_bound_gives_one_tree_and_a_bound_gives_fragments():
    given = sentence("DET NOUN VERB ADP DET ADJ NOUN PUNCT " * 10)
    tree, vine = (next(trained(k=k).parse(given)) for k in (None, 2))
    assert is_projective_forest(tree.heads)
    assert is_projective_forest(vine.heads)
    assert tree.heads.count(0) == 1 < vine.heads.count(0)
    assert graft(vine.heads, 2) == vine.heads
    assert all((word.head == 0) == (word.deprel == "root") for word in tree.words + vine.words)
    assert given.heads == [None] * 80


def test_the_log_counts_lifted_and_grafted_arcs():
    crossing = sentence("DET NOUN VERB PRON VERB NOUN", [2, 3, 0, 5, 2, 5])
    log = counted([crossing, crossing], k=1)[2]
    assert log == {"sentences": 2, "words": 12, "lifted_arcs": 2, "grafted_arcs": 2}


def test_the_oracle_loses_lifted_and_long_arcs():
    gold = sentence("DET NOUN VERB PRON VERB NOUN", [2, 3, 0, 5, 2, 5])
    assert trained().parser.oracle(gold).heads == [2, 3, 0, 5, 3, 5]
    assert trained(k=1).parser.oracle(gold).heads == [2, 3, 0, 5, 0, 5]


def test_the_unbounded_oracle_has_one_root():
    assert trained().parser.oracle(sentence("A B C", [0, 0, 2])).heads == [0, 1, 2]


def test_the_length_factor_is_off_by_default_under_a_bound():
    assert [trained(k=k).config.length_factor for k in (None, 5)] == ["dhc", "none"]


def test_another_tag_set_gets_a_warning():
    with pytest.warns(UserWarning, match="most UPOS tags"):
        next(trained().parse(sentence("DT NN VBZ " * 10)))


def test_relations_are_the_commonest_for_their_tags():
    treebank = [sentence("N V", [2, 0], [name, "top"]) for name in ("obj", "subj", "subj")]
    parsed = next(trained(treebank).parse(sentence("N V")))
    assert [(word.head, word.deprel) for word in parsed.words] == [(2, "subj"), (0, "top")]


@bounds
def test_a_treebank_of_one_word(k):
    model = trained([sentence("X", [0])], k=k)
    assert is_projective_forest(next(model.parse(sentence("X Y X"))).heads)


def test_a_very_long_sentence_needs_a_bound():
    given = sentence("DET NOUN VERB " * 10_000)
    with pytest.raises(UserError, match=r"30000 words .* --set k="):
        next(trained().parse(given))
    assert len(next(trained(k=5).parse(given))) == 30_000


@pytest.mark.parametrize("given", ["Raw text.", [["some", "words"]], [sentence("_ _")]])
def test_input_without_tags(given):
    with pytest.raises(UserError, match="tag"):
        list(trained().parse(given))
