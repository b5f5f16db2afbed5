"""Prints the lowest versions that pyproject.toml declares, as a requirements file."""

import re
import tomllib
from pathlib import Path

text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
# Ray's range is one release, which `make test-slow` already tests.
extras = [needs for name, needs in project["optional-dependencies"].items() if name != "ray"]
for needs in (project["dependencies"], *extras):
    for requirement in needs:
        print(re.sub(r">=([\w.]+)[^;]*", r"==\1", requirement))
