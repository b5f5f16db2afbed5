"""`Grammar`: which rules there are. Their scores are given to the layer."""

from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter
from hashlib import sha256
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from jaxtyping import Int
from numpy.typing import NDArray
from torch import Tensor

from tensorvine.charts.tracing import untraced
from tensorvine.errors import checked_size

Index = TypeVar("Index")
BINARISATIONS = ("left", "right")

# A custom op takes no Python object, so it names a grammar by a digest of its rules.
_living: WeakValueDictionary[int, "Grammar"] = WeakValueDictionary()
_named: dict[str, "Grammar"] = {}


class Grammar:
    """The rules of a sparse context-free grammar. Their scores are given to `GrammarCRF`.

    Make a grammar once, as it keeps the indexes that the chart builds from it. It cannot change.

    Args:
        symbols: The number of symbols, which count from 0.
        binary: Rows of (parent, left, right), all different.
        unary: Rows of (parent, child), all different.
        incomplete: How many of the last symbols come from binarisation. They are in no unary rule.
            The other symbols are complete, and the attribute `complete` is their number.
        binarisation: "left" or "right": the side on which an incomplete child stands.
        unary_depth: The most unary rules that are stacked on one span. Left out, there is no limit,
            and the unary rules must have no cycle.

    Example:
        >>> NOUN, VERB, NP, S = range(4)
        >>> Grammar(4, binary=[[S, NP, VERB]], unary=[[NP, NOUN]])
        Grammar(4 symbols, 1 binary and 1 unary rules, binarisation='right', unary_depth=1)
    """

    @untraced
    def __init__(
        self,
        symbols: int,
        binary: Int[Tensor, "rules 3"] | Any,
        unary: Int[Tensor, "rules 2"] | Any = (),
        *,
        incomplete: int = 0,
        binarisation: str = "right",
        unary_depth: int | None = None,
    ) -> None:
        self.symbols = checked_size("symbols", symbols, 1)
        self.complete = self.symbols - checked_size("incomplete", incomplete, 0)
        if self.complete < 1:
            raise ValueError(f"expected fewer than {symbols} incomplete symbols, got {incomplete}")
        check_binarisation(binarisation)
        self.binarisation = binarisation
        sides = [symbols, self.complete][:: 1 if binarisation == "left" else -1]
        self._binary = self._checked("binary", binary, [symbols, *sides])
        self._unary = self._checked("unary", unary, [self.complete] * 2)
        if unary_depth is None:
            unary_depth = _longest_chain(self._unary)
        self.unary_depth = checked_size("unary_depth", unary_depth, 0) if len(self._unary) else 0
        self._indexes: dict[Any, Any] = {}
        self._register()

    def _register(self) -> None:
        # As plain integers, since torch.compile would make graph inputs of the arrays.
        self._rule_counts = len(self._binary), len(self._unary)
        sizes = self.symbols, self.complete, self.binarisation, self.unary_depth, self._rule_counts
        content = repr(sizes).encode() + self._binary.tobytes() + self._unary.tobytes()
        self._digest = sha256(content).hexdigest()[:32]
        _living[id(self)] = self

    def __setattr__(self, name: str, value: Any) -> None:
        # The kernels trust that the indexes agree with these.
        if name in vars(self):
            raise AttributeError(f"a Grammar's {name} cannot change; make a new Grammar")
        super().__setattr__(name, value)

    @property
    def binary(self) -> Int[Tensor, "rules 3"]:
        """A copy of the binary rules, as rows of (parent, left, right)."""
        return torch.tensor(self._binary, device="cpu")

    @property
    def unary(self) -> Int[Tensor, "rules 2"]:
        """A copy of the unary rules, as rows of (parent, child)."""
        return torch.tensor(self._unary, device="cpu")

    def __repr__(self) -> str:
        return (
            f"Grammar({self.symbols} symbols, {len(self._binary)} binary and {len(self._unary)} "
            f"unary rules, binarisation={self.binarisation!r}, unary_depth={self.unary_depth})"
        )

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_rule_counts", "_digest")
        return {name: v for name, v in vars(self).items() if name not in derived} | {"_indexes": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._register()

    def _index(self, build: Callable[..., Index], *arguments: Any) -> Index:
        """Return `build(self, *arguments)`, which is made once and is usable in any grad mode."""
        if (build, arguments) not in self._indexes:
            with torch.inference_mode(False):
                self._indexes[build, arguments] = build(self, *arguments)
        return self._indexes[build, arguments]

    def _checked(self, kind: str, given: Any, limits: list[int]) -> NDArray[np.int64]:
        expected = f"expected {kind} to be integers of shape [rules, {len(limits)}]"
        try:
            rules = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{expected}: {error}") from None
        if rules.shape[:1] == (0,):
            return np.empty((0, len(limits)), np.int64)
        if rules.dtype.kind not in "iu" or rules.shape[1:] != (len(limits),):
            raise ValueError(f"{expected}, got {rules.dtype} of shape {list(rules.shape)}")
        rules = rules.astype(np.int64)
        sorted_rows = np.lexsort(rules.T)
        repeated = np.zeros(len(rules), dtype=bool)
        repeated[sorted_rows[1:]] = ~np.diff(rules[sorted_rows], axis=0).any(1)
        side = f"as a parent or {self.binarisation} child" if kind == "binary" else "in binary ones"
        faults = {
            f"over symbols from 0 to {self.symbols - 1}": (rules < 0) | (rules >= self.symbols),
            f"with incomplete symbols only {side}": rules >= limits,
            "that all differ": repeated[:, None],
        }
        for wanted, wrong in faults.items():
            for row in np.flatnonzero(wrong.any(1)):
                raise ValueError(
                    f"expected {kind} rules {wanted}, got {rules[row].tolist()} in row {row}"
                )
        return rules


def find_grammar(digest: str) -> Grammar:
    """Return the grammar with this digest, and keep it for the compiled code that names it."""
    if digest not in _named:
        living = (reference() for reference in _living.valuerefs())
        found = next((one for one in living if one is not None and one._digest == digest), None)
        if found is None:
            raise ValueError(
                "this program was traced with a Grammar that is not in this process; make one with "
                "the same rules, and keep it until the program has run"
            )
        _named[digest] = found
    return _named[digest]


def check_binarisation(binarisation: str) -> None:
    if binarisation not in BINARISATIONS:
        raise ValueError(f"expected binarisation to be 'left' or 'right', got {binarisation!r}")


def _longest_chain(unary: NDArray[np.int64]) -> int:
    children: dict[int, list[int]] = {}
    for parent, child in unary.tolist():
        children.setdefault(parent, []).append(child)
    heights: dict[int, int] = {}
    try:
        for symbol in TopologicalSorter(children).static_order():
            heights[symbol] = max((heights[c] + 1 for c in children.get(symbol, [])), default=0)
    except CycleError as error:
        raise ValueError(
            f"expected a unary_depth, as the unary rules have the cycle {error.args[1][::-1]}"
        ) from None
    return max(heights.values(), default=0)
