"""Describes what users' programs can reach: names, signatures, flags and config keys.

`python -m tests.public_surface > tests/fixtures/released/COMMIT.json` records a release.
"""

import enum
import inspect
import json

import torch
import typer

import tensorvine as tv
from tensorvine.cli import app
from tensorvine.parsers import kinds, parser_class

SPECIAL_METHODS = ("__len__", "__iter__", "__getitem__", "__call__", "_repr_html_", "_repr_svg_")
# Of these classes, only the members that the manual lists are public.
LISTED_MEMBERS = {
    "Model": ("__call__", "pipe", "parse", "counts", "masker"),
    "Sentence": (
        *("__len__", "__iter__", "id", "text", "start", "end", "words", "forms", "heads"),
        *("phrases", "root", "parent", "children", "subtree", "noun_phrases"),
        *("to_conllu", "to_brackets"),
    ),
}


def public_objects():
    """Yield each public function and class, under the name that a program uses."""
    for name in tv.__all__:
        found = getattr(tv, name)
        if inspect.ismodule(found):
            yield from ((f"{name}.{inner}", getattr(found, inner)) for inner in found.__all__)
        else:
            yield name, found
    yield "Model", inspect.signature(tv.load, eval_str=True).return_annotation


def public_members(name, cls):
    """Yield the members that tensorvine defines, without those of torch's base classes."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("tensorvine")]
    members = LISTED_MEMBERS.get(name) or sorted({member for base in own for member in vars(base)})
    for member in members:
        if not member.startswith("_") or member in SPECIAL_METHODS:
            yield member, getattr(cls, member, None)


def parameters(function):
    return [
        {"name": own.name, "kind": own.kind.name}
        | ({} if own.default is own.empty else {"default": _shown(own.default)})
        for own in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    return "()" if default == torch.Size() else repr(default)


def signatures():
    """Map each name to its parameters, or to None if it is not called."""
    found = {}
    for name, value in public_objects():
        built = name != "Model" and not isinstance(value, enum.EnumType)
        found[name] = parameters(value) if built else None
        for member, inner in public_members(name, value) if inspect.isclass(value) else ():
            called = inspect.isfunction(inner) or inspect.ismethod(inner)
            found[f"{name}.{member}"] = parameters(inner) if called else None
    return found


def flags():
    """Map each command's flags, and its arguments by position, to what they take."""
    group, found = typer.main.get_command(app), {}
    for name, command in {"tensorvine": group, **group.commands}.items():
        positions = iter(range(len(command.params)))
        for own in command.params:
            is_option = own.param_type_name == "option"
            for spelling in own.opts if is_option else [f"argument {next(positions)}"]:
                found[f"{name} {spelling}"] = {
                    "required": own.required,
                    "default": own.default,
                    "is_flag": is_option and own.is_flag,
                    "environment": own.envvar,
                    "choices": _choices(own.type_descriptor.annotation),
                }
    return found


def _choices(kind):
    return list(map(str, kind)) if isinstance(kind, enum.EnumType) else []


def config_keys():
    """Map each kind's keys to the JSON schema of their values, with the default."""
    found = {}
    for kind in kinds():
        for key, schema in (
            parser_class(kind).config_class.model_json_schema()["properties"].items()
        ):
            found[f"{kind} {key}"] = {
                "default": schema.get("default"),
                "takes": [_rule(choice) for choice in schema.get("anyOf", [schema])],
            }
    return found


def _rule(schema):
    notes = ("title", "description", "default", "values", "fixed", "saved")
    return {name: value for name, value in schema.items() if name not in notes}


def describe():
    surface = {"signatures": signatures(), "flags": flags(), "keys": config_keys()}
    return json.loads(json.dumps(surface))


if __name__ == "__main__":
    parts = []
    for part, entries in describe().items():
        rows = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
        parts.append(f'"{part}": {{\n' + ",\n".join(rows) + "\n}")
    print("{\n" + ",\n".join(parts) + "\n}")
