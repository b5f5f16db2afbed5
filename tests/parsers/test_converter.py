"""The `phrases` model, through the Python interface."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorvine as tv
from tensorvine.charts.headed.rules import HEAD, LEFT, RIGHT, ROOT, TAKEN, UNARY
from tensorvine.inference.model import Model
from tensorvine.metrics import BracketScores
from tensorvine.parsers.phrases.binarising import Fitting
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.grammar import PhraseRules
from tensorvine.parsers.phrases.inputs import grid_of
from tensorvine.parsers.phrases.learning import PhrasesLearner
from tensorvine.parsers.phrases.universal import function_heads
from tensorvine.treebank import lift
from tensorvine.treebank.heads import HeadRules
from tensorvine.treebank.transforms import find_cycle, lift_at_once
from tests.conftest import SAMPLE
from tests.sentences import phrase_trees, tree, trees

RULES = HeadRules.read()
PRUNINGS = ["none", "tags", "sides", "tags+sides"]
CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def parsed(text):
    """From words such as `fox/NN/2` or `fox/NN/2/nsubj`."""
    rows = [[*word.split("/"), "_"] for word in text.split()]
    return tv.Sentence([tv.Word(r[0], xpos=r[1], head=int(r[2]), deprel=r[3]) for r in rows])


def with_heads(heads, tags=("NN",)):
    words = [tv.Word("w", xpos=tags[at % len(tags)], head=head) for at, head in enumerate(heads)]
    return tv.Sentence(words)


def untrained(gold, **keys):
    """A config, and the grammar of these trees with a random scorer."""
    config = PhrasesConfig(model="phrases", embedding=2, hidden=2, rank=2, **keys)
    learner = PhrasesLearner(config, CPU)
    learner.learn(gold)
    learner.objectives()["scorer"]()
    return config, learner.state()


@pytest.fixture(scope="module")
def models(phrases_model):
    return {name: tv.load(phrases_model, overrides={"pruning": name}) for name in PRUNINGS}


def test_binarising_goes_outward_from_the_head_and_keeps_unary_chains():
    gold = tree("(SBAR (S (VP (RB a) (VB b) (NP (NML (NN c))) (RB d))))")
    steps = list(Fitting(gold, [2, 0, 2, 2]).steps())
    assert [(*step[1:3], step.production) for step in steps if step.head == 1] == [
        (0, 0, (UNARY, "", "", "", ())),
        (0, 1, (RIGHT, "VP >", "", "NP", ())),
        (0, 1, (UNARY, "VP >", "VP >", "", ())),
        (0, 2, (RIGHT, "VP >", "VP >", "", ())),
        (0, 2, (UNARY, "VP >", "VP >", "", ())),
        (1, 2, (LEFT, "VP", "VP >", "", ("VP",))),
        (1, 2, (UNARY, "SBAR", "VP", "", ("SBAR", "S"))),
        (1, 2, (ROOT, "", "SBAR", "", ())),
    ]
    assert (2, 0, 0, (UNARY, "NP", "", "", ("NP", "NML"))) in steps


@settings(max_examples=25)
@given(gold=phrase_trees(), pruning=st.sampled_from(PRUNINGS))
def test_a_trees_own_grammar_derives_it(gold, pruning):
    model = Model(*untrained([gold], pruning=pruning, side_threshold=1), CPU)
    assert model.parser.oracle(gold).phrases == gold.phrases
    assert not model.counts["backed_off"]


def test_a_phrase_that_disagrees_with_the_heads_is_moved_over_punctuation_or_lost():
    gold = tree("(S (NP (DT a) (NN b)) (, ,) (VP (VB c) (NP (NN d))))")
    # In the second, the comma hangs from the first NP's head. In the third, that NP has two heads.
    for heads, lost in [([2, 4, 4, 0, 4], 0), ([2, 4, 2, 0, 4], 0), ([4, 4, 4, 0, 4], 1)]:
        fitting = Fitting(gold, heads)
        assert (fitting.moved, fitting.lost) == (0, lost)
    fitting = Fitting(tree("(S (NP (NN b) (, ,)) (VP (VB c)))"), [3, 3, 0])
    assert (fitting.moved, fitting.lost, fitting.spines[0]) == (1, 0, {(0, 0): ("NP",)})


def test_a_side_is_closed_only_where_the_other_is_likelier_than_the_threshold():
    right_first = tree("(S (NN a) (VP (VB b) (RB c)))")
    left_first = tree("(VP (VP (NN a) (VB b)) (RB c))")
    tables, grid = PhraseRules(untrained([right_first] * 9 + [left_first])[1]), grid_of([[2, 0, 2]])
    choice = (grid.cells[:, [HEAD, TAKEN, TAKEN + 1]] == [1, 0, 0]).all(1)

    def sides(tags, threshold):
        found = tables.open_sides(grid, np.array(tags), threshold)
        assert found[~choice].all()
        return found[choice].tolist()

    assert sides([1, 2, 3], 0.85) == [[False, True]]
    assert sides([1, 2, 3], 0.95) == sides([3, 2, 1], 0.5) == [[True, True]]


def test_a_tag_heads_only_its_own_rules_unless_that_leaves_no_parse():
    gold = [tree("(NP (DT a) (NN b))"), tree("(VP (RB a) (VB b))")]
    model = Model(*untrained(gold, pruning="tags"), CPU)
    given = [parsed("a/DT/2 b/VB/0"), parsed("a/NN/2 b/DT/0"), parsed("a/RB/2 b/NN/0")]
    verb, other, noun = (own.phrases for own in model.parse(given))
    assert (verb, noun, len(other)) == ([("VP", 0, 1)], [("NP", 0, 1)], 1)
    assert model.counts["backed_off"] == 1


@pytest.mark.parametrize("converged", [False, True])
def test_it_learns_its_training_trees_and_each_pruning_saves_edges(
    phrases_model, run, tmp_path, converged
):
    # Training prunes by tag at nine words in ten, so the scorer is slow to learn to reject the
    # rules that tags prune. The shared model is the early epoch that three dev trees chose.
    if converged:
        keys = [f"--set={key}" for key in ("embedding=8", "hidden=32", "rank=16", "epochs=120")]
        run("train", "phrases", "--train", SAMPLE / "train.ptb", "--out", tmp_path, *keys)
    folder = tmp_path if converged else phrases_model
    gold, edges = list(tv.read_brackets(SAMPLE / "train.ptb")), {}
    for name in PRUNINGS:
        model = tv.load(folder, overrides={"pruning": name, "side_threshold": 0.9})
        scores = BracketScores()
        for pair in zip(gold, model.parse(map(RULES.dependencies, gold)), strict=True):
            scores.add(*pair)
        assert scores.percentages()["f1"] > (90 if converged or "tags" in name else 75)
        edges[name] = model.parser.work["edges"]
    assert edges["none"] > edges["sides"] > edges["tags+sides"]
    assert edges["none"] > edges["tags"] >= edges["tags+sides"]


@given(heads=trees(), root=st.integers(0, 12), pruning=st.sampled_from(PRUNINGS))
def test_any_forest_gets_a_tree_whose_phrases_each_have_one_head(models, heads, root, pruning):
    heads = [0 if at == root else head for at, head in enumerate(heads)]
    given = with_heads(heads, ("DT", "NN", "VBZ", "IN", "."))
    (found,) = models[pruning].parse(given)
    assert (found.words, given.phrases) == (given.words, None)
    assert tree(found.to_brackets()).phrases == found.phrases
    assert found.phrases or not any(lift_at_once(heads))
    if lift(heads) == heads:
        for _, first, last in found.phrases:
            assert sum(not first < head <= last + 1 for head in heads[first : last + 1]) == 1


def test_crossing_arcs_are_lifted_and_roots_go_under_the_top(phrases_model):
    model = tv.load(phrases_model)
    given = map(with_heads, [[2, 3, 0, 5, 2, 5], [2, 3, 0, 5, 3, 5], [2, 0, 4, 0]])
    crossing, lifted, two = model.parse(given)
    assert (crossing.phrases, model.counts["lifted"]) == (lifted.phrases, 1)
    assert {phrase[1:] for phrase in two.phrases if phrase.first < phrase.last} == {(0, 1), (2, 3)}


@pytest.mark.parametrize(
    "heads",
    [[101] * 100 + [0] + [101] * 100, [0] + [1] * 200, range(5000), [*range(2, 5001), 0]],
    ids=["both sides", "one side", "down", "up"],
)
def test_great_heads_and_deep_chains(models, heads):
    (found,) = models["tags+sides"].parse(with_heads(heads))
    assert found.phrases[0][1:] == (0, len(heads) - 1)
    assert found.to_brackets().count("(NN w)") == len(heads)


@pytest.mark.parametrize(
    ("given", "problem"),
    [
        ("Grapes ripen", "has no head; parse it first"),
        (with_heads([2, 0], "_"), "has no tag; parse it first"),
        (with_heads([0, None]), "word 2: .* has no head"),
        (with_heads([0, 7]), "expected a head from 0 to 2"),
        (with_heads([2, 1]), "cycle"),
        (with_heads([401] * 400 + [0] + [401] * 400), "161,601 cells, and the most is 100,000"),
    ],
)
def test_input_that_cannot_be_converted(models, given, problem):
    with pytest.raises(tv.UserError, match=problem):
        list(models["none"].parse(given))


@pytest.mark.parametrize(
    ("text", "gold"),
    [
        (
            "It/PRP/4/nsubj has/VBZ/4/aux not/RB/4/advmod slept/VBN/0/root "
            "in/IN/7/case the/DT/7/det barn/NN/4/obl ././4/punct",
            "(S (NP (PRP It)) (VP (VBZ has) (RB not) (VP (VBN slept) "
            "(PP (IN in) (NP (DT the) (NN barn))))) (. .))",
        ),
        (
            "Ann/NNP/4/nmod:poss Lee/NNP/1/flat 's/POS/1/case fox/NN/7/nsubj is/VBZ/7/cop "
            "very/RB/7/advmod old/JJ/0/root and/CC/9/cc grey/JJ/7/conj",
            "(S (NP (NP (NNP Ann) (NNP Lee) (POS 's)) (NN fox)) (VP (VBZ is) "
            "(ADJP (ADJP (RB very) (JJ old)) (CC and) (ADJP (JJ grey)))))",
        ),
        (
            "fox/NN/0/root ,/,/4/punct which/WDT/4/nsubj tries/VBZ/1/acl:relcl to/TO/6/mark "
            "eat/VB/4/xcomp",
            "(NP (NP (NN fox)) (, ,) (SBAR (WHNP (WDT which)) (S (VP (VBZ tries) "
            "(S (VP (TO to) (VP (VB eat))))))))",
        ),
    ],
)
def test_universal_heads_are_moved_to_where_the_rules_put_them(text, gold):
    given = parsed(text)
    assert function_heads(given) == RULES.dependencies(tree(gold)).heads


@given(heads=trees(), data=st.data())
def test_moving_heads_always_gives_a_tree(heads, data):
    given = with_heads(heads)
    for word in given.words:
        word.deprel = data.draw(
            st.sampled_from(["case", "aux", "cop", "flat", "cc", "conj", "obl"])
        )
    moved = function_heads(given)
    assert (find_cycle(moved), moved.count(0)) == ([], 1)


def warnings_of(model, sentences):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = list(model.parse(sentences))
    return found, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("rehead", [True, False])
def test_a_model_of_head_rules_warns_once_of_universal_input(phrases_model, rehead):
    model = tv.load(phrases_model, overrides={"rehead": rehead})
    given = parsed("Grapes/NNS/2/nsubj ripen/VBP/0/root in/IN/4/case summer/NN/2/obl")
    (found, _), (message,) = warnings_of(model, [given, given])
    assert "Universal Dependencies" in message
    assert ("rehead=false" in message, model.counts["reheaded"]) == (not rehead, 2 * rehead)
    assert found.heads == given.heads
    if rehead:
        assert {("PP", 2, 3), ("NP", 3, 3)} <= set(found.phrases)


def test_a_few_unknown_tags_are_counted_and_many_are_warned_of(phrases_model):
    model = tv.load(phrases_model)
    assert not warnings_of(model, with_heads(range(9), ["NN"] * 8 + ["ADD"]))[1]
    (message,) = warnings_of(model, with_heads(range(9), ["ART"]))[1]
    assert ("tags, such as 'ART'" in message, model.counts["unknown_tags"]) == (True, 2)
