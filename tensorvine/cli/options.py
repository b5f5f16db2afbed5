"""What the commands share: options, and how a user's mistake is told."""

import sys
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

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
    Option("--model", metavar="DIR", help="A folder from train, or en, which is the default."),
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


def warn_of_repeats(command: Any, arguments: Sequence[str]) -> None:
    """Warn of each option that is given twice though it takes one value, and each key set twice."""
    options = {name: own for own in command.params for name in own.opts if name.startswith("-")}
    given: Counter[str] = Counter()
    words = iter(arguments)
    for word in takewhile(lambda word: word != "--", words):
        name, equals, value = word.partition("=")
        if option := options.get(name):
            if not (equals or option.is_flag):
                value = next(words, "")  # it may look like an option
            if name == "--set":
                given[f"--set {value.partition('=')[0].strip()}"] += 1
            elif not option.multiple:
                given[name] += 1
    for name in (name for name, count in given.items() if count > 1):
        outcome = (
            "" if name in options and options[name].is_flag else ", and the last value is used"
        )
        report(f"warning: {name} is given more than once{outcome}")


def report(problem: str) -> None:
    print(f"tensorvine: {' '.join(problem.splitlines())}", file=sys.stderr, flush=True)
