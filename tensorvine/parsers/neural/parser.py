"""Segments raw text, and tags and parses sentences, with the trained networks."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.parsers.base import BEST_TREE, Request, State
from tensorvine.parsers.dependency.base import ArcScores, DependencyParser, Heads
from tensorvine.parsers.dependency.constraints import Constraints
from tensorvine.parsers.dependency.decoding import ChartSearch, annotated, decode
from tensorvine.parsers.dependency.given_heads import nearest_parse
from tensorvine.parsers.network.encoder import for_parsing, saved_encoder
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.contracting import FALLBACKS, CascadeSearch, new_cascade
from tensorvine.parsers.neural.network import DependencyNetwork, NeuralVocabularies, WordRoles
from tensorvine.parsers.neural.segmenting import Segmenter
from tensorvine.treebank import Sentence, Word, lift
from tensorvine.treebank.formats import Format
from tensorvine.treebank.text import Passage


class BatchScores(NamedTuple):
    """What the network says of a batch. The lists of tags may run on into the padding."""

    upos: list[list[str]]
    xpos: list[list[str]]
    arcs: ArcScores
    roles: WordRoles  # from which the relations of the chosen arcs are scored


class NeuralParser(DependencyParser):
    config_class = NeuralConfig
    config: NeuralConfig
    reads = (Format.TEXT, Format.TOKENS, Format.CONLLU, Format.BRACKETS)

    def __init__(
        self,
        config: NeuralConfig,
        state: State,
        device: torch.device,
        in_training: DependencyNetwork | None = None,
    ) -> None:
        """A network `in_training` takes the place of the saved one, and has no constraints."""
        super().__init__(config, state, device)
        self.single_root = config.single_root
        names = NeuralVocabularies._make(
            map(state.vocabularies.__getitem__, NeuralVocabularies._fields)
        )

        def build() -> DependencyNetwork:
            return DependencyNetwork(config, saved_encoder(config, state), names)

        self._network = in_training or for_parsing("network", state.weights, build, config, device)
        self._upos, self._xpos = (np.array(tags, object) for tags in (names.upos, names.xpos))
        self._relations = np.array(names.relations or ["_"], object)
        # A root takes only a relation that training saw on one, and so does any other word.
        masks = [_mask(self._relations, seen) for seen in (names.of_roots, names.of_arcs)]
        self._allowed = torch.tensor(masks, device=device)
        self._cascade = None
        if config.decoder == "contraction":
            self._cascade = new_cascade(config, names.relations or ["_"], names.upos)
            self.counts.update(dict.fromkeys(FALLBACKS, 0))
        self._constraints = None
        if not in_training:
            self._constraints = Constraints(config, state.weights, device, self.counts)
        self._segmenter = Segmenter(config, state, self._network)

    def segment(
        self, passages: Iterable[Passage], ids: Iterator[int], request: Request = BEST_TREE
    ) -> Iterator[Sentence]:
        return self._segmenter.segment(passages, ids, request)

    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        self.config.check_length(sentence)
        super().check(sentence, request)

    def cost(self, words: int) -> int:
        return self.config.cost(words)

    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        scores = self._score(batch)
        arcs = scores.arcs
        if self._constraints and self.config.questions:
            arcs = self._constraints.narrowed(arcs, batch, request, self._tags(scores))
        ranks = decode(arcs, batch, request, self._search(scores))
        labelled = ((rank, self._labelled(batch, scores, rank.heads)) for rank in ranks)
        return annotated(batch, labelled, request)

    def _score(self, batch: list[Sentence]) -> BatchScores:
        roles = self._network([sentence.forms for sentence in batch])
        upos, xpos = self._network.tag_scores(roles)
        arcs, roots = self._network.arc_scores(roles)
        return BatchScores(
            _best_names(upos, self._upos) or [[w.upos for w in own.words] for own in batch],
            _best_names(xpos, self._xpos) or [[w.xpos for w in own.words] for own in batch],
            ArcScores(arcs, roots[..., 0], list(map(len, batch)), self.single_root),
            roles,
        )

    def _tags(self, scores: BatchScores) -> list[list[str]]:
        """Return the UPOS tags for constraints to read. A treebank without tags taught them `_`."""
        rows = zip(scores.upos, scores.arcs.lengths, strict=True)
        return [tags[:length] if len(self._upos) else ["_"] * length for tags, length in rows]

    def _search(self, scores: BatchScores) -> Callable[[ArcScores], ChartSearch]:
        if self._cascade is None:
            return ChartSearch
        relations = partial(self._relation_scores, scores.roles)
        return partial(
            CascadeSearch, self.config, self._cascade, self.counts, self._tags(scores), relations
        )

    def _relation_scores(
        self, roles: WordRoles, heads: Heads
    ) -> Float[Tensor, "batch words relations"]:
        heads = heads.to(self.device)
        return self._network.relation_scores(roles, heads) + self._allowed[heads.clamp_max(1)]

    def _labelled(self, batch: list[Sentence], scores: BatchScores, heads: Heads) -> list[Sentence]:
        relations = _best_names(self._relation_scores(scores.roles, heads), self._relations)
        return list(map(_with_columns, batch, scores.upos, scores.xpos, heads.tolist(), relations))

    def oracle(self, gold: Sentence) -> Sentence:
        heads = nearest_parse(lift(gold.known_heads()), self.config.k, single_root=self.single_root)
        return gold.with_tree(heads, [word.deprel for word in gold.words])


def _mask(relations: Iterable[str], seen: Sequence[str]) -> list[float]:
    return [0.0 if relation in seen or not seen else -math.inf for relation in relations]


def _best_names(scores: Float[Tensor, "batch words names"], names: np.ndarray) -> list[list[str]]:
    """Return each word's best name, or an empty list if the treebank lacked the column."""
    return names[scores.argmax(2).cpu().numpy()].tolist() if len(names) else []


def _with_columns(
    given: Sentence, upos: list[str], xpos: list[str], heads: list[int], relations: list[str]
) -> Sentence:
    columns = zip(given.words, upos, xpos, heads, relations, strict=False)
    words = [
        Word(w.form, w.lemma, tag, fine_tag, w.feats, head, relation, w.deps, w.misc)
        for w, tag, fine_tag, head, relation in columns
    ]
    return given.with_words(words)


PARSER = NeuralParser
