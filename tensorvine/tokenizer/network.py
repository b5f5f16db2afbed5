"""The network that says, for each unit, whether a token or a sentence ends there."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from tensorvine.encoders.kin import Kin
from tensorvine.encoders.recurrent import BiLSTM
from tensorvine.encoders.spelling import WordMemo
from tensorvine.tokenizer.characters import folded
from tensorvine.tokenizer.features import DROPOUT, LEXICON_BUCKETS, LEXICON_DROPOUT, unit_features
from tensorvine.tokenizer.lexicon import KINDS, WordClasses
from tensorvine.tokenizer.multiword import Expander
from tensorvine.tokenizer.units import Cuts, Units, find_units

# The network's outputs. Four score a unit's place in its token, numbered 2 * opens + closes. The
# others are log odds, for a unit that closes a token.
PLACES, MULTIWORD, SENTENCE_ENDS, _OUTPUTS = slice(4), 4, 5, 6
# Kinds of rules, beside those for multiword tokens. A rule's fields are separated by tabs.
CUT, CUT_CASELESS, SPACES_IN_WORDS = "cut", "cut caseless letters", "spaces in words"
MARKS, MEASURES, CUT_SHAPES = "marks", "measures", "cut shapes"
# Among the cut shapes, this says that an abbreviation's period is a token of its own.
PERIODS = "periods"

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
    starts, ends = np.array([window[:2] for window in batch]).T
    places = starts[:, None] + np.arange((ends - starts).max())
    gathered = rows.numpy().take(places, 0, mode="clip")
    gathered[places >= ends[:, None]] = padding
    return torch.from_numpy(gathered)


def _is_among(marks: frozenset[str], mark: str) -> bool:
    return folded(mark) in marks


class Tokenizer(nn.Module):
    def __init__(
        self, rules: list[str], *, fast: bool, knows_mark: Callable[[str], bool] | None = None
    ) -> None:
        """`rules` is what `TokenizerExamples.rules` gave. `fast` is as for `BiLSTM`.

        Older rules do not list the marks that training saw, and `knows_mark` then tells.
        """
        super().__init__()
        fields = [rule.split("\t") for rule in rules]
        self.expander = Expander(fields)
        self.expansions = WordMemo(self.expander)
        runs = (parts for kind, *parts in fields if kind == CUT)
        self.cuts = Cuts(runs, caseless=CUT_CASELESS in rules)
        self.spaces_in_words = SPACES_IN_WORDS in rules
        lists = {kind: frozenset(items) for kind, *items in fields}
        # Older rules do not say which shapes their treebank cut, and many languages cut l'Europe.
        self.cut_shapes, self.measures = (
            lists.get(CUT_SHAPES, {"names", "apostrophes", PERIODS}),
            lists.get(MEASURES),
        )
        if MARKS in lists:
            knows_mark = partial(_is_among, lists[MARKS])
        self._kin = Kin(knows_mark) if knows_mark else None
        self.lexicon, self._has_lexicon = WordClasses(fields), not lists.keys().isdisjoint(KINDS)
        rows = _BUCKETS + LEXICON_BUCKETS * self._has_lexicon
        # Drawn flat, because `restored` refuses a matrix that is larger than an older model's.
        weight = 0.02 * torch.randn(rows * _SIZE).view(rows, _SIZE)
        self.table = nn.EmbeddingBag(rows, _SIZE, mode="sum", _weight=weight)
        self.encoder = BiLSTM(_SIZE, _HIDDEN, _LAYERS, dropout=_DROPOUT, fast=fast)
        self.output = nn.Linear(2 * _HIDDEN, _OUTPUTS)
        self.shortcut = nn.Linear(_SIZE, _OUTPUTS, bias=False)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Weights from before the lexicon get zeros for its features, and so score as they did."""
        table = state.get(key := f"{prefix}table.weight")
        if table is not None and len(table) == _BUCKETS:
            state[key] = nn.functional.pad(table, (0, 0, 0, self.table.num_embeddings - _BUCKETS))
        super()._load_from_state_dict(state, prefix, *rest)

    def units(self, paragraphs: Sequence[str], more_edges: Sequence[int] = ()) -> Units:
        return find_units(paragraphs, self.cuts, self._kin, more_edges)

    def features(self, units: Units) -> Int[Tensor, "units features"]:
        lexicon = self.lexicon if self._has_lexicon else None
        return torch.from_numpy(unit_features(units, _BUCKETS, lexicon))

    def forward(
        self, features: Int[Tensor, "units features"], batch: Sequence[Window]
    ) -> Float[Tensor, "batch steps outputs"]:
        device = self.table.weight.device
        rows = padded(features, batch, 0).numpy()
        present = rows > 0
        if self.training:
            dropout = DROPOUT + LEXICON_DROPOUT * self._has_lexicon
            present &= torch.rand(rows.shape).numpy() >= np.array(dropout, np.float32)
        # Most units lack most features, and bags of uneven size spend no time on those.
        places = np.flatnonzero(present)
        counts = np.bincount(places // rows.shape[2], minlength=rows[..., 0].size)
        offsets = (counts.cumsum() - counts).astype(rows.dtype)
        bags = (torch.from_numpy(own).to(device) for own in (rows.take(places), offsets))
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
