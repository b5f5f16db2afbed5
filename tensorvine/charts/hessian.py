"""Checks an upstream gradient, and keeps what it holds for unused parts out of the result."""

from collections.abc import Callable, Sequence

from torch import Tensor

Parts = Sequence[Tensor]


def check_upstream(scores: Sequence[Tensor | None], upstream: Sequence[Tensor | None]) -> None:
    """The kernels check no bounds."""
    expected, given = (
        [None if part is None else (list(part.shape), part.dtype) for part in parts]
        for parts in (scores, upstream)
    )
    if given != expected:
        raise ValueError(f"expected upstream to be like the scores, {expected}, got {given}")


def over_used_parts(
    slopes: Callable[[Parts], tuple[Parts, bool]], marginals: Callable[[], Parts], upstream: Parts
) -> Parts:
    """The slopes, in which no part with a marginal of 0 has any share.

    `slopes` also tells whether they are all finite. It skips ignored and forbidden parts, but
    cannot know beforehand which others no parse uses. Those matter only if their upstream is NaN or
    infinite, as that of `log(marginals)` is, and only then is the work done again without them.
    """
    found, finite = slopes(upstream)
    if finite:
        return found
    unused = [part == 0 for part in marginals()]

    def cleared(parts: Parts) -> Parts:
        return [part.masked_fill(mask, 0) for part, mask in zip(parts, unused, strict=True)]

    return cleared(slopes(cleared(upstream))[0])
