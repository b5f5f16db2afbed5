"""The layers that a model author imports."""

from tensorvine.distributions.vine.crf import LabelledParses, Marginals, Parses, VineCRF
from tensorvine.distributions.vine.inputs import RootBigram, Valence

__all__ = ["LabelledParses", "Marginals", "Parses", "RootBigram", "Valence", "VineCRF"]
