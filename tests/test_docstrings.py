"""What a newcomer reads: public docstrings are whole and true, and a class name has one meaning."""

import doctest
import inspect
import re
from collections import Counter
from importlib import import_module

import pytest

from tests.conftest import ROOT
from tests.public_surface import public_members, public_objects

SOURCES = {path: path.read_text(encoding="utf-8") for path in ROOT.glob("tensorvine/**/*.py")}
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path, text in SOURCES.items()
    if ">>> " in text
)


def public_callables():
    for name, value in public_objects():
        yield name, value
        for member, inner in public_members(name, value) if inspect.isclass(value) else ():
            if inspect.isfunction(inner) or inspect.ismethod(inner):
                yield f"{name}.{member}", inner


def test_every_public_argument_is_described():
    missing = []
    for name, value in public_callables():
        text = inspect.getdoc(value) or ""
        described = re.findall(r"^ +\**(\w+):", text.partition("Args:")[2], re.MULTILINE)
        is_built = name not in ("Model", "Cell") and not inspect.isabstract(value)
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        inherited = is_error and "__init__" not in vars(value)
        arguments = inspect.signature(value).parameters if is_built and not inherited else ()
        missing += [name] * (not text)
        missing += [f"{name}({own})" for own in arguments if own not in ("self", *described)]
    assert missing == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, monkeypatch):
    if "contraction" in module:
        pytest.importorskip("pynini")
    if module == "tensorvine.spacy":
        pytest.importorskip("spacy")
    monkeypatch.chdir(ROOT)
    failed, attempted = doctest.testmod(import_module(module))
    assert (failed, attempted > 0) == (0, True)


def test_no_two_classes_share_a_name():
    names = Counter(re.findall(r"^class (\w+)", "".join(SOURCES.values()), re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []
