"""The error for a mistake that the user can mend, and checks that every layer needs."""

import re
from typing import Any

# The wordings of torch on Linux and macOS, on Windows, on CUDA and MPS, of Metal for one large
# tensor, of cuBLAS and cuDNN, and of the C++ libraries of GCC or Clang and of Microsoft.
_NO_MEMORY = (
    "allocate memory|not enough memory|out of memory|Invalid buffer size|_ALLOC(ATION)?_FAILED"
    "|bad_alloc|bad allocation"
)


class UserError(ValueError):
    """Bad input, a bad setting or a bad model. Commands print it as one line and exit with 2.

    Args:
        problem: What is wrong.
        source: The file that it is in, if any.
        line: The line of that file, from 1.

    Example:
        >>> print(UserError("FORM is empty", "dev.conllu", 7))
        dev.conllu:7: FORM is empty
    """

    def __init__(self, problem: str, source: object = None, line: int | None = None) -> None:
        place = "" if source is None else f"{source}: " if line is None else f"{source}:{line}: "
        super().__init__(place + problem)


def is_out_of_memory(error: Exception) -> bool:
    """Return whether memory ran out. Torch says so only in the text of a `RuntimeError`."""
    if isinstance(error, RuntimeError):
        return bool(re.search(_NO_MEMORY, str(error)))
    return isinstance(error, MemoryError)


def is_size(value: Any, least: int) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and value >= least


def checked_size(name: str, value: Any, least: int) -> int:
    if not is_size(value, least):
        raise ValueError(f"expected {name} to be an integer of at least {least}, got {value!r}")
    return int(value)
