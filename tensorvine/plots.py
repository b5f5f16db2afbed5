"""Plots of what a chart holds. They need matplotlib, from the `plots` extra."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from tensorvine.charts.vine.problem import to_band
from tensorvine.distributions import Cell, VineCRF, WordMask
from tensorvine.errors import UserError, is_size
from tensorvine.pictures.lettering import visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["band", "chart"]

_CELLS = {
    Cell.CLOSED: ("closed", "#e3e6ea"),
    Cell.PARTIAL: ("partly open", "#f0b849"),
    Cell.OPEN: ("open", "#24584a"),
}
_MOST_WORDS_WRITTEN = 80  # a longer sentence gets numbers on its axis
_MOST_CHART_WORDS = 2000
_INCHES_A_WORD = 0.3


def band(
    vine: VineCRF,
    words: Sequence[str] | None = None,
    *,
    sentence: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the probability of each head, by its distance, for one sentence of the batch.

    Each word's column sums to 1, with the root in the top row. Labels are summed over.

    Args:
        vine: The distribution whose marginals are plotted.
        words: The sentence's words, to write on the axis.
        sentence: Its index in the batch.
        ax: The axes to draw on. If left out, a new figure is made.
    """
    pyplot = _matplotlib("pyplot")
    if not isinstance(vine, VineCRF):
        raise ValueError(f"expected a VineCRF, got {type(vine).__name__}")
    _check_sentence(sentence, vine.batch_shape[0])
    frame = vine._frame._replace(dense=vine._inputs.given_dense)
    length = int(frame.lengths[sentence])
    _check_words(words, length, length)
    k = min(frame.k, length - 1)
    with torch.no_grad():
        arcs, root = (part[sentence, None] for part in vine.marginals)
        arcs = to_band(arcs, frame, k)[0, :length].reshape(length, 2 * k + 1, -1).sum(2)
        root = root[0, :length].reshape(length, -1).sum(1)
    offsets = np.arange(-k, k + 1)[:, None]
    heads = np.arange(length) + offsets
    values = np.ma.masked_all((2 * k + 3, length))
    no_arc = (heads < 0) | (heads >= length) | (offsets == 0)
    values[:-2] = np.ma.masked_where(no_arc, arcs.T.double().cpu().numpy())
    values[-1] = root.double().cpu().numpy()

    ax = ax or _new_axes(length, height=1.8 + 0.22 * min(len(values), 30))
    colours = pyplot.get_cmap("Greens").with_extremes(bad=_CELLS[Cell.CLOSED][1])
    extent = (0.5, length + 0.5, -k - 0.5, k + 2.5)
    image = ax.imshow(values, colours, vmin=0, vmax=1, origin="lower", extent=extent, aspect="auto")
    image.set_interpolation("nearest" if length < 500 else "antialiased")
    step = k // 9 + 1
    ticks = [offset for offset in range(-k, k + 1) if offset and offset % step == 0]
    ax.set_yticks([*ticks, k + 2], [*(f"{offset:+d}" for offset in ticks), "root"])
    ax.set_ylabel("head's position, from the word")
    ax.figure.colorbar(image, ax=ax, label="probability")
    _write_words(ax, words, length)
    return ax


def chart(
    mask: WordMask | Tensor,
    words: Sequence[str] | None = None,
    *,
    binarisation: str | None = None,
    sentence: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the open, partly open and closed cells of one sentence of the batch, as a pyramid.

    Args:
        mask: A `WordMask`, or a [batch, words, words] tensor of `Cell` values or of bool.
        words: The sentence's words. A mask knows no lengths, so without them padding is drawn too.
        binarisation: "left" or "right", which a `WordMask` needs.
        sentence: The sentence's index in the batch.
        ax: The axes to draw on. If left out, a new figure is made.
    """
    colors, patches = _matplotlib("colors"), _matplotlib("patches")
    cells = _cells(mask, words, binarisation, sentence).cpu().numpy()
    length = len(cells)
    # The cell of words i..j is a diamond over their middle, as high as they are many.
    first, last = np.indices((length + 1, length + 1))
    ax = ax or _new_axes(length, height=1.8 + 0.17 * min(length, 40))
    ax.pcolormesh(
        (first + last + 1) / 2,
        last - first + 1,
        np.ma.masked_where(np.tri(length, k=-1, dtype=bool), cells),
        cmap=colors.ListedColormap([colour for _, colour in _CELLS.values()]),
        vmin=-0.5,
        vmax=2.5,
        edgecolors="white" if length <= _MOST_WORDS_WRITTEN else "none",
        linewidth=0.4,
        rasterized=length > _MOST_WORDS_WRITTEN,
    )
    ax.set(xlim=(0.5, length + 0.5), ylim=(0, length + 1), ylabel="words in the span")
    ax.locator_params(axis="y", integer=True)
    ax.spines[["top", "right"]].set_visible(False)
    counts = np.bincount(cells[np.triu_indices(length)], minlength=len(Cell))
    keys = [
        patches.Patch(color=colour, label=f"{name}: {counts[cell]:,}")
        for cell, (name, colour) in reversed(_CELLS.items())
    ]
    ax.legend(handles=keys, loc="upper right", frameon=False)
    _write_words(ax, words, length)
    return ax


def _cells(
    mask: WordMask | Tensor, words: Sequence[str] | None, binarisation: str | None, sentence: int
) -> Int[Tensor, "first last"]:
    given = mask.begin if isinstance(mask, WordMask) else mask
    axes = 2 if isinstance(mask, WordMask) else 3
    if not isinstance(given, Tensor) or given.dim() != axes or given.shape[1] != given.shape[-1]:
        raise ValueError("expected a WordMask, or a tensor of shape [batch, words, words]")
    _check_sentence(sentence, len(given))
    _check_words(words, 1, given.shape[1])
    length = given.shape[1] if words is None else len(words)
    if not 1 <= length <= _MOST_CHART_WORDS:
        raise ValueError(f"expected a chart of 1 to {_MOST_CHART_WORDS} words, got {length}")
    if isinstance(mask, WordMask):
        if binarisation is None:
            raise ValueError('a WordMask needs its binarisation, "left" or "right"')
        return WordMask._make(part[sentence, None, :length] for part in mask).cells(binarisation)[0]
    cells = mask[sentence, :length, :length].triu()
    if cells.is_floating_point() or cells.min() < Cell.CLOSED or cells.max() > Cell.OPEN:
        raise ValueError("expected a mask of bool, or of the integers in `Cell`")
    return cells.long() * (Cell.OPEN if cells.dtype == torch.bool else 1)


def _check_sentence(sentence: int, batch: int) -> None:
    if not is_size(sentence, 0) or sentence >= batch:
        raise ValueError(f"expected sentence to be from 0 to {batch - 1}, got {sentence!r}")


def _check_words(words: Sequence[str] | None, least: int, most: int) -> None:
    if words is not None and (isinstance(words, str) or not least <= len(words) <= most):
        count = most if least == most else f"{least} to {most}"
        found = "a string" if isinstance(words, str) else len(words)
        raise ValueError(f"expected a list of {count} words, got {found}")


def _matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError:
        raise UserError('plots need matplotlib; in a clone, run: pip install ".[plots]"') from None


def _new_axes(length: int, height: float) -> "Axes":
    width = 2.5 + _INCHES_A_WORD * (length if length <= _MOST_WORDS_WRITTEN else 30)
    return _matplotlib("pyplot").subplots(figsize=(width, height), layout="constrained")[1]


def _write_words(ax: "Axes", words: Sequence[str] | None, length: int) -> None:
    if words is None or length > _MOST_WORDS_WRITTEN:
        ax.set_xlabel("word")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        return
    labels = [visible(word) for word in words]
    slanted: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    fonts = _fonts_for("".join(labels))
    ax.set_xticks(range(1, length + 1), labels, parse_math=False, family=fonts, **slanted)


def _fonts_for(text: str) -> list[str]:
    """List the user's fonts, and then installed ones for the characters that those lack."""
    fonts = _matplotlib("font_manager")
    families = list(_matplotlib("pyplot").rcParams["font.family"])
    usual = fonts.get_font(fonts.findfont(fonts.FontProperties()))
    lacking = set(map(ord, text)) - usual.get_charmap().keys()
    for entry in fonts.fontManager.ttflist:
        # Last Resort has a placeholder for every character.
        if not lacking or entry.style != "normal" or entry.name.startswith("Last Resort"):
            continue
        try:
            found = lacking & fonts.get_font(entry.fname).get_charmap().keys()
        except (OSError, RuntimeError):  # matplotlib's list outlives the fonts in it
            continue
        if found:
            families.append(entry.name)
            lacking -= found
    return families
