"""The chart's definition, for one sentence, in plain Python and torch."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from tensorvine.charts.headed.rules import LEFT, RIGHT, ROOT, UNARY, WORD, HeadedRule

Items = dict[int, Tensor]  # by symbol


def total(
    heads: Sequence[int],
    rules: Sequence[HeadedRule],
    score: Callable[[int, int, int, int], Tensor | None],
    add: Callable[[Tensor, int], Tensor] = torch.logsumexp,
) -> Tensor:
    """Return the log partition; or with `torch.amax`, the best score.

    `heads` are projective and count from 0, with -1 for a root. `score(rule, head, first, last)`
    scores a rule, by its number, over the words `first` to `last`, or is None if it is pruned.
    """
    words = range(len(heads))
    lefts = [[word for word in reversed(words[:head]) if heads[word] == head] for head in words]
    rights = [[word for word in words[head:] if heads[word] == head] for head in words]

    def edge(head: int, taken: int, side: list[list[int]]) -> int:
        while taken:
            head = side[head][taken - 1]
            taken = len(side[head])
        return head

    def whole(head: int) -> tuple[int, int, int]:
        return head, len(lefts[head]), len(rights[head])

    def applied(cell: tuple[int, int, int], *steps: tuple[int, Items, Items | None]) -> Items:
        head, left, right = cell
        first, last = edge(head, left, lefts), edge(head, right, rights)
        terms = defaultdict(list)
        for kind, own, other in steps:
            for number, rule in enumerate(rules):
                fits = rule.head in own and (other is None or rule.dependent in other)
                if rule.kind == kind and fits:
                    weight = score(number, head, first, last)
                    if weight is not None:
                        below = own[rule.head] + (0 if other is None else other[rule.dependent])
                        terms[rule.parent].append(weight + below)
        return {symbol: add(torch.stack(own), 0) for symbol, own in terms.items()}

    @cache
    def upper(head: int, left: int, right: int) -> Items:
        # lower(h, l, r, A) = upper(h, l-1, r, B) * upper(whole of left dependent l, C) * (A -> C B)
        #                  + upper(h, l, r-1, B) * upper(whole of right dependent r, C) * (A -> B C)
        steps = []
        if left:
            steps.append((LEFT, upper(head, left - 1, right), upper(*whole(lefts[head][left - 1]))))
        if right:
            dependent = upper(*whole(rights[head][right - 1]))
            steps.append((RIGHT, upper(head, left, right - 1), dependent))
        lower = applied((head, left, right), *steps) if steps else {WORD: torch.tensor(0.0)}
        # upper(h, l, r, A) = lower(h, l, r, B) * (A -> B)
        return applied((head, left, right), (UNARY, lower, None))

    result = torch.tensor(0.0)
    for root in (word for word in words if heads[word] < 0):
        accepted = applied(whole(root), (ROOT, upper(*whole(root)), None))
        if not accepted:
            return torch.tensor(-math.inf)
        result = result + add(torch.stack(list(accepted.values())), 0)
    return result
