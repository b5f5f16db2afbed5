"""The encoder that is trained from nothing: word features into a BiLSTM."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorvine.encoders.features import FeatureEmbedding
from tensorvine.encoders.recurrent import BiLSTM, Vectors
from tensorvine.encoders.windows import windowed

# An LSTM is slow on one long sequence, and has met none in training.
_WINDOW = 256


class SmallEncoder(nn.Module):
    def __init__(
        self, counts: Mapping[int, int], table: Float[Tensor, "rows size"], context: BiLSTM
    ) -> None:
        super().__init__()
        self.embedding, self.context = FeatureEmbedding(counts, table), context
        self.size = context.size

    def forward(self, sentences: Sequence[Sequence[str]]) -> Vectors:
        return windowed(self._encode, sentences, _WINDOW)

    def _encode(self, sentences: Sequence[Sequence[str]]) -> Vectors:
        vectors = self.embedding(sentences)
        vectors = nn.functional.layer_norm(vectors, vectors.shape[2:])
        lengths = torch.tensor([len(words) for words in sentences], device=vectors.device)
        return self.context(vectors, lengths).contiguous()

    def description(self) -> list[str]:
        return []
