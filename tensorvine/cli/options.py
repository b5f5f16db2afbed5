"""The options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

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
