"""Hashed features of units, for a whole text at once. Saved models depend on them."""

import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from tensorvine.tokenizer.characters import CASED, DIGIT, Characters, Hashes, Indices
from tensorvine.tokenizer.lexicon import WordClasses
from tensorvine.tokenizer.units import PARAGRAPH, SPACE, Flags, Units, after, before, latest

# How often training hides each feature, in the order of `unit_features`.
DROPOUT = (0.0, 0.1, 0.3, 0.5, 0.25, 0.25, 0.25, 0.45, 0.45, 0.5, 0.5, 0.5, 0.5, 0.3, 0.3, 0.2)
LEXICON_DROPOUT = (0.05, 0.1, 0.1)
# The features of a lexicon's classes have this many rows to themselves, after the others.
LEXICON_BUCKETS = 2048
_MULTIPLIER = np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)


def unit_features(
    units: Units, buckets: int, lexicon: WordClasses | None
) -> Int[np.ndarray, "units features"]:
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

    columns: Sequence[tuple[Hashes, Flags | bool]] = (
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
    features = _hashed(columns, 1, buckets - 1)
    if lexicon is None:
        return features

    capital = characters.capitals(starts)
    classes = np.zeros(len(starts), np.uint64)
    classes[letters] = lexicon.classes(word[letters], capital[letters])
    # One of few values: a word's class and case, a digit, a period, or any other mark.
    period = characters.plain[starts] == ord(".")
    digit = characters.kinds[starts] == DIGIT
    sort = np.where(letters, 4 + 2 * classes + capital, 1 + period + 2 * digit).astype(np.uint64)
    size = np.minimum(sizes, 7) * letters
    dotted = joined & after(period)
    sequel = _mixed(following(sort), joined)
    spelling = _mixed(sort, size, dotted, characters.shapes[ends - 1])
    columns = (
        (np.where(period, _mixed(before(spelling)), spelling), letters | (period & before(dotted))),
        (
            np.where(dotted, _mixed(sort, after(sequel)), _mixed(before(sort), sequel, period)),
            dotted | period,
        ),
        (_mixed(sort, following(sort)), after(capital) & ~joined & ~period),
    )
    return np.hstack([features, _hashed(columns, buckets, LEXICON_BUCKETS)])


def _hashed(
    columns: Sequence[tuple[Hashes, Flags | bool]], first: int, buckets: int
) -> Int[np.ndarray, "units features"]:
    features = np.empty((len(columns[0][0]), len(columns)), np.int32)
    for index, (values, present) in enumerate(columns):
        high = _mixed(values + np.uint64(index << 40)) >> _HALF
        features[:, index] = ((high * np.uint64(buckets) >> _HALF) + np.uint64(first)) * present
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
    text = units.characters.text
    spans = zip(units.starts.tolist(), units.ends.tolist(), strict=True)
    forms = [unicodedata.normalize("NFC", text[start:end]) for start, end in spans]
    sizes = np.array(list(map(len, forms)))
    return Characters("".join(forms)), sizes.cumsum() - sizes, sizes.cumsum()
