"""The network that says, for each unit, whether a token or a sentence ends there."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.recurrent import BiLSTM
from tensorvine.tokenizer.features import DROPOUT, unit_features
from tensorvine.tokenizer.multiword import Expander
from tensorvine.tokenizer.units import Cuts, Units

# The network's outputs. Four score a unit's place in its token, numbered 2 * opens + closes. The
# others are log odds, for a unit that closes a token.
PLACES, MULTIWORD, SENTENCE_ENDS, _OUTPUTS = slice(4), 4, 5, 6
# Kinds of rules, beside those for multiword tokens. A rule's fields are separated by tabs.
CUT, CUT_CASELESS, SPACES_IN_WORDS = "cut", "cut caseless letters", "spaces in words"

_BUCKETS, _SIZE, _HIDDEN, _LAYERS = 16384, 48, 64, 1
_DROPOUT = 0.25
_WINDOW, _MARGIN = 160, 16
_UNITS_IN_BATCH = 4096


class Window(NamedTuple):
    """The network reads the units from `start` to `end`, and answers for those of `kept`."""

    start: int
    end: int
    kept: slice

    @property
    def size(self) -> int:
        return self.end - self.start


def windows(units: Units) -> Iterator[Window]:
    """Cut each paragraph into windows of its own, so that the others cannot affect it."""
    first = 0
    for last in units.paragraph_ends().tolist():
        parts = max(1, -(-(last - first - 2 * _MARGIN) // (_WINDOW - 2 * _MARGIN)))
        for part in range(parts):
            start, end = (first + (last - first) * at // parts for at in (part, part + 1))
            yield Window(max(first, start - _MARGIN), min(last, end + _MARGIN), slice(start, end))
        first = last


def padded(rows: Tensor, batch: Sequence[Window], padding: int) -> Tensor:
    return nn.utils.rnn.pad_sequence([rows[w.start : w.end] for w in batch], True, padding)


class Tokenizer(nn.Module):
    def __init__(self, rules: list[str], *, fast: bool) -> None:
        """`rules` is what `TokenizerExamples.rules` gave. `fast` is as for `BiLSTM`."""
        super().__init__()
        fields = [rule.split("\t") for rule in rules]
        self.expand = Expander(fields)
        runs = (parts for kind, *parts in fields if kind == CUT)
        self.cuts = Cuts(runs, caseless=CUT_CASELESS in rules)
        self.spaces_in_words = SPACES_IN_WORDS in rules
        weight = 0.02 * torch.randn(_BUCKETS, _SIZE)
        self.table = nn.EmbeddingBag(_BUCKETS, _SIZE, mode="sum", _weight=weight)
        self.encoder = BiLSTM(_SIZE, _HIDDEN, _LAYERS, dropout=_DROPOUT, fast=fast)
        self.output = nn.Linear(2 * _HIDDEN, _OUTPUTS)
        self.shortcut = nn.Linear(_SIZE, _OUTPUTS, bias=False)

    def features(self, units: Units) -> Int[Tensor, "units features"]:
        return torch.from_numpy(unit_features(units, self.table.num_embeddings))

    def forward(
        self, features: Int[Tensor, "units features"], batch: Sequence[Window]
    ) -> Float[Tensor, "batch steps outputs"]:
        device = self.table.weight.device
        rows = padded(features, batch, 0)
        present = rows > 0
        if self.training:
            chance = torch.rand(rows.shape)
            present &= chance >= chance.new_tensor(DROPOUT)
        # Most units lack most features, and bags of uneven size spend no time on those.
        counts = present.sum(2, dtype=rows.dtype).flatten()
        bags = rows[present].to(device), (counts.cumsum(0, dtype=rows.dtype) - counts).to(device)
        vectors = self.table(*bags).unflatten(0, rows.shape[:2])
        lengths = torch.tensor([window.size for window in batch], device=device)
        return self.output(self.encoder(vectors, lengths)) + self.shortcut(vectors)

    @torch.inference_mode()
    def scores(self, units: Units) -> Float[np.ndarray, "units outputs"]:
        features = self.features(units)
        scores = np.empty((len(units.starts), _OUTPUTS), np.float32)
        waiting = sorted(windows(units), key=lambda window: window.size)
        was_training = self.training
        self.train(False)
        while waiting:
            count = _UNITS_IN_BATCH // waiting[-1].size
            batch, waiting = waiting[-count:], waiting[:-count]
            rows = self(features, batch).float().cpu().numpy()
            for row, (start, _, kept) in zip(rows, batch, strict=True):
                scores[kept] = row[kept.start - start : kept.stop - start]
        self.train(was_training)
        return scores
