"""The layers that a model author imports."""

from tensorvine.charts.grammar.problem import Cell, WordMask
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.distributions.grammar import GrammarCRF
from tensorvine.distributions.span import SpanCRF
from tensorvine.distributions.vine import LabelledParses, Marginals, Parses, VineCRF
from tensorvine.distributions.vine_inputs import RootBigram, Valence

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
