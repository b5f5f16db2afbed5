"""Finds each sentence's tree under a mask and pruning, or under looser ones if there is none."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.charts.grammar.problem import GrammarFrame
from tensorvine.constraints import Policies, Ratios
from tensorvine.distributions import GrammarCRF, WordMask
from tensorvine.kernels.cpu import import_kernels
from tensorvine.parsers.base import State
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.parsers.pcfg.estimation import estimate
from tensorvine.parsers.pcfg.lexicon import Lexicon
from tensorvine.search.grammar import Pruning
from tensorvine.treebank import Phrase, Sentence
from tensorvine.treebank.sentences import make_phrase

if TYPE_CHECKING:
    from tensorvine.search.grammar.searches import PrunedParses, PrunedSearch

RETRIES = 3
# Below a half, as F1 gains from a bracket that is right more often than half of F1.
BRACKET_THRESHOLD = 0.35


def ratios_of(ratios: Ratios, rows: list[int]) -> Ratios:
    """Take some sentences out of a batch."""
    lengths = ratios.lengths[rows]
    begin, end, unary = (part[rows, : int(lengths.max())] for part in ratios[:3])
    return Ratios(begin, end, unary, lengths)


class PcfgSearch:
    """It runs on the CPU whatever the tagger's device, as only there do masks save memory."""

    def __init__(self, config: PcfgConfig, state: State) -> None:
        self.config, self.lexicon = config, Lexicon(state)
        self.pcfg, self.counted = estimate(config, state)
        self.pruning = config.pruning()
        if self.pruning is not None:
            self._searcher: PrunedSearch = import_kernels(
                "tensorvine.search.grammar.searches"
            ).PrunedSearch(self.counted)
        self.counts = Counter(retried=0, flat=0)
        self._tags = len(state.vocabularies["tags"])
        hidden = [""] * (self.pcfg.grammar.symbols - len(self.pcfg.names))
        self._names = np.array([*self.pcfg.names, *hidden], dtype=object)
        self._is_phrase = (self._names != "") & (np.arange(len(self._names)) >= self._tags)

    def distribution(
        self, words: list[list[str]], mask: WordMask | Int[Tensor, "batch first last"] | None
    ) -> GrammarCRF:
        """Build the layer, in which a derivation's score is its log probability."""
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
        """Parse a batch under the policies' mask, or under none if there are no ratios."""
        parsed: dict[int, Sentence] = {}
        pending = list(range(len(sentences)))
        for attempt, (own_policies, pruning) in enumerate(self._attempts(ratios, policies)):
            if not pending:
                break
            self.counts["retried"] += len(pending) * (attempt == 1)
            batch, mask = [sentences[index] for index in pending], None
            if ratios is not None:
                own = ratios_of(ratios, pending)
                mask = own_policies.mask(own, self.config.binarisation).to("cpu")
            trees = self.restored(batch, self._decoded(batch, mask, pruning))
            parsed.update((index, tree) for index, tree in zip(pending, trees, strict=True) if tree)
            pending = [index for index in pending if index not in parsed]
        self.counts["flat"] += len(pending)
        return [parsed.get(index) or self.flat(given) for index, given in enumerate(sentences)]

    def _attempts(
        self, ratios: Ratios | None, policies: Policies
    ) -> Iterator[tuple[Policies, Pruning | None]]:
        """The exhaustive chart has the last word, so pruning alone never makes a tree flat."""
        masks = [policies]
        for _ in range(0 if ratios is None else RETRIES):
            masks.append(masks[-1].looser())
        if self.pruning is None:
            yield from ((mask, None) for mask in masks)
            return
        for mask in masks:
            yield from ((mask, self.pruning), (mask, self.pruning.looser()))
        yield masks[-1], None

    def frame(self, words: list[list[str]], mask: WordMask | None) -> GrammarFrame:
        """Describe the cells that the mask and `max_width` leave open."""
        lengths, size = torch.tensor(list(map(len, words))), max(map(len, words))
        mask = mask or WordMask._make(torch.ones(3, len(words), size, dtype=torch.bool))
        width = min(self.config.max_width or size, size)
        return GrammarFrame(self.pcfg.grammar, lengths, size, width, mask, None)

    def pruned(
        self,
        words: list[list[str]],
        mask: WordMask | None,
        pruning: Pruning,
        *,
        with_cells: bool = False,
    ) -> "PrunedParses":
        scores, frame = self.lexicon.scores(words), self.frame(words, mask)
        return self._searcher.search(pruning, scores, frame, with_cells=with_cells)

    def _decoded(
        self, batch: list[Sentence], mask: WordMask | None, pruning: Pruning | None
    ) -> Int[Tensor, "batch nodes 3"]:
        words = [sentence.forms for sentence in batch]
        if self.config.decode == "viterbi":
            if pruning is None:
                return self.distribution(words, mask).mode
            return self.pruned(words, mask, pruning).nodes
        cells = (
            mask if pruning is None else self.pruned(words, mask, pruning, with_cells=True).cells
        )
        return self.distribution(words, cells).max_marginal(BRACKET_THRESHOLD)

    def restored(
        self, batch: list[Sentence], nodes: Int[Tensor, "batch nodes 3"]
    ) -> list[Sentence | None]:
        """Undo binarisation and parent annotation. A sentence with no derivation gives None."""
        array = nodes.numpy()
        row, column = (array[..., 2] >= 0).nonzero()
        first, last, symbol = array[row, column].T
        tags = iter(self._names[symbol[symbol < self._tags]].tolist())
        shown = self._is_phrase[symbol]
        columns = self._names[symbol[shown]].tolist(), first[shown].tolist(), last[shown].tolist()
        phrases = map(make_phrase, zip(*columns, strict=True))
        sizes = np.bincount(row[shown], minlength=len(batch)).tolist()
        return [
            given.with_phrases(islice(tags, len(given)), list(islice(phrases, size)))
            if derived
            else None
            for given, size, derived in zip(batch, sizes, array[:, 0, 2] >= 0, strict=True)
        ]

    def flat(self, sentence: Sentence) -> Sentence:
        """Put each word's likeliest tag directly under the commonest root."""
        tags = self._names[self.lexicon.likeliest_tags(sentence.forms)]
        root = int(torch.argmax(self.pcfg.root))
        top = [Phrase(self._names[root], 0, len(sentence) - 1)] if self._is_phrase[root] else []
        return sentence.with_phrases(tags, top)
