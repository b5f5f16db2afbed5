"""The tensor path reads a long sentence's spine in blocks."""

import math

import pytest
import torch
import torch_struct
from torch.utils._python_dispatch import TorchDispatchMode

import tensorvine as tv
from tensorvine.charts.vine import recurrence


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
        return vine.count, vine.topk(4), vine.total(torch_struct.EntropySemiring)

    in_blocks = answers()
    monkeypatch.setattr(recurrence, "_SHORTEST_BLOCK", 100)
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
