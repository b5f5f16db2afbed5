"""Finds each sentence's phrases, in the cells that the policies leave open."""

from collections.abc import Sequence
from itertools import chain

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.constraints import Policies
from tensorvine.distributions import Cell, SpanCRF
from tensorvine.parsers.base import BEST_TREE, Request, State
from tensorvine.parsers.network.encoder import for_parsing, saved_encoder
from tensorvine.parsers.phrase.base import PhraseParser
from tensorvine.parsers.phrase.given import (
    GivenPhrases,
    Inventory,
    Pattern,
    matches,
    opened,
    uncrossed,
)
from tensorvine.parsers.spans.config import SpansConfig
from tensorvine.parsers.spans.network import (
    SpanEncoding,
    SpanNetwork,
    SpanVocabularies,
    as_chart,
    cell_scores,
)
from tensorvine.treebank import Phrase, Sentence

LONGEST = 2000  # time is cubic, and memory quadratic
# A phrase is written if it is likelier than this: about half of F1, which is the best for F1.
_THRESHOLD = 0.4
_CELLS_AT_ONCE = 1 << 14


def check_length(sentence: Sentence, most: int) -> None:
    if len(sentence) > most:
        raise sentence.error(f"a sentence of {len(sentence)} words is too long; the most is {most}")


class SpansParser(PhraseParser):
    config_class = SpansConfig
    keeps_phrases = True

    def __init__(
        self,
        config: SpansConfig,
        state: State,
        device: torch.device,
        in_training: SpanNetwork | None = None,
    ) -> None:
        """A network `in_training` takes the place of the saved one, and has no mask."""
        super().__init__(config, state, device)
        names = SpanVocabularies(state.vocabularies["tags"], state.vocabularies["labels"])

        def build() -> SpanNetwork:
            return SpanNetwork(config, saved_encoder(config, state), names)

        self.network = in_training or for_parsing("network", state.weights, build, config, device)
        self._policies = Policies() if in_training else config.policies(state.weights)
        self._tags, self._chains = names.tags, [own.split() for own in names.labels]
        self._inventory = Inventory(self._tags, chain.from_iterable(self._chains))
        self._fitting: dict[Pattern, Tensor] = {}

    def check(self, sentence: Sentence, request: Request = BEST_TREE) -> None:
        check_length(sentence, LONGEST)
        if request.keep_phrases:
            self._inventory.given(sentence)

    def cost(self, words: int) -> int:
        return words * (60 + words // 4)

    def parse(self, batch: list[Sentence], request: Request) -> list[list[Sentence]]:
        encoded = self.network([sentence.forms for sentence in batch])
        if not request.keep_phrases:
            return [[tree] for tree in self.decode(batch, encoded, self._policies)]
        given = list(map(self._inventory.given, batch))
        trees = self.decode(batch, encoded, self._policies, given)
        return [[own.written_into(tree)] for own, tree in zip(given, trees, strict=True)]

    def decode(
        self,
        batch: list[Sentence],
        encoded: SpanEncoding,
        policies: Policies,
        kept: Sequence[GivenPhrases] = (),
    ) -> list[Sentence]:
        phrases: list[list[Phrase]] = [[] for _ in batch]
        for row, first, last, label in self._best_spans(encoded, policies, kept):
            phrases[row] += [Phrase(name, first, last) for name in self._chains[label]]
        rows = zip(batch, encoded.tags.argmax(2).tolist(), phrases, strict=True)
        return [
            given.with_phrases(
                [self._tags[tag] for tag in tags[: len(given)]],
                sorted(own, key=lambda phrase: (phrase.first, -phrase.last)),
            )
            for given, tags, own in rows
        ]

    def _best_spans(
        self, encoded: SpanEncoding, policies: Policies, kept: Sequence[GivenPhrases]
    ) -> list[list[int]]:
        """List the sentence, first word, last word and label of the spans that gain the most.

        The cells that cross a kept phrase are closed. Every tree then has the phrase's own cell,
        so its label can be chosen apart from the others.
        """
        states, lengths = _cell_states(encoded, policies, kept), encoded.ratios.lengths
        cells, mask = (states == Cell.OPEN).nonzero().T, states != Cell.CLOSED
        parts = []
        for some in cells.split(_CELLS_AT_ONCE, 1):
            scores = self.network.label_scores(encoded, some)
            parts.append((cell_scores(scores), *scores.max(1)))
        totals, best, labels = map(torch.cat, zip(*parts, strict=True))
        present = SpanCRF(as_chart(totals, cells, encoded), lengths, mask=mask).marginals
        gains = (present[tuple(cells)] * (best - totals).exp() - _THRESHOLD).clamp_min(0)
        tree = SpanCRF(as_chart(gains, cells, encoded), lengths, mask=mask).mode
        chosen = (tree[tuple(cells)] >= 0) & (gains > 0)
        found = torch.cat([cells, labels[None]]).T[chosen].tolist()
        wanted = {
            (row, *span): own
            for row, given in enumerate(kept)
            for span, own in given.chains.items()
        }
        if not wanted:
            return found
        scores = self.network.label_scores(encoded, cells.new_tensor(list(wanted)).T)
        fitting = [self._fitting_labels(self._inventory.pattern(own)) for own in wanted.values()]
        labels = (scores.cpu() + torch.stack(fitting)).argmax(1)
        found = [span for span in found if tuple(span[:3]) not in wanted]
        return found + [[*span, label] for span, label in zip(wanted, labels.tolist(), strict=True)]

    def _fitting_labels(self, pattern: Pattern) -> Float[Tensor, " labels"]:
        """Return 0 for the chains that have the most of a given one, and -inf for the others."""
        if pattern not in self._fitting:
            fits = torch.tensor([len(matches(pattern, own)) for own in self._chains], device="cpu")
            self._fitting[pattern] = (fits == fits.max()).float().log()
        return self._fitting[pattern]

    def oracle(self, gold: Sentence) -> Sentence:
        """Keep the gold phrases whose cells the mask leaves open."""
        states = _cell_states(self.network([gold.forms]), self._policies)[0].tolist()
        kept = [own for own in gold.known_phrases() if states[own.first][own.last] == Cell.OPEN]
        return gold.with_phrases([word.xpos for word in gold.words], kept)


def _cell_states(
    encoded: SpanEncoding, policies: Policies, kept: Sequence[GivenPhrases] = ()
) -> Int[Tensor, "batch first last"]:
    """The first word of a sentence or kept phrase may begin a span, so there is always a tree."""
    states = opened(policies.mask(encoded.ratios, "left"), kept).cells("left")
    for row, given in enumerate(kept):
        if given.chains:
            size = len(given.tags)
            allowed = torch.from_numpy(uncrossed(given.chains, size))
            states[row, :size, :size] *= allowed.to(states.device)
    return states


PARSER = SpansParser
