import errno
import warnings
from pathlib import Path

import numba
import pytest
from numba.core import caching as numba_caching

from tensorvine.kernels.cpu import caching, notices
from tests.conftest import ROOT
from tests.kernels.test_compiling import doubling_kernel


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba_caching.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(notices, "_said", set())


def is_loaded(number=2):
    """Call a new copy of one kernel, as a new process would, and say whether the cache had it."""
    double = doubling_kernel()
    assert repr(double(number)) == repr(2 * number)
    return bool(double.stats.cache_hits)


DAMAGE = {
    "zeroed": lambda good: good[:1000] + bytes(1000) + good[2000:],
    "cut": lambda good: good[: len(good) // 2],
    "empty": lambda good: b"",
    "one bit": lambda good: good[:-99] + bytes([good[-99] ^ 1]) + good[-98:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_compiled_again_and_mended(tmp_path, damage):
    assert not is_loaded()
    (entry,) = filter(Path.is_file, tmp_path.rglob("*"))
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_an_entry_is_never_run_for_other_types_or_another_numba(tmp_path, monkeypatch):
    assert [is_loaded(2), is_loaded(2.5)] == [False, False]
    first, second = tmp_path.rglob("*.nbc")
    first.write_bytes(second.read_bytes())
    assert sorted([is_loaded(2), is_loaded(2.5)]) == [False, True]
    monkeypatch.setattr(numba, "__version__", "99")
    assert not is_loaded()


def test_an_unreadable_entry_is_replaced(tmp_path):
    assert not is_loaded()
    (entry,) = tmp_path.rglob("*.nbc")
    entry.unlink()
    entry.symlink_to(entry)  # Permissions would not stop root.
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_writer_that_overtakes_another_spoils_neither_entry(monkeypatch):
    replace = Path.replace

    def after_two_other_writers(partial, path):
        monkeypatch.setattr(Path, "replace", replace)
        assert [is_loaded(2), is_loaded(2.5)] == [False, False]
        replace(partial, path)

    monkeypatch.setattr(Path, "replace", after_two_other_writers)
    assert [is_loaded(2), is_loaded(2), is_loaded(2.5)] == [False, True, True]
    assert "no cache" not in notices._said


@pytest.fixture
def _full_disk(monkeypatch):
    def write_nothing(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_nothing)


@pytest.mark.usefixtures("_full_disk")
def test_a_full_disk_gets_one_warning_that_names_the_cache(tmp_path):
    with pytest.warns(UserWarning, match="No space left on device.*NUMBA_CACHE_DIR") as caught:
        assert [is_loaded(), is_loaded()] == [False, False]
    assert [str(tmp_path) in str(warning.message) for warning in caught] == [True]
    assert not any(map(Path.is_file, tmp_path.rglob("*")))


@pytest.mark.usefixtures("_full_disk")
def test_the_job_goes_on_where_warnings_are_errors(caplog):
    with warnings.catch_warnings(action="error"):
        assert not is_loaded()
    assert "cannot be saved" in caplog.text


@pytest.mark.parametrize(
    ("owner", "name"),
    [(numba_caching, "FunctionCache"), (numba_caching.CacheImpl, "filename_base")],
)
def test_kernels_run_when_numbas_hooks_have_gone(monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    with pytest.warns(UserWarning, match="cannot be saved"):
        assert doubling_kernel()(2) == 4


def test_the_code_of_the_cache_is_no_part_of_its_key():
    reached = caching._reachable(ROOT / "tensorvine/kernels/cpu/threads.py")
    assert {path.name for path in reached} == {"threads.py", "compiling.py"}
