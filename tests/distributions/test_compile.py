"""Layers under `torch.compile` and `torch.export`."""

import gc
import math
import pickle

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.distributions import kl_divergence
from torch.testing import assert_close

import tensorvine as tv
from tensorvine.charts.grammar.rules import find_grammar
from tests.layer_kinds import (
    GRAMMAR,
    RULES,
    RichVine,
    Rules,
    Span,
    Vine,
    assert_same,
    example,
    scores,
)
from tests.triton_support import TRITON

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _forget_compiled_code():
    yield
    torch.compiler.reset()


def whole(function, backend="aot_eager", **options):
    return torch.compile(function, fullgraph=True, backend=backend, **options)


@pytest.mark.parametrize("kind", [Vine, Span, Rules])
def test_one_graph_of_a_loss_equals_eager_at_every_size(kind):
    def loss(inputs, gold):
        layer = kind.layer(*inputs)
        return layer.log_prob(*gold), layer.log_partition

    counter = CompileCounterWithBackend("aot_eager")
    compiled = whole(loss, counter, dynamic=True)
    for batch, words in [(6, 7), (4, 8), (2, 12), (9, 4), (5, 5)]:
        assert_same(compiled, loss, *example(kind, batch, words))
    assert counter.frame_count == 1


@pytest.mark.parametrize("kind", [RichVine, Span, Rules])
def test_other_queries_equal_eager(kind):
    def queries(inputs):
        layer = kind.layer(*inputs)
        return layer.marginals, layer.entropy(), layer.mode

    counter = CompileCounterWithBackend("aot_eager")
    compiled = whole(queries, counter, dynamic=True)
    for batch, words in [(6, 7), (3, 4)]:
        assert_same(compiled, queries, kind.inputs(batch, words))
    assert counter.frame_count == 1


@pytest.mark.parametrize("backend", ["cpu", "tensor", TRITON])
def test_sizes_become_symbolic_on_every_back_end(backend):
    def loss(inputs):
        return tv.VineCRF(*inputs, single_root=True, backend=backend).log_partition

    counter = CompileCounterWithBackend("aot_eager")
    compiled = whole(loss, counter)
    for batch, words in [(2, 4), (3, 5), (2, 6), (4, 2)]:
        assert_same(compiled, loss, (scores(batch, words, 3), scores(batch, words)))
    assert counter.frame_count == 2


def test_a_sentence_without_a_tree_has_no_gradient():
    given = torch.randn(2, 4, 4)
    given[1, 0, 3] = -math.inf
    totals = whole(lambda given: tv.SpanCRF(given).log_partition)(given.requires_grad_())
    totals.square().sum().backward()
    assert totals[1] == -math.inf
    assert given.grad[0].isfinite().all()
    assert not given.grad[1].any()


def test_wrong_values_are_the_same_errors_as_in_eager_code():
    @whole
    def loss(arcs, lengths, heads):
        return tv.VineCRF(arcs, arcs[..., 1], lengths, single_root=False).log_prob(heads)

    arcs, heads = torch.zeros(2, 4, 3), torch.zeros(2, 4, dtype=torch.int64)
    assert loss(arcs, torch.tensor([4, 2]), heads).isfinite().all()
    with pytest.raises(ValueError, match=r"lengths from 1 to 4, got 9 at \[1\]"):
        loss(arcs, torch.tensor([4, 9]), heads)
    with pytest.raises(ValueError, match=r"heads from -1 .* got 3 at \[1, 0\]"):
        loss(arcs, torch.tensor([4, 2]), heads + 3)


def test_a_layer_from_outside_remembers_nothing_of_a_trace():
    spans = tv.SpanCRF(torch.randn(2, 4, 4), [4, 3])
    with torch.inference_mode():
        found = whole(lambda spans: (spans.marginals, spans.mbr, spans.max))(spans)
    assert "_answers" not in vars(spans)
    assert_close(found, (spans.marginals, spans.mbr, spans.max))


def test_kl_equals_eager():
    def divergence(inputs):
        return kl_divergence(*(tv.SpanCRF(given, [4, 3]) for given in inputs))

    assert_same(whole(divergence, "eager"), divergence, (scores(2, 4, 4), scores(2, 4, 4)))


def test_queries_without_an_op_run_between_graphs():
    def queries(arcs):
        vine = tv.VineCRF(2 * arcs, arcs[..., 1], single_root=True)
        return vine.sample((2,)), vine.topk(2).scores + 1, vine.count

    arcs, found = torch.randn(2, 4, 3), []
    for function in (queries, torch.compile(queries, backend="eager")):
        torch.manual_seed(0)
        found.append(function(arcs))
    assert_close(*found)


def test_compiled_code_follows_the_grammar_that_it_is_given():
    def total(inputs, grammar):
        return Rules.layer(*inputs, grammar=grammar).log_partition

    compiled, inputs = whole(total, "eager"), Rules.inputs(2, 4)
    for rules in (RULES[0], RULES[0][::-1]):
        assert_same(compiled, total, inputs, tv.Grammar(4, rules, RULES[1], incomplete=1))


@pytest.mark.parametrize("dtype", [torch.bool, torch.int64])
def test_a_grammar_with_a_mask_of_cells(dtype):
    def total(inputs, mask):
        words, binary, unary, root = inputs
        rules = {"binary": binary, "unary": unary, "root": root}
        return tv.GrammarCRF(GRAMMAR, words, mask=mask, max_width=2, **rules).log_partition

    mask = torch.full((2, 4, 4), 2).to(dtype)
    mask[:, 1, 2] = 0
    assert_same(whole(total, "eager"), total, Rules.inputs(2, 4)[:4], mask)


def test_torch_structs_classes():
    def totals(inputs):
        spans, terms, *rules = inputs
        grammars = (tv.compat.SentCFG((terms, *rules[at : at + 2])) for at in (0, 2))
        layers = tv.compat.DependencyCRF(spans), tv.compat.TreeCRF(spans), *grammars
        return [layer.partition for layer in layers]

    rules = scores(6, 2, 4, 4), scores(6, 2), scores(6, 3, 5, 5), scores(6, 3)
    inputs = scores(6, 7, 7), scores(6, 7, 2), *rules
    assert_same(whole(totals, "eager", dynamic=True), totals, inputs)


def test_a_function_transform_inside_takes_the_tensor_path():
    slope = torch.func.grad(lambda given: tv.SpanCRF(given, [3, 2]).log_partition.sum())
    given = torch.randn(2, 3, 3)
    assert_close(whole(slope, "eager")(given), tv.SpanCRF(given, [3, 2]).marginals)


def test_a_grammar_is_found_by_its_rules():
    grammar = tv.Grammar(7, [(6, 5, 4)])
    stored, digest = pickle.dumps(grammar), grammar._digest
    del grammar
    gc.collect()
    with pytest.raises(ValueError, match="Grammar that is not in this process"):
        find_grammar(digest)
    loaded = pickle.loads(stored)
    assert find_grammar(digest) is loaded


def test_an_exported_program_equals_eager():
    class Loss(torch.nn.Module):
        def forward(self, inputs, gold):
            return Span.layer(*inputs).log_prob(*gold)

    program = torch.export.export(Loss(), example(Span, 2, 4))
    assert_same(program.module(), Loss(), *example(Span, 2, 4))
