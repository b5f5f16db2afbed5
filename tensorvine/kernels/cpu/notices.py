"""What a process tells its user about compiling. It says each thing once."""

import logging
import sys
import warnings
from contextlib import suppress
from typing import Any

LOGGER = logging.getLogger("tensorvine")
_COMPILING = "compiling kernels for this CPU; each takes up to a minute, on its first use only"

_said: set[str] = set()


def announce_compiling() -> None:
    """Log that a wait has begun, and say so on the terminal unless the log shows it there."""
    if not _is_first("compiling"):
        return
    LOGGER.info(_COMPILING)
    if _is_terminal(sys.stderr) and LOGGER.level <= logging.INFO and not _logs_to_terminal():
        # While rich draws a bar, it stands in for `sys.stderr` and puts whole lines above the bar.
        with suppress(OSError):
            sys.stderr.write(f"tensorvine: {_COMPILING}\n")


def warn_of_no_cache(reason: str) -> None:
    if not _is_first("no cache"):
        return
    message = (
        f"compiled kernels cannot be saved, so each process will compile them again ({reason}); "
        "set NUMBA_CACHE_DIR to a writable folder with free space"
    )
    try:
        warnings.warn(message, stacklevel=1)
    except UserWarning:
        # The job goes on even where warnings are errors.
        LOGGER.warning(message)


def _is_first(topic: str) -> bool:
    first = topic not in _said
    _said.add(topic)
    return first


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(getattr(stream, "rich_proxied_file", stream).isatty())
    except (AttributeError, ValueError):  # the stream is None, or closed
        return False


def _logs_to_terminal() -> bool:
    """Return whether the log may show a notice there. A handler of an unknown kind is trusted."""
    handlers = LOGGER.handlers + (logging.root.handlers if LOGGER.propagate else [])
    return LOGGER.isEnabledFor(logging.INFO) and any(
        not isinstance(handler, logging.StreamHandler) or _is_terminal(handler.stream)
        for handler in handlers
        if handler.level <= logging.INFO and not isinstance(handler, logging.NullHandler)
    )
