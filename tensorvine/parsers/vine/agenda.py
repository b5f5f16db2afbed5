"""`search=agenda`: hands a chart's scores to the agenda parser, as automata."""

from collections import Counter

import torch

from tensorvine.parsers.dependency.base import ArcScores, Heads
from tensorvine.parsers.dependency.decoding import ChartSearch
from tensorvine.search.vine import (
    HeadAutomata,
    RootAutomaton,
    best_first,
    bigram_roots,
    by_head,
    one_root,
    valence_automata,
)
from tensorvine.search.vine.kernels import ItemSpace, goal
from tensorvine.treebank import Sentence

STATES = {"A": 1, "B": 2, "C": 2}
# Time is cubic in the widest arc, with a far larger constant than the chart's.
WIDEST_ARC = 500
# There is room for every item that could be built, at 40 bytes each.
MOST_ITEMS = 40_000_000


def check_fits(sentence: Sentence, k: int, automata: str, root_states: int) -> None:
    room = goal(ItemSpace(len(sentence), k, STATES[automata], root_states))
    if k > WIDEST_ARC or room > MOST_ITEMS:
        raise sentence.error(
            f"a sentence of {len(sentence)} words is too long for search=agenda; "
            "try --set search=chart, or a smaller k"
        )


class AgendaSearch(ChartSearch):
    """Finds the best trees by the agenda, and adds its `items` and `words` to `work`."""

    def __init__(self, automata: str, work: Counter[str], scores: ArcScores) -> None:
        super().__init__(scores)
        self._states, self._work = STATES[automata], work

    def best(self) -> Heads:
        scores = self.scores
        automata = as_automata(scores, self._states)
        found = best_first(*automata, scores.frame.lengths, bounded=not scores.dense)
        self._work.update(items=int(found.items.sum()), words=sum(scores.lengths))
        return found.heads


def as_automata(chart: ArcScores, states: int) -> tuple[HeadAutomata, RootAutomaton]:
    assert chart.valence is not None and chart.valence.first is not None
    by_state = [chart.arcs] if states == 1 else [chart.arcs + chart.valence.first, chart.arcs]
    scores = torch.stack([by_head(arcs, chart.frame) for arcs in by_state], dim=-1)
    bigram = chart.root_bigram
    roots = one_root(chart.root) if bigram is None else bigram_roots(chart.root, *bigram)
    return valence_automata(scores, chart.valence.stop[..., :states]), roots
