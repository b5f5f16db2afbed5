"""What every layer shares as a torch distribution: remembered answers."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from tensorvine.charts.tracing import symbolic

Answer = TypeVar("Answer")


class Layer(Distribution):
    # Layers check their own arguments.
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012  (torch declares it for instances)

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts with no answers, as theirs would not lead to its inputs."""
        return {name: value for name, value in vars(self).items() if name != "_answers"}


def query(method: Callable[[Any], Answer]) -> Callable[[Any], Answer]:
    """Compute a property once for each grad mode. Callers get copies, which they may change.

    Traced code remembers nothing, as its answers would outlive the trace.
    """

    def recalled(self: Layer) -> Any:
        key = (method.__name__, torch.is_grad_enabled(), torch.is_inference_mode_enabled())
        answers = self.__dict__.setdefault("_answers", {})
        if key not in answers:
            answers[key] = method(self)
        return answers[key]

    @wraps(method)
    def remembered(self: Layer) -> Any:
        answer: Any = method(self) if symbolic() else recalled(self)
        if isinstance(answer, Tensor):
            return answer.clone()
        return type(answer)(*(part.clone() for part in answer))

    return remembered
