"""`SpanCRF` beside torch-struct and SuPar, and with masks: float32, through the public classes."""

import argparse
from collections.abc import Callable

import supar.structs
import torch
import torch_struct
from torch import Tensor

from benchmarks.timing import (
    CPU,
    add_device_option,
    backward,
    machine,
    milliseconds,
    runnable,
    side_by_side,
    speed_up,
    table,
)
from tensorvine import SpanCRF

SIZES = [(64, 25), (64, 40), (16, 128)]
MASKED = (16, 128, 0.1)  # batch, words and the share of open cells
LABELS = 50
PEERS = ("torch-struct", "SuPar")
Runs = dict[str, Callable[[], object]]


def contenders(
    batch: int, words: int, labels: int | None, device: torch.device = CPU
) -> tuple[Runs, Runs]:
    """Return runs for the log partition and for the best tree, all on the same scores."""
    scores = torch.randn(batch, words, words, *([labels] if labels else []), device=device)
    lengths = torch.full((batch,), words, device=device)
    with_labels = scores.view(batch, words, words, -1).clone()
    # SuPar numbers the gaps between words, and leaves the labels to its caller.
    gaps = torch.nn.functional.pad(with_labels, (0, 0, 1, 0, 0, 1)).squeeze(-1)
    for leaf in (scores, with_labels, gaps):
        leaf.requires_grad_()

    def ours() -> SpanCRF:
        return SpanCRF(scores, lengths)

    def struct() -> torch_struct.TreeCRF:
        return torch_struct.TreeCRF(with_labels, lengths)

    def su(over_labels: Callable[[Tensor, int], Tensor]) -> supar.structs.ConstituencyCRF:
        return supar.structs.ConstituencyCRF(over_labels(gaps, -1) if labels else gaps, lengths)

    sums = {
        "ours": backward(lambda: ours().log_partition, scores),
        "torch-struct": backward(lambda: struct().partition, with_labels),
        "SuPar": backward(lambda: su(torch.logsumexp).log_partition, gaps),
    }
    trees = {
        "ours": lambda: ours().mode,
        "torch-struct": lambda: struct().argmax,
        "SuPar": lambda: su(lambda given, axis: given.detach().amax(axis).requires_grad_()).argmax,
    }
    sums, trees = runnable(sums, device), runnable(trees, device)
    for peer in filter(sums.__contains__, PEERS):
        torch.testing.assert_close(sums["ours"](), sums[peer](), rtol=1e-4, atol=0)
        gradient = gaps.grad[:, :-1, 1:] if peer == "SuPar" else with_labels.grad
        torch.testing.assert_close(scores.grad, gradient.view_as(scores), rtol=0, atol=1e-3)
    for peer in filter(trees.__contains__, PEERS):
        theirs = su(torch.amax) if peer == "SuPar" else struct()
        torch.testing.assert_close(ours().max, theirs.max, rtol=1e-4, atol=0)
    return sums, trees


def against_peers(device: torch.device) -> None:
    rows: dict[str, list[list[str]]] = {}
    for labels in (None, LABELS):
        for batch, words in SIZES:
            works = ("log partition + backward", "best tree")
            for work, runs in zip(works, contenders(batch, words, labels, device), strict=True):
                times = side_by_side(runs, rounds=11, device=device)
                name = f"{work}, {labels} labels" if labels else work
                peers = [milliseconds(times, peer, 1) for peer in PEERS]
                cells = [milliseconds(times, "ours", 2), *peers]
                ratio = speed_up(times, "ours", PEERS, 0)
                rows.setdefault(name, []).append([name, f"{batch}x{words}", *cells, ratio])
    header = ["work", "batch x words", "ours, ms", *(f"{peer}, ms" for peer in PEERS), "speed-up"]
    print(table(header, [row for group in rows.values() for row in group]), end="\n\n")


def random_mask(batch: int, words: int, share: float) -> Tensor:
    """Open a random tree in each sentence, and then random cells until `share` are open."""
    tree = SpanCRF(torch.zeros(batch, words, words)).sample() >= 0
    priority = (torch.rand(batch, words, words) + tree).triu().flatten(1)
    count = round(share * words * (words + 1) / 2)
    return (priority >= priority.topk(count).values[:, -1:]).view(batch, words, words)


def boundary_mask(batch: int, words: int, share: float) -> Tensor:
    """A span of several words is open if its first may begin one and its last may end one.

    Each word of a binary tree begins or ends such a span. So if few cells are to be open, one of
    the two sets is small: the ends in every other sentence, and the beginnings in the rest.
    """
    masks = []
    while len(masks) < batch:
        begins = torch.rand(words) < share
        begins[0], begins[-1] = True, False
        ends = ~begins | (torch.rand(words) < share)
        mask = (begins[:, None] & ends).triu(1) | torch.eye(words, dtype=torch.bool)
        if abs(open_share(mask[None]) / share - 1) < 0.02:
            masks.append(mask.flip(0, 1).mT if len(masks) % 2 else mask)
    return torch.stack(masks)


def open_share(mask: Tensor) -> float:
    return mask.triu().sum().item() / torch.ones_like(mask).triu().sum().item()


def with_masks(batch: int, words: int, share: float, device: torch.device) -> None:
    masks = {
        "none": None,
        "uniformly random": random_mask(batch, words, share),
        "begin and end": boundary_mask(batch, words, share),
    }
    lengths, rows = torch.full((batch,), words), []

    def run(scores: Tensor, mask: Tensor | None) -> Callable[[], Tensor]:
        expected = SpanCRF(scores.detach(), lengths, mask=mask, backend="tensor").log_partition
        assert expected.isfinite().all()
        leaf, sizes = scores.to(device).requires_grad_(), lengths.to(device)
        mask = None if mask is None else mask.to(device)
        masked = backward(lambda: SpanCRF(leaf, sizes, mask=mask).log_partition, leaf)
        torch.testing.assert_close(masked(), expected.to(device))
        return masked

    for labels in ([], [LABELS]):
        scores = torch.randn(batch, words, words, *labels)
        runs = {name: run(scores, mask) for name, mask in masks.items()}
        times = side_by_side(runs, device=device)
        for name, mask in masks.items():
            cells = [f"{times[name] * 1e3:.2f}", f"{times['none'] / times[name]:.1f}x"]
            opened = 1 if mask is None else open_share(mask)
            rows.append([name, *(labels or ["none"]), f"{opened:.1%}", *cells])
    work = f"log partition + backward at {batch}x{words}, ms"
    print(table(["mask", "labels", "open cells", work, "speed-up"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--masks-only", action="store_true")
    add_device_option(parser)
    options = parser.parse_args()
    # Torch-struct's distributions fail current torch's argument validation.
    torch.distributions.Distribution.set_default_validate_args(False)
    torch.manual_seed(0)
    print(f"{machine(options.device)}\n")
    if not options.masks_only:
        against_peers(options.device)
    with_masks(*MASKED, options.device)


if __name__ == "__main__":
    main()
