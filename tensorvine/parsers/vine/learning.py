"""Training: counts of the events in trees that have been made to fit the bound.

The model stores counts, not probabilities, so that `automata`, `length` and `smoothing` can change
when it is loaded. Each table has a row for each event seen, whose last column is its count. Tag 0
stands for every unseen tag, and side 0 is left.

    words      tag
    arcs       head tag, child tag, side, 0 for the nearest child or 1 for a later one, length
    roots      previous root's tag, next root's tag; -1 is the sentence's edge
    relations  head tag (-1 for a root of the gold tree), child tag, side, relation

With typed bounds, `tightening` is the path of `bounds.py`.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise

import torch

from tensorvine.parsers.base import State
from tensorvine.parsers.dependency.learning import DependencyLearner
from tensorvine.parsers.vine import bounds
from tensorvine.parsers.vine.config import VineConfig
from tensorvine.parsers.vine.estimation import EDGE
from tensorvine.parsers.vine.parser import VineParser
from tensorvine.treebank import Sentence, graft, lift

_EVENT_COLUMNS = {"words": 1, "arcs": 5, "roots": 2, "relations": 4}


class VineLearner(DependencyLearner):
    parser_class = VineParser
    config: VineConfig

    def __init__(self, config: VineConfig, device: torch.device) -> None:
        super().__init__(config, device)
        self._tags: dict[str, int] = {}
        self._relations: dict[str, int] = {}
        self._counts: dict[str, Counter[tuple[int, ...]]] = {
            name: Counter() for name in _EVENT_COLUMNS
        }
        # Typed bounds are known only after the last tree, so until then none can be counted.
        self._waiting: list[bounds.TaggedTree] = []
        self._path: bounds.Path | None = None

    def check(self, sentence: Sentence) -> None:
        self.config.check_tags(sentence)
        sentence.known_heads()

    def learn(self, sentences: list[Sentence]) -> Mapping[str, int]:
        changes = Counter(lifted_arcs=0, grafted_arcs=0)
        for sentence in sentences:
            names = self.config.tags_of(sentence)
            # With the edge in front, a head's number is the index of its tag.
            tags = [EDGE, *(self._tags.setdefault(name, len(self._tags) + 1) for name in names)]
            gold = sentence.known_heads()
            lifted = lift(gold)
            grafted = graft(lifted, self.config.k)
            changes["lifted_arcs"] += _differences(gold, lifted)
            changes["grafted_arcs"] += _differences(lifted, grafted)
            if self.config.bounds == "typed":
                self._waiting.append(bounds.TaggedTree(tags[1:], grafted))
            else:
                self._count_vine(tags, grafted)
            self._count_relations(tags, gold, sentence)
        return {**changes, **super().learn(sentences)}

    def _count_under_typed_bounds(self) -> None:
        self._path = bounds.path_from_trees(self._waiting)
        table = bounds.bounds_on(self._path, self.config.broken_share, len(self._tags) + 1).numpy()
        for tree in self._waiting:
            self._count_vine([EDGE, *tree.tags], bounds.grafted(tree, table.item))
        self._waiting = []

    def _count_vine(self, tags: list[int], heads: list[int]) -> None:
        self._counts["words"].update((tag,) for tag in tags[1:])
        roots = [tags[word] for word, head in enumerate(heads, start=1) if head == 0]
        self._counts["roots"].update(pairwise([EDGE, *roots, EDGE]))
        sides_with_a_child = set()
        arcs = sorted((abs(word - head), head, word) for word, head in enumerate(heads, 1) if head)
        for length, head, word in arcs:
            side = int(word > head)
            later = int((head, side) in sides_with_a_child)
            self._counts["arcs"][tags[head], tags[word], side, later, length] += 1
            sides_with_a_child.add((head, side))

    def _count_relations(self, tags: list[int], heads: list[int], sentence: Sentence) -> None:
        for number, (head, word) in enumerate(zip(heads, sentence.words, strict=True), start=1):
            relation = self._relations.setdefault(word.deprel, len(self._relations))
            self._counts["relations"][tags[head], tags[number], int(number > head), relation] += 1

    def state_without_tagger(self) -> State:
        if self._waiting:
            self._count_under_typed_bounds()
        weights = {} if self._path is None else {"tightening": self._path}
        for name, counts in self._counts.items():
            rows = sorted((*event, count) for event, count in counts.items())
            weights[name] = torch.tensor(rows, dtype=torch.int64).view(-1, _EVENT_COLUMNS[name] + 1)
        return State(weights, {"tags": list(self._tags), "relations": list(self._relations)})


def _differences(before: list[int], after: list[int]) -> int:
    return sum(old != new for old, new in zip(before, after, strict=True))


LEARNER = VineLearner
