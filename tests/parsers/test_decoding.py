import math
import re
from itertools import product

import pytest
import torch

import tensorvine as tv
from tensorvine.parsers.base import Request
from tensorvine.parsers.dependency import decoding
from tensorvine.parsers.dependency.base import ArcScores
from tensorvine.parsers.dependency.given_heads import fitted
from tensorvine.treebank import lift
from tensorvine.treebank.transforms import find_cycle
from tests.conftest import SAMPLE, assert_valid

WORDS = 5
FORESTS = [
    list(heads) for heads in product(range(WORDS + 1), repeat=WORDS) if not find_cycle(heads)
]
TREES = [heads for heads in FORESTS if heads.count(0) == 1]


def within(heads, k):
    return lift(heads) == heads and all(abs(h - at) <= k for at, h in enumerate(heads, 1) if h)


def agree(given, heads):
    return all(wanted in (None, head) for wanted, head in zip(given, heads, strict=True))


def with_gaps(heads):
    return [
        None if hidden else head
        for head, hidden in zip(heads, torch.rand(WORDS) < 0.4, strict=True)
    ]


def sentence(heads):
    return tv.Sentence([tv.Word("w", head=head) for head in heads])


def answers(chart, given, **options):
    def labelled(heads):
        return [
            own.with_tree(row, "_" * WORDS) for own, row in zip(given, heads.tolist(), strict=True)
        ]

    request = Request(**options)
    ranks = decoding.decode(chart, given, request)
    return decoding.annotated(given, ((rank, labelled(rank.heads)) for rank in ranks), request)


def random_chart(batch, k, dense=False):
    arcs = torch.randn(batch, WORDS, WORDS if dense else 2 * k + 1)
    return ArcScores(arcs, torch.randn(batch, WORDS), [WORDS] * batch, True, dense)


def noted(parsed):
    (line,) = (line for _, line in parsed.other_lines if "log_probability" in line)
    return float(line.split()[-1]), [float(word.misc.split("=")[-1]) for word in parsed.words]


@pytest.mark.parametrize("k", [1, 2, 4])
def test_fitting_keeps_as_many_heads_as_any_parse_can(k):
    parses = [heads for heads in TREES if within(heads, k)]
    for given in map(with_gaps, TREES[::7]):
        kept = fitted(given, k, single_root=True)
        roots = [at for at, head in enumerate(given) if head == 0] or [
            at for at, head in enumerate(given) if head is None
        ]
        shared = (sum(map(lambda a, b: a == b, given, p)) for p in parses if p.index(0) in roots)
        assert WORDS - kept.count(None) == max(shared)
        assert agree(kept, given)
        assert any(agree(kept, heads) for heads in parses)


@pytest.mark.parametrize("given", [[None] * 5, [None, 3, None, None, 3], [2, 0, 2, 3, 4]])
@pytest.mark.parametrize(("k", "dense"), [(2, False), (4, False), (4, True)])
def test_ranks_and_probabilities_are_those_of_enumeration(given, k, dense):
    chart = random_chart(1, k, dense)

    def weight(heads):
        slots = [(h - 1, d) if dense else (d, k + h - 1 - d) for d, h in enumerate(heads) if h]
        return math.exp(chart.root[0, heads.index(0)] + sum(chart.arcs[0][at] for at in slots))

    weights = {tuple(h): weight(h) for h in TREES if within(h, k) and agree(given, h)}
    total, order = sum(weights.values()), sorted(weights, key=weights.get, reverse=True)
    (found,) = answers(chart, [sentence(given)], k_best=20, probabilities=True, keep_heads=True)
    assert [tuple(parsed.heads) for parsed in found] == order[:20]
    for parsed in found:
        log_probability, marginals = noted(parsed)
        own = math.log(weights[tuple(parsed.heads)] / total)
        assert log_probability == pytest.approx(own, abs=1e-4)
        for at, head in enumerate(parsed.heads):
            share = sum(w for heads, w in weights.items() if heads[at] == head) / total
            assert marginals[at] == pytest.approx(share, abs=1e-4)


@pytest.mark.parametrize(("k", "dense"), [(1, False), (2, False), (4, True)])
def test_given_heads_stay_even_if_they_cross_or_are_long_and_the_result_is_a_tree(k, dense):
    given = [sentence(with_gaps(heads)) for heads in TREES]
    found = answers(random_chart(len(given), k, dense), given, keep_heads=True, k_best=3)
    for own, parses in zip(given, found, strict=True):
        assert len({tuple(parsed.heads) for parsed in parses}) == len(parses) > 0
        for parsed in parses:
            assert parsed.heads in TREES
            assert agree(own.heads, parsed.heads)


@pytest.fixture(params=["model", "neural_model"])
def dependency_model(request):
    return request.getfixturevalue(request.param)


def test_the_options_give_a_valid_file(run, dependency_model, tmp_path):
    command = ["parse", SAMPLE / "dev.conllu", "--model", dependency_model]
    assert run(*command, "--output", tmp_path / "best").status == 0
    assert run(*command, "--k-best=3", "--probabilities", "--output", tmp_path / "all").status == 0
    assert_valid((tmp_path / "all").read_text())
    ranked = list(tv.read_conllu(tmp_path / "all"))
    assert [s.heads for s in ranked[::3]] == [s.heads for s in tv.read_conllu(tmp_path / "best")]
    assert re.findall("# rank = (.*)", (tmp_path / "all").read_text()) == ["1", "2", "3"] * 3
    again = run("parse", tmp_path / "all", "--model", dependency_model, "--probabilities").out
    assert again.count("HeadProb=") == sum(map(len, ranked))


def test_given_relations_stay_and_missing_ones_are_predicted(dependency_model):
    gold = next(tv.read_conllu(SAMPLE / "dev.conllu"))
    rest = len(gold) - 2
    given = gold.with_tree([len(gold), 1, *[None] * rest], ["odd", "_", *["stale"] * rest])
    (parsed,) = tv.load(dependency_model).parse(given, keep_heads=True)
    assert parsed.heads[:2] == [len(gold), 1]
    assert parsed.words[0].deprel == "odd"
    assert not {"_", "stale"} & {word.deprel for word in parsed.words}


@pytest.mark.parametrize(
    ("heads", "problem"),
    [([0, None, 0], "word 3: a second root"), ([2, 1], "cycle"), ([None, 7], "from 0 to 2")],
)
def test_heads_that_no_tree_has_are_refused(heads, problem, neural_model):
    with pytest.raises(tv.UserError, match=problem):
        list(tv.load(neural_model).parse(sentence(heads), keep_heads=True))


def test_a_request_that_cannot_be_met_is_refused(run, model, pcfg_model):
    command = ["parse", SAMPLE / "dev.conllu", "--model"]
    assert "for dependency models" in run(*command, pcfg_model, "--probabilities").err
    assert "from 1 to 10000, found 0" in run(*command, model, "--k-best=0").err


def test_parsing_again_drops_the_notes_of_the_old_trees(dependency_model):
    parser, gold = tv.load(dependency_model), next(tv.read_conllu(SAMPLE / "dev.conllu"))
    gold.other_lines.insert(0, (0, "# rank = the user's own"))
    (noted_once,) = parser.parse(gold, k_best=1, probabilities=True)
    assert list(parser.parse(noted_once)) == list(parser.parse(gold))
    assert list(parser.parse(noted_once, k_best=1, probabilities=True)) == [noted_once]
    assert "the user's own" in noted_once.to_conllu()


def test_a_nearly_certain_tree_has_no_negative_zero():
    decoding._note_rank(ranked := sentence([0]), 1, -1e-7)
    assert "log_probability = 0.0000" in ranked.to_conllu()
