"""Segments raw text, and tags and parses sentences, with the trained networks."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from tensorvine.corpus.batches import by_length
from tensorvine.distributions import VineCRF
from tensorvine.errors import UserError
from tensorvine.parsers.base import BEST_TREE, Request, State
from tensorvine.parsers.dependency.base import ArcScores, DependencyParser, Heads
from tensorvine.parsers.dependency.constraints import Constraints
from tensorvine.parsers.dependency.decoding import ChartSearch, annotated, decode
from tensorvine.parsers.dependency.given_heads import nearest_parse
from tensorvine.parsers.network.encoder import for_parsing, saved_encoder
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.contracting import FALLBACKS, CascadeSearch, new_cascade
from tensorvine.parsers.neural.network import DependencyNetwork, NeuralVocabularies, WordRoles
from tensorvine.tokenizer import Run, Tokenizer, tokenize
from tensorvine.treebank import Sentence, Word, lift
from tensorvine.treebank.formats import Format
from tensorvine.treebank.text import Passage

# What the vine's vote adds to the tagger's log odds, or takes from them.
VOTES = {"tagger": 0.0, "both": 1.0, "vine": 1e9}
# A run may have thousands of words, which no bound at all would make slow.
_WIDEST_ARC_IN_A_RUN = 256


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
        self._tokenizer_rules = state.vocabularies.get("tokenizer")
        self._tokenizer_weights = {
            name: part for name, part in state.weights.items() if name.startswith("tokenizer.")
        }

    @cached_property
    def _tokenizer(self) -> Tokenizer:
        if self._tokenizer_rules is None:
            raise UserError("this model has no tokenizer for raw text; give it --from tokens")
        build = partial(Tokenizer, self._tokenizer_rules, fast=self.config.fast)
        return for_parsing("tokenizer", self._tokenizer_weights, build, self.config, self.device)

    def segment(self, passages: Iterable[Passage], ids: Iterator[int]) -> Iterator[Sentence]:
        # A vine that never saw a paragraph knows nothing of where sentences end.
        vine_votes = self.config.boundaries != "tagger" and self.config.joined
        for text in tokenize(passages, self._tokenizer):
            ends = sentence_ends(self.config, self._network, text.runs()) if vine_votes else None
            yield from text.sentences(ids, ends)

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


@torch.inference_mode()
def sentence_ends(
    config: NeuralConfig, network: DependencyNetwork, runs: list[Run]
) -> list[list[int]]:
    """Count the words up to the end of each sentence of each run.

    A run is parsed only if the vine's vote could change one of the tagger's decisions.
    """
    vote = VOTES[config.boundaries]
    odds = [np.array(run.odds[:-1]) for run in runs]
    doubted = [index for index, own in enumerate(odds) if (abs(own) < vote).any()]
    forms = [runs[index].forms for index in doubted]
    for batch in by_length(forms, config.cost):
        words = [forms[index] for index in batch]
        arcs, roots = network.arc_scores(network(words), _WIDEST_ARC_IN_A_RUN)
        heads = VineCRF(arcs, roots[..., 1], list(map(len, words)), single_root=False).mode
        for index, own in zip(batch, heads.cpu().numpy(), strict=True):
            odds[doubted[index]] += np.where(uncovered_gaps(own[: len(forms[index])]), vote, -vote)
    return [(np.flatnonzero(np.append(own, math.inf) > 0) + 1).tolist() for own in odds]


def uncovered_gaps(heads: Int[np.ndarray, " words"]) -> Bool[np.ndarray, " words-1"]:
    """Tell whether no arc passes over the gap after each word."""
    word = np.flatnonzero(heads > 0)
    left, right = np.sort([word, heads[word] - 1], axis=0)
    opened = np.bincount(left, minlength=len(heads)) - np.bincount(right, minlength=len(heads))
    return opened.cumsum()[:-1] == 0


PARSER = NeuralParser
