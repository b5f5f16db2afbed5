"""The custom ops, and the eager code that goes around them."""

import subprocess
import sys

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tensorvine.charts.grammar import ops as grammar
from tensorvine.charts.span import ops as span
from tensorvine.charts.vine import ops as vine
from tests.layer_kinds import RichVine, Rules, Span, Vine, example
from tests.triton_support import TRITON

CHARTS = {"vine": (vine.CHART, RichVine), "span": (span.CHART, Span)}
CHARTS["grammar"] = grammar.CHART, Rules


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.name())
        return function(*args, **kwargs or {})


def problem(name, words=3, dtype=torch.float32):
    """The parts of some scores, as leaves, and the fields of their frame."""
    chart, kind = CHARTS[name]
    layer = kind.layer(*kind.inputs(2, words))
    scores = layer._inputs.scores()
    parts = [
        # Opcheck does not take NaN to equal NaN.
        None if part is None else part.detach().nan_to_num().to(dtype).requires_grad_()
        for part in chart.as_parts(scores)
    ]
    return parts, chart.as_fields(layer._frame)


def operator(name):
    return getattr(torch.ops.tensorvine, name).default


@pytest.mark.parametrize("backend", ["cpu", TRITON])
@pytest.mark.parametrize("query", ["log_partition", "marginals", "best"])
@pytest.mark.parametrize("name", CHARTS)
def test_opcheck(name, query, backend):
    parts, fields = problem(name)
    # What is traced does not depend on the back end, and the interpreter is slow.
    quick = {"test_utils": ["test_schema", "test_faketensor"]} if backend == "triton" else {}
    torch.library.opcheck(operator(f"{name}_{query}"), (*parts, *fields, backend), **quick)


@pytest.mark.parametrize("name", CHARTS)
def test_opcheck_through_marginals(name):
    parts, fields = problem(name)
    parts = [None if part is None else part.detach() for part in parts]
    upstream = [torch.randn_like(part) for part in parts if part is not None]
    torch.library.opcheck(operator(f"{name}_through_marginals"), (*parts, *fields, "cpu", upstream))


def test_opcheck_of_the_ops_on_integers():
    inputs, (nodes,) = example(Rules, 2, 4)
    fields = Rules.layer(*inputs)._frame.fields()
    torch.library.opcheck(operator("grammar_parts"), (nodes, 2, *fields))
    torch.library.opcheck(operator("checked_range"), (nodes.mT, nodes.mT > 9, "below {}", 9, 0))


@pytest.mark.parametrize("name", CHARTS)
def test_three_derivatives_of_an_op_match_the_tensor_path(name):
    chart, (parts, fields) = CHARTS[name][0], problem(name, 4, torch.float64)
    present = [part for part in parts if part is not None]

    def derivatives(total, orders):
        for order in range(1, orders + 1):
            found = torch.autograd.grad(total.square().sum(), present, create_graph=order < orders)
            total = torch.cat([part.flatten() for part in found])
        return total

    for orders in (1, 2, 3):
        found = operator(f"{name}_log_partition")(*parts, *fields, "cpu")
        expected = chart.tensor_path.log_partition(chart.as_scores(parts), chart.as_frame(fields))
        assert_close(
            derivatives(found, orders), derivatives(expected, orders), atol=1e-6, rtol=1e-6
        )


@pytest.mark.parametrize("kind", [Vine, Span, Rules])
def test_only_traced_code_goes_through_the_dispatcher(kind):
    def ops_called(inputs, gold):
        with Calls() as calls:
            layer = kind.layer(*inputs)
            (layer.log_prob(*gold) + layer.entropy()).sum().backward()
        return {name for name in calls.names if name.startswith("tensorvine")}

    inputs, gold = example(kind, 2, 4)
    assert not ops_called(inputs, gold)
    with FakeTensorMode() as mode:
        fakes = [[mode.from_tensor(part) for part in parts] for parts in (inputs, gold)]
        assert any(name.endswith("through_marginals") for name in ops_called(*fakes))


@pytest.mark.parametrize("kind", [RichVine, Span])
def test_only_a_further_derivative_through_marginals_takes_the_tensor_path(kind, monkeypatch):
    path, calls = (span if kind is Span else vine).tensor, []
    marginals = path.marginals
    monkeypatch.setattr(path, "marginals", lambda *given: calls.append(1) or marginals(*given))
    inputs = kind.inputs(3, 5)
    scores, found = [part for part in inputs if part.requires_grad], []
    for further in (False, True):
        entropy = kind.layer(*inputs).entropy().sum()
        found.append(torch.autograd.grad(entropy, scores, create_graph=further))
        assert len(calls) == further
    assert_close(*found)


def test_eager_code_imports_no_compiler():
    program = """
import sys, torch, tensorvine as tv
arcs = torch.zeros(2, 4, 3, requires_grad=True)
vine = tv.VineCRF(arcs, arcs[..., 1], [4, 2], single_root=True)
(vine.log_prob(vine.sample()).sum() + vine.marginals.arcs.square().sum()).backward()
assert not {"torch._dynamo", "triton", "sympy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
