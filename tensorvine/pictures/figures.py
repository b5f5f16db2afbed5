"""Makes one sentence's figure, and the caption and legend that explain it."""

import re
from enum import Flag, auto
from functools import reduce
from typing import NamedTuple

from tensorvine.pictures import arcs, lettering, trees
from tensorvine.pictures.canvas import NOTE, RELATION, Canvas, Ink, Picture, stacked
from tensorvine.pictures.differences import check_comparable
from tensorvine.treebank import Sentence
from tensorvine.treebank.surface import spelled, written_tokens

_NOTE = re.compile(r"#\s*(sent_id|rank|log_probability)\s*=\s*(.*)")

_LEGEND_WIDTH = 325


class LegendKey(Flag):
    DIFFERENCES = auto()
    PROBABILITIES = auto()
    UNKNOWN = auto()


class Figure(NamedTuple):
    picture: Picture
    number: int
    caption: str
    text: str
    right_to_left: bool
    keys: LegendKey


def figure(number: int, sentence: Sentence, gold: Sentence | None = None) -> Figure:
    """Draw a sentence. One that has both phrases and heads gets both pictures."""
    if not sentence.words:
        raise sentence.error("a sentence with no words cannot be drawn")
    if gold is not None:
        check_comparable(sentence, gold)
    drawn, keys = [], LegendKey(0) if gold is None else LegendKey.DIFFERENCES
    if sentence.phrases is not None:
        drawn.append(trees.draw(sentence, gold if gold and gold.phrases is not None else None))
    if sentence.phrases is None or any(head is not None for head in sentence.heads):
        drawn.append(arcs.draw(sentence, gold))
        if any(chance is not None for chance in arcs.probabilities(sentence)):
            keys |= LegendKey.PROBABILITIES
        if None in sentence.heads:
            keys |= LegendKey.UNKNOWN
    pictures, counts = zip(*drawn, strict=True)

    notes = [str(number)]
    for found in filter(None, (_NOTE.match(line) for _, line in sentence.other_lines)):
        if found[1] != "sent_id":
            notes.append(f"{found[1].replace('_', ' ')} {found[2]}")
        elif found[2] != str(number):
            notes.append(found[2])
    if gold is not None:
        notes.append(f"{sum(counts) or 'no'} difference{'s' * (sum(counts) != 1)}")
    text, turned = spelled(written_tokens(sentence)), lettering.right_to_left(sentence.forms)
    return Figure(reduce(stacked, pictures), number, " · ".join(notes), text.strip(), turned, keys)


def legend(keys: LegendKey) -> Picture:
    """Draw a row for each key."""
    if not keys:
        return Picture("", 0, 0)
    canvas = Canvas(_LEGEND_WIDTH)
    for row, key in enumerate(keys):
        y = 22 * row
        if key == LegendKey.DIFFERENCES:
            for x, ink, meaning in [(0, Ink.WRONG, "not in gold"), (150, Ink.GOLD, "gold, below")]:
                canvas.line("key", [(x, y), (x + 130, y)], ink)
                canvas.text(x + 65, y, meaning, RELATION._replace(name="key"), ink)
        elif key == LegendKey.PROBABILITIES:
            canvas.note(0, y, "probability of the head")
            for x, chance in [(150, 0.1), (215, 0.5), (280, 1)]:
                canvas.arrow(x, x + 24, y + 7, y - 7, Ink.PLAIN, chance, name="key")
                canvas.note(x + 32, y, str(chance))
        else:
            canvas.note(0, y, "? marks a word whose head is unknown")
    return canvas.picture()


def caption(text: str) -> Picture:
    canvas = Canvas(NOTE.width(text))
    canvas.note(0, 0, text)
    shapes, width, height = canvas.picture()
    return Picture(shapes, width, height - 10)  # nearer to its own sentence than to the last
