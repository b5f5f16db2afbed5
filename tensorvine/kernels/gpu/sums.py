"""Log-space sums and maxima, a block of terms at a time.

A log weight is the sum of two floats: a `whole` number, which is -inf for a weight of zero, and a
finite `rest` near 0. Whole numbers add exactly up to 2**24, so float32 keeps its digits on large
scores and long sentences without float64 arithmetic, which most GPUs are slow at.

A running sum is `top`, the largest whole so far, and `total`, relative to it. Start them with
`no_terms`. NaN is not carried through, so count the `faults` where scores are loaded.
"""

import triton
import triton.language as tl

NOTHING = tl.constexpr(float("-inf"))
INFINITY = tl.constexpr(float("inf"))
NAN = tl.constexpr(float("nan"))


@triton.jit
def finite(top: tl.tensor) -> tl.tensor:
    """Replace -inf by 0, so that subtracting the result from -inf makes no NaN."""
    return tl.where(top == NOTHING, 0.0, top)


@triton.jit
def faults(scores: tl.tensor) -> tl.tensor:
    """Count the scores in each column that are NaN or +inf."""
    return tl.sum(tl.where(scores < INFINITY, 0, 1), 0)


@triton.jit
def split(score: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Split a score into its whole and its rest."""
    whole = tl.floor(score + 0.5)
    return whole, tl.where(score == NOTHING, 0.0, score - whole)


@triton.jit
def no_terms(size: tl.constexpr, dtype: tl.constexpr, best: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return the `top`, `total` and `choice` of some empty sums, or maxima if `best`."""
    top = tl.full([size], NOTHING, dtype)
    return top, top if best else tl.full([size], 0, dtype), tl.full([size], 0, tl.int32)


@triton.jit
def add_terms(
    top: tl.tensor,
    total: tl.tensor,
    choice: tl.tensor,
    whole: tl.tensor,
    rest: tl.tensor,
    first: tl.tensor,
    best: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """Take in a block of terms, [terms, sums], numbered from `first`.

    If `best`, `total` is the best term less `top`, and `choice` is its number.
    """
    higher = tl.maximum(top, tl.max(whole, 0))
    base = finite(higher)
    terms = whole - base[None, :] + rest
    if best:
        before = total + (top - base)
        found, place = tl.max(terms, 0, return_indices=True)
        choice = tl.where(found > before, place + first, choice).to(tl.int32)
        total = tl.maximum(before, found)
    else:
        total = total * tl.exp(top - base) + tl.sum(tl.exp(terms), 0)
    return higher, total, choice


@triton.jit
def finish(
    top: tl.tensor, total: tl.tensor, whole: tl.tensor, rest: tl.tensor, best: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Return the log weight of a finished sum times one more factor."""
    carry, rest = split((total if best else tl.log(total)) + rest)
    return top + whole + carry, rest


@triton.jit
def load_weight(
    wholes: tl.tensor, plane: tl.tensor, mask: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Load wholes, and their rests from one plane further on. Masked weights are zero."""
    return tl.load(wholes, mask, NOTHING), tl.load(wholes + plane, mask, 0.0)


@triton.jit
def store_weight(
    wholes: tl.tensor, plane: tl.tensor, whole: tl.tensor, rest: tl.tensor, mask: tl.tensor
) -> None:
    tl.store(wholes, whole, mask)
    tl.store(wholes + plane, rest, mask)
