"""What layers with a label axis share."""

import math

import torch
from jaxtyping import Float
from torch import Tensor


def label_log_probs(scores: Float[Tensor, "*parts labels"]) -> Float[Tensor, "*parts labels"]:
    """A log softmax that gives -inf, not NaN, for a part with every label forbidden."""
    forbidden = (scores == -math.inf).all(-1, keepdim=True)
    return torch.log_softmax(scores.masked_fill(forbidden, 0), -1).masked_fill(forbidden, -math.inf)
