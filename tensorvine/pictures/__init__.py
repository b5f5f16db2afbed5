"""Draws sentences as SVG or as one HTML page. Nothing here imports torch or matplotlib."""

from collections.abc import Iterable, Iterator
from io import BytesIO
from itertools import zip_longest

from tensorvine.errors import UserError
from tensorvine.pictures.figures import Figure, figure
from tensorvine.pictures.pages import write_html, write_svg
from tensorvine.treebank import Sentence

__all__ = ["to_html", "to_svg"]

Sentences = Sentence | Iterable[Sentence]


def to_svg(sentences: Sentences, gold: Sentences | None = None) -> str:
    """Return one SVG picture, with each sentence under the last.

    Args:
        sentences: A `Sentence`, or several.
        gold: The gold sentence for each. Differences from it are marked.

    Example:
        >>> import tensorvine as tv
        >>> to_svg(tv.Sentence([tv.Word("Hello", head=0)])).startswith("<svg")
        True
    """
    write_svg(_figures(sentences, gold), stream := BytesIO())
    return stream.getvalue().decode()


def to_html(sentences: Sentences, gold: Sentences | None = None, *, title: str = "Parses") -> str:
    """Return a self-contained HTML page, in which a long sentence scrolls by itself.

    Args:
        sentences: A `Sentence`, or several.
        gold: The gold sentence for each. Differences from it are marked.
        title: The page's title and heading.

    Example:
        >>> import tensorvine as tv
        >>> "<h1>Dev</h1>" in to_html(tv.Sentence([tv.Word("Hello", head=0)]), title="Dev")
        True
    """
    write_html(_figures(sentences, gold), stream := BytesIO(), title)
    return stream.getvalue().decode()


def _figures(sentences: Sentences, gold: Sentences | None) -> Iterator[Figure]:
    sides = [_each(sentences)] if gold is None else [_each(sentences), _each(gold)]
    for number, pair in enumerate(zip_longest(*sides), start=1):
        if any(sentence is None for sentence in pair):
            raise UserError(f"expected as many gold sentences as others: {number} has no match")
        yield figure(number, *pair)


def _each(given: Sentences) -> Iterator[Sentence]:
    several = isinstance(given, Iterable) and not isinstance(given, Sentence)
    for sentence in given if several else [given]:
        if not isinstance(sentence, Sentence):
            raise UserError(f"expected a `Sentence` or several, not {type(sentence).__name__}")
        yield sentence
