"""Draws a phrase tree over its words. If the gold tree differs, it hangs under them."""

from collections.abc import Collection, Sequence
from itertools import accumulate

from tensorvine.pictures import differences, lettering
from tensorvine.pictures.canvas import PHRASE, TAG, WORD, Canvas, Ink, Picture
from tensorvine.treebank import Phrase, Sentence
from tensorvine.treebank.phrases import families

_TOP = "TOP"
_LEVEL_HEIGHT, _TAG_HEIGHT, _WORD_GAP, _STEM = 32, 20, 10, 15


def draw(sentence: Sentence, gold: Sentence | None) -> tuple[Picture, int]:
    """Return the picture, and the number of phrases and tags that differ from gold."""
    phrases, tags = _phrases(sentence), [word.xpos for word in sentence.words]
    gold_phrases = phrases if gold is None else _phrases(gold)
    gold_tags = tags if gold is None else [word.xpos for word in gold.words]
    wrong = differences.unmatched(phrases, gold_phrases)
    missed = differences.unmatched(gold_phrases, phrases)
    retagged = differences.corrected_tags(tags, gold_tags)

    room = [
        max(WORD.width(form), TAG.width(tag), TAG.width(gold_tag))
        for form, tag, gold_tag in zip(sentence.forms, tags, gold_tags, strict=True)
    ]
    for label, first, last in [*phrases, *gold_phrases]:
        # A label over several words stands at least 3/4 of an outer word's room from that edge.
        needed = PHRASE.width(label) * (1 if first == last else 2 / 3)
        room[first], room[last] = max(room[first], needed), max(room[last], needed)
    starts = list(accumulate((each + _WORD_GAP for each in room), initial=0.0))
    middles = [start + each / 2 for start, each in zip(starts, room, strict=False)]

    canvas = Canvas(starts[-1] - _WORD_GAP, mirrored=lettering.right_to_left(sentence.forms))
    for at, (x, form) in enumerate(zip(middles, sentence.forms, strict=True)):
        canvas.text(x, 0, form, WORD, Ink.WORD)
        canvas.text(x, -_TAG_HEIGHT, tags[at], TAG, Ink.WRONG if at in retagged else Ink.QUIET)
        if at in retagged or wrong or missed:
            ink = Ink.GOLD if at in retagged else Ink.QUIET
            canvas.text(x, _TAG_HEIGHT, gold_tags[at], TAG, ink)
    _draw_side(canvas, phrases, middles, wrong, away=-1)
    if wrong or missed:
        _draw_side(canvas, gold_phrases, middles, missed, away=1)
    return canvas.picture(), len(wrong) + len(missed) + len(retagged)


def _phrases(sentence: Sentence) -> list[Phrase]:
    sentence.to_brackets()  # refuses phrases that do not nest
    return sentence.known_phrases()


def _draw_side(
    canvas: Canvas,
    phrases: Sequence[Phrase],
    middles: Sequence[float],
    marked: Collection[int],
    *,
    away: int,
) -> None:
    """Draw each phrase as a bracket over its children, just clear of the highest."""
    plain, mark = (Ink.PLAIN, Ink.WRONG) if away < 0 else (Ink.QUIET, Ink.GOLD)
    words = len(middles)
    places = {word: (x, away * _TAG_HEIGHT) for word, x in enumerate(middles)}
    for _, node, children in families(phrases, words):
        if node < 0 and len(children) == 1:
            break
        ink = mark if node - words in marked else plain
        under = [places.pop(child) for child in children]
        (left, _), (right, _) = under[0], under[-1]
        x, y = (left + right) / 2, away * (max(abs(y) for _, y in under) + _LEVEL_HEIGHT)
        bar = y - away * _STEM
        canvas.line("branch", [under[0], (left, bar), (x, bar), (x, y)], ink)
        if len(under) > 1:
            canvas.line("branch", [under[-1], (right, bar), (x, bar)], ink)
        for child in under[1:-1]:
            canvas.line("branch", [child, (child[0], bar)], ink)
        canvas.text(x, y, _TOP if node < 0 else phrases[node - words].label, PHRASE, ink)
        places[node] = x, y
