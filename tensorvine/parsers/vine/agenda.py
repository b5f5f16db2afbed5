"""`search=agenda`: hands a chart's scores to the agenda parser, as automata."""

from collections import Counter

import torch

from tensorvine.parsers.dependency.decoding import Chart, Heads
from tensorvine.parsers.vine.config import VineConfig
from tensorvine.search.vine import best_first
from tensorvine.search.vine.automata import (
    HeadAutomata,
    RootAutomaton,
    bigram_roots,
    by_head,
    one_root,
    valence_automata,
)
from tensorvine.search.vine.items import ItemSpace, goal
from tensorvine.treebank import Sentence

STATES = {"A": 1, "B": 2, "C": 2}
# Time is cubic in the widest arc, with a far larger constant than the chart's.
WIDEST_ARC = 500
# There is room for every item that could be built, at 40 bytes each.
MOST_ITEMS = 40_000_000


class AgendaSearch:
    """Adds the `items` that it builds, and the `words` that it searches, to `work`."""

    def __init__(self, config: VineConfig, root_states: int, work: Counter[str]) -> None:
        self._states = STATES[config.automata]
        self._root_states, self._work = root_states, work
        work.update(items=0, words=0)

    def check(self, sentence: Sentence, k: int) -> None:
        room = goal(ItemSpace(len(sentence), k, self._states, self._root_states))
        if k > WIDEST_ARC or room > MOST_ITEMS:
            raise sentence.error(
                f"a sentence of {len(sentence)} words is too long for search=agenda; "
                "try --set search=chart, or a smaller k"
            )

    def __call__(self, chart: Chart) -> Heads:
        automata = as_automata(chart, self._states)
        found = best_first(*automata, chart.frame.lengths, bounded=not chart.dense)
        self._work.update(items=int(found.items.sum()), words=sum(chart.lengths))
        return found.heads


def as_automata(chart: Chart, states: int) -> tuple[HeadAutomata, RootAutomaton]:
    assert chart.valence is not None and chart.valence.first is not None
    by_state = [chart.arcs] if states == 1 else [chart.arcs + chart.valence.first, chart.arcs]
    scores = torch.stack([by_head(arcs, chart.frame) for arcs in by_state], dim=-1)
    bigram = chart.root_bigram
    roots = one_root(chart.root) if bigram is None else bigram_roots(chart.root, *bigram)
    return valence_automata(scores, chart.valence.stop[..., :states]), roots
