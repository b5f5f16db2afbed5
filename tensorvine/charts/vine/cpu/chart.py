"""The chart of a group of sentences: its layout, its rules, and the passes that apply them.

The items and rules are those of `vine/recurrence.py`. A span is written (width, first word). A row
of the chart is one width of one table, in which the group's members are interleaved as
`kernels.cpu.groups` describes. So a span's place in its row, `at`, is `word * group + member`.
"""

from typing import NamedTuple

import numpy as np

from tensorvine.kernels.cpu.arrays import Doubles, Floats, Integers
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.random import uniform
from tensorvine.kernels.cpu.sums import (
    Cells,
    RuleTerms,
    choose,
    exponentiate,
    inside_step,
    multiply,
    outside_step,
)
from tensorvine.kernels.cpu.vectors import LANES, view

# The tables with a row for each width. BETWEEN is what lies under an arc: two complete spans.
RIGHT_COMPLETE, LEFT_COMPLETE, RIGHT_INCOMPLETE, LEFT_INCOMPLETE, BETWEEN = range(5)
# With valence, left arcs have a BETWEEN of their own, and first dependents have scores.
LEFT_BETWEEN, RIGHT_FIRST, LEFT_FIRST = range(5, 8)
# The spine's tables. The first two have a row for each state of the root model.
CLIMBING, DESCENDING, ROOTED = range(3)


# A cell needs only narrower cells at or right of its own position, so the chart can be built in
# strips from the right. A strip of this many elements stays in cache however long the sentence.
STRIP = 16 * LANES


class VineLayout(NamedTuple):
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


class VineMemory(NamedTuple):
    """The scratch of one job. The chart and the spine each have the three planes of `Cells`."""

    chart: Floats
    spine: Doubles  # float64, as its exponents grow with the sentence
    stack: Integers  # for the backtrace
    summing: bool  # False for Viterbi search


@inlined
def cells(array: Floats, start: int, lanes: int, summing: bool) -> Cells:
    """View a chart or a spine, `lanes` cells at a time from element `start`."""
    plane = len(array) // 3
    return Cells(
        view(array, start, lanes),
        view(array, start + plane, lanes),
        view(array, start + 2 * plane, lanes),
        summing,
    )


@inlined
def make_layout(
    words: int, k: int, group: int, states: int, valence: bool, window: int
) -> VineLayout:
    """Lay out whole sentences. A lone one is divided into windows, unless `window` is 0."""
    k = min(k, words - 1)
    windows = (words + window - 1) // window if window and group == 1 else 1
    held = words if windows == 1 else window + 3 * k + 1
    # Room for the end of the sentence and for reads past a row's end. An odd number of cache
    # lines keeps the cells of one column out of each other's cache sets.
    pitch = ((held + 1) * group // LANES + 2 | 1) * LANES
    return VineLayout(words, k, group, states, valence, pitch, words, windows, 0, 0, words + 1)


@inlined
def window_layout(whole: VineLayout, index: int) -> VineLayout:
    """Lay out a stretch of the spine, the words that its arcs reach, and their other heads."""
    words, k, group, states, valence, pitch, _, windows, _, _, _ = whole
    start = index * words // windows
    stop = (index + 1) * words // windows + (index == windows - 1)
    origin = max(0, start - 2 * k - 1)
    held = min(words, stop + k) - origin
    start, stop = start - origin, stop - origin
    return VineLayout(held, k, group, states, valence, pitch, words, windows, origin, start, stop)


@inlined
def row(layout: VineLayout, table: int, width: int) -> int:
    return (table * (layout.k + 1) + width) * layout.pitch


@inlined
def row_size(layout: VineLayout, width: int) -> int:
    """Count the elements of a row that hold spans, rounded up to whole vectors."""
    return ((layout.words - width) * layout.group + LANES - 1) // LANES * LANES


@inlined
def offset_row(layout: VineLayout) -> int:
    """This row holds what `centre` has subtracted from each word's scores."""
    return row(layout, LEFT_FIRST + 1 if layout.valence else BETWEEN + 1, 0)


@inlined
def join_row(layout: VineLayout) -> int:
    """This row holds the weight of starting a fragment at each word."""
    return offset_row(layout) + layout.pitch


@inlined
def root_row(layout: VineLayout, state: int) -> int:
    """This row holds each word's weight as the next root after `state`, then that of stopping."""
    return join_row(layout) + (1 + state) * layout.pitch


@inlined
def gate_row(layout: VineLayout, state: int) -> int:
    """This row is one where the word, as a root, leads to `state`, and zero elsewhere."""
    return root_row(layout, layout.states + state)


@inlined
def chart_size(layout: VineLayout) -> int:
    # An odd number of rows, so that the three planes fall in different cache sets too.
    return (gate_row(layout, layout.states) // layout.pitch | 1) * layout.pitch


@inlined
def spine_cell(layout: VineLayout, table: int, state: int, word: int) -> int:
    """A row runs from before the sentence's first word to its end, after the last."""
    row_start = (table * layout.states + state) * (layout.sentence_words + 2)
    return (row_start + layout.origin + word + 1) * layout.group


@inlined
def spine_size(layout: VineLayout) -> int:
    return (spine_cell(layout, ROOTED, 1, -1) // LANES + 1) * LANES


@inlined
def stack_size(layout: VineLayout) -> int:
    """The backtrace holds at most two (table, width, word) triples for each width."""
    return 6 * (layout.k + 2)


@inlined
def between_rule(layout: VineLayout, width: int, at: int) -> RuleTerms:
    """Term a is right_complete(a, i) * left_complete(width - 1 - a, i + a + 1).

    With valence this serves the arc i -> j, whose term 0 makes j the first dependent of i.
    """
    step = layout.group - layout.pitch
    right = row(layout, RIGHT_COMPLETE, 0) + at
    left = row(layout, LEFT_COMPLETE, width - 1) + at + layout.group
    lead = row(layout, RIGHT_FIRST, width) + at if layout.valence else right
    return RuleTerms(lead, left, right + layout.pitch, layout.pitch, left + step, step, width - 1)


@inlined
def left_between_rule(layout: VineLayout, width: int, at: int) -> RuleTerms:
    """This serves the arc j -> i with valence. It leads with a = width - 1, then runs from 0."""
    right = row(layout, RIGHT_COMPLETE, 0) + at
    left = row(layout, LEFT_COMPLETE, width - 1) + at + layout.group
    step = layout.group - layout.pitch
    widest, first = right + (width - 1) * layout.pitch, row(layout, LEFT_FIRST, width) + at
    return RuleTerms(widest, first, right, layout.pitch, left, step, width - 1)


@inlined
def right_complete_rule(layout: VineLayout, width: int, at: int) -> RuleTerms:
    """Term a is right_incomplete(a, i) * right_complete(width - a, i + a), led by a = width."""
    return RuleTerms(
        row(layout, RIGHT_INCOMPLETE, width) + at,
        row(layout, RIGHT_COMPLETE, 0) + at + width * layout.group,
        row(layout, RIGHT_INCOMPLETE, 1) + at,
        layout.pitch,
        row(layout, RIGHT_COMPLETE, width - 1) + at + layout.group,
        layout.group - layout.pitch,
        width - 1,
    )


@inlined
def left_complete_rule(layout: VineLayout, width: int, at: int) -> RuleTerms:
    """Term a is left_complete(a, i) * left_incomplete(width - a, i + a)."""
    left, right = row(layout, LEFT_COMPLETE, 0) + at, row(layout, LEFT_INCOMPLETE, width) + at
    step = layout.group - layout.pitch
    return RuleTerms(left, right, left + layout.pitch, layout.pitch, right + step, step, width - 1)


@inlined
def climbing_rule(layout: VineLayout, state: int, word: int) -> RuleTerms:
    """Term 0 starts a fragment at j. Term w is climbing(j - w) * left_incomplete(w, j - w)."""
    return RuleTerms(
        spine_cell(layout, DESCENDING, state, word - 1),
        join_row(layout) + word * layout.group,
        spine_cell(layout, CLIMBING, state, word - 1),
        -layout.group,
        row(layout, LEFT_INCOMPLETE, 1) + (word - 1) * layout.group,
        layout.pitch - layout.group,
        min(word, layout.k),
    )


@inlined
def rooted_rule(layout: VineLayout, word: int) -> RuleTerms:
    """Term s is climbing(s, j) * root(s, j). At the end of the sentence this is the total."""
    climbing = spine_cell(layout, CLIMBING, 0, word)
    root = root_row(layout, 0) + word * layout.group
    step = spine_cell(layout, CLIMBING, 1, word) - climbing
    return RuleTerms(
        climbing, root, climbing + step, step, root + layout.pitch, layout.pitch, layout.states - 1
    )


@inlined
def descending_rule(layout: VineLayout, state: int, word: int) -> RuleTerms:
    """Term 0 makes j a root. Term w is descending(j - w) * right_incomplete(w, j - w)."""
    return RuleTerms(
        spine_cell(layout, ROOTED, 0, word),
        gate_row(layout, state) + word * layout.group,
        spine_cell(layout, DESCENDING, state, word - 1),
        -layout.group,
        row(layout, RIGHT_INCOMPLETE, 1) + (word - 1) * layout.group,
        layout.pitch - layout.group,
        min(word, layout.k),
    )


@inlined
def incomplete_cells(layout: VineLayout, width: int, at: int) -> tuple[int, int, int, int]:
    """Return the right and left incomplete cells of a span, and the BETWEEN cell of each."""
    return (
        row(layout, RIGHT_INCOMPLETE, width) + at,
        row(layout, LEFT_INCOMPLETE, width) + at,
        row(layout, BETWEEN, width) + at,
        row(layout, LEFT_BETWEEN if layout.valence else BETWEEN, width) + at,
    )


@routine
def inside_spans(layout: VineLayout, memory: VineMemory) -> None:
    chart = cells(memory.chart, 0, LANES, memory.summing)
    for strip in range(row_size(layout, 0) // STRIP * STRIP, -1, -STRIP):
        for width in range(1, layout.k + 1):
            end = min(strip + STRIP, row_size(layout, width))
            for at in range(strip, end, LANES):
                right, left, under_right, under_left = incomplete_cells(layout, width, at)
                inside_step(chart, chart, under_right, between_rule(layout, width, at))
                if layout.valence:
                    inside_step(chart, chart, under_left, left_between_rule(layout, width, at))
                exponentiate(chart, right)
                exponentiate(chart, left)
                multiply(chart, right, under_right)
                multiply(chart, left, under_left)
            for at in range(strip, end if width < layout.k else 0, LANES):
                right = row(layout, RIGHT_COMPLETE, width) + at
                left = row(layout, LEFT_COMPLETE, width) + at
                inside_step(chart, chart, right, right_complete_rule(layout, width, at))
                inside_step(chart, chart, left, left_complete_rule(layout, width, at))


@routine
def _outside_spans(layout: VineLayout, memory: VineMemory) -> None:
    chart = cells(memory.chart, 0, LANES, True)
    for strip in range(0, row_size(layout, 0), STRIP):
        for width in range(layout.k, 0, -1):
            end = min(strip + STRIP, row_size(layout, width))
            for at in range(strip, end if width < layout.k else 0, LANES):
                right = row(layout, RIGHT_COMPLETE, width) + at
                left = row(layout, LEFT_COMPLETE, width) + at
                rule = right_complete_rule(layout, width, at)
                outside_step(chart, chart, right, rule, chart.marginal[right])
                rule = left_complete_rule(layout, width, at)
                outside_step(chart, chart, left, rule, chart.marginal[left])
            for at in range(strip, end, LANES):
                right, left, under_right, under_left = incomplete_cells(layout, width, at)
                marginal = chart.marginal[right]
                if layout.valence:
                    rule = left_between_rule(layout, width, at)
                    outside_step(chart, chart, under_left, rule, chart.marginal[left])
                else:
                    marginal += chart.marginal[left]
                outside_step(chart, chart, under_right, between_rule(layout, width, at), marginal)


@routine
def _inside_spine(layout: VineLayout, spine: Cells, chart: Cells) -> None:
    for state in range(layout.states if layout.start == 0 else 0):
        # Before the first word the root model is in its last state.
        start = spine_cell(layout, DESCENDING, state, -1)
        spine.exponent[start] = 0.0 if state == layout.states - 1 else -np.inf
        spine.mantissa[start] = 1.0
    for word in range(layout.start, layout.stop):
        for state in range(layout.states):
            at = spine_cell(layout, CLIMBING, state, word)
            inside_step(spine, chart, at, climbing_rule(layout, state, word))
        inside_step(spine, chart, spine_cell(layout, ROOTED, 0, word), rooted_rule(layout, word))
        for state in range(layout.states):
            at = spine_cell(layout, DESCENDING, state, word)
            inside_step(spine, chart, at, descending_rule(layout, state, word))


@routine
def _outside_spine(layout: VineLayout, spine: Cells, chart: Cells) -> None:
    for word in range(layout.stop - 1, layout.start - 1, -1):
        for state in range(layout.states):
            at = spine_cell(layout, DESCENDING, state, word)
            outside_step(spine, chart, at, descending_rule(layout, state, word), spine.marginal[at])
        at = spine_cell(layout, ROOTED, 0, word)
        outside_step(spine, chart, at, rooted_rule(layout, word), spine.marginal[at])
        for state in range(layout.states):
            at = spine_cell(layout, CLIMBING, state, word)
            outside_step(spine, chart, at, climbing_rule(layout, state, word), spine.marginal[at])


# The spine goes word by word, so its vectors are as wide as the group. A width is part of a
# vector's type, which is why each group size has a branch below.


@routine
def inside_spine(layout: VineLayout, memory: VineMemory) -> None:
    spine, chart, summing = memory.spine, memory.chart, memory.summing
    if layout.group == LANES:
        _inside_spine(layout, cells(spine, 0, LANES, summing), cells(chart, 0, LANES, summing))
    elif layout.group == 4:
        _inside_spine(layout, cells(spine, 0, 4, summing), cells(chart, 0, 4, summing))
    else:
        _inside_spine(layout, cells(spine, 0, 1, summing), cells(chart, 0, 1, summing))


@routine
def outside(layout: VineLayout, memory: VineMemory) -> None:
    """Carry the marginals back along the spine, and down to every span."""
    spine, chart = memory.spine, memory.chart
    if layout.group == LANES:
        _outside_spine(layout, cells(spine, 0, LANES, True), cells(chart, 0, LANES, True))
    elif layout.group == 4:
        _outside_spine(layout, cells(spine, 0, 4, True), cells(chart, 0, 4, True))
    else:
        _outside_spine(layout, cells(spine, 0, 1, True), cells(chart, 0, 1, True))
    _outside_spans(layout, memory)


@inlined
def _push(stack: Integers, depth: int, table: int, width: int, word: int) -> int:
    """Remember a cell to expand. A complete span of width 0 holds no arcs, and is dropped."""
    stack[depth], stack[depth + 1], stack[depth + 2] = table, width, word
    return depth + 3 * (width > 0)


@inlined
def _expand(layout: VineLayout, chart: Cells, stack: Integers, seed: int, heads: Integers) -> None:
    """Write the heads under the one cell on the stack."""
    depth = 3
    while depth:
        depth -= 3
        table, width, word = stack[depth], stack[depth + 1], stack[depth + 2]
        at = word * layout.group
        first_leads = table == LEFT_INCOMPLETE and layout.valence
        if table == RIGHT_COMPLETE:
            rule = right_complete_rule(layout, width, at)
        elif table == LEFT_COMPLETE:
            rule = left_complete_rule(layout, width, at)
        elif first_leads:
            rule = left_between_rule(layout, width, at)
        else:
            rule = between_rule(layout, width, at)
        # Each cell has a random number of its own; the spine's are the negative draws.
        cell = (word * (layout.k + 1) + width) * 4 + table
        term = choose(chart, chart, rule, uniform(seed, cell)) if width > 1 else 0

        if table == RIGHT_COMPLETE:
            split = term if term else width
            depth = _push(stack, depth, RIGHT_INCOMPLETE, split, word)
            depth = _push(stack, depth, RIGHT_COMPLETE, width - split, word + split)
        elif table == LEFT_COMPLETE:
            depth = _push(stack, depth, LEFT_COMPLETE, term, word)
            depth = _push(stack, depth, LEFT_INCOMPLETE, width - term, word + term)
        else:
            if table == RIGHT_INCOMPLETE:
                heads[word + width] = word + 1
            else:
                heads[word] = word + width + 1
            split = ((term if term else width) - 1) if first_leads else term
            depth = _push(stack, depth, RIGHT_COMPLETE, split, word)
            depth = _push(stack, depth, LEFT_COMPLETE, width - 1 - split, word + split + 1)


@routine
def backtrace(
    layout: VineLayout, memory: VineMemory, lane: int, length: int, seed: int, heads: Integers
) -> None:
    """Walk one member's spine back from its end, and write the heads of its best or sampled parse.

    There are no back pointers. Choosing again among the terms of the few cells on the path costs
    less than storing a choice for every cell.
    """
    chart = cells(memory.chart, lane, 1, memory.summing)
    spine = cells(memory.spine, lane, 1, memory.summing)
    state = choose(spine, chart, rooted_rule(layout, length), uniform(seed, -1))
    word, climbing, draw = length - 1, False, -2
    while word >= 0:
        rule = (
            climbing_rule(layout, state, word) if climbing else descending_rule(layout, state, word)
        )
        width = choose(spine, chart, rule, uniform(seed, draw))
        if width:
            word -= width
            _push(memory.stack, 0, LEFT_INCOMPLETE if climbing else RIGHT_INCOMPLETE, width, word)
            _expand(layout, chart, memory.stack, seed, heads)
        elif climbing:
            word, climbing = word - 1, False
        else:
            heads[word], climbing = 0, True
            state = choose(spine, chart, rooted_rule(layout, word), uniform(seed, draw - 1))
        draw -= 2
