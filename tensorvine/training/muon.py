"""Muon (Jordan and others, 2024): each matrix moves by its momentum, made nearly orthogonal.

On a treebank, an LSTM learns in about half the epochs that it needs with Adam. Unlike torch's Muon,
this one takes an LSTM's four gates apart, which halves the work.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.encoders.recurrent import has_bfloat16

_MOMENTUM, _GATES = 0.9, 4
# Jordan's quintic, which sends every singular value to about 1 in five steps.
_QUINTIC, _STEPS = (3.4445, -4.7750, 2.0315), 5
# The usual size of an entry of Adam's update (Liu and others, 2025), so that one rate serves both.
_LIKE_ADAM = 0.2


class GateMuon(torch.optim.Optimizer):
    """For the weight matrices of LSTMs."""

    def __init__(self, groups: list[dict[str, Any]], weight_decay: float, *, fast: bool) -> None:
        super().__init__(groups, {"lr": 0.0, "weight_decay": weight_decay})
        self._fast = fast

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                state = self.state[matrix]
                if not state:
                    state["momentum"] = torch.zeros_like(matrix)
                momentum = state["momentum"].lerp_(matrix.grad, 1 - _MOMENTUM)
                gates = matrix.grad.lerp(momentum, _MOMENTUM).unflatten(0, (_GATES, -1))
                size = group["lr"] * _LIKE_ADAM * max(gates.shape[1:]) ** 0.5
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                matrix.sub_(orthogonalised(gates, fast=self._fast).flatten(0, 1), alpha=size)


def orthogonalised(
    matrices: Float[Tensor, "batch rows columns"], *, fast: bool = False
) -> Float[Tensor, "batch rows columns"]:
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT, fast=fast).mT
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-12)
    if fast and matrices.is_cpu and has_bfloat16():
        matrices = matrices.bfloat16()
    linear, cubic, quintic = _QUINTIC
    for _ in range(_STEPS):
        gram = matrices @ matrices.mT
        factor = gram.baddbmm(gram, gram, beta=cubic, alpha=quintic)
        matrices = matrices.baddbmm(factor, matrices, beta=linear)
    return matrices
