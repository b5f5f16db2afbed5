"""Keeps compiled kernels on disk, in such a way that no state of the disk can stop a job.

Numba chooses the folder and serialises the code. The files are ours, because numba runs whatever
its own files hold, and two processes that write at once can leave its index pointing at the code
for other argument types. Here each entry is one file with a checksum, and there is no index.
"""

import hashlib
import os
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import llvmlite
import numba

from tensorvine.kernels.cpu.notices import LOGGER, warn_of_no_cache

_PACKAGE = Path(__file__).parents[2]
# An import from this package at the start of a line. Parsing with `ast` would slow every start.
_IMPORT = re.compile(r"\n(?:from|import) tensorvine\b([\w.]*)(?: import (\([^)]*|.*))?")
# Nothing in these files is compiled, so an edit to them leaves the cache valid.
_NO_KERNEL_CODE = {
    _PACKAGE / "process.py",
    *(Path(__file__).with_name(f"{name}.py") for name in ("caching", "first_call", "notices")),
}
_CHECKSUM_BYTES = 32


def keep_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give a cache to the dispatcher that numba has made of this function."""
    # Numba notices edits to the kernel's own file only, and would go on running the old code of
    # a helper. It names cache files after the function, so the name carries a hash of the sources.
    function.__qualname__ += f"_{_sources_digest(Path(function.__code__.co_filename))}"
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = _KernelCache(function)
    else:
        warn_of_no_cache(f"numba {numba.__version__} has an unknown kind of cache")


class _KernelCache:
    """Stands in for numba's cache of one function, and turns each of its failures into a miss.

    That includes the failures of a later numba, whose private interfaces have changed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _plain(self) -> Any:
        from numba.core.caching import FunctionCache  # noqa: PLC0415

        # This fails unless NUMBA_CACHE_DIR, the package or the user's cache folder is writable.
        plain = FunctionCache(self._function)
        plain._cache_file = _CheckedFiles(Path(plain.cache_path), plain._impl.filename_base)
        return plain

    @property
    def cache_path(self) -> Any:
        return self._plain.cache_path

    def load_overload(self, *args: Any, **options: Any) -> Any:
        try:
            return self._plain.load_overload(*args, **options)
        except Exception as error:
            LOGGER.info("cannot use the cached kernel %s: %s", self._function.__qualname__, error)
            return None

    def save_overload(self, *args: Any, **options: Any) -> None:
        try:
            self._plain.save_overload(*args, **options)
        except Exception as error:
            warn_of_no_cache(str(error))


class _CheckedFiles:
    """The entries of one function. A key holds the argument types and the kind of CPU."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def load(self, key: Any) -> Any:
        path = self._path(key)
        try:
            content = memoryview(path.read_bytes())
        except FileNotFoundError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, payload):
            raise ValueError(f"{path} is damaged, or comes from another version of numba")
        # Two classes of named tuple can have one name, and so share a file.
        saved_key, compiled = pickle.loads(payload)
        return compiled if saved_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps  # noqa: PLC0415

        path, payload = self._path(key), dumps((key, compiled))
        partial = path.with_name(f"{os.urandom(8).hex()}.partial")
        try:
            partial.write_bytes(_checksum(path, payload) + payload)
            partial.replace(path)
        except OSError as error:
            raise OSError(f"{self._folder}: {error.strerror}") from error
        finally:
            with suppress(OSError):
                partial.unlink()

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        return self._folder / f"{self._stem}.{variant}.nbc"


def _checksum(path: Path, payload: bytes | memoryview) -> bytes:
    checksum = hashlib.sha256(f"{path.name} {numba.__version__} {llvmlite.__version__}".encode())
    checksum.update(payload)
    return checksum.digest()


@cache
def _sources_digest(source: Path) -> str:
    """Hash the sources that this file's kernels can call, to key numba's cache."""
    reached = sorted(_reachable(source))
    return hashlib.sha256(b"".join(_read(path)[0] for path in reached)).hexdigest()[:12]


def _reachable(source: Path) -> set[Path]:
    """Return a file and the modules of this package that it imports, directly or not."""
    reached, waiting = {source}, [source]
    while waiting:
        found = _read(waiting.pop())[1] - reached - _NO_KERNEL_CODE
        reached |= found
        waiting.extend(found)
    return reached


@cache
def _read(source: Path) -> tuple[bytes, set[Path]]:
    """Return a file's hash, and the files of this package that it imports at its top level."""
    text = source.read_bytes() if source.is_file() else b""
    modules = set()
    for module, names in _IMPORT.findall("\n" + text.decode()):
        modules.add(stem := _PACKAGE.joinpath(*module.split(".")))
        if stem.is_dir():
            # The names that are imported from a package may be modules themselves.
            modules.update(stem / name for name in re.findall(r"\w+", names))
    files = (stem / "__init__.py" for stem in modules), (Path(f"{stem}.py") for stem in modules)
    return hashlib.sha256(text).digest(), set(filter(Path.is_file, chain(*files)))
