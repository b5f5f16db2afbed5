"""Lists every derivation of a small random grammar. It shares no code with the chart."""

import itertools
import math
import random
from collections import Counter
from dataclasses import dataclass
from functools import cache

import torch
from hypothesis import strategies as st

import tensorvine as tv

PARTS = ("words", "binary", "unary", "root")


@dataclass
class Case:
    grammar: tv.Grammar
    scores: dict
    lengths: list
    mask: object
    max_width: int | None

    def layer(self, backend, **changes):
        arguments = {**self.scores, "lengths": self.lengths, "mask": self.mask, **changes}
        return tv.GrammarCRF(self.grammar, max_width=self.max_width, backend=backend, **arguments)

    def state(self, b, first, last):
        left = self.grammar.binarisation == "left"
        on_spine = first == 0 if left else last == self.lengths[b] - 1
        if self.max_width and last - first + 1 > self.max_width and not on_spine:
            return "closed"
        if self.mask is None:
            return "open"
        if not isinstance(self.mask, tv.WordMask):
            cell = self.mask[b, first, last].item()
            return ("closed", "partial", "open")[2 * cell if isinstance(cell, bool) else cell]
        if first == last:
            return "open" if self.mask.unary[b, first] else "partial"
        begins, ends = self.mask.begin[b, first], self.mask.end[b, last]
        if begins and ends:
            return "open"
        return "partial" if (begins if left else ends) else "closed"

    def derivations(self, b):
        """Each is its nodes, with their levels, and the parts that it uses."""
        grammar, tags = self.grammar, self.scores["words"].shape[2]
        binary, unary = grammar.binary.tolist(), grammar.unary.tolist()

        @cache
        def at_level(first, last, symbol, level):
            state, node = self.state(b, first, last), ((first, last, symbol, level),)
            if state == "closed" or (level and state != "open"):
                return []
            if level:
                return [
                    (node + nodes, (*parts, ("unary", rule)))
                    for rule, (parent, child) in enumerate(unary)
                    if parent == symbol
                    for nodes, parts in at_level(first, last, child, level - 1)
                ]
            if first == last:
                return [(node, (("words", (first, symbol)),))] if symbol < tags else []
            if state == "partial" and symbol < grammar.complete:
                return []
            return [
                (node + x[0] + y[0], (*x[1], *y[1], ("binary", rule)))
                for rule, (parent, left, right) in enumerate(binary)
                if parent == symbol
                for split in range(first, last)
                for x, y in itertools.product(
                    below(first, split, left), below(split + 1, last, right)
                )
            ]

        def below(*node):
            return [d for level in range(grammar.unary_depth + 1) for d in at_level(*node, level)]

        found = [
            (nodes, Counter((*parts, ("root", root))))
            for root in range(grammar.complete)
            for nodes, parts in below(0, self.lengths[b] - 1, root)
        ]
        rows = {
            name: part[b] if name == "words" or part.dim() == 2 else part
            for name, part in self.scores.items()
        }
        value = cache(lambda name, at: rows[name][at].item())
        scored = [
            (sum(n * value(*p) for p, n in parts.items()), nodes, parts) for nodes, parts in found
        ]
        return [derivation for derivation in scored if derivation[0] > -math.inf]


def random_case(seed, *, words=4, complete=3, incomplete=2, rules=7, unaries=3, batch=3, scale=1.0):
    pick = random.Random(seed)
    generator = torch.Generator().manual_seed(seed)
    complete, incomplete = pick.randint(1, complete), pick.randint(0, incomplete)
    symbols, side = complete + incomplete, pick.choice(["left", "right"])
    children = [range(symbols), range(complete)][:: 1 if side == "left" else -1]
    binary = list(itertools.product(range(symbols), *children))
    unary = list(itertools.product(range(complete), repeat=2))
    binary = pick.sample(binary, min(len(binary), pick.choice([rules, rules, rules // 2])))
    unary = pick.sample(unary, min(len(unary), pick.randint(0, unaries)))
    depth = pick.randint(0, 2 if words <= 3 or unaries > 3 else 1)
    grammar = tv.Grammar(
        symbols, binary, unary, incomplete=incomplete, binarisation=side, unary_depth=depth
    )

    def chance(*shape):
        return torch.rand(shape, generator=generator)

    def scores(*shape):
        values = scale * torch.randn(shape, generator=generator, dtype=torch.float64)
        return values.masked_fill(chance(*shape) < pick.choice([0, 0.1]), -math.inf)

    def per_sentence():
        return (batch,) * pick.randint(0, 1)

    size = pick.choice([words, words, pick.randint(1, words)])
    lengths = [pick.choice([size, pick.randint(1, size)]) for _ in range(batch)]
    given = {
        "words": scores(batch, size, pick.randint((complete + 1) // 2, complete)),
        "binary": scores(*per_sentence(), len(binary)),
        "unary": scores(*per_sentence(), len(unary)),
        "root": scores(*per_sentence(), complete),
    }
    for b, length in enumerate(lengths):
        given["words"][b, length:] = math.nan
    cells = chance(batch, size, size) + 0.04 * torch.eye(size)
    begin, end, alone = chance(3, batch, size) > 0.25
    begin[:, 0] = end[range(batch), torch.tensor(lengths) - 1] = True
    masks = [
        None,
        cells > 0.05,
        (cells > 0.05).long() + (cells > 0.25),
        tv.WordMask(begin, end, alone),
    ]
    width = pick.choice([None, None, 1, 2, pick.randint(1, words + 1)])
    return Case(grammar, given, lengths, pick.choice(masks), width)


def cases(**sizes):
    return st.integers(0, 10**6).map(lambda seed: random_case(seed, **sizes))


def listed(nodes):
    """One derivation's tensor as a tuple of nodes, without its padding."""
    rows = [tuple(node) for node in nodes.tolist()]
    count = sum(node != (-1, -1, -1) for node in rows)
    assert all(min(node) >= 0 for node in rows[:count])
    return tuple(rows[:count])


def without_levels(nodes):
    return tuple(node[:3] for node in nodes)
