"""What the kernels for the backward pass through marginals share.

The gradient of `sum(marginals * upstream)` is the Hessian of the log partition times `upstream`.
The Hessian is symmetric, so this is also the derivative of the marginals as the scores move in the
direction `upstream`. The kernels carry that derivative through the inside and outside passes.
"""

from collections.abc import Callable, Sequence

from torch import Tensor

Tensors = Sequence[Tensor]


def check_upstream(scores: Sequence[Tensor | None], upstream: Sequence[Tensor | None]) -> None:
    """Refuse a gradient that is not shaped like the scores, as the kernels check no bounds."""
    expected, given = (
        [None if part is None else (list(part.shape), part.dtype) for part in parts]
        for parts in (scores, upstream)
    )
    if given != expected:
        raise ValueError(f"expected upstream to be like the scores, {expected}, got {given}")


def over_used_parts(
    product: Callable[[Tensors], tuple[Tensors, bool]],
    marginals: Callable[[], Tensors],
    upstream: Tensors,
) -> Tensors:
    """Return the Hessian-vector product, to which no part with a marginal of 0 contributes.

    `product` also tells whether its result is finite. It skips ignored and forbidden parts, but
    cannot know beforehand which others no parse uses. Those matter only if their gradient is NaN or
    infinite, as that of `log(marginals)` is, and only then is the work done again without them.
    """
    found, finite = product(upstream)
    if finite:
        return found
    unused = [part == 0 for part in marginals()]

    def cleared(parts: Tensors) -> Tensors:
        return [part.masked_fill(mask, 0) for part, mask in zip(parts, unused, strict=True)]

    return cleared(product(cleared(upstream))[0])
