"""`torch.jit.trace` unrolls a chart's loops for one size, and must not misread another."""

from contextlib import suppress

import pytest
import torch
from torch.testing import assert_close

import tensorvine as tv
from tests.layer_kinds import GRAMMAR

WORDS = 14
RULES = {"binary": torch.linspace(0, 1, 24), "unary": torch.ones(2), "root": torch.ones(3)}
# Each layer, and the shape of its scores for a sentence of n words.
LAYERS = {
    "vine": (
        lambda x, **options: tv.VineCRF(x, x[..., 1], single_root=True, **options),
        lambda n: (n, 3),
    ),
    "span": (tv.SpanCRF, lambda n: (n, n)),
    "grammar": (
        lambda x, **options: tv.GrammarCRF(GRAMMAR, x, max_width=2, **RULES, **options),
        lambda n: (n, 2),
    ),
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", LAYERS)
def test_a_trace_warns_and_is_never_silently_wrong(name):
    layer, shape = LAYERS[name]
    with pytest.warns(RuntimeWarning, match=f"pad every batch to {WORDS} words"):
        traced = torch.jit.trace(
            lambda x: layer(x).log_partition, torch.randn(2, *shape(WORDS)), check_trace=False
        )

    def compare(batch, words):
        given = torch.randn(batch, *shape(words))
        assert_close(traced(given), layer(given, backend="tensor").log_partition)

    compare(2, WORDS)
    for size in [(1, WORDS), (3, WORDS), (2, 1), (2, 5), (2, WORDS - 1)]:
        with suppress(RuntimeError):  # a refusal is allowed, and a wrong answer is not
            compare(*size)
    for words in (WORDS + 1, 3 * WORDS):
        with pytest.raises(RuntimeError, match="out of range"):
            compare(2, words)
