"""The error for a mistake that the user can mend, and checks that every layer needs."""

import re
from typing import Any


class UserError(ValueError):
    """Bad input, a bad setting or a bad model. Commands print it as one line and exit with 2."""

    def __init__(self, problem: str, source: object = None, line: int | None = None) -> None:
        place = "" if source is None else f"{source}: " if line is None else f"{source}:{line}: "
        super().__init__(place + problem)


def is_out_of_memory(error: Exception) -> bool:
    """Torch tells of it only in a `RuntimeError`'s words."""
    said = isinstance(error, RuntimeError) and re.search(
        "allocate memory|out of memory", str(error)
    )
    return isinstance(error, MemoryError) or bool(said)


def is_size(value: Any, least: int) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and value >= least


def checked_size(name: str, value: Any, least: int) -> int:
    if not is_size(value, least):
        raise ValueError(f"expected {name} to be an integer of at least {least}, got {value!r}")
    return int(value)
