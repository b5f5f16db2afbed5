"""Scores for tags, for the arcs inside the band, and for the relations of chosen arcs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, linear, pad

from tensorvine.encoders.recurrent import Vectors, fastest
from tensorvine.parsers.base import State
from tensorvine.parsers.dependency.base import WIDEST_ARC
from tensorvine.parsers.network.encoder import Encoder
from tensorvine.parsers.neural.config import NeuralConfig

_ARC, _RELATION, _ANALYSIS, _BLOCK = 128, 64, 128, 128
# The shortest arc of each class of lengths. Class 0 is a root's.
_LENGTHS = (1, 2, 3, 4, 5, 6, 8, 11, 15, 21, 31)
_OFFSETS = 2 * len(_LENGTHS) + 1


class NeuralVocabularies(NamedTuple):
    upos: list[str]
    xpos: list[str]
    relations: list[str]
    of_roots: list[str]  # the relations that training saw on roots
    of_arcs: list[str]
    analyses: list[str]  # each a UPOS tag, a tab, and a bundle of FEATS that it was seen with

    @classmethod
    def of(cls, state: State) -> "NeuralVocabularies":
        return cls._make(map(state.vocabularies.__getitem__, cls._fields))


class WordRoles(NamedTuple):
    """Each word as a dependent and as a head: for arcs, and then for relations."""

    vectors: Vectors
    arc_dependents: Vectors
    arc_heads: Vectors
    relation_dependents: Vectors
    relation_heads: Vectors


class AnalysisScorer(nn.Module):
    """Scores each analysis by a vector of its own, plus one for its tag and for each feature.

    So a rare bundle learns from all the others that share its case or its number.
    """

    membership: Float[Tensor, "analyses parts"]

    def __init__(self, size: int, analyses: Sequence[str]) -> None:
        super().__init__()
        # Parts are numbered as they are met, so that adding analyses only adds parts.
        numbers: dict[str, int] = {}
        parts = [own.replace("\t", "|").split("|") for own in analyses]
        pairs = [
            (row, numbers.setdefault(part, len(numbers)))
            for row, own in enumerate(parts)
            for part in own
        ]
        self.hidden = nn.Linear(size, _ANALYSIS)
        self.own = nn.Parameter(torch.zeros(len(analyses), _ANALYSIS))
        self.shared = nn.Parameter(0.05 * torch.randn(len(numbers), _ANALYSIS))
        self.bias = nn.Parameter(torch.zeros(len(analyses)))
        membership = np.zeros((len(analyses), len(numbers)), np.float32)
        membership[tuple(zip(*pairs, strict=True))] = 1
        self.register_buffer("membership", torch.from_numpy(membership), persistent=False)

    def forward(self, vectors: Vectors) -> Float[Tensor, "batch words analyses"]:
        hidden = leaky_relu(self.hidden(vectors), 0.1, inplace=True)
        return linear(hidden, self.own.addmm(self.membership, self.shared), self.bias)


class DependencyNetwork(nn.Module):
    def __init__(self, config: NeuralConfig, encoder: Encoder, names: NeuralVocabularies) -> None:
        super().__init__()
        self._config, self.encoder = config, encoder
        self._tag_counts = [len(names.upos), len(names.xpos)]
        self.tags = nn.Linear(encoder.size, max(1, sum(self._tag_counts)))
        self.roles = nn.Linear(encoder.size, 2 * _ARC + 2 * _RELATION)
        self.dropout = nn.Dropout1d(config.dropout)
        # What a dependent looks for in a head, at each offset, and as a root: of a sentence, and
        # of a paragraph.
        self.wanted = nn.Linear(_ARC, _ARC + _OFFSETS + 2)
        nn.init.zeros_(self.wanted.weight)
        self.offsets = nn.Parameter(torch.zeros(_OFFSETS, _RELATION))
        self.relations = nn.Linear(2 * _RELATION, max(1, len(names.relations)))
        self.analyses = AnalysisScorer(encoder.size, names.analyses) if names.analyses else None

    @property
    def device(self) -> torch.device:
        return self.offsets.device

    def forward(self, sentences: Sequence[Sequence[str]]) -> WordRoles:
        with fastest(self.device, allowed=self._config.fast):
            vectors = self.encoder(sentences)
            roles = leaky_relu(self.roles(vectors), 0.1, inplace=True)
        roles = self.dropout(roles.float().mT).mT
        return WordRoles(vectors, *roles.split([_ARC, _ARC, _RELATION, _RELATION], 2))

    def tag_scores(self, roles: WordRoles) -> list[Float[Tensor, "batch words tags"]]:
        """Score the UPOS tags and the XPOS tags."""
        with fastest(self.device, allowed=self._config.fast):
            scores = self.tags(roles.vectors)
        return list(scores.float()[..., : sum(self._tag_counts)].split(self._tag_counts, 2))

    def analysis_scores(self, roles: WordRoles) -> Float[Tensor, "batch words analyses"]:
        if self.analyses is None:
            return roles.vectors[..., :0].float()
        with fastest(self.device, allowed=self._config.fast):
            return self.analyses(roles.vectors).float()

    def arc_scores(
        self, roles: WordRoles, widest: int = WIDEST_ARC
    ) -> tuple[Float[Tensor, "batch words slots"], Float[Tensor, "batch words 2"]]:
        """Score the band of arcs, and each word as the root of a sentence and of a paragraph."""
        k = min(widest, self._config.bound(roles.vectors.shape[1]))
        wanted, by_offset, roots = self.wanted(roles.arc_dependents).split([_ARC, _OFFSETS, 2], 2)
        classes = _offset_classes(torch.arange(-k, k + 1, device=self.device))
        spread = nn.functional.one_hot(classes, _OFFSETS).T.to(by_offset.dtype)
        arcs = (by_offset @ spread).float()
        arcs += band_products(wanted, roles.arc_heads, k)
        return arcs, roots.float()

    def relation_scores(
        self, roles: WordRoles, heads: Int[Tensor, "batch words"]
    ) -> Float[Tensor, "batch words relations"]:
        """Score the relation of each word to its given head. A head below 1 means the root."""
        batch, words = heads.shape
        word, attached = torch.arange(words, device=self.device), heads > 0
        rows = (heads - 1).clamp_min(0) + words * torch.arange(batch, device=self.device)[:, None]
        head = roles.relation_heads.flatten(0, 1).index_select(0, rows.flatten())
        head = head.unflatten(0, heads.shape) * attached[..., None]
        classes = _offset_classes((heads - 1 - word) * attached)
        dependent = roles.relation_dependents + nn.functional.embedding(classes, self.offsets)
        return self.relations(torch.cat([(dependent + head).relu(), dependent * head], 2)).float()


def _offset_classes(offsets: Int[Tensor, "*slots"]) -> Int[Tensor, "*slots"]:
    lengths = torch.bucketize(offsets.abs(), offsets.new_tensor(_LENGTHS), right=True)
    return 2 * lengths - (offsets < 0).long()


def band_products(
    dependents: Vectors, heads: Vectors, k: int
) -> Float[Tensor, "batch words slots"]:
    """Slot k + h - d of word d is the dot product of dependent d and head h.

    Each block of dependents meets only the heads within k of it, so the work is linear.
    """
    words = dependents.shape[1]
    if words <= _BLOCK:
        products = pad(dependents @ heads.mT, (k, k))[:, None]
    else:
        spare = -words % _BLOCK
        blocks = pad(dependents, (0, 0, 0, spare)).unflatten(1, (-1, _BLOCK))
        # Each block meets its own heads, and k more on each side.
        products = blocks @ pad(heads, (0, 0, k, k + spare)).unfold(1, _BLOCK + 2 * k, _BLOCK)
    # In steps one longer than a row, each row starts one head later.
    band = products.flatten(2).unfold(2, 2 * k + 1, products.shape[3] + 1)
    return band.flatten(1, 2)[:, :words]
