"""Reads configs, and applies `KEY=VALUE` overrides."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tensorvine.errors import UserError
from tensorvine.parsers import kinds, parser_class
from tensorvine.parsers.config import Config
from tensorvine.treebank.files import StrPath, read_text, reported
from tensorvine.treebank.formats import Format, detect, peek

_PACKAGE = Path(__file__).parent.parent
# Inside an installed package, and beside it in a checkout.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def read_config(name: StrPath, overrides: Mapping[str, Any], encoding: str | None = None) -> Config:
    """Read a TOML file, or the shipped config of this name."""
    shipped = {path.stem: path for path in _SHIPPED.glob("*.toml")}
    with reported(name, "read"):
        path = Path(name) if Path(name).is_file() else shipped.get(str(name), Path(name))
    if not path.exists():
        raise UserError(
            f"no such file, nor one of the shipped configs: {', '.join(sorted(shipped))}", name
        )
    text = read_text(path, encoding)
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = detect(peek(iter([text]), "")[0], prose=True)
        hint = f"; it looks like {found}, which goes after --train" * (found != Format.TEXT)
        raise UserError(f"not valid TOML: {error}{hint}", path) from None
    return overridden(make_config(values, path), overrides)


def overridden(config: Config, overrides: Mapping[str, Any]) -> Config:
    return make_config({**config.model_dump(), **overrides}, None)


def make_config(values: Mapping[str, Any], source: object) -> Config:
    if values.get("model") not in kinds():
        found = repr(values["model"]) if "model" in values else "no such key"
        raise UserError(f"expected model to be one of {', '.join(kinds())}, found {found}", source)
    config_class = parser_class(values["model"]).config_class
    fields = config_class.model_fields
    for key in values:
        if key not in fields:
            (nearest,) = difflib.get_close_matches(key.lower(), fields, n=1, cutoff=0)
            raise UserError(f"unknown key {key!r}; the nearest is {nearest!r}", source)
    try:
        return config_class.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        if not first["loc"]:  # a check on several keys words its own message
            raise UserError(str(first["ctx"]["error"]), source) from None
        key = str(first["loc"][0])
        problem = f"expected {key} to be {config_class.allowed_values(key)}, found {values[key]!r}"
        raise UserError(problem, source) from None
