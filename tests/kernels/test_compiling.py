import subprocess
import sys
from pathlib import Path

import pytest
import torch
from numba.core import caching

import tensorvine as tv
from tensorvine.kernels.cpu import compiling
from tests.conftest import ROOT

PROGRAM = """
import sys, torch, tensorvine as tv
vine = tv.VineCRF(torch.zeros(1, 3, 3), torch.zeros(1, 3), single_root=True)
assert "numba" not in sys.modules
vine.log_partition
from tensorvine.charts.vine.cpu.kernels import pick_parses, sum_parses
print(len(sum_parses.stats.cache_hits), len(sum_parses.signatures), len(pick_parses.signatures))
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
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    monkeypatch.setattr(caching.InTreeCacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(caching.AppDirs, "user_cache_dir", str(tmp_path))
    assert doubling_kernel()(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    assert compiling._sources_digest(Path(__file__).parent) in index.name


def test_with_nowhere_to_cache_kernels_still_run(monkeypatch):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert doubling_kernel()(2) == 4
