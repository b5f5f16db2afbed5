"""The layers that a model author imports."""

from tensorvine.charts.grammar.masks import Cell, WordMask
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.distributions.grammar.crf import GrammarCRF
from tensorvine.distributions.span.crf import SpanCRF
from tensorvine.distributions.vine.crf import LabelledParses, Marginals, Parses, VineCRF
from tensorvine.distributions.vine.inputs import RootBigram, Valence

__all__ = [
    "Cell",
    "Grammar",
    "GrammarCRF",
    "LabelledParses",
    "Marginals",
    "Parses",
    "RootBigram",
    "SpanCRF",
    "Valence",
    "VineCRF",
    "WordMask",
]
