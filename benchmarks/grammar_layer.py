"""`compat.SentCFG` beside torch-struct's: a dense grammar for each sentence, in float32."""

import torch
import torch_struct

from benchmarks.timing import backward, machine, side_by_side, table
from tensorvine.compat import SentCFG

# Batch, words, nonterminals and terminals.
SIZES = [(8, 20, 10, 20), (4, 25, 30, 60)]


def rows(batch: int, words: int, nonterminals: int, terminals: int) -> list[list[str]]:
    symbols = nonterminals + terminals
    shapes = (words, terminals), (nonterminals, symbols, symbols), (nonterminals,)
    scores = tuple(torch.randn(batch, *shape, requires_grad=True) for shape in shapes)
    kinds = {"ours": SentCFG, "torch-struct": torch_struct.SentCFG}
    torch.testing.assert_close(
        *(kind(scores).partition for kind in kinds.values()), rtol=1e-4, atol=0
    )
    works = {
        "log partition + backward": lambda kind: backward(lambda: kind(scores).partition, *scores),
        "best tree": lambda kind: lambda: kind(scores).argmax,
    }
    found = []
    for work, run in works.items():
        ours, theirs = side_by_side({name: run(kind) for name, kind in kinds.items()}, 7).values()
        sizes = f"{batch}x{words}", f"{nonterminals} + {terminals}"
        found.append(
            [work, *sizes, f"{ours * 1e3:.0f}", f"{theirs * 1e3:.0f}", f"{theirs / ours:.1f}x"]
        )
    return found


def main() -> None:
    # Torch-struct's distributions fail current torch's argument validation.
    torch.distributions.Distribution.set_default_validate_args(False)
    torch.manual_seed(0)
    print(f"{machine()}\n")
    header = ["work", "batch x words", "symbols", "ours, ms", "torch-struct, ms", "speed-up"]
    print(table(header, [row for size in SIZES for row in rows(*size)]))


if __name__ == "__main__":
    main()
