"""Parses tag sequences with the grammar, through `VineCRF` or the agenda parser."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.distributions import RootBigram, Valence
from tensorvine.kernels.cpu import import_kernels
from tensorvine.parsers.base import BEST_TREE, Request, State
from tensorvine.parsers.dependency.base import (
    ArcScores,
    DependencyParser,
    Heads,
    check_size,
    padded,
)
from tensorvine.parsers.dependency.constraints import Constraints
from tensorvine.parsers.dependency.decoding import ChartSearch, annotated, decode
from tensorvine.parsers.dependency.given_heads import held_to_given
from tensorvine.parsers.vine import bounds
from tensorvine.parsers.vine.config import VineConfig
from tensorvine.parsers.vine.estimation import EDGE, LONG, BilexicalGrammar, estimate, length_prior
from tensorvine.treebank import Sentence, graft, lift
from tensorvine.treebank.formats import Format


class VineParser(DependencyParser):
    config_class = VineConfig
    config: VineConfig
    reads = (Format.CONLLU,)

    def __init__(self, config: VineConfig, state: State, device: torch.device) -> None:
        super().__init__(config, state, device)
        self._tags = {tag: index for index, tag in enumerate(state.vocabularies["tags"], start=1)}
        self.single_root = not config.bounded
        self._root_states = len(self._tags) if config.bounded else 0
        self._relations = state.vocabularies["relations"]
        self._grammar = BilexicalGrammar._make(
            table.contiguous().to(device) for table in estimate(config, state)
        )
        self._constraints = Constraints(config, state.weights, device, self.counts)
        self._typed = _typed_bounds(config, state) if config.bounds == "typed" else None
        self._k = config.k if self._typed is None else int(self._typed.max())
        self._search: Callable[[ArcScores], ChartSearch] = ChartSearch
        if config.search == "agenda":
            agenda = import_kernels("tensorvine.parsers.vine.agenda")
            self._check_fits = agenda.check_fits
            self._search = partial(agenda.AgendaSearch, config.automata, self.work)
            self.work.update(items=0, words=0)

    def _bound(self, words: int) -> int:
        return min(self._k or words, words - 1)

    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        self.config.check_tags(sentence)
        k = self._bound(len(sentence))
        check_size(sentence, k, self._root_states)
        if self.config.search == "agenda":
            # An unseen tag and the sentence's edge are states too.
            self._check_fits(sentence, k, self.config.automata, self._root_states + 2)
        super().check(sentence, request)

    def cost(self, words: int) -> int:
        return words * (2 * self._bound(words) + 1 + self._root_states)

    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        tags, lengths = self.encode(batch)
        self.config.warn_of_unknown_tags(int(tags.count_nonzero()), sum(lengths))
        scores = self.score(tags, lengths, batch if request.keep_heads else None)
        scores = self._constraints.narrowed(scores, batch, request)
        ranks = decode(scores, batch, request, self._search)
        labelled = ((rank, self._labelled(batch, tags, rank.heads)) for rank in ranks)
        return annotated(batch, labelled, request)

    def _labelled(
        self, sentences: list[Sentence], tags: Int[Tensor, "batch words"], heads: Heads
    ) -> list[Sentence]:
        lengths = map(len, sentences)
        head_tags = tags.gather(1, (heads - 1).clamp_min(0)).where(heads > 0, EDGE)
        side = torch.arange(1, tags.shape[1] + 1, device=self.device) > heads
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
        if self.single_root:
            root = heads.index(0) + 1
            heads = [head or root * (word != root) for word, head in enumerate(heads, start=1)]
        heads = graft(lift(heads), self.config.k)
        if self._typed is not None:
            tree = bounds.TaggedTree(self.encode([gold])[0][0].tolist(), heads)
            heads = bounds.grafted(tree, self._typed.numpy().item)
        return gold.with_tree(heads, [word.deprel for word in gold.words])

    def encode(self, sentences: list[Sentence]) -> tuple[Int[Tensor, "batch words"], list[int]]:
        lengths = [len(sentence) for sentence in sentences]
        tags = np.zeros((len(sentences), max(lengths)), dtype=np.int64)
        for row, sentence in zip(tags, sentences, strict=True):
            row[: len(sentence)] = [self._tags.get(tag, 0) for tag in self.config.tags_of(sentence)]
        return torch.from_numpy(tags).to(self.device), lengths

    def score(
        self,
        tags: Int[Tensor, "batch words"],
        lengths: list[int],
        given: list[Sentence] | None = None,
    ) -> ArcScores:
        """Score arcs so that a parse's total is its log probability. `given` has heads to keep."""
        grammar, words = self._grammar, tags.shape[1]
        if self.single_root:
            position = torch.arange(words, device=self.device)
            arcs, first = self._arcs(tags[:, :, None], tags[:, None], position[:, None] - position)
            valence = Valence(grammar.stop[tags], first)
            return ArcScores(
                arcs, grammar.root[tags], lengths, single_root=True, dense=True, valence=valence
            )
        k = self._bound(words)
        heads = torch.nn.functional.pad(tags, (k, k)).unfold(1, 2 * k + 1, 1)
        offset = torch.arange(-k, k + 1, device=self.device)
        arcs, first = self._arcs(heads, tags[..., None], offset)
        scores = ArcScores(
            arcs,
            arcs.new_zeros(tags.shape),
            lengths,
            single_root=False,
            valence=Valence(grammar.stop[tags], first),
            root_bigram=RootBigram(tags, grammar.root_bigram),
        )
        if self._typed is None:
            return scores
        longest = self._typed.to(self.device).take(self._types(heads, tags[..., None], offset))
        too_long = offset.abs() > longest
        if given:
            too_long = self._sparing_given(too_long, scores, given)
        return scores._replace(arcs=arcs.masked_fill_(too_long, -math.inf))

    def _sparing_given(
        self,
        too_long: Bool[Tensor, "batch words slots"],
        scores: ArcScores,
        given: list[Sentence],
    ) -> Bool[Tensor, "batch words slots"]:
        """Typed bounds yield to a given head, and wholly if the words under it need that."""
        free = padded([sentence.heads for sentence in given], scores.root) < 0
        too_long = too_long & free[..., None]
        masked = scores._replace(arcs=scores.arcs.masked_fill(too_long, -math.inf))
        stuck = held_to_given(masked.on_cpu(), given).distribution().max.isneginf()
        if stuck.any():
            self.counts["loosened"] += int(stuck.sum())
        return too_long & ~stuck.to(self.device)[:, None, None]

    def _types(
        self,
        heads: Int[Tensor, "*#slots"],
        children: Int[Tensor, "*#slots"],
        offset: Int[Tensor, "..."],
    ) -> Int[Tensor, "*slots"]:
        """Find each arc's place in a table by head tag, child tag and side."""
        return (heads * len(self._grammar.root) + children) * 2 + (offset < 0)

    def _arcs(
        self,
        heads: Int[Tensor, "*#slots"],
        children: Int[Tensor, "*#slots"],
        offset: Int[Tensor, "..."],
    ) -> tuple[Float[Tensor, "*slots"], Float[Tensor, "*slots"]]:
        """Return arc scores, and what a nearest child adds. The offset is head minus child."""
        grammar, length = self._grammar, offset.abs().clamp_min(1)
        kind = self._types(heads, children, offset)
        nearest, later = grammar.child.view(-1, 2).unbind(1)
        arcs = later.take(kind)
        first = nearest.take(kind) - arcs
        if self.config.length_factor != "none":
            column = length.clamp_max(LONG) - 1
            arcs += grammar.length.take(grammar.length_context.take(kind) * LONG + column)
            arcs += (LONG * length_prior(length.float())).log().where(length >= LONG, 0)
        return arcs, first


def _typed_bounds(config: VineConfig, state: State) -> bounds.Bounds:
    path = state.weights.get("tightening")
    if path is None:  # the model was trained with uniform bounds
        path = bounds.path_from_counts(state.weights["arcs"])
    table = bounds.bounds_on(path, config.broken_share, len(state.vocabularies["tags"]) + 1)
    return table.clamp_max(config.k) if config.k and config.k < int(table.max()) else table


PARSER = VineParser
