"""Draws a dependency tree as arcs over its words, with the gold arcs that differ under them."""

import math
import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from tensorvine.pictures import differences, lettering
from tensorvine.pictures.canvas import RELATION, TAG, WORD, Canvas, Ink, Picture
from tensorvine.treebank import Sentence

_PROBABILITY = re.compile(r"(?:^|\|)HeadProb=([^|]*)")
_SURE = 0.95  # a lower probability is written beside the relation
_LEVEL_HEIGHT, _ROW_HEIGHT, _WORD_GAP, _FOOT_GAP, _CORNER = 21, 17, 10, 8, 7

# Crossing arcs look this far for a free level before they take a new one, which bounds the work.
_LEVELS_TRIED = 32


@dataclass(slots=True)
class _DrawnArc:
    """An arc's layout. Words count from 0, and a root or a word with no head is its own head."""

    head: int
    dependent: int
    label: str
    tip: str
    known: bool
    strength: float
    ink: Ink = Ink.PLAIN
    label_ink: Ink = Ink.PLAIN
    level: int = 0
    # How far from the middle of its word each foot stands.
    head_offset: float = 0
    dependent_offset: float = 0

    def feet(self) -> list[tuple[int, float]]:
        """Return the word and offset of each end, the left one first."""
        return sorted([(self.head, self.head_offset), (self.dependent, self.dependent_offset)])


def probabilities(sentence: Sentence) -> list[float | None]:
    found: list[float | None] = [None] * len(sentence)
    for at, word in enumerate(sentence.words):
        if written := _PROBABILITY.search(word.misc):
            try:
                found[at] = value = float(written[1])
            except ValueError:
                value = math.nan
            # A sum of rounded marginals may be just over 1.
            if not 0 <= value <= 1.01:
                problem = f"expected HeadProb to be from 0 to 1, found {written[1][:20]!r}"
                raise sentence.error(problem, at)
    return found


def draw(sentence: Sentence, gold: Sentence | None) -> tuple[Picture, int]:
    """Return the picture, and the number of arcs and tags that differ from gold."""
    # Some treebanks have only XPOS.
    column = "upos" if any(word.upos != "_" for word in sentence.words) else "xpos"
    tags = [getattr(word, column) for word in sentence.words]
    above, below, gold_tags = _arcs(sentence), [], {}
    if gold is not None:
        gold_tags = differences.corrected_tags(tags, [getattr(w, column) for w in gold.words])
        for arc, right, *pair in zip(above, _arcs(gold), sentence.words, gold.words, strict=True):
            if differences.wrong_arc(*pair):
                arc.label_ink = Ink.WRONG
                arc.ink = Ink.WRONG if differences.wrong_head(*pair) else Ink.PLAIN
                right.ink = right.label_ink = Ink.GOLD
                below.append(right)

    room = [
        max(WORD.width(form), TAG.width(tag), TAG.width(gold_tags.get(at, "")))
        for at, (form, tag) in enumerate(zip(sentence.forms, tags, strict=True))
    ]
    for side in (above, below):
        _arrange(side, room)
    middles = _middles(room, above + below)
    mirrored = lettering.right_to_left(sentence.forms)
    canvas = Canvas(middles[-1] + room[-1] / 2, mirrored=mirrored)
    for at, (x, form, tag) in enumerate(zip(middles, sentence.forms, tags, strict=True)):
        canvas.text(x, 0, form, WORD, Ink.WORD)
        if tag != "_":
            canvas.text(x, 3 + _ROW_HEIGHT, tag, TAG, Ink.WRONG if at in gold_tags else Ink.QUIET)
        if at in gold_tags:
            canvas.text(x, 3 + 2 * _ROW_HEIGHT, gold_tags[at], TAG, Ink.GOLD)
    _draw_side(canvas, above, middles, foot=-14, away=-1)
    _draw_side(canvas, below, middles, foot=14 + _ROW_HEIGHT * (1 + bool(gold_tags)), away=1)
    return canvas.picture(), len(below) + len(gold_tags)


def _arcs(sentence: Sentence) -> list[_DrawnArc]:
    arcs = []
    for at, (word, chance) in enumerate(zip(sentence.words, probabilities(sentence), strict=True)):
        if word.head is None:
            tip = "the head is unknown"
            arcs.append(_DrawnArc(at, at, "?", tip, False, 1, label_ink=Ink.QUIET))
            continue
        if word.head == at + 1 or word.head not in range(len(sentence) + 1):
            problem = f"expected HEAD to be 0 or another word's number, found {word.head!r}"
            raise sentence.error(problem, at)
        head = word.head - 1 if word.head else at
        label = word.deprel if word.deprel != "_" else "" if word.head else "root"
        tip = f"{sentence.words[head].form if word.head else 'root'} → {word.form}"
        if chance is not None:
            tip += f", probability {chance:.4f}"
            label = f"{label} {chance:.2f}".lstrip() if chance < _SURE else label
        arcs.append(_DrawnArc(head, at, label, tip, True, 1 if chance is None else chance))
    return arcs


def _arrange(arcs: Sequence[_DrawnArc], room: list[float]) -> None:
    """Set the levels and feet of the arcs on one side, and widen the words to hold them."""
    spanning = [arc for arc in arcs if arc.head != arc.dependent]
    heights = levels([(min(a.head, a.dependent), max(a.head, a.dependent)) for a in spanning])
    for arc, level in zip(spanning, heights, strict=True):
        arc.level = level
    top = max(heights, default=0) + 1
    touching: list[list[tuple[int, _DrawnArc]]] = [[] for _ in room]
    for arc in arcs:
        if arc.head == arc.dependent:
            arc.level = top if arc.known else 0
        # At each word the lower arcs stand further out, so that nested arcs never cross.
        for word, other in {arc.head: arc.dependent, arc.dependent: arc.head}.items():
            side = (other > word) - (other < word)
            touching[word].append((side * (top - arc.level), arc))

    for word, feet in enumerate(touching):
        room[word] = max(room[word], len(feet) * _FOOT_GAP)
        for place, (_, arc) in enumerate(sorted(feet, key=lambda foot: foot[0])):
            offset = (place - (len(feet) - 1) / 2) * _FOOT_GAP
            if word == arc.head:
                arc.head_offset = offset
            if word == arc.dependent:
                arc.dependent_offset = offset
            if arc.head == arc.dependent:
                room[word] = max(room[word], 2 * abs(offset) + RELATION.width(arc.label))


def _middles(room: Sequence[float], arcs: Sequence[_DrawnArc]) -> list[float]:
    """Place each word as near to the previous one as the labels of its arcs allow."""
    distances: list[list[tuple[int, float]]] = [[] for _ in room]
    for arc in arcs:
        (left, left_offset), (right, right_offset) = arc.feet()
        if left < right:
            length = RELATION.width(arc.label) + 2 * _CORNER
            distances[right].append((left, left_offset + length - right_offset))
    middles = [room[0] / 2]
    for word in range(1, len(room)):
        beside = middles[-1] + (room[word - 1] + room[word]) / 2 + _WORD_GAP
        middles.append(max([beside, *(middles[left] + least for left, least in distances[word])]))
    return middles


def _draw_side(
    canvas: Canvas, arcs: Sequence[_DrawnArc], middles: Sequence[float], *, foot: float, away: int
) -> None:
    for arc in arcs:
        start = middles[arc.head] + arc.head_offset
        end = middles[arc.dependent] + arc.dependent_offset
        crest = foot + away * (3 + arc.level * _LEVEL_HEIGHT if arc.known else 6)
        if arc.known:
            origin = None if arc.head == arc.dependent else start
            canvas.arrow(origin, end, foot, crest, arc.ink, arc.strength)
        if arc.label:
            canvas.text((start + end) / 2, crest, arc.label, RELATION, arc.label_ink, arc.tip)


def levels(spans: Sequence[tuple[int, int]]) -> list[int]:
    """Give each span a height from 1, above those inside it and apart from those it crosses."""
    found = [0] * len(spans)
    taken_until = [0]  # for each level, the right end of its latest span
    # heights[i] is the highest level of a span that starts at lefts[i] or later.
    lefts: list[int] = []
    heights: list[int] = []
    for index in sorted(range(len(spans)), key=lambda at: (spans[at][1], -spans[at][0])):
        left, right = spans[index]
        inside = bisect_left(lefts, left)
        lowest = 1 + (heights[inside] if inside < len(lefts) else 0)
        tried = range(lowest, min(lowest + _LEVELS_TRIED, len(taken_until)))
        level = next((free for free in tried if taken_until[free] <= left), len(taken_until))
        taken_until[level : level + 1] = [right]
        found[index] = level

        start, end = inside, inside + (lefts[inside : inside + 1] == [left])
        while start and heights[start - 1] <= level:
            start -= 1
        lefts[start:end], heights[start:end] = [left], [level]
    return found
