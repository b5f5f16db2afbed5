"""Other systems, and other versions of our dependencies, as far as they can be imitated here."""

import shutil
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest
import torch
from packaging.requirements import Requirement

import tensorvine as tv
from tensorvine.cluster import ray_sessions
from tensorvine.contraction.openfst import library
from tensorvine.errors import is_out_of_memory
from tensorvine.training import checkpoints
from tests.conftest import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LISTS = [PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()]
DECLARED = {need.name: need for needs in LISTS for need in map(Requirement, needs)}


def git(folder, *arguments):
    return subprocess.check_output(["git", "-C", folder, *arguments], text=True)


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs a clone")
def test_a_clone_with_the_line_ends_of_windows_works(tmp_path):
    git(tmp_path, "clone", "--quiet", "--config", "core.autocrlf=true", ROOT, ".")
    for name in ("Makefile", ".ci/run", ".ci/browser", ".ci/core-tests"):
        assert b"\r" not in (tmp_path / name).read_bytes()
    assert "w/crlf" not in git(tmp_path, "ls-files", "--eol", "tensorvine", "tests", "examples")
    fixtures = tmp_path / "tests" / "fixtures" / "format-1"
    models = [path.parent for path in fixtures.glob("*/config.json")]
    assert models
    for folder in models:
        assert tv.load(folder).config.model == folder.name
    bundled = tv.load(
        tmp_path / "tensorvine" / "models" / "en_ewt", overrides={"precision": "float32"}
    )
    assert bundled.config.model == "neural"
    assert checkpoints.load(fixtures / "checkpoint").config["model"] == "spans"


@pytest.mark.parametrize(
    "text",
    [
        "DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes.",
        "DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes.",
        "MPS backend out of memory (MPS allocated: 9 GB)",
        "Invalid buffer size: 19.45 GB",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "std::bad_alloc",
        "bad allocation",
    ],
)
def test_every_systems_words_for_a_lack_of_memory(text):
    assert is_out_of_memory(RuntimeError(text))
    assert not is_out_of_memory(ValueError(text))
    assert not is_out_of_memory(RuntimeError("an illegal memory access was encountered"))


@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [
        ("Linux", "x86_64", True),
        ("Linux", "aarch64", False),
        ("Darwin", "arm64", False),
        ("Darwin", "x86_64", False),
        ("Windows", "AMD64", False),
    ],
)
def test_the_fst_extra_is_advised_only_where_it_installs(system, machine, has_wheels, monkeypatch):
    marker = DECLARED["pynini"].marker
    assert marker.evaluate({"platform_system": system, "platform_machine": machine}) == has_wheels
    monkeypatch.setitem(sys.modules, "pynini", None)
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("platform.machine", lambda: machine)
    with pytest.raises(tv.UserError, match=r"\[fst\]" if has_wheels else "conda-forge pynini"):
        library()


def test_a_ray_without_the_private_methods_is_never_started(monkeypatch):
    started = []
    ray = SimpleNamespace(__version__="9.0", init=started.append, shutdown=lambda **_: None)
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.setitem(sys.modules, "ray._private", None)
    with pytest.raises(tv.UserError, match=r"cannot keep Ray 9\.0"), ray_sessions.started(0, 0):
        pass
    assert not started


@pytest.mark.parametrize("name", ["numba", "jaxtyping", "ray"])
def test_a_library_whose_private_parts_we_use_is_capped_at_its_next_release(name):
    pins = (ROOT / "requirements-dev.txt").read_text().splitlines()
    major, minor, _ = (
        next(pin for pin in pins if pin.startswith(f"{name}==")).split("==")[1].split(".")
    )
    assert f"{major}.{minor}.99" in DECLARED[name].specifier
    assert f"{major}.{int(minor) + 1}" not in DECLARED[name].specifier


def test_the_oldest_environment_pins_every_declared_floor():
    printed = subprocess.check_output([sys.executable, ROOT / ".ci" / "floors.py"], text=True)
    pins = {pin.name: pin for pin in map(Requirement, printed.splitlines())}
    assert pins.keys() == DECLARED.keys() - {"ray"}
    for name, pin in pins.items():
        (floor,) = (bound.version for bound in DECLARED[name].specifier if bound.operator == ">=")
        assert (str(pin.specifier), pin.marker) == (f"=={floor}", DECLARED[name].marker)


def test_a_parse_imports_no_compiler():
    """On torch below 2.8, the first call of einops would import it, which takes seconds."""
    program = """
import sys, tensorvine as tv
assert len(next(iter(tv.load().parse("Grapes ripen.")))) == 3
assert not {"torch._dynamo", "einops._torch_specific"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.skipif(torch.__version__ >= "2.5", reason="needs torch 2.4, as in `make test-oldest`")
def test_an_old_compiler_runs_a_layer_between_graphs_or_says_what_it_needs():
    def loss(scores, heads):
        vine = tv.VineCRF.from_dense(scores, scores[:, 0], single_root=True, backend="tensor")
        return vine.log_prob(heads)

    given = torch.randn(2, 2, 2), torch.tensor([[0, 1], [2, 0]])
    with pytest.raises(RuntimeError, match=r"tensorvine needs torch 2\.10 or newer"):
        torch.compile(loss, fullgraph=True, backend="eager")(*given)
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(loss, backend="eager")(*given), loss(*given))
