"""Fast, exact, differentiable tree layers for PyTorch, and parsers built on them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tensorvine import process as _process  # noqa: F401  (it must be there before any fork)
from tensorvine.errors import UserError

if TYPE_CHECKING:
    from tensorvine import compat, semirings
    from tensorvine.distributions import RootBigram, Valence, VineCRF
    from tensorvine.runs.models import load
    from tensorvine.treebank import Sentence, Word, read_conllu

__version__ = "0.1.0"
__all__ = [
    "RootBigram",
    "Sentence",
    "UserError",
    "Valence",
    "VineCRF",
    "Word",
    "compat",
    "load",
    "read_conllu",
    "semirings",
]

# Imported on first use, so that `--help` and the file formats do not wait for torch.
_HOMES = {
    "RootBigram": "distributions",
    "Valence": "distributions",
    "VineCRF": "distributions",
    "load": "runs.models",
    "Sentence": "treebank",
    "Word": "treebank",
    "read_conllu": "treebank",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tensorvine' has no attribute {name!r}")
    module = import_module(f"tensorvine.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
