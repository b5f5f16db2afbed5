"""The wheel, built from the source distribution as an index's users would get it."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
from email import message_from_string
from zipfile import ZipFile

import pytest

import tensorvine as tv
from tests.conftest import ROOT, SAMPLE

FOLDERS = {"tensorvine": "tensorvine", "configs": "tensorvine/configs"}
# Parsing is left out, as a new place would have to compile its kernels.
USE = """
import sys, tensorvine
from tensorvine.cli import app

app(["train", "vine", "--train", sys.argv[1], "--out", "model"], standalone_mode=False)
app(["show", sys.argv[1], "--output", "trees.html"], standalone_mode=False)
assert tensorvine.load("model").config.model == "vine"
assert tensorvine.load(overrides={"precision": "float32"}).config.model == "neural"
assert tensorvine.plots.band
for name, module in sys.modules.copy().items():
    assert name not in ("matplotlib", "pynini", "ray", "spacy", "transformers"), name
    if name.partition(".")[0] == "tensorvine":
        assert module.__file__.startswith(sys.argv[2]), module
"""


def python(program, *arguments, **options):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, so that no earlier build's files can stand in for missing ones."""
    folder = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(
            ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", ".*")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def unpacked(source, tmp_path_factory):
    built, folder = tmp_path_factory.mktemp("built"), tmp_path_factory.mktemp("site")
    build = "import sys, setuptools.build_meta as backend; backend.build_{}(sys.argv[1])"
    python(build.format("sdist"), built, cwd=source)
    with tarfile.open(next(built.glob("*.tar.gz"))) as archive:
        archive.extractall(built, filter="data")
    python(build.format("wheel"), built, cwd=built / f"tensorvine-{tv.__version__}")
    with ZipFile(built / f"tensorvine-{tv.__version__}-py3-none-any.whl") as wheel:
        wheel.extractall(folder)
    return folder


def files(folder):
    found = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    return {path.relative_to(folder).as_posix() for path in found}


def test_it_holds_every_source_and_data_file_and_no_other(source, unpacked):
    wanted = {f"{home}/{file}" for name, home in FOLDERS.items() for file in files(source / name)}
    assert {file for file in files(unpacked) if ".dist-info/" not in file} == wanted
    named = ["py.typed", "configs/vine.toml", "models/en_ewt/config.json"]
    assert {f"tensorvine/{name}" for name in named} <= wanted


def test_it_declares_the_command_and_keeps_the_extras_optional(unpacked):
    (info,) = unpacked.glob("*.dist-info")
    assert "tensorvine = tensorvine.cli:main" in (info / "entry_points.txt").read_text()
    metadata = message_from_string((info / "METADATA").read_text(encoding="utf-8"))
    needs = {re.match(r"[\w-]+", line)[0]: line for line in metadata.get_all("Requires-Dist")}
    optional = {name for name, line in needs.items() if "extra ==" in line}
    assert optional >= {"matplotlib", "pynini", "ray", "spacy", "transformers"}
    assert not optional & {"torch", "numba"}


def test_it_works_from_another_folder(unpacked, tmp_path):
    environment = {**os.environ, "PYTHONPATH": str(unpacked)}
    python(USE, SAMPLE / "train.conllu", unpacked, cwd=tmp_path, env=environment)
    assert (tmp_path / "trees.html").read_text(encoding="utf-8").count("<figure") == 20


def test_the_version(run):
    done = run("--version")
    assert (done.status, done.out) == (0, f"tensorvine {tv.__version__}\n")
