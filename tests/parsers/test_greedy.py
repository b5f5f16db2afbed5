import json
from collections import Counter
from itertools import product

import numpy as np
import pytest
import torch

import tensorvine as tv
from tensorvine.inference.configs import read_config
from tensorvine.inference.model import Model
from tensorvine.parsers.base import State
from tensorvine.parsers.greedy import learning
from tensorvine.parsers.greedy.learning import GreedyLearner
from tensorvine.parsers.greedy.parser import GreedySearch
from tensorvine.treebank.transforms import find_cycle
from tests.conftest import ROOT, SAMPLE, assert_valid, training_log
from tests.sentences import sentence

TAGS, K = "ABC", 3
FIXTURE = ROOT / "tests" / "fixtures" / "format-1" / "greedy"


def config(**keys):
    return read_config("greedy", {"constraints": "none", "k": K, **keys})


class RandomCase:
    """Weights and bounds, and sentences of which some words have forced heads."""

    def __init__(self, seed, forced_share=0.0):
        random = np.random.default_rng(seed)
        self.arcs = random.random((4, 4, 2 * K + 1), np.float32)
        self.roots = random.random(4, np.float32) * 0.8
        self.bounds = random.integers(0, K + 2, (4, 2, 2)).clip(0, K)
        weights = {"arcs": torch.from_numpy(self.arcs), "roots": torch.from_numpy(self.roots)}
        self.search = GreedySearch(config(), State(weights, {"tags": list(TAGS)}))
        lengths = random.integers(1, 20, 40)
        batch = self.search.batch(
            [sentence(" ".join(random.choice([*TAGS, "new"], length))) for length in lengths]
        )
        forced = np.concatenate([self._forest(random, length) for length in lengths])
        forced[random.random(len(forced)) >= forced_share] = -1
        firmness = random.uniform(0.5, 1, len(forced)).astype(np.float32) * (forced >= 0)
        self.batch = batch._replace(forced=forced, firmness=firmness)

    @staticmethod
    def _forest(random, length):
        order, heads = random.permutation(length), np.zeros(length, np.int64)
        for at in range(1, length):
            heads[order[at]] = random.choice(order[:at]) + 1
        return heads

    def split(self, column):
        return [own.tolist() for own in np.split(column, self.batch.starts[1:-1])]

    def run(self, repair):
        heads, cycles = self.search.run(self.batch, self.bounds, repair=repair)
        return self.split(heads), cycles.tolist()

    def best_head(self, tags, word):
        weights = {0: self.roots[tags[word]]}
        for head, tag in enumerate(tags):
            side = int(head > word)
            reach = min(self.bounds[tags[word], 0, side], self.bounds[tag, 1, side])
            if 0 < abs(head - word) <= reach:
                weights[head + 1] = self.arcs[tags[word], tag, K + head - word]
        return max(weights, key=weights.get)


def cycles_of(heads):
    heads, cycles = list(heads), []
    while cycle := find_cycle(heads):
        cycles.append(cycle)
        heads[cycle[0] - 1] = 0
    return cycles


@pytest.mark.parametrize(("seed", "forced_share"), list(product(range(4), [0, 0.4])))
def test_each_free_word_takes_its_best_head_within_the_bounds(seed, forced_share):
    case = RandomCase(seed, forced_share)
    sentences = zip(case.split(case.batch.tags), case.split(case.batch.forced), strict=True)
    expected = [
        [case.best_head(tags, word) if head < 0 else head for word, head in enumerate(forced)]
        for tags, forced in sentences
    ]
    assert case.run(repair=False) == (expected, [len(cycles_of(heads)) for heads in expected])


@pytest.mark.parametrize(("seed", "forced_share"), list(product(range(4), [0, 0.4, 0.9])))
def test_repair_makes_a_tree_by_the_fewest_moves_and_keeps_forced_heads(seed, forced_share):
    case = RandomCase(seed, forced_share)
    (graphs, cycles), (trees, counted) = case.run(repair=False), case.run(repair=True)
    assert counted == cycles
    for graph, tree, forced in zip(graphs, trees, case.split(case.batch.forced), strict=True):
        assert tree.count(0) == 1
        assert not find_cycle(tree)
        assert all(head in (-1, own) for head, own in zip(forced, tree, strict=True))
        moves = sum(old != new for old, new in zip(graph, tree, strict=True))
        kept_root = graph[tree.index(0)] == 0
        assert moves == len(cycles_of(graph)) + graph.count(0) - kept_root


@pytest.mark.parametrize("forced_share", [0, 0.4])
def test_tuning_counts_what_parsing_everything_again_would(forced_share):
    case = RandomCase(0, forced_share)
    gold = case.search.run(case.batch, RandomCase(1).bounds, repair=True).heads

    def right(bounds):
        return (case.search.run(case.batch, bounds, repair=True).heads == gold).sum()

    for place in product(range(4), range(2), range(2)):
        bounds, counts = case.bounds.copy(), {}
        for length in range(K + 1):
            bounds[place] = length
            counts[length] = right(bounds)
        gains = learning.gains_by_length(case.search, case.batch, gold, case.bounds, place)
        assert gains == {length: count - counts[K] for length, count in counts.items()}
    assert right(learning.best_bounds(case.search, case.batch, gold)) > right(case.search.loosest())


def test_a_weight_is_the_share_of_such_pairs_that_are_arcs():
    trees = list(tv.read_conllu(SAMPLE / "train.conllu"))
    learner = GreedyLearner(config(smoothing=1e-6, constraints="none"), torch.device("cpu"))
    learner.learn(trees)
    weights, names = learner.state()
    number = {tag: at for at, tag in enumerate(names["tags"], start=1)}
    pairs, arcs = Counter(), Counter()
    for tree in trees:
        for (at, word), (other, head) in product(enumerate(tree.words, start=1), repeat=2):
            if 0 < abs(other - at) <= K:
                kind = number[word.upos], number[head.upos], K + other - at
                pairs[kind] += 1
                arcs[kind] += word.head == other
    for kind, count in pairs.items():
        assert weights["arcs"][kind] == pytest.approx(arcs[kind] / count, abs=1e-5)
    verbs = [word.head == 0 for tree in trees for word in tree.words if word.upos == "VERB"]
    assert weights["roots"][number["VERB"]] == pytest.approx(np.mean(verbs), abs=1e-5)


def test_cycles_are_counted_and_repaired_unless_told_not_to(run, tmp_path):
    # Each of the two tags has mostly had the other as its head, and seldom been a root.
    trees = [sentence("A B C", [2, 3, 0]), sentence("C A B", [0, 1, 2])] * 5
    train, gold, folder = tmp_path / "train.conllu", tmp_path / "gold.conllu", tmp_path / "model"
    train.write_text("".join(tree.to_conllu() for tree in trees))
    gold.write_text(sentence("A B", [2, 0]).to_conllu())
    done = run("train", "greedy", "--train", train, "--out", folder, "--set=constraints=none")
    assert "with no dev sentences, nothing is tuned" in done.err

    def heads(*options):
        done = run("parse", gold, "--model", folder, *options)
        assert "cycles: 1, cyclic_sentences: 1" in done.err
        return [int(line.split("\t")[6]) for line in done.out.splitlines() if "\t" in line]

    assert heads("--set=repair=false") == [2, 1]
    assert heads() in ([2, 0], [0, 1])
    done = run("evaluate", gold, "--model", folder, "--json", "--set=repair=false")
    assert json.loads(done.out).items() >= {"cycles": 1, "uas": 50}.items()


def test_bounds_are_tuned_without_a_tagger(run, tmp_path):
    train, dev, folder = tmp_path / "train.conllu", tmp_path / "dev.conllu", tmp_path / "model"
    far, near = (sentence("A B C", [head, 3, 0]).to_conllu() for head in (3, 2))
    train.write_text(far * 20 + near * 10)
    dev.write_text(near * 2)
    files = "--train", train, "--dev", dev, "--out", folder
    assert run("train", "greedy", *files, "--set=constraints=none").status == 0
    tuned, scores = training_log(folder)[-2:]
    assert tuned["tightened_bounds"] > 0
    assert scores["uas"] == 100  # with no bound, A would take C


def test_output_is_valid_and_the_oracle_is_no_worse(run):
    gold = SAMPLE / "train.conllu"
    assert_valid(run("parse", gold, "--model", FIXTURE).out)
    scores = [
        json.loads(run("evaluate", gold, "--model", FIXTURE, "--json", *options).out)
        for options in ([], ["--oracle"])
    ]
    assert 70 < scores[0]["las"] <= scores[0]["uas"] <= scores[1]["uas"]


def test_a_very_long_sentence_becomes_one_tree():
    (parsed,) = tv.load(FIXTURE).parse(sentence("DET NOUN VERB ADP NOUN PUNCT " * 500))
    assert parsed.heads.count(0) == 1
    assert not find_cycle(parsed.heads)


def test_a_treebank_of_single_words_gives_a_model():
    learner = GreedyLearner(config(constraints="none"), torch.device("cpu"))
    learner.learn([sentence("A", [0], ["root"])])
    (parsed,) = Model(config(), learner.state(), torch.device("cpu")).parse(sentence("A A"))
    assert [(word.head, word.deprel) for word in parsed.words] == [(0, "root"), (1, "dep")]


@pytest.mark.parametrize(
    ("option", "problem"),
    [
        ("--k-best=2", "no distribution over trees"),
        ("--probabilities", "no distribution over trees"),
        ("--set=search=agenda", "unknown key 'search'"),
        ("--set=k=5", "trained with k=4, which cannot change"),
        ("--set=repair=perhaps", "expected repair to be true or false"),
    ],
)
def test_what_does_not_apply_is_refused(run, option, problem):
    done = run("parse", SAMPLE / "dev.conllu", "--model", FIXTURE, option)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert problem in done.err


def test_untagged_input_is_refused():
    with pytest.raises(tv.UserError, match="parses UPOS tags, and the sentence has none"):
        next(tv.load(FIXTURE).parse(sentence("_ _")))
