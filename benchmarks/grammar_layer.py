"""`compat.SentCFG` beside torch-struct's: a dense grammar for each sentence, in float32."""

import argparse

import torch
import torch_struct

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
from tensorvine.compat import SentCFG

# Batch, words, nonterminals and terminals.
SIZES = [(8, 20, 10, 20), (4, 25, 30, 60)]


def rows(
    batch: int, words: int, nonterminals: int, terminals: int, device: torch.device = CPU
) -> list[list[str]]:
    symbols = nonterminals + terminals
    shapes = (words, terminals), (nonterminals, symbols, symbols), (nonterminals,)
    scores = tuple(
        torch.randn(batch, *shape, device=device, requires_grad=True) for shape in shapes
    )
    kinds = {"ours": SentCFG, "torch-struct": torch_struct.SentCFG}
    works = {
        "log partition + backward": lambda kind: backward(lambda: kind(scores).partition, *scores),
        "best tree": lambda kind: lambda: kind(scores).argmax,
    }
    if device.type != "cpu":
        # The backward pass takes the tensor path there, so this is the row that times the kernel.
        works["log partition"] = lambda kind: torch.no_grad()(lambda: kind(scores).partition)
    found = []
    for work, run in works.items():
        runs = runnable({name: run(kind) for name, kind in kinds.items()}, device)
        if work != "best tree" and len(runs) == len(kinds):
            torch.testing.assert_close(*(total() for total in runs.values()), rtol=1e-4, atol=0)
        times = side_by_side(runs, 7, device=device)
        sizes = f"{batch}x{words}", f"{nonterminals} + {terminals}"
        cells = [milliseconds(times, name, 0 if device.type == "cpu" else 1) for name in kinds]
        found.append([work, *sizes, *cells, speed_up(times, "ours", ["torch-struct"], 1)])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_device_option(parser)
    device = parser.parse_args().device
    # Torch-struct's distributions fail current torch's argument validation.
    torch.distributions.Distribution.set_default_validate_args(False)
    torch.manual_seed(0)
    print(f"{machine(device)}\n")
    header = ["work", "batch x words", "symbols", "ours, ms", "torch-struct, ms", "speed-up"]
    print(table(header, [row for size in SIZES for row in rows(*size, device)]))


if __name__ == "__main__":
    main()
