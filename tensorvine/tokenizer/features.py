"""Hashed features of units, for a whole text at once. Saved models depend on them."""

import unicodedata

import numpy as np
from jaxtyping import Int

from tensorvine.tokenizer.characters import CASED, Characters, Hashes, Indices
from tensorvine.tokenizer.units import PARAGRAPH, SPACE, Units, latest

# How often training hides each feature, in the order of `unit_features`.
DROPOUT = (0.0, 0.1, 0.3, 0.5, 0.25, 0.25, 0.25, 0.45, 0.45, 0.5, 0.5, 0.5, 0.5, 0.3, 0.3, 0.2)
_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)


def unit_features(units: Units, buckets: int) -> Int[np.ndarray, "units features"]:
    """0 stands for none. No feature looks past a paragraph's edge."""
    characters, starts, ends = _composed(units)
    hashes, sizes = characters.hashes, ends - starts
    gap = units.gaps * (units.gaps >= SPACE)
    gap_before, last = np.roll(gap, 1), gap == PARAGRAPH
    joined, joined_before = gap == 0, gap_before == 0

    def following(values: Hashes) -> Hashes:
        return np.roll(values, -1) * ~last

    def preceding(values: Hashes) -> Hashes:
        return np.roll(values * ~last, 1)

    word = hashes(starts, ends)
    shape = _mixed(characters.shapes[starts], characters.shapes[ends - 1], gap)
    letters = characters.kinds[starts] == CASED
    spaced = characters.unspaced[starts] == 0
    # Punctuation is itself here, and a word is its case.
    outline = _mixed(shape, word * (spaced & ~letters))

    # A chunk runs from space to space. Its ends and its punctuation give away addresses and dates.
    opens = ~(joined_before & spaced & np.roll(spaced, 1))
    first = latest(opens)
    chunk = opens.cumsum() - 1
    left, right = starts[first], ends[np.roll(opens, -1)][chunk]
    bits = np.uint64(1) << (_mixed(word * ~letters) % np.uint64(64))
    contents = np.bitwise_or.reduceat(bits, np.flatnonzero(opens))[chunk]
    several = right - left > sizes

    columns = (
        (_mixed(shape, gap_before, np.minimum(sizes, 5)), True),
        (_mixed(preceding(outline), outline, following(outline)), True),
        (word, True),
        (_mixed(word, shape), True),
        (hashes(starts, np.minimum(starts + 3, ends)), sizes > 3),
        (hashes(np.maximum(ends - 3, starts), ends), sizes > 3),
        (hashes(np.maximum(ends - 2, starts), ends), sizes > 2),
        (_mixed(word, following(word)), joined),
        (_mixed(preceding(word), word), joined_before),
        (_mixed(following(word)), joined),
        (_mixed(preceding(word)), joined_before),
        (hashes(left, ends), ~opens & (ends - left < 12)),
        (hashes(ends, right), (ends < right) & (right - ends < 8)),
        (hashes(left, np.minimum(left + 4, right)), right - left > sizes + 4),
        (hashes(np.maximum(right - 4, left), right), right - left > sizes + 4),
        (contents, several),
    )
    features = np.empty((len(starts), len(columns)), np.int32)
    for index, (values, present) in enumerate(columns):
        high = _mixed(values + np.uint64(index << 40)) >> _HALF
        features[:, index] = ((high * np.uint64(buckets - 1) >> _HALF) + np.uint64(1)) * present
    return features


def _mixed(*columns: np.ndarray) -> Hashes:
    total = np.ones(len(columns[0]), np.uint64)
    for column in columns:
        total = (total + column.astype(np.uint64, copy=False)) * _MULTIPLIER
        total ^= total >> _HALF
    return total


def _composed(units: Units) -> tuple[Characters, Indices, Indices]:
    """Respell the units in NFC, as a treebank has them."""
    if unicodedata.is_normalized("NFC", units.text):
        return units.characters, units.starts, units.ends
    spans = zip(units.starts.tolist(), units.ends.tolist(), strict=True)
    forms = [unicodedata.normalize("NFC", units.text[start:end]) for start, end in spans]
    sizes = np.array(list(map(len, forms)))
    return Characters("".join(forms)), sizes.cumsum() - sizes, sizes.cumsum()
