"""Scores of predicted trees against gold ones. Nothing here imports torch."""

from tensorvine.metrics.attachment import AttachmentScores

__all__ = ["AttachmentScores"]
