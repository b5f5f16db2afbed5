"""Where a group of sentences keeps its chart, and the rules that derive each cell.

A chart holds the sentences of one group side by side. A row is one width of one table, and word
`i` of member `m` stands at `i * group + m` in it. So one vector is one position of 16 sentences,
four positions of four, or 16 positions of a lone sentence, and one loop serves them all.

The rules are those of `vine/recurrence.py`. Every pass reads them from here.
"""

from typing import NamedTuple

from tensorvine.kernels.cpu.compiling import inlined
from tensorvine.kernels.cpu.sums import RuleTerms

LANES = 16

# The tables with a row for each width. The last three exist with valence only.
RIGHT_HALF, LEFT_HALF, RIGHT_ARC, LEFT_ARC, BETWEEN, LEFT_BETWEEN, RIGHT_FIRST, LEFT_FIRST = range(
    8
)
# The spine's tables. The first two have a row for each state of the root model.
CLIMBING, DESCENDING, PLANTED = range(3)


class Layout(NamedTuple):
    words: int  # in the chart
    k: int
    group: int
    states: int
    valence: bool
    pitch: int  # elements from one row of the chart to the next
    # A long sentence has one spine, but its chart is built a window at a time.
    sentence_words: int
    windows: int
    origin: int  # the chart's first word, from which all others count
    start: int  # the steps of the spine that this chart serves
    stop: int


@inlined
def make_layout(words: int, k: int, group: int, states: int, valence: bool, window: int) -> Layout:
    """For whole sentences. A lone one is divided if `window`, a number of words, is not 0."""
    k = min(k, words - 1)
    windows = (words + window - 1) // window if window and group == 1 else 1
    held = words if windows == 1 else window + 3 * k + 1
    # Room for the end of the sentence and for reads past a row's end. An odd number of cache
    # lines keeps the cells of one column out of each other's cache sets.
    pitch = ((held + 1) * group // LANES + 2 | 1) * LANES
    return Layout(words, k, group, states, valence, pitch, words, windows, 0, 0, words + 1)


@inlined
def window_layout(whole: Layout, index: int) -> Layout:
    """A stretch of the spine, the words that its arcs reach, and those words' other heads."""
    words, k, group, states, valence, pitch, _, windows, _, _, _ = whole
    start = index * words // windows
    stop = (index + 1) * words // windows + (index == windows - 1)
    origin = max(0, start - 2 * k - 1)
    held = min(words, stop + k) - origin
    start, stop = start - origin, stop - origin
    return Layout(held, k, group, states, valence, pitch, words, windows, origin, start, stop)


@inlined
def row(layout: Layout, table: int, width: int) -> int:
    return (table * (layout.k + 1) + width) * layout.pitch


@inlined
def row_size(layout: Layout, width: int) -> int:
    """The elements of a row that hold spans, rounded up to whole vectors."""
    return ((layout.words - width) * layout.group + LANES - 1) // LANES * LANES


@inlined
def offset_row(layout: Layout) -> int:
    """What has been taken off each word's scores."""
    return row(layout, LEFT_FIRST + 1 if layout.valence else BETWEEN + 1, 0)


@inlined
def join_row(layout: Layout) -> int:
    """The weight of starting a fragment at each word."""
    return offset_row(layout) + layout.pitch


@inlined
def root_row(layout: Layout, state: int) -> int:
    """Each word's weight as the next root after `state`; past the last word, that of stopping."""
    return join_row(layout) + (1 + state) * layout.pitch


@inlined
def gate_row(layout: Layout, state: int) -> int:
    """One where the word, as a root, leads to `state`, else zero."""
    return root_row(layout, layout.states + state)


@inlined
def chart_size(layout: Layout) -> int:
    # An odd number of rows, so that the three planes fall in different cache sets too.
    return (gate_row(layout, layout.states) // layout.pitch | 1) * layout.pitch


@inlined
def spine_cell(layout: Layout, table: int, state: int, word: int) -> int:
    """A row runs from before the sentence's first word to its end, after the last."""
    row_start = (table * layout.states + state) * (layout.sentence_words + 2)
    return (row_start + layout.origin + word + 1) * layout.group


@inlined
def spine_size(layout: Layout) -> int:
    return (spine_cell(layout, PLANTED, 1, -1) // LANES + 1) * LANES


@inlined
def stack_size(layout: Layout) -> int:
    """The backtrace holds at most two (table, width, word) triples for each width."""
    return 6 * (layout.k + 2)


@inlined
def between_rule(layout: Layout, width: int, at: int) -> RuleTerms:
    """Term a: right_half(a, i) * left_half(width - 1 - a, i + a + 1).

    With valence this serves the arc i -> j, whose term 0 makes j the first dependent of i.
    """
    step = layout.group - layout.pitch
    right = row(layout, RIGHT_HALF, 0) + at
    left = row(layout, LEFT_HALF, width - 1) + at + layout.group
    lead = row(layout, RIGHT_FIRST, width) + at if layout.valence else right
    return RuleTerms(lead, left, right + layout.pitch, layout.pitch, left + step, step, width - 1)


@inlined
def left_between_rule(layout: Layout, width: int, at: int) -> RuleTerms:
    """The same for the arc j -> i with valence: it leads with a = width - 1, then runs from 0."""
    right = row(layout, RIGHT_HALF, 0) + at
    left = row(layout, LEFT_HALF, width - 1) + at + layout.group
    widest, first = right + (width - 1) * layout.pitch, row(layout, LEFT_FIRST, width) + at
    return RuleTerms(
        widest, first, right, layout.pitch, left, layout.group - layout.pitch, width - 1
    )


@inlined
def right_half_rule(layout: Layout, width: int, at: int) -> RuleTerms:
    """Term a: right_arc(a, i) * right_half(width - a, i + a). It leads with a = width."""
    return RuleTerms(
        row(layout, RIGHT_ARC, width) + at,
        row(layout, RIGHT_HALF, 0) + at + width * layout.group,
        row(layout, RIGHT_ARC, 1) + at,
        layout.pitch,
        row(layout, RIGHT_HALF, width - 1) + at + layout.group,
        layout.group - layout.pitch,
        width - 1,
    )


@inlined
def left_half_rule(layout: Layout, width: int, at: int) -> RuleTerms:
    """Term a: left_half(a, i) * left_arc(width - a, i + a)."""
    half, arc = row(layout, LEFT_HALF, 0) + at, row(layout, LEFT_ARC, width) + at
    step = layout.group - layout.pitch
    return RuleTerms(half, arc, half + layout.pitch, layout.pitch, arc + step, step, width - 1)


@inlined
def climbing_rule(layout: Layout, state: int, word: int) -> RuleTerms:
    """Term 0 starts a fragment at j; term w is climbing(j - w) * left_arc(w, j - w)."""
    return RuleTerms(
        spine_cell(layout, DESCENDING, state, word - 1),
        join_row(layout) + word * layout.group,
        spine_cell(layout, CLIMBING, state, word - 1),
        -layout.group,
        row(layout, LEFT_ARC, 1) + (word - 1) * layout.group,
        layout.pitch - layout.group,
        min(word, layout.k),
    )


@inlined
def planted_rule(layout: Layout, word: int) -> RuleTerms:
    """Term s: climbing(s, j) * root(s, j). At the end of the sentence this is the total weight."""
    climbing = spine_cell(layout, CLIMBING, 0, word)
    root = root_row(layout, 0) + word * layout.group
    step = spine_cell(layout, CLIMBING, 1, word) - climbing
    return RuleTerms(
        climbing, root, climbing + step, step, root + layout.pitch, layout.pitch, layout.states - 1
    )


@inlined
def descending_rule(layout: Layout, state: int, word: int) -> RuleTerms:
    """Term 0 makes j a root; term w is descending(j - w) * right_arc(w, j - w)."""
    return RuleTerms(
        spine_cell(layout, PLANTED, 0, word),
        gate_row(layout, state) + word * layout.group,
        spine_cell(layout, DESCENDING, state, word - 1),
        -layout.group,
        row(layout, RIGHT_ARC, 1) + (word - 1) * layout.group,
        layout.pitch - layout.group,
        min(word, layout.k),
    )
