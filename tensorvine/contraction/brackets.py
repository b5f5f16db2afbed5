"""Dependency trees as strings of brackets, and back."""

import re
from collections import defaultdict
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, unquote

from tensorvine.contraction.planes import assign_planes
from tensorvine.errors import UserError
from tensorvine.treebank.transforms import find_cycle

Style = Literal["functional", "bilexical", "undirected"]

BOUNDARY, ROOT = "#", "@"
# The opening and the closing bracket of an arc, by the side that its dependent is on.
LEFTWARD, RIGHTWARD, UNDIRECTED = "<\\", "/>", "()"
_PAIR = {shape: pair for pair in (LEFTWARD, RIGHTWARD, UNDIRECTED) for shape in pair}
_RESERVED = re.compile(r"[\s<>/\\()#@~%]")
_NAME = r"([^\s<>/\\()#@~]*)"
_SYMBOL = re.compile(rf"{_NAME}([<>/\\()@]){_NAME}(?:~([1-9][0-9]{{0,8}}))?")
_UNKNOWN = "_"


class BracketError(UserError):
    """A string that is no tree. `kind` says why, and `word`, from 1, says where."""

    def __init__(self, kind: str, word: int, detail: str) -> None:
        super().__init__(f"{kind} at word {word}: {detail}")
        self.kind, self.word, self._detail = kind, word, detail

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kind, self.word, self._detail)


class Bracket(NamedTuple):
    text: str
    word: int
    shape: str
    label: str  # a bilexical bracket has none
    plane: int


class Arc(NamedTuple):
    left: int
    right: int
    pair: str
    label: str
    plane: int


class Graph(NamedTuple):
    words: int
    arcs: list[Arc]  # in the order in which they close
    roots: dict[int, str]  # the marked ones, with their labels


def encode(
    heads: Sequence[int],
    labels: Sequence[str] | None = None,
    *,
    style: Style = "functional",
    words: Sequence[str] | None = None,
    directed: bool | None = None,
) -> str:
    """The tree's brackets, in as few planes as it needs. Heads count from 1, with 0 for a root.

    Bilexical brackets name their own word, from `words` or else by its number. With
    `directed=False` they are undirected too.
    """
    heads = _checked_heads(heads)
    if style not in ("functional", "bilexical", "undirected"):
        raise UserError(f"expected style functional, bilexical or undirected, found {style!r}")
    bilexical = style == "bilexical"
    directed = style != "undirected" if directed is None else directed
    if directed and style == "undirected":
        raise UserError("undirected brackets cannot be directed")
    if (labels if bilexical else words) is not None:
        raise UserError(f"{style} brackets carry no {'labels' if bilexical else 'words'}")
    relations = _names("labels", labels, len(heads)) or [""] * len(heads)
    forms = _names("words", words, len(heads)) or list(map(str, range(1, len(heads) + 1)))

    dependents = [word for word, head in enumerate(heads, start=1) if head]
    spans = [(min(word, heads[word - 1]), max(word, heads[word - 1])) for word in dependents]
    # Each bracket goes with its place in its word: closing, the nearest first, then opening.
    placed: list[list[tuple[int, int, str]]] = [[] for _ in heads]
    for word, (left, right), plane in zip(dependents, spans, assign_planes(spans), strict=True):
        pair = (LEFTWARD if word == left else RIGHTWARD) if directed else UNDIRECTED
        label, suffix = relations[word - 1], f"~{plane}" if plane > 1 else ""
        opening = forms[left - 1] + pair[0] if bilexical else pair[0] + label
        closing = pair[1] + forms[right - 1] if bilexical else label + pair[1]
        placed[left - 1].append((2, -right, opening + suffix))
        placed[right - 1].append((0, -left, closing + suffix))

    roots = [at for at, head in enumerate(heads) if head == 0]
    implied = len(roots) == 1 and (directed or roots == [0])
    for at in roots:
        if not (implied and relations[at] in ("", _UNKNOWN if dependents else "")):
            placed[at].append((1, 0, ROOT + relations[at]))
    symbols = [text for own in placed for text in (BOUNDARY, *(entry[2] for entry in sorted(own)))]
    return " ".join(symbols[1:])


def decode(string: str) -> tuple[list[int], list[str] | None]:
    """The heads, and the labels if the string has any. Several roots must each be marked."""
    graph = read_graph(string)
    heads, labels = orient(graph, single_root=False)
    if not any(labels):
        return heads, None
    return heads, [unquote(label, errors="surrogatepass") or _UNKNOWN for label in labels]


def read_graph(string: str) -> Graph:
    """Matches the brackets of each plane."""
    if not isinstance(string, str):
        raise UserError(f"expected a string of brackets, found {type(string).__name__}")
    stacks: dict[int, list[Bracket]] = defaultdict(list)
    word, arcs, roots = 1, [], {}
    for text in string.split():
        if text == BOUNDARY:
            word += 1
            continue
        bracket = _bracket(text, word)
        if bracket.shape == ROOT:
            if word in roots:
                raise BracketError("two heads", word, "it is marked as a root twice")
            roots[word] = bracket.label
        elif bracket.shape == _PAIR[bracket.shape][0]:
            stacks[bracket.plane].append(bracket)
        else:
            arcs.append(_matched(stacks[bracket.plane], bracket))
    if unclosed := [stack[0] for stack in stacks.values() if stack]:
        first = min(unclosed, key=lambda bracket: bracket.word)
        raise BracketError("unmatched bracket", first.word, f"{first.text} is never closed")
    return Graph(word, arcs, roots)


def orient(graph: Graph, *, single_root: bool) -> tuple[list[int], list[str]]:
    """Checks that the graph is a tree, and gives each word's head and label."""
    node_of = _contracted(graph)
    heads, labels = [0] * graph.words, [""] * graph.words

    def attach(word: int, head: int, label: str) -> None:
        if heads[word - 1] or word in graph.roots:
            raise BracketError("two heads", word, f"{heads[word - 1] or 'the root'} and {head}")
        heads[word - 1], labels[word - 1] = head, label

    neighbours = defaultdict(list)
    for left, right, pair, label, _ in graph.arcs:
        if pair == UNDIRECTED:
            neighbours[left].append((right, label))
            neighbours[right].append((left, label))
        else:
            attach(*((left, right) if pair == LEFTWARD else (right, left)), label)
    _check_connected(graph, node_of, single_root=single_root)
    # Undirected arcs point away from the words that have a head or a mark, or else from the first.
    settled = [word for word in neighbours if heads[word - 1] or word in graph.roots]
    for first in [*settled, *sorted(neighbours)]:
        reached = [first]
        for word in reached:
            for other, label in neighbours.pop(word, []):
                if other != heads[word - 1]:
                    attach(other, word, label)
                    reached.append(other)
    for word, label in graph.roots.items():
        labels[word - 1] = label
    return heads, labels


def _contracted(graph: Graph) -> list[int]:
    """Contracts each arc in turn. Gives, for each word, the first word of the node that it is in.

    An arc with both ends in one node has no boundary left to take with it: it closes a cycle.
    """
    merged = list(range(graph.words + 1))

    def node(word: int) -> int:
        while merged[word] != word:
            merged[word] = merged[merged[word]]
            word = merged[word]
        return word

    for arc in graph.arcs:
        first, second = sorted((node(arc.left), node(arc.right)))
        if first == second:
            detail = f"the arc between words {arc.left} and {arc.right} contracts to a loop"
            raise BracketError("cycle", arc.right, detail)
        merged[second] = first
    return list(map(node, range(graph.words + 1)))


def _check_connected(graph: Graph, node_of: list[int], *, single_root: bool) -> None:
    nodes = set(node_of[1:])
    marked = {node_of[word] for word in graph.roots}
    if len(nodes) > 1 and (single_root or nodes != marked):
        sizes = dict.fromkeys(sorted(nodes), 0)
        for node in node_of[1:]:
            sizes[node] += 1
        main = max(sizes, key=lambda node: (node in marked, sizes[node]))
        apart = min(nodes - ({main} if single_root else marked | {main}))
        raise BracketError("disconnected word", apart, f"no arcs lead from it to word {main}")


def _bracket(text: str, word: int) -> Bracket:
    if found := _SYMBOL.fullmatch(text):
        before, shape, after, plane = found.groups()
        if not (before and after) and not (shape == ROOT and (before or plane)):
            label = after if shape in "</(@" else before
            return Bracket(text, word, shape, label, int(plane or 1))
    raise BracketError("unknown symbol", word, f"{text[:40]} is not one bracket, nor {BOUNDARY}")


def _matched(stack: list[Bracket], closing: Bracket) -> Arc:
    if not stack:
        raise BracketError("unmatched bracket", closing.word, f"{closing.text} closes nothing")
    opening = stack.pop()
    pair = _PAIR[opening.shape]
    if (closing.shape, closing.label) != (pair[1], opening.label):
        detail = f"{closing.text} cannot close {opening.text} of word {opening.word}"
        raise BracketError("unmatched bracket", closing.word, detail)
    return Arc(opening.word, closing.word, pair, opening.label, opening.plane)


def _checked_heads(given: Sequence[int]) -> list[int]:
    heads = given.tolist() if hasattr(given, "tolist") else list(given)
    if not heads:
        raise UserError("expected the heads of one or more words")
    for word, head in enumerate(heads, start=1):
        if isinstance(head, bool) or not (
            isinstance(head, Integral) and 0 <= int(head) <= len(heads)
        ):
            raise UserError(f"word {word}: expected a head from 0 to {len(heads)}, found {head!r}")
    if cycle := find_cycle(heads):
        raise BracketError("cycle", cycle[0], "its heads lead back to it")
    return heads


def _names(what: str, names: Sequence[str] | None, words: int) -> list[str] | None:
    """With the characters that brackets are made of written as in a URL."""
    if names is None:
        return None
    if isinstance(names, str) or len(names) != words:
        raise UserError(f"expected {what} to be a list of {words}, one for each head")
    for word, name in enumerate(names, start=1):
        if not (isinstance(name, str) and name):
            raise UserError(f"word {word}: expected {what} to be non-empty strings, found {name!r}")
    return [_RESERVED.sub(lambda found: _escaped(found[0]), name) for name in names]


def _escaped(character: str) -> str:
    return "%7E" if character == "~" else quote(character, safe="")
