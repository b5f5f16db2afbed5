"""Move a program over from torch-struct in two steps, and check that its answers stay the same."""

import warnings

import torch
import torch_struct
from jaxtyping import Float
from torch import Tensor

import tensorvine as tv
from tensorvine import compat


def compare(name: str, ours: Float[Tensor, "*shape"], theirs: Float[Tensor, "*shape"]) -> None:
    print(f"{name:<22} differs by {(ours - theirs).abs().max().item():.1e}")


def main() -> None:
    torch.manual_seed(0)
    # Torch-struct needs validation off, and scores that require a gradient. Tensorvine does not.
    torch.distributions.Distribution.set_default_validate_args(False)
    warnings.filterwarnings("ignore", module="torch_struct")
    scores = torch.randn(3, 12, 12, requires_grad=True)  # [batch, head, dependent]
    lengths = torch.tensor([12, 9, 5])
    before = torch_struct.DependencyCRF(scores, lengths, multiroot=False)

    # Step 1: change the import. The arguments, layouts and results are the same.
    after = compat.DependencyCRF(scores, lengths, multiroot=False)
    for name in ("partition", "marginals", "argmax", "entropy"):
        compare(f"compat {name}", getattr(after, name), getattr(before, name))

    # Step 2: the native layer takes the root scores apart, and not on the diagonal.
    root = scores.diagonal(dim1=1, dim2=2)
    vine = tv.VineCRF.from_dense(scores, root, lengths, single_root=True)
    compare("native log_partition", vine.log_partition, before.partition)
    arcs, roots = vine.marginals
    compare("native marginals", arcs + roots.diag_embed(), before.marginals)
    # Its trees are heads, as in CoNLL-U, and not 0/1 matrices.
    compare("native log_prob", vine.log_prob(vine.mode), before.log_prob(before.argmax))

    # It can also bound the length of arcs, and then its time is linear in the sentence's.
    bounded = tv.VineCRF.from_dense(scores, root, lengths, k=3, single_root=True)
    print("best heads:           ", vine.mode[0].tolist())
    print("best heads with k = 3:", bounded.mode[0].tolist())


if __name__ == "__main__":
    main()
