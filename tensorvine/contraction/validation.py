"""Says whether a string of brackets is a tree, and what it takes to contract it."""

from collections import defaultdict
from typing import NamedTuple

from tensorvine.contraction.brackets import orient, read_graph


class Shape(NamedTuple):
    words: int
    planes: int
    levels: int  # the most arcs of one plane over one boundary


def validate(string: str, *, single_root: bool = True) -> Shape:
    """Contracts every arc, and raises `BracketError` unless one node is left.

    Without `single_root`, a node may be left for each word that is marked as a root.
    """
    graph = read_graph(string)
    orient(graph, single_root=single_root)
    # An arc is contracted one level after the last of the arcs that it covers in its plane.
    outermost: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for arc in graph.arcs:
        closed, level = outermost[arc.plane], 1
        while closed and closed[-1][0] >= arc.left:
            level = max(level, closed.pop()[1] + 1)
        closed.append((arc.left, level))
    levels = max((level for closed in outermost.values() for _, level in closed), default=0)
    return Shape(graph.words, max(len(outermost), 1), levels)
