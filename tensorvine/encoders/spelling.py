"""What a word's spelling says of it. Saved models depend on these, so they must not change."""

import re

_REPEATS = re.compile(r"(.)\1+", re.DOTALL)


def shape(word: str) -> str:
    """Aa0 for Bmp12: the kinds of its characters, without repeats."""
    if word.isalpha() and word.islower():
        return "a"
    kinds = (
        "A" if c.isupper() else "a" if c.isalpha() else "0" if c.isdigit() else c for c in word
    )
    return _REPEATS.sub(r"\1", "".join(kinds))[:6]
