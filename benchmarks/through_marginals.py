"""The backward pass through marginals beside torch-struct: float32, through the public classes."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch_struct
from torch import Tensor

import tensorvine as tv
from benchmarks.timing import backward, machine, page_with, side_by_side, table, write_results

SIZES = [(64, 25), (64, 40), (16, 128)]
MAIN_SIZE = (64, 40)
K = 8
LABELS = 50
ATTENTION, ENTROPY = "marginals + backward", "entropy + backward"
MARKER = "marginals"


class Contender(NamedTuple):
    """A run for each kind of work, and the gradient that the latest left, in the peer's layout."""

    runs: dict[str, Callable[[], Tensor]]
    gradient: Callable[[], Tensor]


def weighted(marginals: Tensor, weights: Tensor) -> Tensor:
    return marginals.flatten() @ weights.flatten()


def peer(kind: Any, scores: Tensor, weights: Tensor, **options: Any) -> Contender:
    """Return torch-struct's runs. Its entropy takes one semiring pass, and no second derivative."""
    leaf, lengths = scores.clone().requires_grad_(), torch.full((len(scores),), scores.shape[1])
    layer = partial(kind, leaf, lengths, **options)
    runs = {
        ATTENTION: backward(lambda: weighted(layer().marginals, weights), leaf),
        ENTROPY: backward(lambda: layer().entropy, leaf),
    }
    return Contender(runs, lambda: leaf.grad)


def vines(batch: int, words: int, k: int | None = None) -> tuple[Contender, Contender]:
    """Torch-struct has roots on the diagonal, and has no bound but a large negative score."""
    scores, weights = torch.randn(2, batch, words, words)
    word, lengths = torch.arange(words), torch.full((batch,), words)

    def split(matrix: Tensor) -> tuple[Tensor, Tensor]:
        root = matrix.diagonal(dim1=1, dim2=2).clone()
        if k is None:
            return matrix.clone(), root
        heads = (word[:, None] + torch.arange(-k, k + 1)).clamp(0, words - 1)
        return matrix[:, heads, word[:, None]].contiguous(), root

    arcs, root = (part.requires_grad_() for part in split(scores))
    arc_weights, root_weights = split(weights)

    def layer() -> tv.VineCRF:
        if k is None:
            return tv.VineCRF.from_dense(arcs, root, lengths, single_root=False)
        return tv.VineCRF(arcs, root, lengths, single_root=False)

    def attention() -> Tensor:
        found = layer().marginals
        return weighted(found.arcs, arc_weights) + weighted(found.root, root_weights)

    def gradient() -> Tensor:
        matrix = torch.zeros_like(scores, requires_grad=True)
        return torch.autograd.grad(split(matrix), matrix, (arcs.grad, root.grad))[0]

    runs = {
        ATTENTION: backward(attention, arcs, root),
        ENTROPY: backward(lambda: layer().entropy(), arcs, root),
    }
    bounded = scores if k is None else scores.masked_fill((word[:, None] - word).abs() > k, -1e4)
    theirs = peer(torch_struct.DependencyCRF, bounded, weights, multiroot=True)
    return Contender(runs, gradient), theirs


def spans(batch: int, words: int, labels: int | None = None) -> tuple[Contender, Contender]:
    scores, weights = torch.randn(2, batch, words, words, labels or 1)
    leaf = scores.squeeze(-1).clone().requires_grad_()
    layer = partial(tv.SpanCRF, leaf, torch.full((batch,), words))
    runs = {
        ATTENTION: backward(lambda: weighted(layer().marginals, weights), leaf),
        ENTROPY: backward(lambda: layer().entropy(), leaf),
    }
    ours = Contender(runs, lambda: leaf.grad.view_as(scores))
    return ours, peer(torch_struct.TreeCRF, scores, weights)


def checked(work: str, ours: Contender, theirs: Contender) -> dict[str, Callable[[], Tensor]]:
    """Return the two runs, after checking that their results and gradients agree."""
    torch.testing.assert_close(ours.runs[work](), theirs.runs[work](), rtol=1e-3, atol=1e-2)
    # Torch-struct's log-space float32 keeps about three digits at 128 words.
    gradient = theirs.gradient()
    assert (ours.gradient() - gradient).norm() < 5e-3 * gradient.norm()
    return {"ours": ours.runs[work], "torch-struct": theirs.runs[work]}


def race(work: str, ours: Contender, theirs: Contender, rounds: int) -> list[str]:
    """Return the two times and their ratio."""
    fast, slow = side_by_side(checked(work, ours, theirs), rounds).values()
    return [f"{fast * 1e3:.2f}", f"{slow * 1e3:.0f}", f"{slow / fast:.0f}x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", type=page_with(MARKER), default="docs/benchmarks.md")
    parser.add_argument("--rounds", type=int, default=11)
    options = parser.parse_args()
    # Torch-struct's distributions fail current torch's argument validation.
    torch.distributions.Distribution.set_default_validate_args(False)
    torch.manual_seed(0)
    banded = f"`VineCRF`, k = {K} (peer: masked)"
    # `labelled_layers` measures the other combinations, so that no figure is written twice.
    cases = [
        (ATTENTION, banded, MAIN_SIZE, vines, K),
        (ATTENTION, f"`SpanCRF`, {LABELS} labels", MAIN_SIZE, spans, LABELS),
        *((ENTROPY, "`VineCRF`", size, vines, None) for size in SIZES),
        (ENTROPY, banded, MAIN_SIZE, vines, K),
        *((ENTROPY, "`SpanCRF`", size, spans, None) for size in SIZES),
    ]
    rows = [
        [work, name, f"{batch}x{words}", *race(work, *make(batch, words, extra), options.rounds)]
        for work, name, (batch, words), make, extra in cases
    ]
    header = ["work", "layer", "batch x words", "ours, ms", "torch-struct, ms", "speed-up"]
    write_results(options.page, [f"Measured on {machine()}.", table(header, rows)], MARKER)


if __name__ == "__main__":
    main()
