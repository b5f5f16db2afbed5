"""What the commands share: options, and how a user's mistake is told."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from tensorvine.errors import UserError

Device = Annotated[
    str, Option("--device", metavar="DEVICE", help="auto, cpu, cuda, cuda:N or mps.")
]
Encoding = Annotated[
    str | None,
    Option("--encoding", metavar="NAME", help="Such as cp1252, for input that is not Unicode."),
]
ModelFolder = Annotated[
    Path | None,
    Option("--model", metavar="DIR", help="A folder from train; the English model if left out."),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a config key; repeatable."),
]
SkipInvalid = Annotated[
    bool,
    Option("--skip-invalid", help="Report and count invalid sentences, and go on without them."),
]


def parse_overrides(assignments: list[str] | None) -> dict[str, str]:
    overrides = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals:
            raise UserError(f"--set takes KEY=VALUE, got {assignment!r}")
        overrides[key.strip()] = value.strip()
    return overrides


def report(problem: str) -> None:
    print(f"tensorvine: {' '.join(problem.splitlines())}", file=sys.stderr, flush=True)
