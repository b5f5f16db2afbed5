"""Taggers, and the policies that turn their scores into masks."""

from tensorvine.constraints.boundaries import BoundaryTagger, Masker, Policies, Ratios
from tensorvine.constraints.decisions import Decisions, HeadScores, Thresholds
from tensorvine.constraints.heads import HeadTagger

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
