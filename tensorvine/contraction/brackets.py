"""Writes dependency trees as strings of brackets, reads them back, and validates them.

Arcs that cross go in different planes, and the brackets of each plane are matched by themselves.
"""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, unquote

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

Span = tuple[int, int]
Crossings = Mapping[int, list[int]]

MOST_CROSSINGS = 1_000_000
# The fewest planes are hard to find past two. After this many steps, one more plane is allowed.
_SEARCH_STEPS = 20_000


class BracketError(UserError):
    """A string of brackets, or a list of heads, is not a tree.

    Args:
        kind: "unmatched bracket", "cycle", "disconnected word", "two heads" or "unknown symbol".
        word: The word at fault, counted from 1.
        detail: The rest of the message.
    """

    def __init__(self, kind: str, word: int, detail: str) -> None:
        super().__init__(f"{kind} at word {word}: {detail}")
        self.kind, self.word, self._detail = kind, word, detail

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kind, self.word, self._detail)


class _Bracket(NamedTuple):
    text: str
    word: int
    shape: str
    label: str  # a bilexical bracket has none
    plane: int


class _MatchedArc(NamedTuple):
    left: int
    right: int
    pair: str
    label: str
    plane: int


class _BracketGraph(NamedTuple):
    words: int
    arcs: list[_MatchedArc]  # in the order in which they close
    roots: dict[int, str]  # the words marked as roots, with their labels


def encode(
    heads: Sequence[int],
    labels: Sequence[str] | None = None,
    *,
    style: Style = "functional",
    words: Sequence[str] | None = None,
    directed: bool | None = None,
) -> str:
    """Write a tree as a string of brackets, in as few planes as it needs.

    Args:
        heads: Each word's head, counted from 1, with 0 for a root.
        labels: Each word's relation. Bilexical brackets have none.
        style: "functional" and "undirected" brackets carry relations, and "bilexical" ones words.
        words: The names for bilexical brackets. The default is the words' numbers.
        directed: False makes functional or bilexical brackets undirected too.

    Example:
        >>> encode([0, 1], ["root", "obj"])
        '@root /obj # obj>'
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
    # Within a word, closing brackets sort first, then a root's mark, then opening brackets.
    placed: list[list[tuple[int, int, str]]] = [[] for _ in heads]
    for word, (left, right), plane in zip(dependents, spans, _assign_planes(spans), strict=True):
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
    """Return a string's heads, and its labels or None. Several roots must each be marked.

    Args:
        string: Brackets in any style of `encode`.

    Example:
        >>> decode("@root /obj # obj>")
        ([0, 1], ['root', 'obj'])
    """
    graph = _read_graph(string)
    heads, labels = _orient(graph, single_root=False)
    if not any(labels):
        return heads, None
    return heads, [unquote(label, errors="surrogatepass") or _UNKNOWN for label in labels]


def _read_graph(string: str) -> _BracketGraph:
    """Match the brackets of each plane."""
    if not isinstance(string, str):
        raise UserError(f"expected a string of brackets, found {type(string).__name__}")
    stacks: dict[int, list[_Bracket]] = defaultdict(list)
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
    return _BracketGraph(word, arcs, roots)


def _orient(graph: _BracketGraph, *, single_root: bool) -> tuple[list[int], list[str]]:
    """Check that the graph is a tree, and return each word's head and label."""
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


def _contracted(graph: _BracketGraph) -> list[int]:
    """Contract each arc in turn, and return the first word of the node that each word is in.

    An arc with both ends in one node has no boundary left to take with it, so it closes a cycle.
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


def _check_connected(graph: _BracketGraph, node_of: list[int], *, single_root: bool) -> None:
    nodes = set(node_of[1:])
    marked = {node_of[word] for word in graph.roots}
    if len(nodes) > 1 and (single_root or nodes != marked):
        sizes = Counter(node_of[1:])
        main = max(sorted(nodes), key=lambda node: (node in marked, sizes[node]))
        apart = min(nodes - ({main} if single_root else marked | {main}))
        raise BracketError("disconnected word", apart, f"no arcs lead from it to word {main}")


def _bracket(text: str, word: int) -> _Bracket:
    if found := _SYMBOL.fullmatch(text):
        before, shape, after, plane = found.groups()
        if not (before and after) and not (shape == ROOT and (before or plane)):
            label = after if shape in "</(@" else before
            return _Bracket(text, word, shape, label, int(plane or 1))
    raise BracketError("unknown symbol", word, f"{text[:40]} is not one bracket, nor {BOUNDARY}")


def _matched(stack: list[_Bracket], closing: _Bracket) -> _MatchedArc:
    if not stack:
        raise BracketError("unmatched bracket", closing.word, f"{closing.text} closes nothing")
    opening = stack.pop()
    pair = _PAIR[opening.shape]
    if (closing.shape, closing.label) != (pair[1], opening.label):
        detail = f"{closing.text} cannot close {opening.text} of word {opening.word}"
        raise BracketError("unmatched bracket", closing.word, detail)
    return _MatchedArc(opening.word, closing.word, pair, opening.label, opening.plane)


def _checked_heads(given: Sequence[int]) -> list[int]:
    heads = given.tolist() if hasattr(given, "tolist") else list(given)
    if not heads:
        raise UserError("expected the heads of one or more words")
    for word, head in enumerate(heads, start=1):
        is_whole = isinstance(head, Integral) and not isinstance(head, bool)
        if not (is_whole and 0 <= int(head) <= len(heads)):
            raise UserError(f"word {word}: expected a head from 0 to {len(heads)}, found {head!r}")
    if cycle := find_cycle(heads):
        raise BracketError("cycle", cycle[0], "its heads lead back to it")
    return heads


def _names(what: str, names: Sequence[str] | None, words: int) -> list[str] | None:
    """Check the names, and percent-encode the characters that brackets are made of."""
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


class TreeShape(NamedTuple):
    words: int
    planes: int
    levels: int  # the most arcs of one plane over one boundary


def validate(string: str, *, single_root: bool = True) -> TreeShape:
    """Contract every arc, and return the numbers of `words`, `planes` and `levels` that took.

    Raises `BracketError` unless one node is left.

    Args:
        string: Brackets in any style of `encode`.
        single_root: If False, a node may be left for each word that is marked as a root.

    Example:
        >>> validate("/ / # > /~2 # > # >~2").planes
        2
    """
    graph = _read_graph(string)
    _orient(graph, single_root=single_root)
    # An arc is contracted one level after the last of the arcs that it covers in its plane.
    outermost: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for arc in graph.arcs:
        closed, level = outermost[arc.plane], 1
        while closed and closed[-1][0] >= arc.left:
            level = max(level, closed.pop()[1] + 1)
        closed.append((arc.left, level))
    levels = max((level for closed in outermost.values() for _, level in closed), default=0)
    return TreeShape(graph.words, max(len(outermost), 1), levels)


def _assign_planes(spans: Sequence[Span]) -> list[int]:
    """Give each span a plane from 1, in as few planes as keep crossing spans apart."""
    crossed, planes = _crossings(spans), [1] * len(spans)
    placed: set[int] = set()
    for first in sorted(crossed):
        if first not in placed:
            group = _crossing_group(first, crossed, placed)
            for arc, plane in _fewest_planes(group, crossed).items():
                planes[arc] = plane
    return planes


def _crossings(spans: Sequence[Span]) -> Crossings:
    crossed, pairs = defaultdict(list), 0
    begun: list[tuple[int, int]] = []  # (-right end, arc), so that the next to end is last
    for arc in sorted(range(len(spans)), key=lambda arc: (spans[arc][0], -spans[arc][1])):
        left, right = spans[arc]
        del begun[bisect_left(begun, (-left, -1)) :]
        place = bisect_left(begun, (-right + 1, -1))
        pairs += len(begun) - place
        if pairs > MOST_CROSSINGS:
            raise UserError(f"more than {MOST_CROSSINGS:,} pairs of arcs cross")
        for _, other in begun[place:]:
            crossed[arc].append(other)
            crossed[other].append(arc)
        begun.insert(place, (-right, arc))
    return crossed


def _crossing_group(first: int, crossed: Crossings, placed: set[int]) -> list[int]:
    """List the arcs that crossings link. Breadth first, each plane is forced if two will do."""
    group = [first]
    placed.add(first)
    for arc in group:
        fresh = [other for other in crossed[arc] if other not in placed]
        placed.update(fresh)
        group += fresh
    return group


def _fewest_planes(group: list[int], crossed: Crossings) -> dict[int, int]:
    first_fit: dict[int, int] = {}
    for arc in group:
        taken = {first_fit.get(other) for other in crossed[arc]}
        first_fit[arc] = min(set(range(1, len(taken) + 2)) - taken)
    # First fit is exact up to three planes: in this order it finds two whenever two will do.
    best = first_fit
    while max(best.values()) > 3 and (fewer := _fitted(group, crossed, max(best.values()) - 1)):
        best = fewer
    return best


def _fitted(group: list[int], crossed: Crossings, planes: int) -> dict[int, int] | None:
    """Fit the group into this many planes by backtracking, or return None."""
    chosen: dict[int, int] = {}
    at = steps = 0
    while 0 <= at < len(group) and steps < _SEARCH_STEPS:
        arc = group[at]
        taken = {chosen.get(other) for other in crossed[arc]}
        untried = range(chosen.pop(arc, 0) + 1, min(planes, at + 1) + 1)
        if plane := next((plane for plane in untried if plane not in taken), 0):
            chosen[arc] = plane
        at += 1 if plane else -1
        steps += 1 + len(crossed[arc]) // 16
    return chosen if at == len(group) else None
