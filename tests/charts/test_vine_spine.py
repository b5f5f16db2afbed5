"""The definition against enumeration, and the spine in blocks against the definition."""

import math

import pytest
import torch
import torch_struct
from hypothesis import given
from torch.utils._python_dispatch import TorchDispatchMode

import tensorvine as tv
from tensorvine.charts.vine import recurrence, tensor
from tests.enumeration import cases


@given(case=cases())
def test_the_definition_sums_over_the_enumerated_parses(case):
    semirings = tv.semirings
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tensor, "_inside_in_blocks", recurrence.inside)
        vine = case.map(torch.Tensor.double).vine("tensor")
        kinds = semirings.Log(), semirings.Max(), semirings.Count(), semirings.KBest(3)
        found = [vine.total(semiring) for semiring in kinds]
    for sentence in range(len(case.lengths)):
        parses, scores = case.enumerate(sentence)
        scores = torch.cat([scores, scores.new_full((3,), -math.inf)])
        count = scores.new_tensor(len(parses))
        expected = [scores.logsumexp(0), scores.max(), count, scores.topk(3).values]
        torch.testing.assert_close([totals[..., sentence] for totals in found], expected)


def random_vine(k, lengths, single_root, backend="tensor"):
    torch.manual_seed(0)
    shape = len(lengths), max(lengths)
    arcs, first = torch.randn(2, *shape, 2 * k + 1, dtype=torch.float64)
    root = torch.randn(shape, dtype=torch.float64)
    arcs = arcs.masked_fill(torch.rand_like(arcs) < 0.02, -math.inf).requires_grad_()
    valence = tv.Valence(torch.randn(*shape, 2, 2), first)
    return tv.VineCRF(
        arcs, root, lengths, single_root=single_root, backend=backend, valence=valence
    )


@pytest.mark.parametrize("single_root", [False, True])
@pytest.mark.parametrize("k", [0, 1, 3, 5])
def test_blocks_give_what_the_kernels_do(k, single_root):
    lengths = [83, 1, 16, 17, 48, 80]
    ours, kernel = (random_vine(k, lengths, single_root, backend) for backend in ("tensor", "cpu"))
    torch.testing.assert_close(ours.log_partition, kernel.log_partition)
    torch.testing.assert_close(ours.marginals, kernel.marginals)
    assert torch.equal(ours.mode, kernel.mode)
    parsed = ours.log_partition.isfinite()
    assert kernel.log_prob(ours.sample((2,)))[:, parsed].isfinite().all()


@pytest.mark.parametrize("single_root", [False, True])
def test_blocks_give_what_one_reading_does_in_other_semirings(single_root, monkeypatch):
    def answers():
        vine = random_vine(2, [51, 20, 3], single_root)
        return vine.marginals, vine.count, vine.topk(4), vine.total(torch_struct.EntropySemiring)

    in_blocks = answers()
    monkeypatch.setattr(tensor, "_inside_in_blocks", recurrence.inside)
    torch.testing.assert_close(in_blocks, answers())


def test_samples_across_blocks_have_the_marginals():
    vine = random_vine(2, [35], single_root=False)
    roots = (vine.sample((3000,)) == 0).double().mean(0)
    torch.testing.assert_close(roots, vine.marginals.root.detach(), atol=0.04, rtol=0)


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.count += 1
        return function(*arguments, **options or {})


def test_the_calls_grow_with_the_log_of_the_length():
    counts = []
    for words in (64, 512, 4096):
        vine = random_vine(4, [words], single_root=True)
        with Calls() as calls:
            vine.log_partition.sum().backward()
        counts.append(calls.count)
    assert counts[2] - counts[1] == counts[1] - counts[0] < 0.1 * counts[0]
