"""The queries of a chart, which reach each back end and are tied into autograd.

A problem is a chart's *scores*, which are log-weights of the parts that a tree can use, and its
*frame*, which holds the lengths, bounds and masks that decide which trees there are.

Eager code calls a back end directly, which saves a trip through torch's dispatcher. Traced code
calls the same functions as custom ops. Their arguments are the parts of the scores, the fields of
the frame, and the back end's name.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorvine.charts.gradients import as_dtype, need_gradient, recording, variable, widest_float
from tensorvine.charts.operators import define
from tensorvine.charts.tracing import symbolic, transforming
from tensorvine.kernels.cpu import import_kernels

# A chart's scores, or their marginals: each has the batch axis first, or is absent.
Parts = Sequence[Tensor | None]
Totals = Float[Tensor, " batch"]


@cache
def numba_module(name: str) -> ModuleType:
    """Import a package under `charts` on first use, as numba is slow to import."""
    return import_kernels(f"tensorvine.charts.{name}")


def label_log_probs(scores: Float[Tensor, "*parts labels"]) -> Float[Tensor, "*parts labels"]:
    """Return a log softmax that is -inf, not NaN, for a part with every label forbidden."""
    forbidden = (scores == -math.inf).all(-1, keepdim=True)
    return torch.log_softmax(scores.masked_fill(forbidden, 0), -1).masked_fill(forbidden, -math.inf)


class ChartOps(ABC):
    """The queries of one chart. A subclass says how its scores, frame and trees are laid out."""

    name: str  # of the chart's folder, and the prefix of its custom ops
    tensor_path: ModuleType
    scores_type: Any  # a named tuple of the parts in `scores_schema`
    frame_type: Any  # a named tuple of the fields in `frame_schema`
    scores_schema: str
    frame_schema: str
    has_hessian_kernel = False
    has_triton_marginals = True

    def register(self) -> Self:
        """Define the chart's custom ops. This is done once, when its module is imported."""
        self._count = self.scores_schema.count(",") + 1
        given = f"{self.scores_schema}, {self.frame_schema}, str backend"
        self._log_partition_op = define(
            f"{self.name}_log_partition({given}) -> Tensor",
            self._run_log_partition,
            lambda first, *_: _empty_totals(first),
            self._log_partition_backward,
            lambda ctx, inputs, output: _save(ctx, inputs, []),
        )
        self._marginals_op = define(
            f"{self.name}_marginals({given}) -> Tensor[]",
            self._run_marginals,
            lambda *given: [_empty_totals(given[0]), *self._empty_parts(*given)],
            self._marginals_backward,
            lambda ctx, inputs, output: _save(ctx, inputs, [output[0] == -math.inf, *output[1:]]),
        )
        self._through_op = define(
            f"{self.name}_through_marginals({given}, Tensor[] upstream) -> Tensor[]",
            self._run_through_marginals,
            self._empty_parts,
        )
        self._best_op = define(
            f"{self.name}_best({given}) -> Tensor[]", self._run_best, self._empty_best
        )
        return self

    def as_scores(self, parts: Parts) -> Any:
        return self.scores_type._make(parts)

    def as_parts(self, scores: Any) -> Parts:
        return scores

    def as_frame(self, fields: Sequence[Any]) -> Any:
        return self.frame_type(*fields)

    def as_fields(self, frame: Any) -> Sequence[Any]:
        return frame

    def as_trees(self, tensors: Sequence[Tensor]) -> Any:
        return tensors[0]

    @abstractmethod
    def best_shapes(self, scores: Any, frame: Any) -> list[tuple[int, ...]]:
        """Return the shapes of the integer tensors that describe the best trees."""

    @abstractmethod
    def score(self, scores: Any, frame: Any, trees: Any) -> Float[Tensor, "*draws batch"]:
        """Sum the parts of trees that a search has found, differentiably, in the widest float."""

    def module(self, backend: str) -> Any:
        if backend == "cpu":
            return numba_module(f"{self.name}.cpu")
        if backend == "triton":
            return import_module(f"tensorvine.charts.{self.name}.gpu")
        return self.tensor_path

    def log_partition(self, scores: Any, frame: Any, backend: str, dtype: torch.dtype) -> Totals:
        parts = self.as_parts(scores)
        if need_gradient(parts):
            backend = self._with_marginals(backend)
            if _as_ops():
                return self.marginals(scores, frame, backend)[0].to(dtype)
            if backend != "tensor":
                return _InsideOutside.apply(self, frame, backend, dtype, *parts)[0]
        if _as_ops():
            return self._log_partition_op(*parts, *self.as_fields(frame), backend).to(dtype)
        return as_dtype(self.module(backend).log_partition(scores, frame), dtype)

    def marginals(self, scores: Any, frame: Any, backend: str) -> tuple[Totals, Any]:
        """Return the log partition in the widest float, and marginals shaped like the scores."""
        parts, backend = self.as_parts(scores), self._with_marginals(backend)
        if _as_ops():
            totals, *found = self._marginals_op(*parts, *self.as_fields(frame), backend)
            return totals, self.as_scores(_placed(found, parts))
        if backend != "tensor" and need_gradient(parts):
            totals, *found = _InsideOutside.apply(self, frame, backend, torch.float64, *parts)
            return totals, self.as_scores(found)
        return self.module(backend).marginals(scores, frame)

    def best(self, scores: Any, frame: Any, backend: str) -> tuple[Totals, Any]:
        """Return the best score, without a gradient, and its tree."""
        if _as_ops():
            totals, *found = self._best_op(*self.as_parts(scores), *self.as_fields(frame), backend)
            return totals, self.as_trees(found)
        return self.module(backend).best(scores, frame)

    def k_best(self, scores: Any, frame: Any, backend: str, count: int) -> tuple[Tensor, Any]:
        """Return the best scores in order, which are differentiable, and their trees."""
        totals, trees = self.tensor_path.k_best(scores, frame, count)
        return self.score(scores, frame, trees).where(totals.isfinite(), totals), trees

    def sample(self, scores: Any, frame: Any, backend: str, draws: int) -> Any:
        # There is no Triton kernel for samples.
        return self.module("cpu" if backend == "cpu" else "tensor").sample(scores, frame, draws)

    def map(self, function: Callable[[Tensor], Tensor], scores: Any) -> Any:
        """Apply a function to each part of some scores."""
        return self.combine(lambda part, _: function(part), scores, scores)

    def combine(self, function: Callable[[Tensor, Tensor], Tensor], left: Any, right: Any) -> Any:
        """Apply a function to each pair of parts of two sets of scores."""
        pairs: Any = zip(self.as_parts(left), self.as_parts(right), strict=True)
        return self.as_scores([None if a is None else function(a, b) for a, b in pairs])

    def expectation(self, marginals: Any, values: Any, frame: Any) -> Totals:
        """Return the expected sum of a tree's values, which are laid out like the scores."""
        # A part that no tree uses has a marginal of exactly 0, and may hold -inf or NaN.
        terms = self.combine(lambda p, value: p * value.where(p != 0, 0), marginals, values)
        sums = [self.sum_by_sentence(part, frame) for part in _present(self.as_parts(terms))]
        return torch.stack(sums).sum(0)

    def sum_by_sentence(self, part: Tensor, frame: Any) -> Totals:
        return part.flatten(1).sum(1)

    def through_marginals(self, parts: Parts, frame: Any, backend: str, upstream: Parts) -> Parts:
        """Return the gradient of the scores, given that of their marginals."""
        connected = torch.is_grad_enabled()
        if backend == "cpu" and self.has_hessian_kernel and not connected:
            kernel = numba_module(f"{self.name}.hessian").through_marginals
            given = self.as_scores(_filled(upstream, parts))
            return self.as_parts(kernel(self.as_scores(parts), frame, given))
        with recording():
            variables = [variable(part, connected=connected) for part in _present(parts)]
            _, found = self.tensor_path.marginals(self.as_scores(_placed(variables, parts)), frame)
            pairs: Any = zip(self.as_parts(found), upstream, strict=True)
            outputs, given = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
            gradients = torch.autograd.grad(
                outputs, variables, given, create_graph=connected, materialize_grads=True
            )
        return _placed(gradients, parts)

    def _with_marginals(self, backend: str) -> str:
        return "tensor" if backend == "triton" and not self.has_triton_marginals else backend

    def _problem(self, given: Sequence[Any]) -> tuple[Any, Any]:
        return self.as_scores(given[: self._count]), self.as_frame(given[self._count : -1])

    def _run_log_partition(self, *given: Any) -> Totals:
        return self.module(given[-1]).log_partition(*self._problem(given)).contiguous()

    def _run_marginals(self, *given: Any) -> list[Tensor]:
        module = self.module(self._with_marginals(given[-1]))
        totals, found = module.marginals(*self._problem(given))
        return [part.contiguous() for part in (totals, *_present(self.as_parts(found)))]

    def _run_through_marginals(self, *arguments: Any) -> list[Tensor]:
        *given, upstream = arguments
        parts, frame = given[: self._count], self._problem(given)[1]
        with torch.no_grad():
            found = self.through_marginals(parts, frame, given[-1], _placed(upstream, parts))
        return [part.contiguous() for part in _present(found)]

    def _run_best(self, *given: Any) -> list[Tensor]:
        totals, trees = self.module(given[-1]).best(*self._problem(given))
        found = (totals, trees) if isinstance(trees, Tensor) else (totals, *trees)
        # They may be slices of one buffer, and an op's results must not share memory.
        return [part.clone(memory_format=torch.contiguous_format) for part in found]

    def _empty_parts(self, *given: Any) -> list[Tensor]:
        return [part.new_empty(part.shape) for part in _present(given[: self._count])]

    def _empty_best(self, *given: Any) -> list[Tensor]:
        first, shapes = given[0], self.best_shapes(*self._problem(given))
        return [_empty_totals(first), *(first.new_empty(s, dtype=torch.int64) for s in shapes)]

    def _log_partition_backward(self, ctx: Any, upstream: Tensor | None) -> tuple[Any, ...]:
        given, _ = _saved(ctx)
        totals, *found = self._marginals_op(*given)
        return self._op_gradients(ctx, given, [totals == -math.inf, *found], upstream, [])

    def _marginals_backward(self, ctx: Any, upstream: list[Any]) -> tuple[Any, ...]:
        return self._op_gradients(ctx, *_saved(ctx), upstream[0], upstream[1:])

    def _op_gradients(
        self, ctx: Any, given: list[Any], kept: list[Tensor], upstream: Any, through: Parts
    ) -> tuple[Any, ...]:
        parts = given[: self._count]

        def hessian(through: Parts) -> Parts:
            if torch.is_grad_enabled():
                return self.through_marginals(parts, self._problem(given)[1], given[-1], through)
            return _placed(self._through_op(*given, _present(_filled(through, parts))), parts)

        needed = ctx.needs_input_grad[: self._count]
        found, through = _placed(kept[1:], parts), _placed(through, parts) if through else []
        gradients = _gradients(needed, found, kept[0], upstream, through, hessian)
        return *gradients, *[None] * (len(given) - self._count)


class _InsideOutside(torch.autograd.Function):
    """A kernel finds the log partition and the marginals together, while the chart is in cache."""

    @staticmethod
    def forward(
        ctx: Any, chart: ChartOps, frame: Any, backend: str, dtype: torch.dtype, *parts: Any
    ) -> tuple[Any, ...]:
        totals, found = chart.module(backend).marginals(chart.as_scores(parts), frame)
        found = chart.as_parts(found)
        ctx.problem, ctx.unparsed = (chart, frame, backend), _unparsed(totals, backend)
        ctx.save_for_backward(*parts, *found)
        ctx.set_materialize_grads(False)
        return as_dtype(totals, dtype), *found

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *through: Any) -> tuple[Any, ...]:
        saved, (chart, frame, backend) = ctx.saved_tensors, ctx.problem
        parts, found = saved[: len(through)], saved[len(through) :]
        hessian = partial(chart.through_marginals, parts, frame, backend)
        needed = ctx.needs_input_grad[4:]
        gradients = _gradients(needed, found, ctx.unparsed, upstream, through, hessian)
        return None, None, None, None, *gradients


def _unparsed(totals: Totals, backend: str) -> Bool[Tensor, " batch"] | None:
    """Mark the sentences that have no tree, or return None if the host can see there are none."""
    return totals == -math.inf if backend != "cpu" or -math.inf in totals.tolist() else None


def _gradients(
    needed: Sequence[bool],
    found: Sequence[Any],
    unparsed: Bool[Tensor, " batch"] | None,
    upstream: Totals | None,
    through: Parts,
    hessian: Callable[[Parts], Parts],
) -> list[Tensor | None]:
    """Return the scores' gradients, given those of the log partition and the marginals `found`."""
    gradients: list[Any] = [None] * len(found)
    if upstream is not None:
        if unparsed is not None:
            # These sentences have no gradient, even if the loss made NaN of their -inf.
            upstream = upstream.masked_fill(unparsed, 0)
        scale = as_dtype(upstream, found[0].dtype)
        for index, part in enumerate(found):
            if needed[index]:
                gradients[index] = part * scale.view(-1, *[1] * (part.dim() - 1))
    if any(part is not None for part in through):
        for index, part in enumerate(hessian(through)):
            if needed[index]:
                known = gradients[index]
                gradients[index] = part if known is None else known + part
    return gradients


def _as_ops() -> bool:
    return symbolic() and not transforming()


def _present(parts: Parts) -> list[Tensor]:
    return [part for part in parts if part is not None]


def _placed(values: Iterable[Tensor | None], parts: Parts) -> list[Tensor | None]:
    """Put one value in the place of each part that is present."""
    remaining = iter(values)
    return [None if part is None else next(remaining) for part in parts]


def _filled(upstream: Parts, parts: Parts) -> Parts:
    """Fill in zeros for the parts that are present but have no gradient."""
    return [
        part.new_zeros(part.shape) if given is None and part is not None else given
        for given, part in zip(upstream, parts, strict=True)
    ]


def _empty_totals(first: Tensor) -> Totals:
    return first.new_empty(first.shape[:1], dtype=widest_float(first.device))


def _save(ctx: Any, given: Sequence[Any], results: list[Tensor]) -> None:
    ctx.others = [None if isinstance(value, Tensor) else value for value in given]
    tensors = [value if isinstance(value, Tensor) else None for value in given]
    ctx.save_for_backward(*tensors, *results)
    ctx.set_materialize_grads(False)


def _saved(ctx: Any) -> tuple[list[Any], list[Tensor]]:
    """Return the arguments and results that `_save` was given."""
    saved = ctx.saved_tensors
    pairs = zip(saved, ctx.others, strict=False)
    given = [other if tensor is None else tensor for tensor, other in pairs]
    return given, list(saved[len(given) :])
