"""Torch-struct's `SentCFG`, on the grammar chart."""

import math
from collections.abc import Sequence
from functools import lru_cache
from operator import index
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorvine.charts.grammar import derivations, tensor
from tensorvine.charts.tracing import settled_when_traced
from tensorvine.compat.base import StructLayer, marked_score
from tensorvine.distributions import Grammar, GrammarCRF
from tensorvine.distributions.arguments import Lengths, check_scores, check_shape
from tensorvine.distributions.base import query
from tensorvine.semirings import TorchStruct


class RuleParts(NamedTuple):
    terms: Float[Tensor, "*draws batch words terminals"]
    rules: Float[Tensor, "*draws batch nonterminals symbols symbols"]
    roots: Float[Tensor, "*draws batch nonterminals"]
    # [b, w, i] is the span of w + 2 words from word i.
    spans: Float[Tensor, "*draws batch widths words nonterminals"]


@settled_when_traced
def _grammar(nonterminals: int, terminals: int) -> Grammar:
    """Wrap the cached function, as torch.compile looks past a cache and any mark on it."""
    return _dense_grammar(nonterminals, terminals)


@lru_cache(maxsize=8)
def _dense_grammar(nonterminals: int, terminals: int) -> Grammar:
    """List every rule in torch-struct's order. Its terminals come last, and our tags first."""
    ours = torch.arange(nonterminals + terminals, device="cpu").roll(-terminals)
    return Grammar(len(ours), torch.cartesian_prod(ours[:nonterminals], ours, ours))


class SentCFG(StructLayer):
    """Torch-struct's dense grammar for each sentence. Trees and marginals are `RuleParts`.

    Args:
        log_potentials: (terms, rules, roots), shaped as in `RuleParts`. The symbols are the
            nonterminals and then the terminals.
        lengths: The number of words in each sentence.
    """

    _struct_name = "CKY"

    def __init__(self, log_potentials: Sequence[Tensor], lengths: Lengths = None) -> None:
        if not isinstance(log_potentials, Sequence) or len(log_potentials) != 3:
            raise ValueError("expected log_potentials to be (terms, rules, roots)")
        terms, rules, roots = log_potentials
        for name, part in {"terms": terms, "rules": rules, "roots": roots}.items():
            check_scores(name, part)
        if terms.dim() != 3 or roots.dim() != 2:
            raise ValueError(
                "expected terms of shape [batch, words, terminals] and roots of shape [batch, "
                f"nonterminals], got {list(terms.shape)} and {list(roots.shape)}"
            )
        self._terminals, nonterminals = terms.shape[2], roots.shape[1]
        symbols = self._terminals + nonterminals
        check_shape("rules", rules, (len(terms), nonterminals, symbols, symbols))
        check_shape("roots", roots, (len(terms), nonterminals))
        self.log_potentials, self.lengths = log_potentials, lengths
        self._own()  # reports wrong lengths now
        super().__init__(terms.shape[:1], terms.shape[1:], validate_args=False)

    def _layer(self, scores: Sequence[Tensor]) -> GrammarCRF:
        terms, rules, roots = scores
        root = torch.nn.functional.pad(roots, (terms.shape[2], 0), value=-math.inf)
        # `index` makes torch.compile fix these sizes.
        grammar = _grammar(index(roots.shape[1]), index(terms.shape[2]))
        return GrammarCRF(grammar, terms, self.lengths, binary=rules.flatten(1), root=root)

    def _laid_out(self, terms: Tensor, rules: Tensor, root: Tensor, spans: Tensor) -> RuleParts:
        """Put counts in torch-struct's layout. `spans` comes as [..., first, last, symbols]."""
        words = terms.shape[-2]
        first = torch.arange(words, device=terms.device)
        last = first[:, None] + first + 1
        by_width = spans[..., first, last.clamp_max(words - 1), self._terminals :]
        return RuleParts(
            terms,
            rules.unflatten(-1, self.log_potentials[1].shape[1:]),
            root[..., self._terminals :],
            by_width.where((last < words)[..., None], 0),
        )

    def _parts(self, trees: Int[Tensor, "*draws batch nodes 3"]) -> RuleParts:
        terms, rules, _ = self.log_potentials
        words, symbols = terms.shape[1], rules.shape[2]
        uses, _ = derivations.parts(trees, self._own()._frame, self._terminals)
        first, last, symbol = trees.unbind(-1)

        def counted(at: Tensor, *shape: int) -> Tensor:
            counts = terms.new_zeros(*at.shape[:-1], math.prod(shape))
            counts.scatter_add_(-1, at.clamp_min(0), (at >= 0).to(counts.dtype))
            return counts.unflatten(-1, shape)

        return self._laid_out(
            counted(uses.words, *terms.shape[1:]),
            counted(uses.binary, math.prod(rules.shape[1:])),
            counted(uses.root, symbols),
            counted((first * words + last) * symbols + symbol, words, words, symbols),
        )

    @property
    @query
    def marginals(self) -> RuleParts:
        """The expected count of each term, rule, root and span."""
        own = self._own()
        found = own._marginals_with_nodes()
        return self._laid_out(found.words, found.binary, found.root, own._by_span(found))

    def _marked_score(self, value: Sequence[Tensor]) -> Float[Tensor, "... batch"]:
        pairs = zip(self.log_potentials, value[:3], strict=True)
        return torch.stack([marked_score(scores, counts) for scores, counts in pairs]).sum(0)

    def topk(self, k: int) -> RuleParts:
        """Return the best trees' spans by rank. As in torch-struct, other parts are summed.

        Args:
            k: How many trees to list.
        """
        terms, rules, roots, spans = super().topk(k)
        return RuleParts(terms.sum(0), rules.sum(0), roots.sum(0), spans)

    def _gradient_in(self, semiring: Any) -> RuleParts:
        own = self._own()
        _, found = tensor.marginals(own._scores_with_nodes(), own._frame, TorchStruct(semiring))
        return self._laid_out(found.words, found.binary, found.root, own._by_span(found))

    def to_event(self, sequence: Tensor, extra: Any, lengths: Lengths = None) -> Any:
        """Turn a chart of spans into (terms, rules, roots), by torch-struct's `to_parts`.

        Args:
            sequence: `sequence[b, i, j, symbol]` is 1 for each node of the tree.
            extra: The numbers of nonterminals and of terminals.
            lengths: The number of words in each sentence.
        """
        full = [sequence.shape[1]] * len(sequence)
        return self.struct.to_parts(sequence, extra, full if lengths is None else lengths)
