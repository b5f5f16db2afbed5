"""One sentence's picture, with its caption and what the legend must explain of it."""

import re
from functools import reduce
from typing import NamedTuple

from tensorvine.pictures import arcs, lettering, trees
from tensorvine.pictures.canvas import Picture, stacked
from tensorvine.pictures.differences import check_comparable
from tensorvine.pictures.legend import Key
from tensorvine.treebank import Sentence
from tensorvine.treebank.surface import spelled, written_tokens

_NOTE = re.compile(r"#\s*(sent_id|rank|log_probability)\s*=\s*(.*)")


class Figure(NamedTuple):
    picture: Picture
    number: int
    caption: str
    text: str
    right_to_left: bool
    keys: Key


def figure(number: int, sentence: Sentence, gold: Sentence | None = None) -> Figure:
    """A sentence with both phrases and heads gets both pictures."""
    if not sentence.words:
        raise sentence.error("a sentence with no words cannot be drawn")
    if gold is not None:
        check_comparable(sentence, gold)
    drawn, keys = [], Key(0) if gold is None else Key.DIFFERENCES
    if sentence.phrases is not None:
        drawn.append(trees.draw(sentence, gold if gold and gold.phrases is not None else None))
    if sentence.phrases is None or any(head is not None for head in sentence.heads):
        drawn.append(arcs.draw(sentence, gold))
        if any(chance is not None for chance in arcs.probabilities(sentence)):
            keys |= Key.PROBABILITIES
        if None in sentence.heads:
            keys |= Key.UNKNOWN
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
