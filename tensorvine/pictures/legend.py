"""Says what the marks in some pictures mean."""

from enum import Flag, auto

from tensorvine.pictures.canvas import NOTE, RELATION, Canvas, Ink, Picture


class Key(Flag):
    DIFFERENCES = auto()
    PROBABILITIES = auto()
    UNKNOWN = auto()


_WIDTH = 325


def legend(keys: Key) -> Picture:
    """A row for each key."""
    if not keys:
        return Picture("", 0, 0)
    canvas = Canvas(_WIDTH)
    for row, key in enumerate(keys):
        y = 22 * row
        if key == Key.DIFFERENCES:
            for x, ink, meaning in [(0, Ink.WRONG, "not in gold"), (150, Ink.GOLD, "gold, below")]:
                canvas.line("key", [(x, y), (x + 130, y)], ink)
                canvas.text(x + 65, y, meaning, RELATION._replace(name="key"), ink)
        elif key == Key.PROBABILITIES:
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
