"""Scores of predicted trees against gold ones. Nothing here imports torch."""

from tensorvine.metrics.attachment import AttachmentScores
from tensorvine.metrics.brackets import BracketScores

__all__ = ["AttachmentScores", "BracketScores"]
