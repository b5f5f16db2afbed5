"""Counts a treebank's productions, binarises them, and gives each rule its relative frequency."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from tensorvine.distributions import Grammar
from tensorvine.parsers.base import State
from tensorvine.parsers.pcfg.config import PcfgConfig
from tensorvine.search.grammar.tables import CountedGrammar
from tensorvine.treebank import Sentence
from tensorvine.treebank.phrases import families, plain_label
from tensorvine.treebank.sentences import normalised

# A node's number is its tag's, or the number of tags plus its label's. This stands for the top.
TOP = -1
Name = tuple[bool, str] | None  # whether it is a phrase, and its label or tag


class Counts:
    def __init__(self) -> None:
        self._productions: Counter[tuple[Name, ...]] = Counter()
        self._tagged: Counter[tuple[str, str]] = Counter()

    def add(self, tree: Sentence) -> None:
        phrases = tree.known_phrases()
        names: list[Name] = [(False, word.xpos) for word in tree.words]
        names += [*((True, plain_label(phrase.label)) for phrase in phrases), None]
        for parent, node, children in families(phrases, len(tree)):
            self._productions[tuple(names[at] for at in (parent, node, *children))] += 1
        self._tagged.update((normalised(word.form), word.xpos) for word in tree.words)

    def state(self) -> State:
        names = sorted({name for nodes in self._productions for name in nodes if name})
        number = {None: TOP} | {name: index for index, name in enumerate(names)}
        words = {
            word: index for index, word in enumerate(dict.fromkeys(w for w, _ in self._tagged))
        }
        tagged = [(words[word], number[False, tag], n) for (word, tag), n in self._tagged.items()]
        weights = {
            "production_nodes": [number[name] for nodes in self._productions for name in nodes],
            "production_sizes": [len(nodes) for nodes in self._productions],
            "production_counts": list(self._productions.values()),
            "tagged_words": tagged,
        }
        vocabularies = {
            "tags": [name for is_phrase, name in names if not is_phrase],
            "labels": [name for is_phrase, name in names if is_phrase],
            "words": list(words),
        }
        return State({name: torch.tensor(rows) for name, rows in weights.items()}, vocabularies)


def productions(state: State) -> Iterator[tuple[list[int], int]]:
    """Yield each production's nodes (its parent, itself, then its children) and its count."""
    nodes = iter(state.weights["production_nodes"].tolist())
    sizes, counts = (state.weights[f"production_{part}"].tolist() for part in ("sizes", "counts"))
    return ((list(islice(nodes, size)), count) for size, count in zip(sizes, counts, strict=True))


class Symbol(NamedTuple):
    """These sort as `Grammar` numbers them: tags, phrases, and then incomplete phrases."""

    incomplete: bool
    is_phrase: bool
    node: int
    parent: int = TOP
    newest_children: tuple[int, ...] = ()


Rule = tuple[Symbol, ...]


class Pcfg(NamedTuple):
    grammar: Grammar
    binary: Float[Tensor, " rules"]
    unary: Float[Tensor, " rules"]
    root: Float[Tensor, " complete"]
    # The tag or label of each symbol that shows in a tree. The top's, if there is one, is "".
    names: list[str]


def estimate(config: PcfgConfig, state: State) -> tuple[Pcfg, CountedGrammar]:
    """Estimate the grammar, in the chart's form and in that of the pruned searches."""
    rules, roots = _count_rules(config, state)
    symbols = sorted({*roots, *(symbol for rule in rules for symbol in rule)})
    number = {symbol: index for index, symbol in enumerate(symbols)}
    complete = [symbol for symbol in symbols if not symbol.incomplete]
    totals: Counter[Symbol] = Counter()
    for rule, count in rules.items():
        totals[rule[0]] += count
    binary, unary = (
        {
            tuple([number[symbol] for symbol in rule]): math.log(count / totals[rule[0]])
            for rule, count in rules.items()
            if len(rule) == size
        }
        for size in (3, 2)
    )
    grammar = Grammar(
        len(symbols),
        list(binary),
        list(unary),
        incomplete=len(symbols) - len(complete),
        binarisation=config.binarisation,
        unary_depth=_longest_best_chain(unary, len(complete)),
    )
    binary_scores, unary_scores, root = (
        torch.tensor(list(values), dtype=torch.float64, device="cpu")
        for values in (binary.values(), unary.values(), (roots[symbol] for symbol in complete))
    )
    names = [*state.vocabularies["tags"], *state.vocabularies["labels"], ""]
    shown = [names[symbol.node] for symbol in complete]
    pcfg = Pcfg(grammar, binary_scores, unary_scores, (root / root.sum()).log(), shown)

    tags = len(state.vocabularies["tags"])
    seen = np.array([totals[symbol] for symbol in symbols], np.float64)
    _, tag, count = state.weights["tagged_words"].numpy().T
    seen[:tags] = np.bincount(tag, count, tags)
    owners = [number[Symbol(False, own.is_phrase, own.node, own.parent)] for own in symbols]
    # Without parents and children, which leaves the Markov-0 grammar.
    _, coarse = np.unique([symbol[:3] for symbol in symbols], axis=0, return_inverse=True)
    scores = pcfg.binary.numpy(), pcfg.unary.numpy(), pcfg.root.numpy()
    counts = seen / roots.total()
    return pcfg, CountedGrammar(grammar, tags, *scores, counts, np.array(owners), coarse.ravel())


def _count_rules(config: PcfgConfig, state: State) -> tuple[Counter[Rule], Counter[Symbol]]:
    tags = len(state.vocabularies["tags"])

    def symbol(node: int, parent: int) -> Symbol:
        is_phrase = not 0 <= node < tags
        return Symbol(False, is_phrase, node, parent if config.parents and is_phrase else TOP)

    rules: Counter[Rule] = Counter()
    roots: Counter[Symbol] = Counter()
    for (parent, node, *nodes), count in productions(state):
        head, children = symbol(node, parent), [symbol(child, node) for child in nodes]
        if node == TOP:
            # A top with one child is no rule, which would be tried in every cell.
            roots[head if len(children) > 1 else children[0]] += count
        if node != TOP or len(children) > 1:
            for rule in _binarised(head, children, config):
                rules[rule] += count
    return rules, roots


def _binarised(head: Symbol, children: list[Symbol], config: PcfgConfig) -> list[Rule]:
    """With left binarisation and order 2, A -> B C D E is A -> @A:CD E, @A:CD -> @A:BC D, ..."""
    if len(children) == 1:
        return [(head, children[0])]
    step = 1 if config.binarisation == "left" else -1
    children = children[::step]
    rules, so_far = [], children[0]
    for covered in range(2, len(children) + 1):
        forgotten = 0 if config.markov is None else max(0, covered - config.markov)
        newest = tuple([child.node for child in children[forgotten:covered]])
        joined = head._replace(incomplete=True, newest_children=newest)
        joined = head if covered == len(children) else joined
        rules.append((joined, *(so_far, children[covered - 1])[::step]))
        so_far = joined
    return rules


def _longest_best_chain(unary: dict[tuple[int, ...], float], symbols: int) -> int:
    """Find how many unary rules in a row Viterbi needs, to do as well as with any number."""
    best = np.where(np.eye(symbols), 0.0, -np.inf)
    parent, child = np.array(list(unary), dtype=np.int64).reshape(-1, 2).T
    scores, depth = np.array(list(unary.values()))[:, None], 0
    while True:
        longer = best.copy()
        np.maximum.at(longer, parent, scores + best[child])
        if (longer == best).all():
            return depth
        best, depth = longer, depth + 1
