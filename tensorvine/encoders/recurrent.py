"""Puts word vectors in context: a BiLSTM, its precision, and windows for long sequences."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.features import FeatureEmbedding

Vectors = Float[Tensor, "batch words size"]

Item = TypeVar("Item")
Encode = Callable[[Sequence[Sequence[Item]]], Float[Tensor, "batch items size"]]

_ITEMS_AT_ONCE = 8192
# An LSTM is slow on one long sequence, and has met none in training.
LSTM_WINDOW = 256


def has_bfloat16() -> bool:
    """Return whether the CPU has bfloat16 instructions. Emulating them is slower than float32."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return torch.backends.mkldnn.is_available() and native()


def fastest(device: torch.device, *, allowed: bool) -> AbstractContextManager[object]:
    """Autocast to bfloat16 on a CPU that has it. Other devices stay as the caller set them."""
    if allowed and device.type == "cpu" and has_bfloat16():
        return torch.autocast("cpu", torch.bfloat16)
    return nullcontext()


class BiLSTM(nn.Module):
    """A bidirectional LSTM whose vectors, of size `2 * hidden`, do not depend on padding.

    Each direction is an LSTM of its own over padded input, as torch's packed sequences take a much
    slower path on the CPU. `fast` computes in bfloat16 on a CPU that has instructions for it. With
    `residual`, each layer after the first is added to the one below.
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
        fast = self.fast and steps.is_cpu and steps.dtype == torch.float32 and has_bfloat16()
        steps = (steps.bfloat16() if fast else steps).contiguous()
        with fastest(steps.device, allowed=fast):
            for layer, (ahead, back) in enumerate(zip(self.forwards, self.backwards, strict=True)):
                seen = self._dropped(steps)
                both = torch.cat([ahead(seen)[0], reverse(back(reverse(seen))[0])], 2)
                steps = steps + both if self.residual and layer else both
        steps = self._dropped(steps)
        return steps.to(vectors.dtype).transpose(0, 1)

    def _dropped(self, steps: Float[Tensor, "words batch size"]) -> Tensor:
        """Apply variational dropout, which drops the same units at every word."""
        if not self.training:
            return steps
        return steps * nn.functional.dropout(torch.ones_like(steps[:1]), self.dropout)


def windowed(
    encode: Encode[Item], sequences: Sequence[Sequence[Item]], width: int
) -> Float[Tensor, "batch items size"]:
    """Encode sequences in windows that overlap by an eighth of `width` on each side."""
    longest = max(map(len, sequences))
    if longest <= width:
        return encode(sequences)
    windows = [
        (row, *window)
        for row, sequence in enumerate(sequences)
        for window in _windows(len(sequence), width)
    ]
    whole, step = None, max(1, _ITEMS_AT_ONCE // width)
    for group in (windows[at : at + step] for at in range(0, len(windows), step)):
        found = encode([sequences[row][start : start + width] for row, start, _, _ in group])
        if whole is None:
            whole = found.new_zeros(len(sequences), longest, found.shape[2])
        for vectors, (row, start, first, end) in zip(found, group, strict=True):
            whole[row, first:end] = vectors[first - start : end - start]
    assert whole is not None
    return whole


def _windows(length: int, width: int) -> list[tuple[int, int, int]]:
    """Return where each window starts, and the first and end of the items that it supplies."""
    margin, windows, first = width // 8, [], 0
    while first < length:
        start = max(0, min(first - margin, length - width))
        end = length if start + width >= length else start + width - margin
        windows.append((start, first, end))
        first = end
    return windows


class SmallEncoder(nn.Module):
    """The encoder that is trained from scratch: word features into a BiLSTM."""

    def __init__(
        self, counts: Mapping[int, int], table: Float[Tensor, "rows size"], context: BiLSTM
    ) -> None:
        super().__init__()
        self.embedding, self.context = FeatureEmbedding(counts, table), context
        self.size = context.size

    def forward(self, sentences: Sequence[Sequence[str]]) -> Vectors:
        return windowed(self._encode, sentences, LSTM_WINDOW)

    def _encode(self, sentences: Sequence[Sequence[str]]) -> Vectors:
        vectors = self.embedding(sentences)
        vectors = nn.functional.layer_norm(vectors, vectors.shape[2:])
        lengths = torch.tensor([len(words) for words in sentences], device=vectors.device)
        return self.context(vectors, lengths).contiguous()

    def description(self) -> list[str]:
        return []
