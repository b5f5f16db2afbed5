"""Finds the best tree that has some given brackets, by CYK over the words and the closing brackets.

Closed cells can force a span into the tree, but not a label on the span. So each given bracket's
`)` becomes a word of its own, a marker, and the grammar gains a rule `A -> A )A` of probability 1
for each phrase A. The cells force the marker to join the bracket's span, which only those rules can
do. So the span has an A somewhere in its unary chain, and the tree's probability is unchanged.

A bracket directly around another must be a node of its own. Its marker is of a second kind, with a
rule `A -> B )A` for each unary rule `A -> B`.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.constraints import Policies, Ratios
from tensorvine.corpus.batches import in_batches
from tensorvine.distributions import Cell, Grammar, GrammarCRF, WordMask
from tensorvine.parsers.pcfg.estimation import Pcfg
from tensorvine.parsers.pcfg.search import BRACKET_THRESHOLD, RETRIES, PcfgSearch, ratios_of
from tensorvine.parsers.phrase.given import GivenPhrases, Inventory, Span, opened, uncrossed
from tensorvine.treebank import Sentence

# The limits of a chart with no mask, which is the last resort: words, and words with markers.
_LONGEST = {"viterbi": (500, 1500), "max-marginal": (300, 300)}
# The log probability of a glued node, which is so low that a tree has as few as it can. That of
# each further piece is more like a rule's, or phrases would be made up only to save pieces.
_GLUE, _PIECE = -200.0, -2.0


class Marker(NamedTuple):
    first: int  # the place of its bracket's first word
    place: int
    label: str | None
    stacked: bool  # whether its bracket is directly around another


class MarkedSentence:
    """A sentence with a marker after each given bracket. Words and markers have *places*."""

    def __init__(self, sentence: Sentence, given: GivenPhrases, mask: WordMask | None) -> None:
        """The mask is the sentence's own, as a batch of one."""
        self.sentence, self.given, self.mask = sentence, given, mask
        ending: dict[int, list[Span]] = {}
        for span in reversed(given.chains):
            ending.setdefault(span[1], []).append(span)
        self.places: list[int] = []  # of the words
        self.markers: list[Marker] = []
        word_at: list[int] = []  # each place's word, or for a marker, the word before it
        for word in range(len(sentence)):
            self.places.append(len(word_at))
            word_at.append(word)
            for span in ending.get(word, ()):
                for level, label in enumerate(given.inventory.pattern(given.chains[span])[::-1]):
                    self.markers.append(
                        Marker(self.places[span[0]], len(word_at), label, level > 0)
                    )
                    word_at.append(word)
        self.word_at = np.array(word_at)

    def __len__(self) -> int:
        return len(self.word_at)

    def cells(self, side: str, max_width: int | None) -> Int[np.ndarray, "first last"]:
        words = np.arange(len(self.sentence))
        states = np.full((len(words), len(words)), Cell.OPEN, np.int8)
        if self.mask is not None:
            states = opened(self.mask, [self.given]).cells(side)[0].numpy()
        if max_width:
            # Each given bracket has a spine of wide spans, as the sentence has.
            allowed = words - words[:, None] < max_width
            for first, last in [(0, len(words) - 1), *self.given.chains]:
                within = slice(first, last + 1)
                allowed[(first, within) if side == "left" else (within, last)] = True
            states = states * allowed
        spans = [(own.first, own.place - inner) for own in self.markers for inner in (0, 1)]
        states = states[np.ix_(self.word_at, self.word_at)] * uncrossed(spans, len(self))
        markers = [own.place for own in self.markers]
        states[markers, markers] = Cell.PARTIAL
        return states

    def without_markers(self, nodes: Int[np.ndarray, "nodes 3"], symbols: int) -> list[list[int]]:
        """Keep the nodes of the first `symbols`, but for the copies that `A -> A )A` has made."""
        copies = {(own.first, own.place - 1) for own in self.markers if not own.stacked}
        kept, word_at = [], self.word_at.tolist()
        for first, last, symbol in nodes.tolist():
            if (first, last) in copies:
                copies.remove((first, last))
            elif 0 <= symbol < symbols:
                kept.append([word_at[first], word_at[last], symbol])
        return kept


class MarkedGrammar:
    """A PCFG with the rules for markers. Its new symbols follow the complete ones."""

    def __init__(self, pcfg: Pcfg, tags: int, *, glue: bool) -> None:
        """With `glue`, a bracket or the sentence may be any row of pieces, so there is a tree."""
        old, labels = pcfg.grammar, sorted(set(pcfg.names[tags:]) - {""})
        kinds = [(label, stacked) for stacked in (False, True) for label in labels]
        number = {kind: old.complete + at for at, kind in enumerate(kinds)}
        row, added = old.complete + len(kinds), len(kinds) + glue
        # The symbols that a marker may be, by its label and kind.
        self.markers: dict[tuple[str | None, bool], list[int]] = {
            **{kind: [symbol] for kind, symbol in number.items()},
            **{(None, kind): [number[own, kind] for own in labels] for kind in (False, True)},
        }
        phrases = {at: name for at, name in enumerate(pcfg.names) if at >= tags and name}
        moved = old.binary + added * (old.binary >= old.complete)
        binary = dict(zip(map(tuple, moved.tolist()), pcfg.binary.tolist(), strict=True))
        unary = dict(zip(map(tuple, old.unary.tolist()), pcfg.unary.tolist(), strict=True))
        binary |= {(own, own, number[name, False]): 0.0 for own, name in phrases.items()}
        binary |= {(a, b, number[phrases[a], True]): score for (a, b), score in unary.items()}
        self.root = torch.cat([pcfg.root, pcfg.root.new_full([added], -torch.inf)])
        if glue:
            pieces = [*range(tags), *phrases]
            unary |= {(row, piece): _GLUE for piece in pieces}
            binary |= {(row, row, piece): _PIECE for piece in pieces}
            for stacked in (False, True):
                binary |= {(own, row, number[name, stacked]): 0.0 for own, name in phrases.items()}
            self.root[row] = 0
        self.grammar = Grammar(
            old.symbols + added,
            list(binary),
            list(unary),
            incomplete=old.symbols - old.complete,
            binarisation=old.binarisation,
            unary_depth=old.unary_depth + glue,
        )
        self.binary, self.unary = (
            self.root.new_tensor(list(own.values())) for own in (binary, unary)
        )


class KeepingSearch:
    """It never prunes, as a beam knows nothing of the brackets and could lose them."""

    def __init__(self, search: PcfgSearch, inventory: Inventory) -> None:
        self._search, self._config, self._tags = search, search.config, inventory.tags
        self._exact = MarkedGrammar(search.pcfg, len(self._tags), glue=False)

    @cached_property
    def _glued(self) -> MarkedGrammar:
        return MarkedGrammar(self._search.pcfg, len(self._tags), glue=True)

    def check(self, sentence: Sentence, given: GivenPhrases) -> None:
        words, places = _LONGEST[self._config.decode]
        brackets = sum(map(len, given.chains.values()))
        if len(sentence) > words or len(sentence) + brackets > places:
            raise sentence.error(
                f"a sentence of {len(sentence)} words and {brackets} given phrases is too long; "
                f"the most is {words} words, and {places} words and phrases together"
            )

    def parse(
        self,
        batch: list[Sentence],
        kept: Mapping[int, GivenPhrases],
        ratios: Ratios | None,
        policies: Policies,
    ) -> dict[int, Sentence]:
        """Parse the rows of a batch that have something to keep."""
        trees: dict[int, Sentence] = {}
        pending, counts = list(kept), self._search.counts
        for attempt, (own_policies, glue) in enumerate(self._attempts(ratios, policies)):
            if not pending:
                break
            counts["retried"] += len(pending) * (attempt == 1)
            if glue:
                counts["glued"] += len(pending)
            masks: list[WordMask | None] = [None] * len(pending)
            if ratios is not None and own_policies is not None:
                mask = own_policies.mask(ratios_of(ratios, pending), self._config.binarisation)
                masks = [
                    WordMask._make(part[at : at + 1, : len(batch[row])] for part in mask.to("cpu"))
                    for at, row in enumerate(pending)
                ]
            marked = [
                MarkedSentence(batch[row], kept[row], own)
                for row, own in zip(pending, masks, strict=True)
            ]
            found = in_batches(partial(self._trees, glue=glue), marked, self._cost)
            trees.update((row, tree) for row, tree in zip(pending, found, strict=True) if tree)
            pending = [row for row in pending if row not in trees]
        # Only a grammar with no phrase at all leaves any.
        trees.update((row, self._search.flat(batch[row])) for row in pending)
        return {row: kept[row].written_into(tree) for row, tree in trees.items()}

    def _attempts(
        self, ratios: Ratios | None, policies: Policies
    ) -> Iterator[tuple[Policies | None, bool]]:
        """Yield the policies to mask with, and whether to glue."""
        for _ in range(0 if ratios is None else RETRIES):
            yield policies, False
            policies = policies.looser()
        yield from ((None, False), (None, True))

    def _cost(self, places: int) -> int:
        return places * (30 + places // 16) if self._config.decode == "viterbi" else 10 * places**2

    def distribution(self, batch: list[MarkedSentence], *, glue: bool = False) -> GrammarCRF:
        """Build the layer, whose derivations are those that have the given brackets and tags."""
        marked, size = self._glued if glue else self._exact, max(map(len, batch))
        cells = np.zeros((len(batch), size, size), np.int8)
        for row, own in enumerate(batch):
            allowed = own.cells(self._config.binarisation, self._config.max_width)
            cells[row, : len(own), : len(own)] = allowed
        return GrammarCRF(
            marked.grammar,
            self._word_scores(batch, marked),
            list(map(len, batch)),
            binary=marked.binary,
            unary=marked.unary,
            root=marked.root,
            mask=torch.from_numpy(cells),
        )

    def _word_scores(
        self, batch: list[MarkedSentence], marked: MarkedGrammar
    ) -> Float[Tensor, "batch places complete"]:
        lexicon = self._search.lexicon.scores([own.sentence.forms for own in batch]).numpy()
        scores = np.full((len(batch), max(map(len, batch)), marked.grammar.complete), -np.inf)
        for own, rows, words in zip(batch, scores, lexicon, strict=True):
            rows[own.places, : len(self._tags)] = words[: len(own.places)]
            for place, tag in zip(own.places, own.given.tags, strict=True):
                if tag != "_" and tag in self._tags:
                    # Every tree has this tag, so its score, which may be -inf, decides nothing.
                    rows[place], rows[place, self._tags[tag]] = -np.inf, 0
            for marker in own.markers:
                rows[marker.place, marked.markers[marker.label, marker.stacked]] = 0
        return torch.from_numpy(scores)

    def _trees(self, batch: list[MarkedSentence], *, glue: bool) -> list[Sentence | None]:
        layer, symbols = self.distribution(batch, glue=glue), self._search.pcfg.grammar.complete
        by_viterbi = glue or self._config.decode == "viterbi"
        found = (layer.mode if by_viterbi else layer.max_marginal(BRACKET_THRESHOLD)).numpy()
        nodes = np.full_like(found, -1)
        for own, marked, plain in zip(batch, found, nodes, strict=True):
            kept = own.without_markers(marked[marked[:, 2] >= 0], symbols)
            plain[: len(kept)] = np.reshape(kept, (-1, 3))
        return self._search.restored([own.sentence for own in batch], torch.from_numpy(nodes))
