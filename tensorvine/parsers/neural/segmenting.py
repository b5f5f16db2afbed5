"""Cuts raw text into sentences by the tokenizer, with the parser's vote on where they end."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from jaxtyping import Bool, Int

from tensorvine.corpus.batches import by_length
from tensorvine.distributions import VineCRF
from tensorvine.encoders.recurrent import SmallEncoder
from tensorvine.errors import UserError
from tensorvine.parsers.base import Request, State
from tensorvine.parsers.network.encoder import for_parsing
from tensorvine.parsers.neural.config import NeuralConfig
from tensorvine.parsers.neural.network import DependencyNetwork
from tensorvine.tokenizer import Run, Tokenizer, tokenize
from tensorvine.tokenizer.matching import Exceptions
from tensorvine.treebank import Sentence
from tensorvine.treebank.text import Passage

# What the vine's vote adds to the tagger's log odds, or takes from them.
VOTES = {"tagger": 0.0, "both": 1.0, "vine": 1e9}
# A run may have thousands of words, which no bound at all would make slow.
_WIDEST_ARC_IN_A_RUN = 256
# Each document may be a call of its own, and a long list of exceptions is slow to index.
_matcher = lru_cache(maxsize=4)(Exceptions)


class Segmenter:
    def __init__(self, config: NeuralConfig, state: State, network: DependencyNetwork) -> None:
        self._config, self._network = config, network
        self._rules = state.vocabularies.get("tokenizer")
        self._weights = {
            name: part for name, part in state.weights.items() if name.startswith("tokenizer.")
        }

    @cached_property
    def _tokenizer(self) -> Tokenizer:
        if self._rules is None:
            raise UserError("this model has no tokenizer for raw text; give it --from tokens")
        encoder = self._network.encoder
        knows_mark = encoder.embedding.knows_mark if isinstance(encoder, SmallEncoder) else None
        build = partial(Tokenizer, self._rules, fast=self._config.fast, knows_mark=knows_mark)
        return for_parsing("tokenizer", self._weights, build, self._config, self._network.device)

    def segment(
        self, passages: Iterable[Passage], ids: Iterator[int], request: Request
    ) -> Iterator[Sentence]:
        # A vine that never saw a paragraph knows nothing of where sentences end.
        vine_votes = self._config.boundaries != "tagger" and self._config.joined
        for text in tokenize(passages, self._tokenizer, _matcher(request.exceptions)):
            ends = sentence_ends(self._config, self._network, text.runs()) if vine_votes else None
            yield from text.sentences(ids, ends)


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
