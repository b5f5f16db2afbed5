import ast
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from numba.core import caching as numba_caching

import tensorvine as tv
from tensorvine.kernels.cpu import caching, compiling, notices
from tests.conftest import ROOT

PROGRAM = """
import sys, torch, tensorvine as tv
vine = tv.VineCRF(torch.zeros(1, 3, 3), torch.zeros(1, 3), single_root=True)
assert "numba" not in sys.modules
vine.log_partition
from tensorvine.charts.vine.cpu.kernels import pick_parses, sum_parses
summing, picking = sum_parses.compiled, pick_parses.compiled
print(len(summing.stats.cache_hits), len(summing.signatures), len(picking.signatures))
"""


def test_a_new_process_loads_only_the_kernel_it_needs_from_the_cache():
    assert tv.VineCRF(torch.zeros(1, 3, 3), torch.zeros(1, 3), single_root=True).log_partition > 0
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=ROOT, text=True)
    assert printed.split() == ["1", "1", "0"]


def refuse(self):
    raise PermissionError


def doubling_kernel():
    def double(number):
        return 2 * number

    return compiling.kernel(double)


def test_a_read_only_install_caches_in_the_users_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(numba_caching.config, "CACHE_DIR", "")
    monkeypatch.setattr(numba_caching.InTreeCacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(numba_caching.AppDirs, "user_cache_dir", str(tmp_path))
    assert doubling_kernel()(2) == 4
    (entry,) = tmp_path.rglob("*.nbc")
    assert caching._sources_digest(Path(__file__)) in entry.name


def test_with_nowhere_to_cache_kernels_still_run(monkeypatch):
    monkeypatch.setattr(notices, "_said", set())
    monkeypatch.setattr(numba_caching._CacheLocator, "ensure_cache_path", refuse)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert doubling_kernel()(2) == 4


def imported_files(source):
    """What Python's own parser finds imported at the top level."""
    modules = []
    for node in ast.parse(source.read_text()).body:
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"the cache's key does not follow {source}'s relative imports"
            modules += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    stems = [name.replace(".", "/") for name in modules if name.split(".")[0] == "tensorvine"]
    files = [ROOT / f"{stem}{end}" for stem in stems for end in (".py", "/__init__.py")]
    return set(filter(Path.is_file, files))


def test_the_cache_key_follows_every_import():
    for source in (ROOT / "tensorvine").rglob("*.py"):
        assert caching._read(source)[1] >= imported_files(source), source


def test_the_cache_key_changes_with_what_a_kernel_can_reach_and_nothing_else(monkeypatch, tmp_path):
    def key_after(name, text):
        (tmp_path / name).write_text(f'"""A module."""\n{text}\n')
        caching._read.cache_clear()
        return caching._sources_digest.__wrapped__(tmp_path / "kernels.py")

    monkeypatch.setattr(caching, "_PACKAGE", tmp_path)
    (tmp_path / "far").mkdir()
    key_after("kernels.py", "from tensorvine.near import SIZE")
    key_after("near.py", "from tensorvine.far import (\n    sizes,\n)")
    first = key_after("far/sizes.py", "SIZE = 1")
    assert key_after("far/unused.py", "SIZE = 2") == first
    assert key_after("far/sizes.py", "SIZE = 2") != first
