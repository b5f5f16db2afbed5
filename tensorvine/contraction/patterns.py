"""Regular expressions over brackets: their syntax, and their automata.

A constraint sees each word as its tag, its closing brackets, any root mark, and its opening
brackets. It does not see planes.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import reduce
from typing import NamedTuple

from tensorvine.contraction.brackets import BOUNDARY, ROOT
from tensorvine.contraction.openfst import Fst, any_string, automaton, is_empty, library, one_of
from tensorvine.errors import UserError

TAG = "tag"
_SHAPES = ("<", "\\", "/", ">", ROOT)
_NAME = r"""(?:[^\s<>/\\@#.()\[\]|&!*+?{}^$"]+|"[^"]+")"""
_TOKEN = re.compile(rf"[</@]{_NAME}?|{_NAME}[\\>]?|\[\^|\S")
_ANY, _IN_WORD = ".", "_"
_MOST_TOKENS, _DEEPEST, _MOST_STATES = 2000, 50, 5000


class Pattern(NamedTuple):
    """A node of a pattern's syntax tree: an operator with operands, or a symbol with a name."""

    kind: str
    operands: tuple["Pattern", ...] = ()
    name: str = ""


def read_pattern(text: str, key: str) -> Pattern:
    """Parse a pattern, which needs no OpenFst. Errors call the pattern `key`."""
    if not isinstance(text, str):
        raise UserError(f"expected {key} to be a string, found {type(text).__name__}")
    return _PatternParser(text, key).whole()


class _PatternParser:
    def __init__(self, text: str, key: str) -> None:
        self._key, self._at, self._depth = key, 0, 0
        self._tokens = [(found[0], found.start()) for found in _TOKEN.finditer(text)]
        if len(self._tokens) > _MOST_TOKENS:
            raise UserError(f"{key} has more than {_MOST_TOKENS} symbols and operators")
        self._tokens.append(("", len(text)))

    def whole(self) -> Pattern:
        node = self._union()
        if self._next:
            raise self._error("an operator or the end")
        return node

    @property
    def _next(self) -> str:
        return self._tokens[self._at][0]

    def _take(self, *wanted: str) -> str:
        token = self._next if self._next in wanted else ""
        self._at += bool(token)
        return token

    def _error(self, expected: str) -> UserError:
        token, place = self._tokens[self._at]
        found = f"'{token}'" if token else "the end"
        return UserError(f"{self._key}, character {place + 1}: expected {expected}, found {found}")

    def _joined(self, operator: str, operand: Callable[[], Pattern]) -> Pattern:
        operands = [operand()]
        while self._take(operator):
            operands.append(operand())
        return Pattern(operator, tuple(operands))

    def _union(self) -> Pattern:
        return self._joined("|", lambda: self._joined("&", self._sequence))

    def _sequence(self) -> Pattern:
        operands = [self._repeated()]
        while self._next not in ("", ")", "|", "&"):
            operands.append(self._repeated())
        return Pattern(" ", tuple(operands))

    def _repeated(self) -> Pattern:
        negated = self._take("!")
        node = self._atom()
        if operator := self._take("*", "+", "?"):
            node = Pattern(operator, (node,))
        return Pattern("!", (node,)) if negated else node

    def _atom(self) -> Pattern:
        if self._take("("):
            self._depth += 1
            if self._depth > _DEEPEST:
                raise self._error(f"at most {_DEEPEST} groups inside one another")
            node = self._union()
            if not self._take(")"):
                raise self._error("')'")
            self._depth -= 1
            return node
        if opening := self._take("[^", "["):
            members = [self._symbol("a symbol")]
            while not self._take("]"):
                members.append(self._symbol("a symbol or ']'"))
            return Pattern(opening, tuple(members))
        return self._symbol("a symbol or a group")

    def _symbol(self, expected: str) -> Pattern:
        token = self._next
        if token in (BOUNDARY, _ANY, _IN_WORD):
            node = Pattern(token)
        elif token.startswith(("<", "/", ROOT)):
            node = Pattern(token[0], name=token[1:].strip('"'))
        elif token.endswith(("\\", ">")):
            node = Pattern(token[-1], name=token[:-1].strip('"'))
        elif re.fullmatch(_NAME, token):
            node = Pattern(TAG, name=token.strip('"'))
        else:
            raise self._error(expected)
        self._at += 1
        return node


def _leaves(node: Pattern) -> Iterator[Pattern]:
    if not node.operands:
        yield node
    for operand in node.operands:
        yield from _leaves(operand)


def _covers(name: str, relation: str) -> bool:
    """Return whether a name matches the relation. A name stands for its subtypes too."""
    return not name or relation == name or relation.startswith(f"{name}:")


class Constraint:
    """The strings that match `require` whole, and of which no part matches `forbid`.

    Relations that the patterns cannot tell apart form a class, and class 0 holds those that they
    do not name. `acceptor` is None if there are no patterns.
    """

    def __init__(
        self,
        require: str | None,
        forbid: str | None,
        relations: Sequence[str],
        tags: Sequence[str],
    ) -> None:
        given = {"require": require, "forbid": forbid}
        nodes = {key: read_pattern(text, key) for key, text in given.items() if text is not None}
        for key, node in nodes.items():
            _check_names(key, node, relations, tags)
        named = {leaf for node in nodes.values() for leaf in _leaves(node) if leaf.name}
        self.classes = ["", *sorted({leaf.name for leaf in named if leaf.kind != TAG})]
        self.reads_tags = any(leaf.kind == TAG for leaf in named)
        symbols = [(BOUNDARY, ""), (TAG, "")]
        symbols += sorted((TAG, leaf.name) for leaf in named if leaf.kind == TAG)
        symbols += [(shape, name) for shape in _SHAPES for name in self.classes]
        self._symbols = {symbol: number for number, symbol in enumerate(symbols, start=1)}
        self.boundary = self._symbols[BOUNDARY, ""]
        self.acceptor = self._compiled(nodes) if nodes else None

    def class_of(self, relation: str) -> int:
        return max(at for at, name in enumerate(self.classes) if _covers(name, relation))

    def tag(self, name: str) -> int:
        return self._symbols.get((TAG, name)) or self._symbols[TAG, ""]

    def bracket(self, shape: str, relation_class: int) -> int:
        return self._symbols[shape, self.classes[relation_class]]

    def admits(self, heads: Sequence[int], classes: Sequence[int], tags: Sequence[str]) -> bool:
        """Return whether a tree meets the constraint, with its brackets in canonical order."""
        if self.acceptor is None:
            return True
        placed = [[(-2, 0, self.boundary), (-1, 0, self.tag(tag))] for tag in tags]
        for word, (head, own) in enumerate(zip(heads, classes, strict=True), start=1):
            if head:
                opening, closing = "<\\" if word < head else "/>"
                left, right = sorted((word, head))
                placed[left - 1].append((2, -right, self.bracket(opening, own)))
                placed[right - 1].append((0, -left, self.bracket(closing, own)))
            else:
                placed[word - 1].append((1, 0, self.bracket(ROOT, own)))
        string = [entry[2] for own in placed for entry in sorted(own)][1:]
        arcs = [(at, symbol, symbol, at + 1) for at, symbol in enumerate(string)]
        path = automaton(len(string) + 1, arcs, [len(string)])
        return not is_empty(library().intersect(path, self.acceptor))

    def _compiled(self, nodes: dict[str, Pattern]) -> Fst:
        anything = Pattern("*", (Pattern(_ANY),))
        parts = [nodes["require"]] if "require" in nodes else []
        if "forbid" in nodes:
            parts.append(Pattern("!", (Pattern(" ", (anything, nodes["forbid"], anything)),)))
        acceptor = self._automaton(Pattern("&", tuple(parts)))
        if is_empty(acceptor):
            raise UserError(f"no string of brackets can meet {' and '.join(nodes)}")
        return acceptor.arcsort("olabel")

    def _automaton(self, node: Pattern) -> Fst:
        pynini, kind = library(), node.kind
        if kind in ("[", "[^") or not node.operands:
            members = {symbol for leaf in _leaves(node) for symbol in self._matching(leaf)}
            return one_of(set(self._symbols.values()) - members if kind == "[^" else members)
        operands = list(map(self._automaton, node.operands))
        if kind == "!":
            return _minimal(pynini.difference(any_string(self._symbols.values()), operands[0]))
        if kind in ("*", "+", "?"):
            return _minimal(operands[0].closure(int(kind == "+"), int(kind == "?")))
        if kind == " ":
            return _minimal(reduce(pynini.concat, operands))
        join = pynini.union if kind == "|" else pynini.intersect
        return reduce(lambda left, right: _minimal(join(left, right)), operands)

    def _matching(self, leaf: Pattern) -> Iterable[int]:
        for (shape, name), symbol in self._symbols.items():
            named = name == leaf.name if shape == TAG else _covers(leaf.name, name)
            wild = leaf.kind == _ANY or (leaf.kind == _IN_WORD and shape != BOUNDARY)
            if wild or (shape == leaf.kind and named):
                yield symbol


def _minimal(fst: Fst) -> Fst:
    # OpenFst stops at this many states, and leaves the rest out.
    deterministic = library().determinize(fst.rmepsilon(), nstate=_MOST_STATES)
    if deterministic.num_states() >= _MOST_STATES:
        raise UserError(f"the constraints need an automaton of more than {_MOST_STATES:,} states")
    return deterministic.minimize()


def _check_names(key: str, node: Pattern, relations: Sequence[str], tags: Sequence[str]) -> None:
    for kind, _, name in _leaves(node):
        what, known = ("tag", tags) if kind == TAG else ("relation", relations)
        found = name in known if kind == TAG else any(_covers(name, own) for own in known)
        if name and not found:
            nearest = get_close_matches(name.upper() if kind == TAG else name, known, 1, 0)
            hint = f"the nearest is {nearest[0]!r}" if nearest else f"no {what}s are known"
            if kind == TAG and name in relations:
                hint = f"its brackets are <{name} {name}\\ /{name} {name}>"
            raise UserError(f"{key}: unknown {what} {name!r}; {hint}")
