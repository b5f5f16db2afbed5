"""The search itself: the items and inference rules of the paper's Figure 2, and the agenda.

    HALF        a triangle: a head with its nearest phrases on one side, over `width` more words
    ARC         a trapezoid: the same, up to a dependent `width` words away, without its far side
    CLIMBING    whole fragments, and then a left spine up to this word
    DESCENDING  whole fragments, and then a root's right spine down to this word
    COVERED     whole fragments, which end just before this word

A span has the state of its head's automaton, or is sealed: that automaton has stopped. An item on
the vine has the state of the root automaton.

An item that leaves the agenda is combined with each item that left before it. Without a bound,
whole halves hang from the vine (Figure 2a). With one, only narrow spans are built, and the vine is
made of sealed arcs and halves of width 0 (Figure 2b).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int32, Int64

from tensorvine.kernels.cpu.arrays import Floats, Integers
from tensorvine.kernels.cpu.compiling import inlined, routine
from tensorvine.kernels.cpu.heap import Heap, pop, push, raise_key, unsigned
from tensorvine.kernels.cpu.threads import ParallelKernel
from tensorvine.kernels.cpu.workspace import Workspace, own_copy, plan, reserve

HALF, ARC = range(2)
CLIMBING, DESCENDING, COVERED = range(3)
LEFT, RIGHT = range(2)
NO_ITEM = -1
OPEN, SEALED = range(2)
WAITING, BUILT = range(2)


class ItemSpace(NamedTuple):
    words: int
    k: int
    sealed: int  # the number of a head automaton's states, and so the state after them
    root_states: int


@inlined
def span(shape: ItemSpace, kind: int, side: int, head: int, width: int, state: int) -> int:
    row = ((2 * kind + side) * (shape.sealed + 1) + state) * shape.words + head
    return row * (shape.k + 1) + width


@inlined
def read_span(shape: ItemSpace, item: int) -> tuple[int, int, int, int, int]:
    row, width = divmod(item, shape.k + 1)
    plane, head = divmod(row, shape.words)
    sort, state = divmod(plane, shape.sealed + 1)
    return sort >> 1, sort & 1, head, width, state


@inlined
def spans(shape: ItemSpace) -> int:
    """Return the number of span items. The items of the vine are numbered after them."""
    return 4 * (shape.sealed + 1) * shape.words * (shape.k + 1)


@inlined
def vine(shape: ItemSpace, kind: int, word: int, state: int) -> int:
    return spans(shape) + (3 * word + kind) * shape.root_states + state


@inlined
def read_vine(shape: ItemSpace, item: int) -> tuple[int, int, int]:
    row, state = divmod(item - spans(shape), shape.root_states)
    return row % 3, row // 3, state


@inlined
def goal(shape: ItemSpace) -> int:
    """Return the item of the whole parse, which is the last one."""
    return vine(shape, CLIMBING, shape.words + 1, 0)


class AutomatonArrays(NamedTuple):
    """The arrays of a `HeadAutomata` or a `RootAutomaton`, for a batch or for one sentence."""

    start: Floats
    scores: Floats
    targets: Integers
    stop: Floats


class VineAgendaTask(NamedTuple):
    heads: AutomatonArrays
    roots: AutomatonArrays
    bounded: bool
    lengths: Integers
    order: Integers  # the sentences, in the order in which the threads take them
    agendas: Workspace
    # The outputs. `parses` comes filled with -1.
    totals: Floats
    parses: Integers
    built: Integers


class SentenceGrammar(NamedTuple):
    shape: ItemSpace
    heads: AutomatonArrays
    roots: AutomatonArrays
    bounded: bool


class VineAgenda(NamedTuple):
    """One thread's memory. Scores are float64, as those of a long sentence are large and close."""

    best: Float64[np.ndarray, " items"]  # the best score so far, or -inf until it is built
    settled: Float64[np.ndarray, " items"]  # the same, but -inf until it has left the agenda
    parts: Int32[np.ndarray, "items 2"]  # the items that its best derivation combines
    heap: Heap
    sizes: Int64[np.ndarray, " 2"]  # by WAITING or BUILT
    # By word, side, and OPEN or SEALED: the widest half that a parse could use.
    widest: Int64[np.ndarray, "words 2 2"]


def plan_agenda(shape: ItemSpace) -> VineAgenda:
    items = goal(shape) + 2  # the heap leaves its first place empty
    heap = Heap(reserve(np.float64, items), reserve(np.int32, items), reserve(np.int32, items))
    return plan(VineAgenda, items=items, words=shape.words, heap=heap)


@routine
def _enqueue(heap: Heap, sizes: Integers, item: int, score: float, is_new: bool) -> None:
    if is_new:
        sizes[WAITING] = push(heap, sizes[WAITING], score, item)
        sizes[BUILT] += 1
    else:
        raise_key(heap, score, item)


@inlined
def _offer(agenda: VineAgenda, item: int, score: float, first: int, second: int) -> None:
    """Keep a derivation if it is the item's best. No rule raises a score, so settled ones stay."""
    at = unsigned(item)
    if score > agenda.best[at]:
        _enqueue(agenda.heap, agenda.sizes, at, score, agenda.best[at] == -np.inf)
        agenda.best[at], agenda.parts[at, 0], agenda.parts[at, 1] = score, first, second


@inlined
def settled(agenda: VineAgenda, item: int) -> float:
    return agenda.settled[unsigned(item)]


@inlined
def _room(shape: ItemSpace, word: int, side: int) -> int:
    """Return the length of the longest arc that fits on that side of a word."""
    return min(shape.k, shape.words - 1 - word if side == RIGHT else word)


@inlined
def _allowed(scores: Floats, head: int, side: int, length: int) -> bool:
    """Return whether some state can read the word at this distance."""
    found = False
    for state in range(scores.shape[3]):
        for move in range(scores.shape[4]):
            found |= scores[head, side, length - 1, state, move] > -np.inf
    return found


@routine
def _limit_halves(grammar: SentenceGrammar, widest: Integers) -> None:
    """Fill `widest`. Under a bound, a half must fit below an allowed arc (footnote 22)."""
    shape, scores = grammar.shape, grammar.heads.scores
    for side in range(2):
        step = 2 * side - 1
        for turn in range(shape.words):
            word = turn if side == RIGHT else shape.words - 1 - turn
            room = _room(shape, word, side)
            own = sealed = 0 if grammar.bounded else room
            for length in range(sealed + 1, room + 1):
                if _allowed(scores, word, side, length):
                    own = length - 1
                if _allowed(scores, word + step * length, 1 - side, length):
                    sealed = length - 1
            # A sealed half may also end the half of a head on its other side.
            for length in range(1, _room(shape, word, 1 - side) + 1):
                head = word - step * length
                if _allowed(scores, head, side, length):
                    sealed = max(sealed, widest[head, side, OPEN] - length)
            widest[word, side, OPEN], widest[word, side, SEALED] = max(own, sealed), sealed


@routine
def _start(grammar: SentenceGrammar, agenda: VineAgenda) -> None:
    """Apply START-LEFT, START-RIGHT and START-VINE."""
    shape = grammar.shape
    for word in range(shape.words):
        for side in range(2):
            for state in range(shape.sealed):
                half = span(shape, HALF, side, word, 0, state)
                _offer(agenda, half, grammar.heads.start[word, side, state], NO_ITEM, NO_ITEM)
    for state in range(shape.root_states):
        _offer(agenda, vine(shape, COVERED, 0, state), grammar.roots.start[state], NO_ITEM, NO_ITEM)


@inlined
def _join(agenda: VineAgenda, whole: int, first: int, second: int) -> None:
    _offer(agenda, whole, settled(agenda, first) + settled(agenda, second), first, second)


@inlined
def _attach(
    grammar: SentenceGrammar,
    agenda: VineAgenda,
    side: int,
    head: int,
    length: int,
    width: int,
    state: int,
) -> None:
    """ATTACH: a head's open half of this width meets the sealed half of its next dependent."""
    shape, heads = grammar.shape, grammar.heads
    dependent = head + (2 * side - 1) * length
    near = span(shape, HALF, side, head, width, state)
    far = span(shape, HALF, 1 - side, dependent, length - 1 - width, shape.sealed)
    under = settled(agenda, near) + settled(agenda, far)
    if under > -np.inf:
        for move in range(heads.scores.shape[4]):
            at = head, side, length - 1, state, move
            arc = span(shape, ARC, side, head, length, heads.targets[at])
            _offer(agenda, arc, under + heads.scores[at], near, far)


@inlined
def _complete(
    shape: ItemSpace, agenda: VineAgenda, side: int, head: int, length: int, rest: int, state: int
) -> None:
    """COMPLETE: an arc takes its dependent's far half, whose width is `rest`."""
    arc = span(shape, ARC, side, head, length, state)
    far = span(shape, HALF, side, head + (2 * side - 1) * length, rest, shape.sealed)
    _join(agenda, span(shape, HALF, side, head, length + rest, state), arc, far)


@inlined
def _extend_vine(
    shape: ItemSpace, agenda: VineAgenda, kind: int, side: int, head: int, width: int, state: int
) -> None:
    """TREE-START, TREE-LEFT, TREE-RIGHT and TREE-END: the vine takes a sealed span."""
    if side == LEFT:
        before = vine(shape, COVERED if kind == HALF else CLIMBING, head - width, state)
        after = vine(shape, CLIMBING, head, state)
    else:
        before = vine(shape, DESCENDING, head, state)
        if kind == HALF:
            after = vine(shape, COVERED, head + width + 1, state)
        else:
            after = vine(shape, DESCENDING, head + width, state)
    _join(agenda, after, before, span(shape, kind, side, head, width, shape.sealed))


@inlined
def _from_span(grammar: SentenceGrammar, agenda: VineAgenda, item: int) -> None:
    """Apply every rule that has this newly settled span as an antecedent."""
    shape, widest = grammar.shape, agenda.widest
    kind, side, word, width, state = read_span(shape, item)
    step = 2 * side - 1
    if state < shape.sealed:
        if kind == HALF:
            for length in range(width + 1, _room(shape, word, side) + 1):
                _attach(grammar, agenda, side, word, length, width, state)
        else:
            for rest in range(widest[word, side, OPEN] - width + 1):
                _complete(shape, agenda, side, word, width, rest, state)
        # FINISH and SEAL
        if width <= widest[word, side, SEALED] if kind == HALF else grammar.bounded:
            score = settled(agenda, item) + grammar.heads.stop[word, side, state]
            _offer(agenda, span(shape, kind, side, word, width, shape.sealed), score, item, NO_ITEM)
        return
    if kind == HALF:
        for own in range(shape.sealed):
            for length in range(width + 1, _room(shape, word, side) + 1):
                head = word + step * length
                _attach(grammar, agenda, 1 - side, head, length, length - 1 - width, own)
            for length in range(1, _room(shape, word, 1 - side) + 1):
                head = word - step * length
                if length + width <= widest[head, side, OPEN]:
                    _complete(shape, agenda, side, head, length, width, own)
    if kind == ARC or width == 0 or not grammar.bounded:
        for root_state in range(shape.root_states):
            _extend_vine(shape, agenda, kind, side, word, width, root_state)


@inlined
def _from_vine(grammar: SentenceGrammar, agenda: VineAgenda, item: int) -> None:
    """Apply every rule that has this newly settled item of the vine as an antecedent."""
    shape, roots, score = grammar.shape, grammar.roots, settled(agenda, item)
    kind, word, state = read_vine(shape, item)
    if word == shape.words:  # END-VINE
        _offer(agenda, goal(shape), score + roots.stop[state], item, NO_ITEM)
        return
    if kind == CLIMBING:  # GRAFT-VINE
        for move in range(roots.scores.shape[2]):
            rooted = vine(shape, DESCENDING, word, roots.targets[word, state, move])
            _offer(agenda, rooted, score + roots.scores[word, state, move], item, NO_ITEM)
    side = RIGHT if kind == DESCENDING else LEFT
    for width in range(_room(shape, word, RIGHT) + 1):
        taken = ARC if grammar.bounded and width else HALF
        if kind == DESCENDING or (taken == ARC) == (kind == CLIMBING):
            _extend_vine(shape, agenda, taken, side, word if side else word + width, width, state)


@routine
def _search(grammar: SentenceGrammar, agenda: VineAgenda) -> bool:
    """Return whether there is a parse. The first one to leave the agenda is the best."""
    shape = grammar.shape
    for item in range(goal(shape) + 1):
        agenda.best[item] = agenda.settled[item] = -np.inf
    agenda.sizes[WAITING] = agenda.sizes[BUILT] = 0
    _limit_halves(grammar, agenda.widest)
    _start(grammar, agenda)
    while agenda.sizes[WAITING]:
        score, item, agenda.sizes[WAITING] = pop(agenda.heap, agenda.sizes[WAITING])
        agenda.settled[item] = score
        if item < spans(shape):
            _from_span(grammar, agenda, item)
        elif item < goal(shape):
            _from_vine(grammar, agenda, item)
        else:
            return True
    return False


@routine
def _read_heads(shape: ItemSpace, agenda: VineAgenda, heads: Integers) -> None:
    for word in range(shape.words):
        heads[word] = 0
    # The heap is no longer needed, and is large enough, as a derivation has no item twice.
    stack, size = agenda.heap.items, 1
    stack[0] = goal(shape)
    while size:
        size -= 1
        item = stack[size]
        if item < spans(shape):
            kind, side, head, length, _ = read_span(shape, item)
            if kind == ARC:
                heads[head + (2 * side - 1) * length] = head + 1
        for which in range(2):
            if agenda.parts[item, which] != NO_ITEM:
                stack[size] = agenda.parts[item, which]
                size += 1


@inlined
def _of_sentence(batch: AutomatonArrays, row: int) -> AutomatonArrays:
    return AutomatonArrays(batch.start[row], batch.scores[row], batch.targets[row], batch.stop[row])


@ParallelKernel
def search_agendas(task: VineAgendaTask, job: int, thread: int) -> None:
    agenda, row = own_copy(task.agendas, thread), task.order[job]
    heads, roots = _of_sentence(task.heads, row), _of_sentence(task.roots, row)
    words, (_, _, k, states, _) = task.lengths[row], heads.scores.shape
    shape = ItemSpace(words, min(k, words - 1), states, len(roots.start))
    if _search(SentenceGrammar(shape, heads, roots, task.bounded), agenda):
        _read_heads(shape, agenda, task.parses[row])
    task.totals[row], task.built[row] = agenda.settled[goal(shape)], agenda.sizes[BUILT]
