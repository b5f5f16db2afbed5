"""A training step never waits for a device, and wrong values there reach no kernel."""

import re

import pytest
import torch
from torch.distributions import kl_divergence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tensorvine as tv
from tensorvine.charts import backends
from tensorvine.distributions import arguments
from tests.layer_kinds import GRAMMAR, RichVine, Rules, Span, Vine, example
from tests.triton_support import TRITON, no_host_sync, recorded_launches, watched_memory

aten = torch.ops.aten
kinds = pytest.mark.parametrize("kind", [Vine, RichVine, Span, Rules])


class NoWaiting(TorchDispatchMode):
    """Meta tensors refuse to be read. This refuses what else would wait on a GPU."""

    def __init__(self):
        super().__init__()
        self.assertions = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        given = [leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        if function is aten._assert_async.msg:
            self.assertions.append(args[1])
        elif any(getattr(leaf, "is_meta", False) for leaf in tree_leaves(result)):
            assert torch.Tag.data_dependent_output not in function.tags
            from_host = any(leaf.is_cpu and leaf.dim() for leaf in given)
            assert not from_host or kwargs.get("non_blocking"), function
        return result


def on(device, tensors):
    return [part.detach().to(device).requires_grad_(part.requires_grad) for part in tensors]


def training_step(kind, inputs, gold, backend):
    layer = kind.layer(*inputs, backend=backend)
    answers = tree_leaves((layer.log_prob(*gold), layer.log_partition, layer.marginals))
    sum(answer.sum() for answer in answers).backward()
    assert all(part.grad.device == part.device for part in inputs if part.requires_grad)


@kinds
@pytest.mark.parametrize("backend", ["tensor", TRITON])
def test_a_training_step_reads_nothing(kind, backend, monkeypatch):
    monkeypatch.setattr(backends, "_triton_obstacle", lambda device: None)
    inputs, gold = (on("meta", tensors) for tensors in example(kind, 2, 2))
    if kind is Rules:
        # A grammar's indexes are copied to a device once.
        kind.layer(*inputs, backend=backend).log_prob(*gold)
    if backend == "tensor":
        with NoWaiting() as mode:
            training_step(kind, inputs, gold, backend)
    else:
        with recorded_launches() as launches, NoWaiting() as mode:
            training_step(kind, inputs, gold, backend)
        assert launches or kind is Rules
    assert len(mode.assertions) >= 2


@pytest.mark.cuda
@kinds
def test_a_training_step_on_a_gpu_does_not_wait(kind):
    inputs, gold = (on("cuda", tensors) for tensors in example(kind, 4, 9))
    training_step(kind, inputs, gold, "auto")
    with no_host_sync():
        training_step(kind, inputs, gold, "auto")


@pytest.mark.parametrize("listed", [list, torch.tensor])
def test_lengths_on_the_host_are_checked_there_and_copied_without_waiting(listed):
    scores, mask = torch.zeros(2, 4, 4, device="meta"), torch.ones(2, 4, 4, dtype=torch.bool)
    with NoWaiting() as mode:
        assert tv.SpanCRF(scores, listed([4, 2]), mask=mask)._frame.lengths.is_meta
    assert not mode.assertions
    with pytest.raises(ValueError, match=r"lengths from 1 to 4, got 5 at \[1\]"):
        tv.SpanCRF(scores, listed([4, 5]))


def test_two_distributions_are_compared_on_the_device():
    p, q = (tv.SpanCRF(torch.zeros(2, 2, 2, device="meta"), [2, 1]) for _ in range(2))
    with NoWaiting() as mode:
        assert kl_divergence(p, q).is_meta
    assert mode.assertions == ["expected two distributions with the same lengths"]


def _vine(backend, lengths=3, heads=0, labels=0, tags=0):
    bigram = tv.RootBigram(torch.full((1, 3), tags), torch.zeros(3, 3))
    arcs = torch.zeros(1, 3, 3, 2, requires_grad=True)
    vine = tv.VineCRF(
        arcs, arcs[:, :, 1], [lengths], single_root=False, root_bigram=bigram, backend=backend
    )
    return vine.log_prob(torch.full((1, 3), heads), torch.full((1, 3), labels))


def _span(backend, lengths=3, tree=-1, required=-1):
    chart, scores = torch.eye(3, dtype=torch.bool)[None], torch.zeros(1, 3, 3, 2)
    required = torch.where(chart, required, -1)
    spans = tv.SpanCRF(scores.requires_grad_(), [lengths], required=required, backend=backend)
    return spans.log_prob(torch.where(chart, tree, -1))


def _grammar(backend, lengths=3, mask=2, nodes=0):
    rules = {"binary": torch.zeros(24), "unary": torch.zeros(2), "root": torch.zeros(3)}
    mask = torch.full((1, 3, 3), mask)
    trees = tv.GrammarCRF(
        GRAMMAR, torch.zeros(1, 3, 2), [lengths], mask=mask, backend=backend, **rules
    )
    return trees.log_prob(torch.full((1, 5, 3), nodes))


@pytest.mark.parametrize("backend", ["tensor", TRITON])
@pytest.mark.parametrize(
    ("ask", "name"),
    [
        *((_vine, name) for name in ("lengths", "heads", "labels", "tags")),
        *((_span, name) for name in ("lengths", "tree", "required")),
        *((_grammar, name) for name in ("lengths", "mask", "nodes")),
    ],
)
def test_a_wrong_value_is_asserted_and_replaced(ask, name, backend, monkeypatch):
    """As on a GPU, where the kernels are queued before the assertion fails."""
    failed = []

    def assert_later(holds, message):
        failed.extend([] if holds else [message])

    monkeypatch.setattr(arguments, "never_read", lambda tensor: True)
    monkeypatch.setattr(torch, "_assert_async", assert_later)
    # The tensor path raises on an index out of bounds, and the interpreter is watched.
    for wrong in (10**6, -(10**6)) if backend == "tensor" else (10**6,):
        failed.clear()
        with watched_memory():
            assert not ask(backend, **{name: wrong}).isnan().any()
        assert len(failed) == 1
        assert re.match(rf"expected \S*{name} ", failed[0])
