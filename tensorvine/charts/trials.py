"""Tries a chart's Triton kernels on a device, before `backend="auto"` trusts them there."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from importlib import import_module
from importlib.util import find_spec

import torch
from torch import Tensor

from tensorvine.charts.tracing import settled_when_traced

_TOLERANCE = 1e-3

_verdicts: dict[tuple[str, torch.device], bool] = {}
_lock = threading.Lock()


class Draws:
    """Random inputs that are the same on every device, and leave torch's random state alone."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._generator = device, torch.Generator().manual_seed(0)

    def scores(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32).to(self.device)

    def integers(self, limit: int, *shape: int) -> Tensor:
        return torch.randint(limit, shape, generator=self._generator).to(self.device)


@settled_when_traced
def kernels_work(chart: str, device: torch.device) -> bool:
    """Try a chart's Triton kernels once on each device, and warn if they fail."""
    if (chart, device) in _verdicts:
        return _verdicts[chart, device]
    with _lock:
        if (chart, device) not in _verdicts:
            # A new thread has none of the caller's modes and hooks, and cannot disturb them.
            with ThreadPoolExecutor(1) as pool:
                fault = pool.submit(_fault, chart, device).result()
            _verdicts[chart, device] = fault is None
            if fault is not None:
                warnings.warn(
                    f"the {chart} chart takes the slower tensor path on {device}, as {fault}. "
                    "Pass backend='tensor' to silence this warning.",
                    RuntimeWarning,
                    stacklevel=2,
                )
    return _verdicts[chart, device]


def _fault(chart: str, device: torch.device) -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed"
    package = f"tensorvine.charts.{chart}"
    trial = import_module(f"{package}.trial")
    expected = trial.answers(import_module(f"{package}.tensor"), Draws(torch.device("cpu")))
    try:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            found = trial.answers(import_module(f"{package}.gpu"), Draws(device))
            wrong = [name for name in expected if not _agree(found[name].cpu(), expected[name])]
    except Exception as error:  # Triton, its compilers and the driver each have their own kinds
        return f"its Triton kernels failed with {type(error).__name__}: {error}"
    return f"its Triton kernels gave wrong answers ({', '.join(wrong)})" if wrong else None


def _agree(found: Tensor, expected: Tensor) -> bool:
    return found.shape == expected.shape and torch.allclose(
        found.double(), expected.double(), rtol=0, atol=_TOLERANCE
    )
