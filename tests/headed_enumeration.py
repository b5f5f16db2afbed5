"""Two definitions of lexicalised parsing that know nothing of the grid.

Heads count from 0, with -1 for the root. A step is `(rule, head, first, last)`.
"""

from collections import defaultdict
from functools import cache
from itertools import product

import torch

from tensorvine.charts.headed.rules import LEFT, RIGHT, ROOT, UNARY, WORD


def derivations(words, rules):
    """The steps of every derivation of so many words, by the dependency tree that it gives."""

    @cache
    def upper(first, last):
        lower = [(WORD, first, (), ())] if first == last else []
        for split in range(first, last):
            for children in product(upper(first, split), upper(split + 1, last)):
                (*_, left_arcs, left_steps), (*_, right_arcs, right_steps) = children
                for kind, (own, other) in ((RIGHT, children), (LEFT, children[::-1])):
                    arcs = (*left_arcs, *right_arcs, (other[1], own[1]))
                    for number, rule in enumerate(rules):
                        if (rule.kind, rule.head, rule.dependent) == (kind, own[0], other[0]):
                            steps = ((number, own[1], first, last), *left_steps, *right_steps)
                            lower.append((rule.parent, own[1], arcs, steps))
        return [
            (rule.parent, head, arcs, ((number, head, first, last), *steps))
            for symbol, head, arcs, steps in lower
            for number, rule in enumerate(rules)
            if (rule.kind, rule.head) == (UNARY, symbol)
        ]

    found = defaultdict(list)
    for symbol, head, arcs, steps in upper(0, words - 1):
        heads = tuple(dict(arcs).get(word, -1) for word in range(words))
        for number, rule in enumerate(rules):
            if (rule.kind, rule.head) == (ROOT, symbol):
                found[heads].append(((number, head, 0, words - 1), *steps))
    return found


def lexicalised_cky(words, rules, score, allowed, add=torch.logsumexp):
    """The O(n^5) algorithm, over the arcs for which `allowed(head, dependent)` holds."""
    upper = {}

    def summed(terms):
        return {key: add(torch.stack(own), 0) for key, own in terms.items()}

    def above(kind, items, first, last):
        terms = defaultdict(list)
        for ((head, symbol), weight), (number, rule) in product(items.items(), enumerate(rules)):
            if (rule.kind, rule.head) == (kind, symbol):
                terms[head, rule.parent].append(weight + score(number, head, first, last))
        return summed(terms)

    for width in range(words):
        for first in range(words - width):
            last, terms = first + width, defaultdict(list)
            for split in range(first, last):
                sides = upper[first, split].items(), upper[split + 1, last].items()
                for pair, (number, rule) in product(product(*sides), enumerate(rules)):
                    ((head, own), a), ((word, other), b) = pair[:: 1 if rule.kind == RIGHT else -1]
                    fits = rule.kind < UNARY and (rule.head, rule.dependent) == (own, other)
                    if fits and allowed(head, word):
                        terms[head, rule.parent].append(a + b + score(number, head, first, last))
            lower = summed(terms) if width else {(first, WORD): torch.tensor(0.0)}
            upper[first, last] = above(UNARY, lower, first, last)
    goals = above(ROOT, upper[0, words - 1], 0, words - 1)
    weights = [weight for (head, _), weight in goals.items() if allowed(-1, head)]
    return add(torch.stack(weights), 0) if weights else torch.tensor(-torch.inf)
