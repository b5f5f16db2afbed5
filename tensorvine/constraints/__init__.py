"""Taggers, and the policies that turn their scores into masks."""

from tensorvine.constraints.boundaries import BoundaryTagger, Masker
from tensorvine.constraints.policies import Policies, Ratios

__all__ = ["BoundaryTagger", "Masker", "Policies", "Ratios"]
