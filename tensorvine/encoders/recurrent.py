"""Word vectors in context."""

from contextlib import AbstractContextManager, nullcontext

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.precision import has_bfloat16

Vectors = Float[Tensor, "batch words size"]


class BiLSTM(nn.Module):
    """Gives vectors of size `2 * hidden`, which do not depend on padding.

    Each direction is an LSTM of its own over padded input, as torch's packed sequences take a much
    slower path on the CPU.
    """

    def __init__(
        self,
        size: int,
        hidden: int,
        layers: int,
        dropout: float,
        *,
        fast: bool,
        residual: bool = False,
    ) -> None:
        """`fast` computes in bfloat16 on a CPU that has instructions for it.

        With `residual`, each layer after the first adds to the one below.
        """
        super().__init__()
        sizes = [size, *[2 * hidden] * (layers - 1)]
        self.forwards = nn.ModuleList(nn.LSTM(inputs, hidden) for inputs in sizes)
        self.backwards = nn.ModuleList(nn.LSTM(inputs, hidden) for inputs in sizes)
        self.size, self.dropout, self.fast = 2 * hidden, dropout, fast
        self.residual = residual

    def forward(self, vectors: Vectors, lengths: Int[Tensor, " batch"]) -> Vectors:
        batch, words, _ = vectors.shape
        word = torch.arange(words, device=vectors.device)[:, None]
        mirror = (lengths - 1 - word).where(word < lengths, word)
        rows = (mirror * batch + torch.arange(batch, device=word.device)).flatten()

        def reverse(steps: Tensor) -> Tensor:
            return steps.flatten(0, 1).index_select(0, rows).view_as(steps)

        steps = vectors.transpose(0, 1)
        precision: AbstractContextManager[object] = nullcontext()
        if self.fast and steps.is_cpu and steps.dtype == torch.float32 and has_bfloat16():
            steps, precision = steps.bfloat16(), torch.autocast("cpu", torch.bfloat16)
        steps = steps.contiguous()
        with precision:
            for layer, (ahead, back) in enumerate(zip(self.forwards, self.backwards, strict=True)):
                seen = self._dropped(steps)
                both = torch.cat([ahead(seen)[0], reverse(back(reverse(seen))[0])], 2)
                steps = steps + both if self.residual and layer else both
        steps = self._dropped(steps)
        return steps.to(vectors.dtype).transpose(0, 1)

    def _dropped(self, steps: Float[Tensor, "words batch size"]) -> Tensor:
        """The same units are dropped at every word."""
        if not self.training:
            return steps
        return steps * nn.functional.dropout(torch.ones_like(steps[:1]), self.dropout)
