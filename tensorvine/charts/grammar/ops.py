"""The grammar chart's queries on any back end, tied into autograd."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.chart import Chart, Parts
from tensorvine.charts.gradients import widest_float
from tensorvine.charts.grammar import tensor
from tensorvine.charts.grammar.problem import FRAME_SCHEMA, Frame, Nodes, Scores


class _Grammar(Chart):
    name, tensor_path = "grammar", tensor
    scores_schema = "Tensor tags, Tensor binary, Tensor unary, Tensor root, Tensor? nodes"
    frame_schema = FRAME_SCHEMA
    has_triton_marginals = False

    def as_scores(self, parts: Parts) -> Scores:
        return Scores._make(parts)

    def as_frame(self, fields: Sequence[Any]) -> Frame:
        return Frame.from_fields(*fields)

    def as_fields(self, frame: Frame) -> Sequence[Any]:
        return frame.fields()

    def best_shapes(self, scores: Scores, frame: Frame) -> list[tuple[int, ...]]:
        return [(scores.words.shape[0], frame.most_nodes, 3)]


CHART = _Grammar()


def kernels() -> ModuleType:
    return CHART.module("cpu")


def log_partition(scores: Scores, frame: Frame, backend: str) -> Float[Tensor, " batch"]:
    """In the widest float."""
    return CHART.log_partition(scores, frame, backend, widest_float(scores.words.device))


def marginals(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Scores]:
    """The log partition in the widest float, and each part's expected count."""
    return CHART.marginals(scores, frame, backend)


def best(scores: Scores, frame: Frame, backend: str) -> tuple[Float[Tensor, " batch"], Nodes]:
    """The best score, without a gradient, and its derivation."""
    return CHART.best(scores, frame, backend)


def sample(scores: Scores, frame: Frame, backend: str, draws: int) -> Nodes:
    return (kernels() if backend == "cpu" else tensor).sample(scores, frame, draws)
