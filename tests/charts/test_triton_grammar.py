"""The grammar's Triton kernels against the tensor path, on a GPU or in the interpreter.

Scratch is full of NaN, and the interpreter's loads and stores are watched for missing barriers.
"""

import math
from collections import Counter
from traceback import extract_stack

import pytest
import torch
from torch.testing import assert_close

pytest.importorskip("triton")

import tensorvine as tv
from tensorvine.charts.grammar import derivations, gpu, tensor
from tensorvine.charts.grammar.gpu import inside, tables
from tensorvine.charts.grammar.problem import GrammarFrame, GrammarScores
from tests.dispatch_modes import DevicesUsed, LargestTensor
from tests.grammar_enumeration import Case
from tests.triton_support import (
    DEVICE,
    assert_compile_without_spills,
    no_host_sync,
    recorded_launches,
    watched_memory,
)

sides = pytest.mark.parametrize("side", ["left", "right"])
SMALL = {"complete": 3, "incomplete": 2, "rules": 20, "unaries": 4}
TREEBANK = {"complete": 73, "incomplete": 2000, "rules": 9000, "unaries": 130}


def make_case(lengths, side, *, complete, incomplete, rules, unaries, depth=1, scale=1, **options):
    """As in a treebank, a few parents have many of the rules, and symbol 0 is only a tag."""
    symbols, batch, words = complete + incomplete, len(lengths), max(lengths, default=1)
    parent, stem = (torch.rand(2, rules) ** 3 * torch.tensor([[symbols - 1], [symbols]])).long()
    children = [stem, torch.randint(complete, (rules,))][:: 1 if side == "left" else -1]
    binary = torch.stack([parent + 1, *children], 1).unique(dim=0)
    unary = torch.stack([torch.randint(low, complete, (unaries,)) for low in (1, 0)], 1)
    unary = unary.unique(dim=0)
    binary, unary = (rows[torch.randperm(len(rows))] for rows in (binary, unary))
    grammar = tv.Grammar(
        symbols, binary, unary, incomplete=incomplete, binarisation=side, unary_depth=depth
    )
    shapes = {
        "words": (batch, words, complete - 1),
        "binary": (len(binary),),
        "unary": (batch, len(unary)),
        "root": (complete,),
    }
    scores = {name: scale * torch.randn(shape).double() for name, shape in shapes.items()}
    for sentence, length in enumerate(lengths):
        scores["words"][sentence, length:] = math.nan
    return Case(grammar, scores, lengths, options.get("mask"), options.get("max_width"))


def problem(case, device=DEVICE):
    moved = {name: part.to(device) for name, part in case.scores.items()}
    layer = case.layer("tensor", **moved, mask=None if case.mask is None else case.mask.to(device))
    return layer._inputs.scores(), layer._frame


def assert_right(scores: GrammarScores, frame: GrammarFrame):
    """Gives the log partitions. Equal derivations may tie, so the best is judged by its score."""
    with watched_memory():
        totals, (highest, nodes) = gpu.log_partition(scores, frame), gpu.best(scores, frame)
    expected, expected_nodes = tensor.best(scores, frame)
    exactly = {"rtol": 1e-12, "atol": 1e-12, "equal_nan": True}
    assert_close(totals, tensor.log_partition(scores, frame), **exactly)
    assert_close(highest, expected, **exactly)
    parsed = expected.isfinite()
    if scores.nodes is None:
        assert_close(derivations.score(scores, frame, nodes)[parsed], expected[parsed], **exactly)
        assert_close(nodes[~parsed], expected_nodes[~parsed])
    else:
        assert_close(nodes, expected_nodes)
    return totals


def random_mask(kind, lengths):
    batch, words = len(lengths), max(lengths)
    if kind == "cells":
        chance = torch.rand(batch, words, words)
        chance[:, 0] = chance[range(batch), :, torch.tensor(lengths) - 1] = 1
        return (chance + torch.eye(words) > 0.2).long() + (chance > 0.4)
    begin, end, unary = torch.rand(3, batch, words) > 0.35
    begin[:, 0] = end[range(batch), torch.tensor(lengths) - 1] = True
    return tv.WordMask(begin, end, unary) if kind == "words" else None


@pytest.fixture
def tiny_blocks(monkeypatch):
    """A short sentence then crosses the edge of every block, and long sums become deep trees."""
    monkeypatch.setattr(gpu, "_MANY_CELLS", gpu.Blocks(rows=2, lanes=4, reaches=2, num_warps=1))
    monkeypatch.setattr(gpu, "_BACKTRACE", {"reaches": 2, "lanes": 2, "num_warps": 1})
    monkeypatch.setattr(tables, "_MOST_TERMS", 2)


@pytest.mark.parametrize(
    ("side", "kind", "width"), [("left", "cells", None), ("right", "words", 3)]
)
def test_every_edge_of_a_block(tiny_blocks, side, kind, width):
    sizes = {"complete": 5, "incomplete": 2, "rules": 24, "unaries": 7, "depth": 2}
    case = make_case([5], side, **sizes, mask=random_mask(kind, [5]), max_width=width)
    case.scores["unary"] += 2  # so that the best chains are the longest
    assert assert_right(*problem(case)).isfinite().all()


@sides
@pytest.mark.parametrize(("kind", "width"), [(None, 1), ("words", None), ("cells", 3)])
def test_masks_and_bands_with_large_scores(side, kind, width):
    lengths = [7, 1, 4]
    mask = random_mask(kind, lengths)
    case = make_case(lengths, side, **SMALL, scale=1000, mask=mask, max_width=width)
    assert assert_right(*problem(case)).isfinite().all()


@pytest.mark.parametrize(
    ("length", "sizes", "width"),
    [
        (17, SMALL, 2),
        (4, {"complete": 35, "incomplete": 30, "rules": 300, "unaries": 40}, None),
        (5, {"complete": 19, "incomplete": 250, "rules": 1100, "unaries": 30}, None),
    ],
    ids=["many cells", "many symbols", "many rules"],
)
def test_sizes_just_past_the_usual_blocks(length, sizes, width):
    case = make_case([length], "right", **sizes, max_width=width)
    assert assert_right(*problem(case)).isfinite().all()


@sides
def test_node_scores(side):
    mask = random_mask("words", [5, 3])
    scores, frame = problem(make_case([5, 3], side, **SMALL, depth=2, mask=mask, max_width=2))
    nodes = 3 * torch.randn(2, frame.words, frame.slots, 3, frame.levels, device=DEVICE).mT
    totals = assert_right(scores._replace(nodes=nodes), frame)
    assert totals.isfinite().all()
    nodes[frame.spans()[1] < 0] = math.nan
    assert_close(gpu.log_partition(scores._replace(nodes=nodes), frame), totals, rtol=0, atol=0)


def test_the_backtrace_stays_in_bounds_on_a_spoilt_chart(monkeypatch):
    scores, frame = problem(make_case([4, 2], "left", **SMALL))
    filled = gpu._fill(scores, frame, best=True)
    filled.chart.fill_(math.nan)
    monkeypatch.setattr(gpu, "_fill", lambda *_, **__: filled)
    with watched_memory():
        _, nodes = gpu.best(scores, frame)
    assert (nodes[..., 2] >= 0).sum(1).tolist() == [7, 3]


@pytest.mark.parametrize("name", ["words", "binary", "unary", "root"])
def test_faults_and_missing_parses_stay_in_their_sentence(name):
    case = make_case([2] * 5, "right", **SMALL, mask=torch.ones(5, 2, 2, dtype=torch.bool))
    case.mask[4, 0, 1] = False
    if case.scores[name].dim() == 1:
        case.scores[name] = case.scores[name].repeat(5, 1)
    faulty = case.scores[name].flatten(1)
    faulty[1, -1], faulty[2, 0], faulty[3] = math.nan, math.inf, -math.inf
    totals = assert_right(*problem(case))
    assert totals.isnan().tolist() == [False, True, True, False, False]
    assert totals[4] == -math.inf < totals[0]


def test_strided_float32_scores_give_float64_and_no_gradient():
    scores, frame = problem(make_case([3, 2], "left", **SMALL))
    scores = scores.map(lambda part: part.float().mT.contiguous().mT.requires_grad_())
    with torch.autocast(DEVICE, torch.bfloat16):
        totals = assert_right(scores, frame)
    assert (totals.dtype, totals.requires_grad) == (torch.float64, False)


def test_an_empty_batch():
    scores, frame = problem(make_case([], "left", **SMALL))
    totals, nodes = gpu.best(scores, frame)
    assert totals.shape == gpu.log_partition(scores, frame).shape == (0,)
    assert nodes.shape == (0, frame.most_nodes, 3)


@pytest.mark.interpreted
@sides
def test_closed_cells_and_their_midpoints_are_skipped(side, monkeypatch):
    words, seen, join = 6, Counter(), inside._join

    def counting(inputs, chart, listed, counts, *others):
        seen.update(midpoints=counts.handle.data.sum(), turns=counts.handle.data.max())
        join(inputs, chart, listed, counts, *others)

    def work(mask):
        seen.clear()
        scores, frame = problem(make_case([words], side, **SMALL, mask=mask))
        written = ~gpu._fill(scores, frame, best=False).chart.isnan().any(-1)
        return written.sum(), seen["midpoints"], seen["turns"]

    monkeypatch.setattr(inside, "_join", counting)
    assert work(None) == (words * (words + 1) // 2, math.comb(words + 1, 3), math.comb(words, 2))
    # Only the whole sentence may be a phrase, which leaves one chain of partial cells.
    word = torch.arange(words)[None]
    chain = tv.WordMask(word == 0, word == words - 1, word >= 0)
    assert work(chain) == (2 * words - 1, words - 1, words - 1)


@pytest.mark.interpreted
def test_each_barrier_is_needed(monkeypatch):
    """So the watch on the other tests would see one go missing."""
    scores, frame = problem(make_case([2], "left", **SMALL))
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    builder, places = interpreter.interpreter_builder, set()

    def run_without(dropped):
        with watched_memory(), monkeypatch.context() as patch:
            barrier = builder.create_barrier

            def unless_dropped():
                ours = [line for line in extract_stack() if "/grammar/gpu/" in line.filename]
                place = ours[-1].filename, ours[-1].lineno
                places.add(place)
                if place != dropped:
                    barrier()

            patch.setattr(builder, "create_barrier", unless_dropped)
            gpu.best(scores, frame)

    run_without(None)
    assert len(places) == 4
    for place in sorted(places):
        with pytest.raises(interpreter.InterpreterError, match="needs a barrier"):
            run_without(place)


@sides
def test_a_call_launches_once_a_pass_and_reads_nothing_on_the_host(side, monkeypatch):
    launched = []
    monkeypatch.setattr(gpu, "launch", lambda kernel, *_, **__: launched.append(kernel))
    case = make_case([9, 4], side, **SMALL, mask=random_mask("cells", [9, 4]), max_width=3)
    scores, frame = problem(case, "meta")
    gpu.best(scores, frame)  # builds the grammar's tables
    launched.clear()
    with DevicesUsed() as used:
        gpu.log_partition(scores, frame)
        gpu.best(scores, frame)
    assert used.devices == {"meta"}
    assert launched == [gpu.fill_chart, gpu.fill_chart, gpu.trace_back]


def test_memory_is_that_of_the_band_and_the_spine(monkeypatch):
    monkeypatch.setattr(gpu, "launch", lambda *_, **__: None)
    for width, cells in ((None, 500 * 501 // 2), (3, 500 + 499 + 498 + 497)):
        case = make_case([500], "left", **TREEBANK, depth=6, max_width=width)
        shapes = [
            gpu._fill(*problem(case, "meta"), best=best).chart.shape for best in (False, True)
        ]
        assert shapes == [(1, cells, 2073), (1, cells, 2073 + 7 * 73)]
    long = problem(make_case([5000], "right", **SMALL, max_width=2), "meta")
    with LargestTensor() as largest:
        gpu.best(*long)
    assert largest.size <= 50 * 5000


@pytest.mark.slow
def test_the_kernels_compile_once_for_all_lengths_and_spill_nothing():
    with recorded_launches() as launches:
        for sizes in (SMALL, TREEBANK):
            for lengths, side in (([1], "left"), ([16, 5], "right")):
                scores, frame = problem(make_case(lengths, side, **sizes))
                gpu.log_partition(scores, frame)
                gpu.best(scores, frame)
    kernels = assert_compile_without_spills(launches)
    served = [("fill_chart", 2)] * 4 + [("trace_back", 4)]
    assert sorted((each.name, each.launches) for each in kernels) == sorted(2 * served)
    assert not any(word in each.ptx for each in kernels for word in ("atom.", "ld.global.nc"))


@pytest.mark.cuda
@sides
@pytest.mark.parametrize(("kind", "width"), [(None, None), ("words", None), ("cells", 9)])
@pytest.mark.parametrize(
    ("sizes", "longest"), [(SMALL, 70), (TREEBANK, 40)], ids=["small", "large"]
)
def test_a_real_gpu_agrees_with_the_cpu_kernels_and_with_itself(side, kind, width, sizes, longest):
    lengths = [longest, *torch.randint(1, longest, (31,)).tolist()]
    mask = random_mask(kind, lengths)
    case = make_case(lengths, side, **sizes, depth=3, mask=mask, max_width=width)
    scores, frame = problem(case)
    totals, (highest, nodes) = first = gpu.log_partition(scores, frame), gpu.best(scores, frame)
    expected = case.layer("cpu")
    assert_close(totals.cpu(), expected.log_partition)
    assert_close(highest.cpu(), expected.max)
    assert_close(derivations.score(scores, frame, nodes), highest)
    for _ in range(10):
        again = gpu.log_partition(scores, frame), gpu.best(scores, frame)
        assert_close(again, first, rtol=0, atol=0)


@pytest.mark.cuda
def test_a_real_gpu_is_never_waited_for():
    scores, frame = problem(make_case([9, 4], "right", **SMALL, mask=random_mask("words", [9, 4])))
    expected = gpu.log_partition(scores, frame), gpu.best(scores, frame)
    with no_host_sync():
        found = gpu.log_partition(scores, frame), gpu.best(scores, frame)
    assert_close(found, expected)


@pytest.mark.cuda
def test_a_chart_of_more_than_two_billion_weights():
    if torch.cuda.mem_get_info()[0] < 20e9:
        pytest.skip("needs 20 GB of free GPU memory")
    case = make_case([64] + [2] * 510 + [9], "left", **TREEBANK)
    assert 512 * (64 * 65 // 2) * case.grammar.symbols > 2**31
    assert_close(gpu.log_partition(*problem(case)).cpu(), case.layer("cpu").log_partition)
    torch.cuda.empty_cache()
