"""Finds each sentence's tree under a mask, or under a looser one if there is none."""

from collections import Counter
from functools import partial
from itertools import islice

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.constraints import Policies, Ratios
from tensorvine.distributions import GrammarCRF, WordMask
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.estimation import estimate
from tensorvine.parsers.pcfg.lexicon import Lexicon
from tensorvine.parsers.protocol import State
from tensorvine.treebank import Phrase, Sentence

RETRIES = 3
# Below a half, as F1 gains from a bracket that is right more often than half of F1.
_BRACKET_THRESHOLD = 0.35
_make_phrase = partial(tuple.__new__, Phrase)  # twice as fast as the constructor


class Search:
    """It runs on the CPU whatever the tagger's device, as only there do masks save memory."""

    def __init__(self, config: PcfgConfig, state: State) -> None:
        self.config, self.pcfg, self.lexicon = config, estimate(config, state), Lexicon(state)
        self.counts = Counter(retried=0, flat=0)
        self._tags = len(state.vocabularies["tags"])
        hidden = [""] * (self.pcfg.grammar.symbols - len(self.pcfg.names))
        self._names = np.array([*self.pcfg.names, *hidden], dtype=object)
        self._is_phrase = (self._names != "") & (np.arange(len(self._names)) >= self._tags)

    def distribution(self, words: list[list[str]], mask: WordMask | None) -> GrammarCRF:
        """A derivation's score is its log probability."""
        return GrammarCRF(
            self.pcfg.grammar,
            self.lexicon.scores(words),
            [len(sentence) for sentence in words],
            binary=self.pcfg.binary,
            unary=self.pcfg.unary,
            root=self.pcfg.root,
            mask=mask,
            max_width=self.config.max_width,
        )

    def parse(
        self, sentences: list[Sentence], ratios: Ratios | None, policies: Policies
    ) -> list[Sentence]:
        """Without ratios, nothing is masked."""
        parsed: dict[int, Sentence] = {}
        pending = list(range(len(sentences)))
        for attempt in range(1 if ratios is None else 1 + RETRIES):
            if not pending:
                break
            self.counts["retried"] += len(pending) * (attempt == 1)
            batch, mask = [sentences[index] for index in pending], None
            if ratios is not None:
                begin, end, unary = (part[pending, : max(map(len, batch))] for part in ratios[:3])
                own = Ratios(begin, end, unary, ratios.lengths[pending])
                mask, policies = policies.mask(own, self.config.binarisation), policies.looser()
            trees = self._restored(batch, self._decoded(batch, mask))
            parsed.update((index, tree) for index, tree in zip(pending, trees, strict=True) if tree)
            pending = [index for index in pending if index not in parsed]
        self.counts["flat"] += len(pending)
        return [parsed.get(index) or self._flat(given) for index, given in enumerate(sentences)]

    def _decoded(
        self, batch: list[Sentence], mask: WordMask | None
    ) -> Int[Tensor, "batch nodes 3"]:
        words = [sentence.forms for sentence in batch]
        trees = self.distribution(words, None if mask is None else mask.to("cpu"))
        return (
            trees.mode
            if self.config.decode == "viterbi"
            else trees.max_marginal(_BRACKET_THRESHOLD)
        )

    def _restored(
        self, batch: list[Sentence], nodes: Int[Tensor, "batch nodes 3"]
    ) -> list[Sentence | None]:
        """Without incomplete nodes or annotation; None for a sentence with no derivation."""
        array = nodes.numpy()
        row, column = (array[..., 2] >= 0).nonzero()
        first, last, symbol = array[row, column].T
        tags = iter(self._names[symbol[symbol < self._tags]].tolist())
        shown = self._is_phrase[symbol]
        columns = self._names[symbol[shown]].tolist(), first[shown].tolist(), last[shown].tolist()
        phrases = map(_make_phrase, zip(*columns, strict=True))
        sizes = np.bincount(row[shown], minlength=len(batch)).tolist()
        return [
            given.with_phrases(islice(tags, len(given)), list(islice(phrases, size)))
            if derived
            else None
            for given, size, derived in zip(batch, sizes, array[:, 0, 2] >= 0, strict=True)
        ]

    def _flat(self, sentence: Sentence) -> Sentence:
        """Each word's likeliest tag, under the commonest root."""
        tags = self._names[self.lexicon.likeliest_tags(sentence.forms)]
        root = int(torch.argmax(self.pcfg.root))
        top = [Phrase(self._names[root], 0, len(sentence) - 1)] if self._is_phrase[root] else []
        return sentence.with_phrases(tags, top)
