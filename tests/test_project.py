import re
import tomllib

import pytest

import tensorvine as tv
from tests.conftest import ROOT


def test_every_package_ships():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [path.parent.relative_to(ROOT) for path in ROOT.glob("tensorvine/**/__init__.py")]
    assert set(listed) == {".".join(folder.parts) for folder in folders} | {"tensorvine.configs"}


@pytest.mark.parametrize("name", tv.__all__)
def test_public_names_exist_and_are_documented(name):
    assert getattr(tv, name)
    assert f"`{name}`" in (ROOT / "docs" / "architecture.md").read_text()


@pytest.mark.parametrize(
    "page", ["README.md", "docs/layers.md", "docs/parsers.md", "docs/torch-struct.md"]
)
def test_examples_in_the_docs_run(page, model, monkeypatch):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    monkeypatch.chdir(ROOT)
    exec("\n".join(examples).replace('"runs/demo"', repr(str(model))), {})
