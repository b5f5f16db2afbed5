"""Writes `keys.md` from the declarations of the config keys. `make keys` runs it."""

import json
from pathlib import Path

from tensorvine.inference.configs import read_config
from tensorvine.parsers import kinds

INTRODUCTION = """\
# Config keys
Set a key in a TOML config, or with `--set KEY=VALUE`. A key that is left out has its default.
A trained model can be loaded with other values, except for the keys marked †.

`make keys` writes this page from the keys' declarations.
"""


def shown(value: object) -> str:
    return (
        f"`{'none' if value is None else value if isinstance(value, str) else json.dumps(value)}`"
    )


def table(kind: str) -> str:
    shipped = read_config(kind, {})
    rows = ["| key | default | values | meaning |", "| --- | --- | --- | --- |"]
    for name, field in type(shipped).model_fields.items():
        if name != "model":
            default = shown(field.default)
            if not shipped.is_default(name):
                default += f"; the shipped config sets {shown(getattr(shipped, name))}"
            fixed = " †" * (name in shipped.keys_where("fixed", True))
            values = shipped.allowed_values(name)
            rows.append(f"| `{name}`{fixed} | {default} | {values} | {field.description} |")
    return "\n".join(rows)


def page() -> str:
    return INTRODUCTION + "".join(f"\n## {kind}\n{table(kind)}\n" for kind in kinds())


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
