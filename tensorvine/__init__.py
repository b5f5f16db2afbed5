"""Fast, exact, differentiable tree layers for PyTorch, and parsers built on them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tensorvine import process as _process  # noqa: F401  (it must be there before any fork)
from tensorvine.errors import UserError

if TYPE_CHECKING:
    from tensorvine import compat, constraints, contraction, pictures, plots, semirings
    from tensorvine.corpus.records import read_records
    from tensorvine.distributions import (
        Cell,
        Grammar,
        GrammarCRF,
        RootBigram,
        SpanCRF,
        Valence,
        VineCRF,
        WordMask,
    )
    from tensorvine.inference.model import load
    from tensorvine.treebank import (
        Document,
        Phrase,
        Sentence,
        Word,
        read_brackets,
        read_conllu,
        read_documents,
    )

__version__ = "0.1.0"
__all__ = [
    "Cell",
    "Document",
    "Grammar",
    "GrammarCRF",
    "Phrase",
    "RootBigram",
    "Sentence",
    "SpanCRF",
    "UserError",
    "Valence",
    "VineCRF",
    "Word",
    "WordMask",
    "compat",
    "constraints",
    "contraction",
    "load",
    "pictures",
    "plots",
    "read_brackets",
    "read_conllu",
    "read_documents",
    "read_records",
    "semirings",
]

# Imported on first use, so that `--help` and the file formats do not wait for torch.
_HOMES = {
    **dict.fromkeys(["VineCRF", "Valence", "RootBigram"], "distributions"),
    **dict.fromkeys(["SpanCRF", "GrammarCRF", "Grammar", "Cell", "WordMask"], "distributions"),
    **dict.fromkeys(["Document", "Sentence", "Word", "Phrase"], "treebank"),
    **dict.fromkeys(["read_brackets", "read_conllu", "read_documents"], "treebank"),
    "load": "inference.model",
    "read_records": "corpus.records",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tensorvine' has no attribute {name!r}")
    module = import_module(f"tensorvine.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
