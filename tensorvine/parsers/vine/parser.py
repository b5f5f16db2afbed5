"""Parses tag sequences with the grammar, through `VineCRF`."""

import warnings
from collections import Counter
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.constraints import Masker
from tensorvine.distributions import RootBigram, Valence, VineCRF
from tensorvine.parsers import decoding
from tensorvine.parsers.protocol import Config, Request, State
from tensorvine.parsers.vine.config import VineConfig
from tensorvine.parsers.vine.counting import EDGE, VineCounter
from tensorvine.parsers.vine.estimation import LONG, Grammar, estimate, length_prior
from tensorvine.treebank import Sentence, graft, lift
from tensorvine.treebank.formats import Format


class VineParser:
    config_class: ClassVar[type[Config]] = VineConfig
    reads: ClassVar[tuple[Format, ...]] = (Format.CONLLU,)
    trees: ClassVar[Format] = Format.CONLLU

    def __init__(self, config: VineConfig, state: State, device: torch.device) -> None:
        self._config, self._device = config, device
        self.counts: Counter[str] = Counter()
        self.masker: Masker | None = None
        self._tags = {tag: index for index, tag in enumerate(state.vocabularies["tags"], start=1)}
        self.single_root, self._root_states = config.k is None, len(self._tags) if config.k else 0
        self._relations = state.vocabularies["relations"]
        self._grammar = Grammar._make(
            table.contiguous().to(device) for table in estimate(config, state)
        )

    @staticmethod
    def learner(config: VineConfig, device: torch.device) -> VineCounter:
        return VineCounter(config)

    def _bound(self, words: int) -> int:
        return min(self._config.k or words, words - 1)

    def check(self, sentence: Sentence) -> None:
        self._config.check_tags(sentence)
        decoding.check_size(sentence, self._bound(len(sentence)), self._root_states)

    def cost(self, words: int) -> int:
        return words * (2 * self._bound(words) + 1 + self._root_states)

    def predict(self, sentences: list[Sentence]) -> list[Sentence]:
        return [best for (best,) in self.answer(sentences, Request())]

    def answer(self, sentences: list[Sentence], request: Request) -> list[list[Sentence]]:
        tags, lengths = self.encode(sentences)
        if sum(lengths) >= 20 and 2 * tags.count_nonzero() < sum(lengths):
            column = self._config.tags.upper()
            warnings.warn(f"most {column} tags of the input are unknown to the model", stacklevel=1)
        complete = partial(self._with_relations, sentences, tags)
        return decoding.answer(self._chart(tags, lengths), sentences, request, complete)

    def _with_relations(
        self, sentences: list[Sentence], tags: Int[Tensor, "batch words"], heads: decoding.Heads
    ) -> list[Sentence]:
        lengths = map(len, sentences)
        head_tags = tags.gather(1, (heads - 1).clamp_min(0)).where(heads > 0, EDGE)
        side = torch.arange(1, tags.shape[1] + 1, device=self._device) > heads
        relations = self._grammar.relation[head_tags, tags, side.long()]
        rows = zip(sentences, lengths, heads.tolist(), relations.tolist(), strict=True)
        return [
            sentence.with_tree(
                own_heads[:length], [self._relations[r] for r in own_relations[:length]]
            )
            for sentence, length, own_heads, own_relations in rows
        ]

    def oracle(self, gold: Sentence) -> Sentence:
        heads = gold.known_heads()
        if self._config.k is None:
            root = heads.index(0) + 1
            heads = [head or root * (word != root) for word, head in enumerate(heads, start=1)]
        heads = graft(lift(heads), self._config.k)
        return gold.with_tree(heads, [word.deprel for word in gold.words])

    def encode(self, sentences: list[Sentence]) -> tuple[Int[Tensor, "batch words"], list[int]]:
        lengths = [len(sentence) for sentence in sentences]
        tags = np.zeros((len(sentences), max(lengths)), dtype=np.int64)
        for row, sentence in zip(tags, sentences, strict=True):
            row[: len(sentence)] = [
                self._tags.get(tag, 0) for tag in self._config.tags_of(sentence)
            ]
        return torch.from_numpy(tags).to(self._device), lengths

    def distribution(self, tags: Int[Tensor, "batch words"], lengths: list[int]) -> VineCRF:
        """A parse's score is its log probability."""
        return self._chart(tags, lengths).distribution()

    def _chart(self, tags: Int[Tensor, "batch words"], lengths: list[int]) -> decoding.Chart:
        grammar, words = self._grammar, tags.shape[1]
        if self._config.k is None:
            position = torch.arange(words, device=self._device)
            arcs, first = self._arcs(tags[:, :, None], tags[:, None], position[:, None] - position)
            valence = Valence(grammar.stop[tags], first)
            return decoding.Chart(
                arcs, grammar.root[tags], lengths, single_root=True, dense=True, valence=valence
            )
        k = self._bound(words)
        heads = torch.nn.functional.pad(tags, (k, k)).unfold(1, 2 * k + 1, 1)
        arcs, first = self._arcs(
            heads, tags[..., None], torch.arange(-k, k + 1, device=self._device)
        )
        return decoding.Chart(
            arcs,
            arcs.new_zeros(tags.shape),
            lengths,
            single_root=False,
            valence=Valence(grammar.stop[tags], first),
            root_bigram=RootBigram(tags, grammar.root_bigram),
        )

    def _arcs(
        self,
        heads: Int[Tensor, "*#slots"],
        children: Int[Tensor, "*#slots"],
        offset: Int[Tensor, "..."],
    ) -> tuple[Float[Tensor, "*slots"], Float[Tensor, "*slots"]]:
        """Arc scores, and what a nearest child adds. The offset is head minus child."""
        grammar, length = self._grammar, offset.abs().clamp_min(1)
        kind = (heads * len(grammar.root) + children) * 2 + (offset < 0)
        nearest, later = grammar.child.view(-1, 2).unbind(1)
        arcs = later.take(kind)
        first = nearest.take(kind) - arcs
        if self._config.length_factor != "none":
            column = length.clamp_max(LONG) - 1
            arcs += grammar.length.take(grammar.length_context.take(kind) * LONG + column)
            arcs += (LONG * length_prior(length.float())).log().where(length >= LONG, 0)
        return arcs, first
