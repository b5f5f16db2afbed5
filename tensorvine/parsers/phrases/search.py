"""Finds each sentence's tree in the pruned chart, or in the whole one if that has none."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.headed import ops
from tensorvine.charts.headed.rules import EDGE, HEAD, TAKEN, UNARY, Grid
from tensorvine.parsers.phrases.binarising import Fitting, Labels
from tensorvine.parsers.phrases.config import PhrasesConfig
from tensorvine.parsers.phrases.grammar import PhraseRules
from tensorvine.parsers.phrases.inputs import Vocabulary, Words, grid_of
from tensorvine.parsers.phrases.network import RuleNetwork
from tensorvine.treebank import Phrase, Sentence
from tensorvine.treebank.sentences import make_phrase
from tensorvine.treebank.transforms import lift_at_once

Scorer = Callable[[ops.Forest, Words], Float[Tensor, " edges"]]


class HeadedSearch:
    def __init__(
        self,
        config: PhrasesConfig,
        vocabulary: Vocabulary,
        tables: PhraseRules,
        network: RuleNetwork,
    ) -> None:
        self._config, self._vocabulary, self._tables = config, vocabulary, tables
        self._network = network
        with torch.no_grad():
            self._rule_vectors = network.rule_vectors().cpu()
        self._gains: dict[Labels, Float[np.ndarray, " rules"]] = {}
        self.counts = Counter(lifted=0, backed_off=0)
        self.work: Counter[str] = Counter()

    def parse(self, sentences: list[Sentence], trees: list[list[int]]) -> list[list[Phrase]]:
        """Find the best phrases over the heads in `trees`, lifting any arcs that cross."""
        grid = grid_of(trees)
        if (crossed := ops.crossed(grid)).any():
            self.counts["lifted"] += int(crossed.sum())
            trees = [
                lift_at_once(own) if bad else own for own, bad in zip(trees, crossed, strict=True)
            ]
            grid = grid_of(trees)
        self.work["words"] += len(grid.heads)
        return self._best(sentences, trees, grid, self._scores)

    def oracle(self, gold: Sentence, given: Sentence, heads: list[int]) -> list[Phrase]:
        """A bracket gains a half if the gold tree has it, and otherwise loses a half."""
        heads = lift_at_once(heads)
        spines = Fitting(gold, heads).spines

        def scores(forest: ops.Forest, _: Words) -> Float[Tensor, " edges"]:
            cells = forest.grid.cells[forest.used_cells][:, [HEAD, TAKEN, TAKEN + 1]].tolist()
            wanted = (spines[head].get((left, right), ()) for head, left, right in cells)
            rules = np.split(forest.edges.rules, forest.edges.starts[forest.used_cells[1:]])
            gains = [self._gain(labels)[own] for labels, own in zip(wanted, rules, strict=False)]
            return torch.from_numpy(np.concatenate([[], *gains]))

        return self._best([given], [heads], grid_of([heads]), scores)[0]

    def _gain(self, wanted: Labels) -> Float[np.ndarray, " rules"]:
        if wanted not in self._gains:
            tables, gains = self._tables, -0.5 * self._tables.bracket_counts
            for rule, (kind, _, head, _) in enumerate(tables.grammar.rules.tolist()):
                if any(label in wanted for label in tables.brackets[rule]):
                    # The binary rule under a unary one has written its child already.
                    left = Counter(wanted) - Counter([tables.symbols[head]] * (kind == UNARY))
                    gains[rule] += (left & Counter(tables.brackets[rule])).total()
            self._gains[wanted] = gains
        return self._gains[wanted]

    def _scores(self, forest: ops.Forest, words: Words) -> Float[Tensor, " edges"]:
        self.work["edges"] += len(forest.edges.rules)
        return forest.products(self._network(forest, words), self._rule_vectors)

    def _best(
        self, sentences: Sequence[Sentence], trees: list[list[int]], grid: Grid, scorer: Scorer
    ) -> list[list[Phrase]]:
        config, tables, words = self._config, self._tables, self._vocabulary.encode(sentences)
        groups = words.tags if "tags" in config.pruning else None
        sides = None
        if "sides" in config.pruning:
            sides = tables.open_sides(grid, words.tags, config.side_threshold)
        forest = ops.Forest(grid, tables.grammar, groups, sides)
        found = self._phrases(forest, scorer(forest, words))
        if failed := (~forest.parsed).nonzero()[0].tolist():
            self.counts["backed_off"] += len(failed)
            forest = ops.Forest(grid_of([trees[at] for at in failed]), tables.grammar)
            words = self._vocabulary.encode(sentences[at] for at in failed)
            for at, own in zip(failed, self._phrases(forest, scorer(forest, words)), strict=True):
                found[at] = own
        return found

    def _phrases(self, forest: ops.Forest, scores: Float[Tensor, " edges"]) -> list[list[Phrase]]:
        tables, grid, best = self._tables, forest.grid, forest.best(scores)
        rules = forest.edges.rules[best.edges]
        counts = tables.bracket_counts[rules]
        # Each step's brackets are a run of `labels`.
        runs = np.repeat(tables.bracket_starts[rules] - (np.cumsum(counts) - counts), counts)
        labels = tables.labels[runs + np.arange(len(runs))].tolist()
        cells = np.repeat(best.cells, counts)
        sentences = grid.cell_starts.searchsorted(cells, "right") - 1
        first, last = (grid.cells[cells, EDGE : EDGE + 2].T - grid.word_starts[sentences]).tolist()
        phrases = map(make_phrase, zip(labels, first, last, strict=True))
        sizes = np.bincount(sentences, minlength=len(forest.parsed)).tolist()
        return [list(islice(phrases, size)) for size in sizes]
