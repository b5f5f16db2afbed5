"""The check of an argument that counts something."""

from typing import Any


def is_size(value: Any, least: int) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and value >= least


def checked_size(name: str, value: Any, least: int) -> int:
    if not is_size(value, least):
        raise ValueError(f"expected {name} to be an integer of at least {least}, got {value!r}")
    return int(value)
