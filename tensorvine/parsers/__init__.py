"""One folder for each kind of model, all behind the `Parser` protocol."""

from importlib import import_module
from pathlib import Path

from tensorvine.parsers.base import Parser


def kinds() -> list[str]:
    return sorted(path.parent.name for path in Path(__file__).parent.glob("*/parser.py"))


def parser_class(kind: str) -> type[Parser]:
    """The `PARSER` of one of the folders."""
    return import_module(f"{__name__}.{kind}").PARSER
