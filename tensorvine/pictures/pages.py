"""Puts figures together as an SVG file, an HTML page or a notebook's output."""

import shutil
from collections.abc import Iterable
from itertools import chain, islice
from tempfile import SpooledTemporaryFile
from typing import BinaryIO

from tensorvine.errors import UserError
from tensorvine.pictures.canvas import as_svg, moved_down, stacked, svg_opening
from tensorvine.pictures.figures import Figure, LegendKey, caption, figure, legend
from tensorvine.pictures.lettering import escaped
from tensorvine.treebank import Sentence

# The size and the legend come first in a file but are known last. So the figures are buffered,
# on disk once they pass this many bytes.
_HELD_IN_MEMORY = 1 << 24

_OPENING = """<!DOCTYPE html>
<html>
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ margin: 24px; background: #f3f4f6; color: #1f2328; overflow-wrap: anywhere;
  font: 15px/1.5 Helvetica, Arial, sans-serif; }}
h1 {{ font-size: 20px; }}
svg {{ display: block; }}
figure {{ margin: 16px 0; border-radius: 6px; background: #fff; content-visibility: auto; }}
figcaption {{ padding: 10px 12px 0; }}
figcaption a {{ color: #656d76; font-size: 12px; text-decoration: none; }}
figcaption p {{ margin: 0; }}
figure div {{ overflow-x: auto; }}
@media print {{ svg {{ max-width: 100%; height: auto; }} figure {{ break-inside: avoid; }} }}
</style>
</head>
<body>
<h1>{title}</h1>
"""


def write_svg(figures: Iterable[Figure], stream: BinaryIO) -> None:
    """Write the figures one under another, with captions if there are several."""
    figures = iter(figures)
    first, keys, width, height = list(islice(figures, 2)), LegendKey(0), 0, 0
    with SpooledTemporaryFile(_HELD_IN_MEMORY) as held:
        for each in chain(first, figures):
            picture = each.picture
            if len(first) > 1:
                picture = stacked(caption(each.caption), picture)
            held.write(moved_down(picture, height).encode())
            keys |= each.keys
            width, height = max(width, picture.width), height + picture.height
        key = legend(keys)
        opening = svg_opening(max(width, key.width), height + key.height)
        stream.write(f'{opening}{key.shapes}<g transform="translate(0 {key.height})">\n'.encode())
        held.seek(0)
        shutil.copyfileobj(held, stream)
    stream.write(b"</g>\n</svg>\n")


def write_html(figures: Iterable[Figure], stream: BinaryIO, title: str) -> None:
    keys = LegendKey(0)
    with SpooledTemporaryFile(_HELD_IN_MEMORY) as held:
        for each in figures:
            held.write(_in_html(each).encode())
            keys |= each.keys
        stream.write(_OPENING.format(title=escaped(title)).encode())
        if keys:
            stream.write(f"<header>{as_svg(legend(keys))}</header>\n".encode())
        held.seek(0)
        shutil.copyfileobj(held, stream)
    stream.write(b"</body>\n</html>\n")


def _in_html(each: Figure) -> str:
    # A browser lays out only the figures in view, and takes this height for the others.
    size, name = f"contain-intrinsic-height: auto {each.picture.height + 55}px", f"s{each.number}"
    direction = _direction(each)
    return (
        f'<figure id="{name}" style="{size}">\n'
        f'<figcaption><a href="#{name}">{escaped(each.caption)}</a>'
        f"<p {direction}>{escaped(each.text)}</p></figcaption>\n"
        f"<div {direction}>{as_svg(each.picture)}</div>\n</figure>\n"
    )


def _direction(each: Figure) -> str:
    return f'dir="{"rtl" if each.right_to_left else "ltr"}"'


def for_notebook(sentence: Sentence) -> dict[str, str]:
    """Draw a sentence as "svg" and as "html", where a long one scrolls and does not shrink."""
    try:
        drawn = figure(1, sentence)
    except UserError:
        return {}  # the notebook shows its `repr`, in which the fault can be found
    svg = as_svg(drawn.picture)
    # The classes keep MathJax from reading the words between two dollar signs.
    frame = f'class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto" {_direction(drawn)}'
    inner = f'<div style="width: {drawn.picture.width}px">{svg}</div>'
    return {"svg": svg, "html": f"<div {frame}>{inner}</div>"}
