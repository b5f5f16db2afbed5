"""One folder for each kind of model, all behind the `Parser` protocol."""

from importlib import import_module
from pkgutil import iter_modules

from tensorvine.parsers.protocol import Parser


def kinds() -> list[str]:
    return sorted(module.name for module in iter_modules(__path__) if module.ispkg)


def parser_class(kind: str) -> type[Parser]:
    """The `PARSER` of one of the folders."""
    return import_module(f"{__name__}.{kind}").PARSER
