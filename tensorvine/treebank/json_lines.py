"""Reads and writes JSON Lines, with one document a line. An id keeps every digit that it had."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from tensorvine.errors import UserError
from tensorvine.treebank.fields import Fields, places_of
from tensorvine.treebank.records import text_problem

DEEPEST = 200
_OPENS_OBJECT = re.compile(r'\s*\{\s*"(?:[^"\\]|\\.)*+"\s*:')
_SURROGATE = re.compile("[\ud800-\udfff]")
# Some readers end a line at these, which JSON lets stand in a string.
_LINE_BREAKS = {"\x85": r"\u0085", "\u2028": r"\u2028", "\u2029": r"\u2029"}
_LONG_ROW = 1 << 19  # which the opening of a file may not hold whole


class RawJson(str):
    """A value other than a string, as JSON spells it."""

    __slots__ = ()


_DECODER = json.JSONDecoder(
    parse_int=RawJson, parse_float=RawJson, parse_constant=lambda _: None, strict=False
)


def read_object(line: str) -> dict[str, Any]:
    try:
        found = _DECODER.decode(line)
        too_deep = line.count("{") + line.count("[") > DEEPEST and _depth(found) > DEEPEST
    except RecursionError:
        too_deep = True
    except json.JSONDecodeError as error:
        hint = "; each line must hold one whole object" * (line.strip() in ("{", "[", "[{"))
        problem = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        raise UserError(f"the line is not JSON ({problem}){hint}") from None
    if too_deep:
        raise UserError(f"the record is nested more than {DEEPEST} deep")
    if not isinstance(found, dict):
        raise UserError(f'expected one object a line, such as {{"text": ...}}, found {line:.40}')
    return found


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while level := [own for own in level if isinstance(own, dict | list)]:
        depth += 1
        level = [part for own in level for part in _parts(own)]
    return depth


def _parts(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def read_record(line: str, fields: Fields) -> tuple[str | None, str]:
    """Return a line's id, if it has one, and its text."""
    found = read_object(line)
    names = list(found)
    text_place, id_place = fields.find(names)
    name = names[text_place]
    text = found[name]
    if type(text) is not str:
        raise UserError(f"expected {name!r} to be a string, found {_spelled(text):.40}")
    if problem := text_problem(text):
        raise UserError(problem)
    return None if id_place is None else _as_id(found[names[id_place]]), text


def id_of(line: str, fields: Fields) -> str | None:
    """Return the id of a bad record, if that much of it can be read."""
    with suppress(UserError, IndexError):
        found = read_object(line)
        return _as_id(list(found.values())[places_of(fields.id_name, list(found))[0]])
    return None


def _as_id(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else RawJson(_spelled(value))


def _has_field(line: str, name: str) -> bool:
    with suppress(UserError):
        return bool(places_of(name, list(read_object(line))))
    return False


def looks_like_records(rows: Sequence[str], fields: Fields) -> bool:
    """Judge by a file's first lines that are not blank. Prose may quote an object or two."""
    alike = [row for row in rows if _OPENS_OBJECT.match(row)]
    if not alike or rows[0].lstrip().startswith("["):
        return False
    if _has_field(rows[0], fields.text_name):
        return True
    for row in alike if 2 * len(alike) > len(rows) else ():
        with suppress(UserError):
            return len(row) > _LONG_ROW or bool(read_object(row))
    return False


def written(document: dict[str, Any]) -> str:
    """Return the line for what `Document.to_json` gives."""
    rest = {name: value for name, value in document.items() if name != "id"}
    line = f'{{"id": {_spelled(document["id"])}, {json.dumps(rest, ensure_ascii=False)[1:]}\n'
    for character, escape in _LINE_BREAKS.items():
        line = line.replace(character, escape)
    return line


def _spelled(value: object) -> str:
    if isinstance(value, RawJson):
        return str(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, dict):
        pairs = map("{}: {}".format, map(_spelled, value), map(_spelled, value.values()))
        return f"{{{', '.join(pairs)}}}"
    # Half of a surrogate pair can be written only as an escape.
    return json.dumps(value, ensure_ascii=isinstance(value, str) and bool(_SURROGATE.search(value)))
