"""The small problem on which a device's kernels must agree with the tensor path."""

from itertools import product
from typing import Any

import torch
from torch import Tensor

from tensorvine.charts.grammar.derivations import score_parts, used_parts
from tensorvine.charts.grammar.masks import WordMask
from tensorvine.charts.grammar.problem import GrammarFrame, GrammarScores
from tensorvine.charts.grammar.rules import Grammar
from tensorvine.charts.trials import Draws


def answers(backend: Any, draw: Draws) -> dict[str, Tensor]:
    """Query a ragged batch with unary rules, an incomplete symbol, a mask and a spine."""
    batch, words, tags = 2, 6, 2
    binary, unary = list(product((2, 3), range(3), range(4))), [(2, 0), (2, 1)]
    grammar = Grammar(4, binary, unary, incomplete=1)
    mask = WordMask._make(draw.integers(6, 3, batch, words) > 0)
    mask.end.fill_(True)
    mask.begin[:, :3] = True
    frame = GrammarFrame(
        grammar, torch.tensor([words, 3], device=draw.device), words, 4, mask, None
    )
    rules = (draw.scores(size).expand(batch, -1) for size in (len(binary), len(unary), 3))
    scores = GrammarScores(draw.scores(batch, words, tags), *rules)
    totals, nodes = backend.best(scores, frame)
    return {
        "log partition": backend.log_partition(scores, frame),
        "max": totals,
        # Derivations that use the same rules tie, so only the score is compared.
        "mode": score_parts(scores, *used_parts(nodes, frame, tags)),
    }
