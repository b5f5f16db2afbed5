"""One folder for each kind of model, on the base classes of `base.py`.

A kind's `parser.py` has its `PARSER`, and its `learning.py` has its `LEARNER`. What kinds share
stands in `dependency/`, `phrase/` and `network/`.
"""

from importlib import import_module
from pathlib import Path

from tensorvine.parsers.base import Learner, Parser


def kinds() -> list[str]:
    return sorted(path.parent.name for path in Path(__file__).parent.glob("*/parser.py"))


def parser_class(kind: str) -> type[Parser]:
    return import_module(f"{__name__}.{kind}.parser").PARSER


def learner_class(kind: str) -> type[Learner]:
    return import_module(f"{__name__}.{kind}.learning").LEARNER
