"""Taggers, and the policies that turn their scores into masks."""

from tensorvine.constraints.boundaries import BoundaryTagger, Masker
from tensorvine.constraints.decisions import Decisions, HeadScores, Thresholds
from tensorvine.constraints.heads import HeadTagger
from tensorvine.constraints.policies import Policies, Ratios

__all__ = [
    "BoundaryTagger",
    "Decisions",
    "HeadScores",
    "HeadTagger",
    "Masker",
    "Policies",
    "Ratios",
    "Thresholds",
]
