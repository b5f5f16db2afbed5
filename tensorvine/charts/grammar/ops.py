"""The grammar chart's queries on any back end, tied into autograd."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

from jaxtyping import Float
from torch import Tensor

from tensorvine.charts.chart import Chart, Parts
from tensorvine.charts.gradients import widest_float
from tensorvine.charts.grammar import tensor
from tensorvine.charts.grammar.problem import FRAME_SCHEMA, GrammarFrame, GrammarScores, Nodes


class _Grammar(Chart):
    name, tensor_path = "grammar", tensor
    scores_schema = "Tensor tags, Tensor binary, Tensor unary, Tensor root, Tensor? nodes"
    frame_schema = FRAME_SCHEMA
    has_triton_marginals = False

    def as_scores(self, parts: Parts) -> GrammarScores:
        return GrammarScores._make(parts)

    def as_frame(self, fields: Sequence[Any]) -> GrammarFrame:
        return GrammarFrame.from_fields(*fields)

    def as_fields(self, frame: GrammarFrame) -> Sequence[Any]:
        return frame.fields()

    def best_shapes(self, scores: GrammarScores, frame: GrammarFrame) -> list[tuple[int, ...]]:
        return [(scores.words.shape[0], frame.most_nodes, 3)]


CHART = _Grammar()


def kernels() -> ModuleType:
    return CHART.module("cpu")


def log_partition(
    scores: GrammarScores, frame: GrammarFrame, backend: str
) -> Float[Tensor, " batch"]:
    """In the widest float."""
    return CHART.log_partition(scores, frame, backend, widest_float(scores.words.device))


def marginals(
    scores: GrammarScores, frame: GrammarFrame, backend: str
) -> tuple[Float[Tensor, " batch"], GrammarScores]:
    """The log partition in the widest float, and each part's expected count."""
    return CHART.marginals(scores, frame, backend)


def best(
    scores: GrammarScores, frame: GrammarFrame, backend: str
) -> tuple[Float[Tensor, " batch"], Nodes]:
    """The best score, without a gradient, and its derivation."""
    return CHART.best(scores, frame, backend)


def sample(scores: GrammarScores, frame: GrammarFrame, backend: str, draws: int) -> Nodes:
    return (kernels() if backend == "cpu" else tensor).sample(scores, frame, draws)
