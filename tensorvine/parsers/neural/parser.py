"""Segments raw text, and tags and parses sentences, with the trained networks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.parsers.base import BEST_TREE, Migration, Request, State
from tensorvine.parsers.dependency.base import ArcScores, DependencyParser, Heads, padded
from tensorvine.parsers.dependency.constraints import Constraints
from tensorvine.parsers.dependency.decoding import ChartSearch, annotated, decode
from tensorvine.parsers.dependency.given_heads import nearest_parse
from tensorvine.parsers.network.encoder import for_parsing, saved_encoder
from tensorvine.parsers.neural.combinations import ClosedTables
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.contracting import FALLBACKS, CascadeSearch, new_cascade
from tensorvine.parsers.neural.labelling import Labels
from tensorvine.parsers.neural.morphology import Morphology, PredictedColumns
from tensorvine.parsers.neural.network import DependencyNetwork, NeuralVocabularies, WordRoles
from tensorvine.parsers.neural.segmenting import Segmenter
from tensorvine.parsers.neural.valid_trees import EVERY_ROW, Rows, TreeLabeller
from tensorvine.treebank import Sentence, Word, lift
from tensorvine.treebank.formats import Format
from tensorvine.treebank.text import Passage


class BatchScores(NamedTuple):
    """What the network says of a batch. The lists of tags may run on into the padding."""

    upos: Float[np.ndarray, "batch words tags"]
    xpos: list[list[str]]
    analyses: Float[np.ndarray, "batch words analyses"]
    arcs: ArcScores
    roles: WordRoles  # from which the relations of the chosen arcs are scored


class NeuralParser(DependencyParser):
    config_class = NeuralConfig
    config: NeuralConfig
    migrations = (
        Migration(
            keys={"morphology": False, "valid": True},
            vocabularies={"analyses": [], "lexicon": [], "closed": []},
            shipped_before={"morphology": False, "dropout": 0.25},
        ),
    )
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
        names = NeuralVocabularies.of(state)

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
        # A user's own patterns outrank what the treebank has.
        closes = config.valid and config.require is None and config.forbid is None
        closed, relations = state.vocabularies["closed"] if closes else [], names.relations or ["_"]
        self._closed = ClosedTables(closed, relations, names.upos or ["_"]) if closed else None
        self._morphology = Morphology(state.vocabularies, closed)
        self.predicted_columns = self._morphology.columns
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

    def without_answers(self, gold: Sentence) -> Sentence:
        return gold.with_words(list(map(Word, gold.forms)))

    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        scores = self._score(batch)
        arcs = scores.arcs
        if self._constraints and self.config.questions:
            arcs = self._constraints.narrowed(arcs, batch, request, self._tags(scores))
        relations = partial(self._relation_scores, scores.roles)
        kept = self._given_relations(batch, arcs) if request.keep_heads else None
        labeller = TreeLabeller(self._closed, np.array(arcs.lengths), scores.upos, relations, kept)

        def search(allowed: ArcScores) -> ChartSearch:
            chart = labeller.search(allowed)
            if self._cascade is None:
                return chart
            cascade = self.config, self._cascade, self.counts
            return CascadeSearch(*cascade, self._tags(scores), relations, chart.scores)

        def parsed(heads: Heads) -> list[Sentence]:
            columns = self._columns(batch, scores, heads, labeller.labels(heads))
            return list(map(self._morphology.filled, batch, columns, repeat(request.replace)))

        ranks = decode(arcs, batch, request, search)
        return annotated(batch, ((rank, parsed(rank.heads.cpu())) for rank in ranks), request)

    def _score(self, batch: list[Sentence]) -> BatchScores:
        roles = self._network([sentence.forms for sentence in batch])
        upos, xpos = (own.numpy(force=True) for own in self._network.tag_scores(roles))
        arcs, roots = self._network.arc_scores(roles)
        return BatchScores(
            upos if len(self._upos) else np.zeros((*upos.shape[:2], 1), np.float32),
            self._xpos[xpos.argmax(2)].tolist() if len(self._xpos) else _given(batch, "xpos"),
            self._network.analysis_scores(roles).numpy(force=True),
            ArcScores(arcs, roots[..., 0], list(map(len, batch)), self.single_root),
            roles,
        )

    def _tags(self, scores: BatchScores) -> list[list[str]]:
        """Return the UPOS tags for constraints to read. A treebank without tags taught them `_`."""
        names = self._upos if len(self._upos) else np.array(["_"], object)
        rows = zip(names[scores.upos.argmax(2)].tolist(), scores.arcs.lengths, strict=True)
        return [tags[:length] for tags, length in rows]

    def _relation_scores(
        self, roles: WordRoles, heads: Heads, rows: Rows | slice = EVERY_ROW
    ) -> Float[Tensor, "rows words relations"]:
        heads = heads.to(self.device)
        roles = roles._replace(
            relation_dependents=roles.relation_dependents[rows],
            relation_heads=roles.relation_heads[rows],
        )
        return self._network.relation_scores(roles, heads) + self._allowed[heads.clamp(0, 1)]

    def _given_relations(self, batch: list[Sentence], arcs: ArcScores) -> np.ndarray:
        """Number the relations that are to be kept, so that the other labels can suit them."""
        numbers = {name: number for number, name in enumerate(self._relations)}
        rows = [[None if w.head is None else numbers.get(w.deprel) for w in s.words] for s in batch]
        return padded(rows, arcs.root).numpy(force=True)

    def _columns(
        self, batch: list[Sentence], scores: BatchScores, heads: Heads, labels: Labels
    ) -> Iterator[PredictedColumns]:
        upos = self._upos[labels.tags].tolist() if len(self._upos) else _given(batch, "upos")
        feats = self._morphology.bundles(scores.analyses, labels)
        relations = self._relations[labels.relations]
        return map(PredictedColumns, upos, scores.xpos, feats, heads.tolist(), relations.tolist())

    def oracle(self, gold: Sentence) -> Sentence:
        heads = nearest_parse(lift(gold.known_heads()), self.config.k, single_root=self.single_root)
        return gold.with_tree(heads, [word.deprel for word in gold.words])


def _mask(relations: Iterable[str], seen: Sequence[str]) -> list[float]:
    return [0.0 if relation in seen or not seen else -math.inf for relation in relations]


def _given(batch: list[Sentence], name: str) -> list[list[str]]:
    """Return the input's own tags, for a column that the treebank lacked."""
    return [[getattr(word, name) for word in sentence.words] for sentence in batch]


PARSER = NeuralParser
