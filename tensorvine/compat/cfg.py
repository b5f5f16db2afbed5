"""Torch-struct's `SentCFG`, on the grammar chart."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from importlib import import_module
from operator import index
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.distributions import kl_divergence

from tensorvine.charts.grammar import derivations, tensor
from tensorvine.charts.tracing import settled_when_traced
from tensorvine.compat.base import StructLayer, marked_score, relative_to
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
    """A wrapper, as torch.compile looks past a cache and any mark on it."""
    return _dense_grammar(nonterminals, terminals)


@lru_cache(maxsize=8)
def _dense_grammar(nonterminals: int, terminals: int) -> Grammar:
    """Rules in the order of torch-struct's tensor. Its terminals come last, and our tags first."""
    ours = torch.arange(nonterminals + terminals, device="cpu").roll(-terminals)
    return Grammar(len(ours), torch.cartesian_prod(ours[:nonterminals], ours, ours))


class SentCFG(StructLayer):
    """A dense grammar for each sentence. `log_potentials` is (terms, rules, roots)."""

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
        self._terminals, self._nonterminals = terms.shape[2], roots.shape[1]
        symbols = self._terminals + self._nonterminals
        check_shape("rules", rules, (len(terms), self._nonterminals, symbols, symbols))
        check_shape("roots", roots, (len(terms), self._nonterminals))
        self.log_potentials, self.lengths = log_potentials, lengths
        self._own()  # reports wrong lengths now
        super().__init__(terms.shape[:1], terms.shape[1:], validate_args=False)

    def _own(self) -> GrammarCRF:
        terms, rules, roots = self.log_potentials
        root = torch.nn.functional.pad(roots, (self._terminals, 0), value=-math.inf)
        # `index` makes torch.compile fix these sizes.
        grammar = _grammar(index(self._nonterminals), index(self._terminals))
        return GrammarCRF(grammar, terms, self.lengths, binary=rules.flatten(1), root=root)

    @property
    def _dtype(self) -> torch.dtype:
        dtypes = (part.dtype for part in self.log_potentials)
        return reduce(torch.promote_types, dtypes, torch.float32)

    @property
    def struct(self) -> Any:
        """Torch-struct's own `CKY`, for its `to_parts` and `to_networkx`."""
        return import_module("torch_struct").CKY

    def _laid_out(self, terms: Tensor, rules: Tensor, root: Tensor, spans: Tensor) -> RuleParts:
        """`spans` is [..., first, last, symbols]."""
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

    def _parts(self, nodes: Int[Tensor, "*draws batch nodes 3"]) -> RuleParts:
        terms, rules, _ = self.log_potentials
        words, symbols = terms.shape[1], rules.shape[2]
        uses, _ = derivations.parts(nodes, self._own()._frame, self._terminals)
        first, last, symbol = nodes.unbind(-1)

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
        own = self._own()
        found = own._marginals_with_nodes()
        return self._laid_out(found.words, found.binary, found.root, own._by_span(found))

    @property
    @query
    def argmax(self) -> RuleParts:
        return self._parts(self._own().mode)

    def kl(self, other: Self) -> Float[Tensor, " batch"]:
        return kl_divergence(self._own(), type(self)(other.log_potentials, self.lengths)._own())

    def log_prob(self, value: Sequence[Tensor]) -> Float[Tensor, "... batch"]:  # type: ignore[override]
        """The score of the counted terms, rules and roots, less the log partition."""
        pairs = zip(self.log_potentials, value[:3], strict=True)
        score = torch.stack([marked_score(scores, counts) for scores, counts in pairs]).sum(0)
        return relative_to(score, self._own()._totals()).to(self._dtype)

    def topk(self, k: int) -> RuleParts:
        """As in torch-struct, only the spans are by rank; the other parts are summed over ranks."""
        terms, rules, roots, spans = self._parts(self._own().topk(k).nodes)
        return RuleParts(terms.sum(0), rules.sum(0), roots.sum(0), spans)

    def sample(self, sample_shape: Sequence[int] = ()) -> RuleParts:  # type: ignore[override]
        return self._parts(self._own().sample(sample_shape))

    def gumbel_crf(self, temperature: float = 1.0) -> RuleParts:
        """A sample with a straight-through gradient, by torch-struct's own semiring."""
        own = self._own()
        semiring = TorchStruct(import_module("torch_struct").GumbelCRFSemiring(temperature))
        _, found = tensor.marginals(own._scores_with_nodes(), own._frame, semiring)
        return self._laid_out(found.words, found.binary, found.root, own._by_span(found))

    def to_event(self, sequence: Tensor, extra: Any, lengths: Lengths = None) -> Any:
        """Torch-struct's `to_parts`: a chart of spans, as (terms, rules, roots)."""
        full = [sequence.shape[1]] * len(sequence)
        return self.struct.to_parts(sequence, extra, full if lengths is None else lengths)
