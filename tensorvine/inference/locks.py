"""Keeps two commands from writing one folder at once.

The lock is the operating system's, on an open file, so it ends with its process however that dies.
"""

import errno
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tensorvine.errors import UserError

LOCK = ".tensorvine.lock"

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locked(folder: Path, work: str) -> Iterator[None]:
    """Hold a folder, or raise `UserError` if another process does. Nothing is left behind."""
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    descriptor = _acquire(folder, work)
    try:
        yield
    finally:
        if descriptor is not None:
            _release(descriptor, folder / LOCK)
        for path in made:
            with suppress(OSError):  # only an empty folder goes
                path.rmdir()


def _acquire(folder: Path, work: str) -> int | None:
    """Return the locked file's descriptor, or None where no lock can be had."""
    while True:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            # A folder that cannot be written needs no lock, and the first write will say so.
            if os.path.isdir(folder) and os.access(folder, os.W_OK):  # noqa: PTH112 (never raises)
                _warn(folder, error)
            return None
        try:
            _lock(descriptor)
            # The last holder may have removed this file just before it let go.
            if os.path.samestat(os.fstat(descriptor), (folder / LOCK).stat()):
                return descriptor
        except FileNotFoundError:
            pass
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                advice = "wait for it to end, or name another folder"
                raise UserError(f"another process is {work} here; {advice}", folder) from None
            with suppress(OSError):
                (folder / LOCK).unlink()
            _warn(folder, error)
            return None
        os.close(descriptor)


def _release(descriptor: int, path: Path) -> None:
    """Remove the file while it is still locked, except on Windows, which cannot."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)


def _warn(folder: Path, error: OSError) -> None:
    problem = f"{folder} cannot be locked ({error.strerror})"
    warnings.warn(f"{problem}, so do not let another command write there", stacklevel=1)
