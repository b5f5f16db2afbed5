"""Word vectors in context."""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

Vectors = Float[Tensor, "batch words size"]


class BiLSTM(nn.Module):
    """Gives vectors of size `2 * hidden`, which do not depend on padding.

    Each direction is an LSTM of its own over padded input, as torch's packed sequences take a much
    slower path on the CPU.
    """

    def __init__(self, size: int, hidden: int, layers: int, dropout: float) -> None:
        super().__init__()
        sizes = [size, *[2 * hidden] * (layers - 1)]
        self.forwards = nn.ModuleList(nn.LSTM(inputs, hidden) for inputs in sizes)
        self.backwards = nn.ModuleList(nn.LSTM(inputs, hidden) for inputs in sizes)
        self.dropout = dropout

    def forward(self, vectors: Vectors, lengths: Int[Tensor, " batch"]) -> Vectors:
        batch, words, _ = vectors.shape
        word = torch.arange(words, device=vectors.device)[:, None]
        mirror = (lengths - 1 - word).where(word < lengths, word)
        rows = (mirror * batch + torch.arange(batch, device=word.device)).flatten()

        def reverse(steps: Tensor) -> Tensor:
            return steps.flatten(0, 1).index_select(0, rows).view_as(steps)

        steps = self._dropped(vectors.transpose(0, 1).contiguous())
        for ahead, back in zip(self.forwards, self.backwards, strict=True):
            steps = self._dropped(torch.cat([ahead(steps)[0], reverse(back(reverse(steps))[0])], 2))
        return steps.transpose(0, 1)

    def _dropped(self, steps: Float[Tensor, "words batch size"]) -> Tensor:
        """The same units are dropped at every word."""
        if not self.training:
            return steps
        return steps * nn.functional.dropout(torch.ones_like(steps[:1]), self.dropout)
