"""The grammar chart's queries on any back end, tied into autograd."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tensorvine.charts.chart import ChartOps
from tensorvine.charts.grammar import derivations, tensor
from tensorvine.charts.grammar.problem import FRAME_SCHEMA, GrammarFrame, GrammarScores, Nodes


class GrammarOps(ChartOps):
    name, tensor_path, scores_type = "grammar", tensor, GrammarScores
    scores_schema = "Tensor tags, Tensor binary, Tensor unary, Tensor root, Tensor? nodes"
    frame_schema = FRAME_SCHEMA
    has_triton_marginals = False

    def as_frame(self, fields: Sequence[Any]) -> GrammarFrame:
        return GrammarFrame.from_fields(*fields)

    def as_fields(self, frame: GrammarFrame) -> Sequence[Any]:
        return frame.fields()

    def best_shapes(self, scores: GrammarScores, frame: GrammarFrame) -> list[tuple[int, ...]]:
        return [(scores.words.shape[0], frame.most_nodes, 3)]

    def score(self, scores: GrammarScores, frame: GrammarFrame, trees: Nodes) -> Tensor:
        return derivations.score(scores, frame, trees)


CHART = GrammarOps().register()
best = CHART.best
