"""The encoder that is trained from scratch: word features into a BiLSTM."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from tensorvine.encoders.features import FeatureEmbedding
from tensorvine.encoders.recurrent import LSTM_WINDOW, BiLSTM, Vectors, windowed


class SmallEncoder(nn.Module):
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
